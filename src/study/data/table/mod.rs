//! Tables of numbers in text.

mod header;

use std::ops::Range;

use super::calendar::Calendar;
use super::cells::{DecimalMarks, SEPARATORS, Separator, number, ungrouped};
use super::dates;
use super::dates::Style;
use crate::error::{Error, Place, Result};
use crate::study::document::Passage;

/// Cells that mean "no value", in lower case.
const GAPS: [&str; 6] = ["", "na", "n/a", "#n/a", "nan", "null"];

/// What a study says about how a table is laid out.
#[derive(Clone, Debug, Default)]
pub(crate) struct TableLayout {
    pub skip: usize,
    /// Names in place of a header.
    pub columns: Option<Vec<String>>,
    pub missing_numbers: Vec<f64>,
    pub missing_words: Vec<String>,
    pub decimal: Option<char>,
    /// Lines to pass over at the end.
    pub footer: usize,
    /// How many of the wanted columns make up the time, which comes first.
    pub time_columns: usize,
    /// Whether a row is a year and its twelve months.
    pub is_by_month: bool,
    pub dates: Option<Style>,
    pub calendar: Calendar,
    /// Whether the study has a unit of time, and so expects dates.
    pub has_unit: bool,
}

/// A column that the study asks for, and where it asks.
pub(crate) struct Wanted<'a> {
    pub name: std::borrow::Cow<'a, str>,
    pub place: Place,
}

/// The wanted columns of a table, with those of the time as one. A gap is NaN.
#[derive(Clone, Debug, Default)]
pub(crate) struct Table {
    pub columns: Vec<Vec<f64>>,
    /// The calendar, if the times are instants.
    pub calendar: Option<Calendar>,
    /// The text, and where each row stands in it.
    pub passage: Option<Passage>,
    pub rows: Vec<Range<usize>>,
    /// The lines below the header that are not data: units, and a footer.
    pub passed_over: usize,
    /// The first of them that has a number where a value would be.
    pub doubtful_line: Option<Place>,
}

/// The lines that are not blank, each with its place.
type Lines<'a> = Vec<(Range<usize>, &'a str)>;

struct Reader<'a> {
    passage: &'a Passage,
    layout: &'a TableLayout,
    wanted: &'a [Wanted<'a>],
}

impl Table {
    /// Reads the `wanted` columns. The time may have no gaps.
    pub(crate) fn read(
        passage: &Passage,
        layout: &TableLayout,
        wanted: &[Wanted<'_>],
    ) -> Result<Self> {
        let mut start = 0;
        let lines = passage.text.split('\n').map(|line| {
            let span = start..start + line.len();
            start = span.end + 1;
            (span, line)
        });
        let is_blank = |line: &str| {
            line.chars()
                .all(|character| character.is_whitespace() || ",;\"-=_|+".contains(character))
        };
        let mut lines: Lines<'_> =
            lines.skip(layout.skip).filter(|(_, line)| !is_blank(line)).collect();
        lines.truncate(lines.len().saturating_sub(layout.footer));
        let reader = Reader { passage, layout, wanted };
        let (mut table, times) = if layout.is_by_month {
            reader.by_month(&lines)?
        } else {
            let (separator, header, first) = match &layout.columns {
                Some(names) => reader.named_header(&lines, names)?,
                None => reader.own_header(&lines)?,
            };
            reader.rows(&lines[first..], separator, &header)?
        };
        if table.rows.is_empty() {
            return Err(reader.empty());
        }
        if layout.time_columns > 0 {
            let (times, is_dated) =
                dates::column(&times, layout.dates, layout.calendar, layout.has_unit).map_err(
                    |(row, message, help)| {
                        Some(help).into_iter().filter(|help| !help.is_empty()).fold(
                            passage.refuse(table.rows[row].clone(), message),
                            Error::with_help,
                        )
                    },
                )?;
            table.columns.insert(0, times);
            table.calendar = is_dated.then_some(layout.calendar);
        }
        Ok(Self { passage: Some(passage.clone()), ..table })
    }

    /// Every number of a text that holds nothing else, in order.
    pub(crate) fn matrix(passage: &Passage, layout: &TableLayout) -> Result<Vec<f64>> {
        let reader = Reader { passage, layout, wanted: &[] };
        let mut values = Vec::new();
        let mut start = 0;
        for (index, line) in passage.text.split('\n').enumerate() {
            if index >= layout.skip && !is_comment(line) {
                let cells = line.split(|character: char| {
                    character.is_whitespace()
                        || character == ';'
                        || (character == ',' && layout.decimal != Some(',') && !line.contains(';'))
                });
                for cell in cells.filter(|cell| !cell.is_empty()) {
                    values.push(reader.cell(cell).ok_or_else(|| {
                        passage
                            .refuse(
                                start..start + line.len(),
                                format!("`{cell}` is not a finite number"),
                            )
                            .with_help("name a `column`, or `skip` the lines above the numbers")
                    })?);
                }
            }
            start += line.len() + 1;
        }
        Ok(values)
    }
}

fn is_comment(line: &str) -> bool {
    // A spreadsheet's errors start like a comment, but stand for a cell.
    let line = line.trim_start();
    let errors = ["#N/A", "#DIV/0!", "#VALUE!", "#REF!", "#NUM!", "#NAME?"];
    line.starts_with(['#', '%'])
        && !errors.iter().any(|error| line.to_uppercase().starts_with(error))
}

fn has_number(line: &str) -> bool {
    SEPARATORS
        .iter()
        .any(|separator| separator.split(line).iter().any(|cell| number(cell).is_some()))
}

impl Reader<'_> {
    fn empty(&self) -> Error {
        let error = self.passage.refuse(0..0, "the table has no rows of data");
        if self.layout.skip > 0 {
            error.with_help(format!("`skip` passes over its first {} lines", self.layout.skip))
        } else {
            error
        }
    }

