//! Tables of numbers in text.

mod header;
mod lines;
mod months;
mod rows;

pub(super) use months::{YEARS, YearOfRow};

use self::lines::Line;
use super::cells::{DecimalMarks, ungrouped};
use super::gaps::quoted;
use super::layout::Layout;
use super::opened::{Notes, Opened, Values};
use super::request::Request;
use super::time::{self, TimeLayout, Times};
use crate::error::{Error, Result, Subject};
use crate::study::document::Passage;

struct Reader<'a> {
    passage: &'a Passage,
    layout: &'a Layout,
    request: &'a Request<'a>,
}

/// The wanted columns of a text.
#[derive(Default)]
struct Rows {
    /// The cells of each row's time. A gap is empty.
    times: Vec<String>,
    /// What stands below the time's name, in a row of units.
    time_units: Option<String>,
    /// The positions, and then the values.
    columns: Vec<Vec<f64>>,
    notes: Notes,
}

/// Whether an error says that a table lacks a wanted column.
pub(super) fn lacks_columns(error: &Error) -> bool {
    error.subject() == Some(&Subject::Column)
}

pub(super) fn read(passage: &Passage, layout: &Layout, request: &Request<'_>) -> Result<Opened> {
    let reader = Reader { passage, layout, request };
    let lines = lines::of(&passage.text, layout);
    let by_month = layout.by_month.filter(|_| request.time_columns > 0);
    let mut rows = match by_month {
        Some(year) => reader.by_month(&lines, year)?,
        None => {
            let header = match &layout.columns {
                Some(names) => reader.named_header(&lines, names)?,
                None => reader.own_header(&lines)?,
            };
            reader.rows(&lines[header.end..], &header)?
        }
    };
    if rows.notes.rows.is_empty() {
        return Err(reader.empty());
    }
    let times = (request.time_columns > 0).then(|| reader.times(&rows)).transpose()?;
    let values = rows.columns.split_off(request.axes.len());
    let notes = Notes { passage: Some(passage.clone()), ..rows.notes };
    Ok(Opened { times, positions: rows.columns, values: Values::Columns(values), notes })
}

/// Every number of a text that holds nothing else, in order.
pub(super) struct Block {
    pub values: Vec<f64>,
    /// How many each line has, if they are all alike.
    pub width: Option<usize>,
}

pub(super) fn block(passage: &Passage, layout: &Layout) -> Result<Block> {
    let mut values = Vec::new();
    let mut widths = Vec::new();
    for line in lines::of(&passage.text, layout).iter().filter(|line| !line.is_comment) {
        let has_commas =
            layout.decimal != Some(',') && !line.text.contains(';') && !layout.is_sheet;
        let is_separator =
            |own: char| own.is_whitespace() || own == ';' || (own == ',' && has_commas);
        let before = values.len();
        for cell in line
            .text
            .split(is_separator)
            .map(|cell| cell.trim_matches('"'))
            .filter(|cell| !cell.is_empty())
        {
            values.push(layout.gaps.read(cell).ok_or_else(|| {
                let error =
                    passage.refuse(line.span.clone(), format!("`{cell}` is not a finite number"));
                error.with_help("name a `column`, or `skip` the lines above the numbers")
            })?);
        }
        widths.push(values.len() - before);
    }
    widths.dedup();
    Ok(Block { values, width: widths.first().copied().filter(|_| widths.len() == 1) })
}

impl Reader<'_> {
    fn empty(&self) -> Error {
        let error =
            self.passage.refuse(0..0, "the table has no rows of data").about(Subject::Column);
        if self.layout.skip > 0 {
            error.with_help(format!("`skip` passes over its first {} lines", self.layout.skip))
        } else {
            error
        }
    }

    /// How a message names a line.
    fn line_name(&self, line: &Line<'_>) -> String {
        let place = self.passage.place(line.span.clone());
        format!("line {} of {}", place.line(), place.file())
    }

    fn times(&self, rows: &Rows) -> Result<Times> {
        let wanted = &self.request.wanted[..self.request.time_columns];
        let mut names = Vec::from_iter(wanted.iter().map(|wanted| wanted.name.to_string()));
        let mut layout = self.layout.time.clone();
        if self.layout.by_month.is_some() {
            names.truncate(1);
            layout = TimeLayout { style: None, ..layout };
        }
        let units = rows.time_units.as_deref();
        time::read_labelled(&rows.times, &names, units, &layout).map_err(|fault| {
            let place = self.passage.place(rows.notes.rows[fault.row].clone());
            fault.at(place)
        })
    }

    /// The number in a `cell` of this `column`, or NaN for a gap.
    fn value(
        &self,
        cell: &str,
        column: &str,
        line: &Line<'_>,
        marks: &mut DecimalMarks,
    ) -> Result<f64> {
        let gaps = &self.layout.gaps;
        let plain = ungrouped(cell, self.layout.decimal);
        let value = gaps.read(cell).filter(|value| value.is_nan()).or_else(|| gaps.read(&plain));
        let Some(value) = value else {
            let message = format!("`{cell}` in the column `{column}` is not a finite number");
            let error = self.passage.refuse(line.span_of(cell), message);
            return Err(
                error.with_help(format!("if it marks a gap, set {}", gaps.with(&quoted(cell))))
            );
        };
        if !value.is_nan() {
            marks.note(&plain, &line.span);
        }
        Ok(value)
    }
}
