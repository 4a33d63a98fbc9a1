//! The sheets of a spreadsheet, as text that the reader of tables takes.

use std::io::Cursor;

use calamine::{Data, Reader, open_workbook_auto_from_rs};

use crate::error::{Error, Result};
use crate::study::document::Passage;

/// Whether a file starts as a zip archive or as an older Office file does.
pub(super) fn is_workbook(bytes: &[u8]) -> bool {
    bytes.starts_with(b"PK\x03\x04") || bytes.starts_with(b"\xd0\xcf\x11\xe0")
}

fn text(cell: &Data) -> String {
    match cell {
        Data::Float(value) => value.to_string(),
        Data::DateTime(date) if date.is_datetime() && date.as_f64() >= 1.0 => {
            let (year, month, day, hour, minute, second, millisecond) = date.to_ymd_hms_milli();
            format!(
                "{year:04}-{month:02}-{day:02} {hour:02}:{minute:02}:{second:02}.{millisecond:03}"
            )
        }
        Data::DateTime(time) => {
            let milliseconds = (time.as_f64() * 864e5).round() as i64;
            format!(
                "{}:{:02}:{:06.3}",
                milliseconds / 3_600_000,
                milliseconds / 60_000 % 60,
                (milliseconds % 60_000) as f64 / 1e3
            )
        }
        other => other.to_string().replace(['\t', '\n', '\r'], " ").replace('"', "″"),
    }
}

/// The name and text of each sheet. A line of the text has the number of its row.
pub(super) fn sheets(name: &str, bytes: &[u8]) -> Result<Vec<(String, Passage)>> {
    let refuse = |error: calamine::Error| {
        Error::input(format!("`{name}` is not a spreadsheet that can be read: {error}"))
            .with_help("save it as .xlsx or as CSV")
    };
    let mut workbook = open_workbook_auto_from_rs(Cursor::new(bytes)).map_err(refuse)?;
    let names = workbook.sheet_names();
    let read = |sheet: String| {
        let cells = workbook.worksheet_range(&sheet).map_err(refuse)?;
        let rows = cells.rows().map(|row| Vec::from_iter(row.iter().map(text)).join("\t") + "\t\n");
        let all = "\n".repeat(cells.start().map_or(0, |(row, _)| row as usize))
            + &String::from_iter(rows);
        Ok((sheet.clone(), Passage::whole(&format!("{name} [{sheet}]"), &all)))
    };
    names.into_iter().map(read).collect()
}