    /// The cells of a line. A date that spaces have cut from its time of day is put together again.
    fn cells(&self, line: &str, separator: Separator, width: usize) -> Vec<String> {
        let mut cells = separator.split(line);
        while separator == Separator::Spaces
            && cells.len() > width
            && let Some(at) = (1..cells.len()).find(|&at| {
                (cells[at].contains(':')
                    || !cells[at].starts_with(char::is_numeric) && number(&cells[at]).is_none())
                    && dates::is_time(&cells[at - 1..=at].join(" "))
            })
        {
            let rest = cells.remove(at);
            cells[at - 1] += &format!(" {rest}");
        }
        cells
    }

    /// The table without its times, and the text of each of those.
    fn rows(
        &self,
        lines: &[(Range<usize>, &str)],
        separator: Separator,
        header: &[String],
    ) -> Result<(Table, Vec<String>)> {
        let positions = self.positions(header);
        let (of_time, of_values) = positions.split_at(self.layout.time_columns);
        let width = header.iter().rposition(|name| !name.is_empty()).map_or(0, |last| last + 1);
        let time = |cells: &[String]| {
            dates::joined(&Vec::from_iter(
                of_time.iter().map(|&at| cells.get(at).map_or("", |cell| cell)),
            ))
        };
        let has_value = |cells: &[String]| {
            of_values.iter().any(|&at| cells.get(at).is_some_and(|cell| number(cell).is_some()))
        };
        // A line of words has a word where its time, or else its first value, would be.
        let is_prose = |line: &&(Range<usize>, &str)| {
            let cells = self.cells(line.1, separator, header.len());
            let key = cells.get(positions[0]).unwrap_or(&cells[0]);
            let is_word = !key
                .starts_with(|first: char| first.is_numeric() || "#+-−.".contains(first))
                && self.cell(key).is_none()
                && !dates::is_time(&time(&cells));
            is_word || (self.cell(key).is_some_and(f64::is_nan) && !has_value(&cells))
        };
        let lines = Vec::from_iter(lines.iter().filter(|(_, line)| !is_comment(line)));
        let units = lines
            .iter()
            .take_while(|line| is_prose(line) && !has_value(&separator.split(line.1)))
            .count();
        let end =
            lines.iter().rposition(|line| !is_prose(line)).map_or(lines.len(), |last| last + 1);
        let doubtful_line = lines[end..]
            .iter()
            .find(|line| has_value(&separator.split(line.1)))
            .map(|line| self.passage.place(line.0.clone()));
        let mut table = Table {
            columns: vec![Vec::new(); of_values.len()],
            passed_over: units + lines.len() - end,
            doubtful_line,
            ..Table::default()
        };
        let mut marks = DecimalMarks::default();
        let mut times = Vec::new();
        for (span, line) in &lines[units..end] {
            let cells = self.cells(line, separator, header.len());
            if cells.len() < width || cells.iter().skip(header.len()).any(|cell| !cell.is_empty()) {
                let error = self.passage.refuse(
                    span.clone(),
                    format!(
                        "this row has {} cells, but the table has {width} columns",
                        cells.len()
                    ),
                );
                return Err(error.with_help("write a gap as NA, and start a line that is not data with #, or leave out the last lines with `footer`"));
            }
            let time = time(&cells);
            if !of_time.is_empty() && self.cell(&time).is_some_and(f64::is_nan) {
                if has_value(&cells) {
                    return Err(self
                        .passage
                        .refuse(span.clone(), "this row has values but no time"));
                }
                continue;
            }
            for ((column, &position), wanted) in
                table.columns.iter_mut().zip(of_values).zip(&self.wanted[of_time.len()..])
            {
                column.push(self.value(
                    &cells[position],
                    &wanted.name,
                    (span, line),
                    &mut marks,
                )?);
            }
            let plain = ungrouped(&time, self.layout.decimal);
            times.push(if number(&plain).is_some() {
                marks.note(&plain, span);
                plain.into_owned()
            } else {
                time
            });
            table.rows.push(span.clone());
        }
        marks.check(self.passage, self.layout.decimal, separator)?;
        Ok((table, times))
    }

