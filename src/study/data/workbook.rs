//! The sheets of a spreadsheet, as text that the reader of tables takes.

use std::io::Cursor;

use calamine::{Data, Reader, Sheets, open_workbook_auto_from_rs};

use crate::error::{Error, Result};
use crate::study::document::Passage;

/// Whether a file starts as a zip archive or as an older Office file does.
pub(super) fn is_workbook(bytes: &[u8]) -> bool {
    bytes.starts_with(b"PK\x03\x04") || bytes.starts_with(b"\xd0\xcf\x11\xe0")
}

/// Some days as a time of day, which may be past 24 hours.
fn clock(days: f64) -> String {
    let milliseconds = (days * 864e5).round() as i64;
    let seconds = (milliseconds % 60_000) as f64 / 1e3;
    format!("{}:{:02}:{seconds:06.3}", milliseconds / 3_600_000, milliseconds / 60_000 % 60)
}

/// The days in `PT14H30M00S`, which is how OpenDocument stores a time of day.
fn days_of(duration: &str) -> Option<f64> {
    let mut rest = duration.strip_prefix("PT")?;
    let mut seconds = 0.0;
    for (letter, length) in [('H', 3600.0), ('M', 60.0), ('S', 1.0)] {
        if let Some((count, after)) = rest.split_once(letter) {
            seconds += length * count.parse::<f64>().ok()?;
            rest = after;
        }
    }
    rest.is_empty().then_some(seconds / 86_400.0)
}

fn text(cell: &Data) -> String {
    match cell {
        Data::Float(value) => value.to_string(),
        Data::DateTime(date) if date.is_datetime() && date.as_f64() >= 1.0 => {
            let (year, month, day, hour, minute, second, millisecond) = date.to_ymd_hms_milli();
            let time = format!(" {hour:02}:{minute:02}:{second:02}.{millisecond:03}");
            format!("{year:04}-{month:02}-{day:02}{}", time.trim_start_matches(" 00:00:00.000"))
        }
        Data::DateTime(time) => clock(time.as_f64()),
        Data::DurationIso(duration) => days_of(duration).map_or(duration.clone(), clock),
        other => other.to_string().replace(['\t', '\n', '\r'], " ").replace('"', "″"),
    }
}

pub(super) struct Workbook {
    /// The name and text of each. A line of the text has the number of its row.
    pub sheets: Vec<(String, Passage)>,
    /// Whether its day numbers count from 1904, as on early Macs.
    pub counts_from_1904: bool,
}

pub(super) fn workbook(name: &str, bytes: &[u8]) -> Result<Workbook> {
    let refuse = |error: calamine::Error| {
        Error::input(format!("`{name}` is not a spreadsheet that can be read: {error}"))
            .with_help("save it as .xlsx or as CSV; if it is a zip archive of tables, unpack it")
    };
    let mut workbook = open_workbook_auto_from_rs(Cursor::new(bytes)).map_err(refuse)?;
    let counts_from_1904 = match &workbook {
        Sheets::Xls(own) => own.has_1904_epoch(),
        Sheets::Xlsx(own) => own.has_1904_epoch(),
        Sheets::Xlsb(own) => own.has_1904_epoch(),
        Sheets::Ods(_) => false,
    };
    let names = workbook.sheet_names();
    let read = |sheet: String| {
        let cells = workbook.worksheet_range(&sheet).map_err(refuse)?;
        let rows = cells.rows().map(|row| Vec::from_iter(row.iter().map(text)).join("\t") + "\t\n");
        let all = "\n".repeat(cells.start().map_or(0, |(row, _)| row as usize))
            + &String::from_iter(rows);
        Ok((sheet.clone(), Passage::whole(&format!("{name} [{sheet}]"), &all)))
    };
    Ok(Workbook { sheets: names.into_iter().map(read).collect::<Result<_>>()?, counts_from_1904 })
}