    /// A table whose rows are each a year and its twelve months. Lines around those rows are passed over.
    fn by_month(&self, lines: &Lines<'_>) -> Result<(Table, Vec<String>)> {
        if let [_, _, extra, ..] = self.wanted {
            return Err(
                Error::input("a table by month holds only one series").at(extra.place.clone())
            );
        }
        let split = |line: &str| {
            let is_year = |cells: &Vec<String>| {
                cells.len() >= 13 && cells[0].len() == 4 && number(&cells[0]).is_some()
            };
            SEPARATORS
                .into_iter()
                .map(|separator| (separator, separator.split(line)))
                .find(|(_, cells)| is_year(cells))
        };
        let lines = Vec::from_iter(
            lines
                .iter()
                .filter(|(_, line)| !is_comment(line))
                .skip_while(|(_, line)| split(line).is_none()),
        );
        // A last year that stops short is still a row.
        let is_row = |line: &str| {
            split(line).is_some()
                || line.trim_start().get(..4).is_some_and(|year| year.parse::<u16>().is_ok())
                    && !line.contains(char::is_alphabetic)
        };
        let end = lines.iter().rposition(|(_, line)| is_row(line)).map_or(0, |last| last + 1);
        let mut table =
            Table { columns: vec![Vec::new()], passed_over: lines.len() - end, ..Table::default() };
        let mut times = Vec::new();
        let mut marks = DecimalMarks::default();
        let separator = lines
            .first()
            .and_then(|(_, line)| split(line))
            .map_or(Separator::Spaces, |(separator, _)| separator);
        for (index, (span, line)) in lines[..end].iter().enumerate() {
            let cells = separator.split(line);
            if cells.len() < 13 && index + 1 < end {
                return Err(self
                    .passage
                    .refuse(span.clone(), "this row is not a year and its twelve months"));
            }
            for (month, cell) in cells.iter().enumerate().skip(1).take(12) {
                table.columns[0].push(self.value(
                    cell,
                    &self.wanted[1].name,
                    (span, line),
                    &mut marks,
                )?);
                times.push(format!("{}-{month}", cells[0]));
                table.rows.push(span.clone());
            }
        }
        marks.check(self.passage, self.layout.decimal, separator)?;
        Ok((table, times))
    }

    fn value(
        &self,
        cell: &str,
        column: &str,
        (span, line): (&Range<usize>, &str),
        marks: &mut DecimalMarks,
    ) -> Result<f64> {
        let plain = ungrouped(cell, self.layout.decimal);
        let value = self
            .cell(cell)
            .filter(|value| value.is_nan())
            .or_else(|| self.cell(&plain))
            .ok_or_else(|| {
                let start = line.find(cell).filter(|_| line.matches(cell).count() == 1);
                let span = start.map_or(span.clone(), |start| {
                    span.start + start..span.start + start + cell.len()
                });
                let error = self.passage.refuse(
                    span,
                    format!("`{cell}` in the column `{column}` is not a finite number"),
                );
                error.with_help(format!("if it marks a gap, add `missing = [\"{cell}\"]`"))
            })?;
        if !value.is_nan() {
            marks.note(&plain, span);
        }
        Ok(value)
    }

    /// The number in a cell, NaN for a gap, and `None` for anything else.
    fn cell(&self, cell: &str) -> Option<f64> {
        if self.layout.missing_words.iter().any(|word| word == cell)
            || GAPS.iter().any(|gap| gap.eq_ignore_ascii_case(cell))
        {
            return Some(f64::NAN);
        }
        let value = number(cell).filter(|value| value.is_finite())?;
        Some(if self.layout.missing_numbers.contains(&value) { f64::NAN } else { value })
    }
}
