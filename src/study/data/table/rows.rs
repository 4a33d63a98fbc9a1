//! The rows below a table's header.

use super::header::Header;
use super::lines::Line;
use super::{Reader, Rows};
use crate::error::Result;
use crate::study::data::cells::{DecimalMarks, Separator, digits, number, ungrouped};
use crate::study::data::time::{PARTING, is_time};

/// In one part of a time, only a code below 0 or from this on is a gap, so that hour 0 and day 99 stay.
const LEAST_CODE_IN_A_PART: f64 = 999.0;

/// Where the wanted columns stand in a row.
struct Shape<'a> {
    reader: &'a Reader<'a>,
    header: &'a Header,
    of_time: &'a [usize],
    /// The positions, and then the values.
    of_numbers: &'a [usize],
}

impl Shape<'_> {
    /// The cells of a line. A date that spaces have cut from its time of day is put together again.
    fn cells(&self, line: &str) -> Vec<String> {
        let mut cells = self.header.separator.split(line);
        let continues = |cells: &[String], at: usize| {
            let is_word = !cells[at].starts_with(char::is_numeric) && number(&cells[at]).is_none();
            (cells[at].contains(':') || is_word) && is_time(&cells[at - 1..=at].join(" "))
        };
        while self.header.separator == Separator::Spaces
            && cells.len() > self.header.names.len()
            && let Some(at) = (1..cells.len()).find(|&at| continues(&cells, at))
        {
            let rest = cells.remove(at);
            cells[at - 1] += &format!(" {rest}");
        }
        cells
    }

    fn width(&self) -> usize {
        self.header.names.iter().rposition(|name| !name.is_empty()).map_or(0, |last| last + 1)
    }

    fn is_whole(&self, cells: &[String]) -> bool {
        cells.len() >= self.width()
            && cells.iter().skip(self.header.names.len()).all(String::is_empty)
    }

    /// The cells of the time as one text, which is empty if one of them is a gap.
    fn time(&self, cells: &[String]) -> String {
        let gaps = &self.reader.layout.gaps;
        let parts =
            Vec::from_iter(self.of_time.iter().map(|&at| cells.get(at).map_or("", |cell| cell)));
        let is_gap = |part: &&str| {
            let is_usual =
                number(part).is_some_and(|own| (0.0..LEAST_CODE_IN_A_PART).contains(&own));
            gaps.read(part).is_some_and(f64::is_nan) && (parts.len() == 1 || !is_usual)
        };
        if parts.iter().any(is_gap) { String::new() } else { parts.join(&PARTING.to_string()) }
    }

    fn has_number(&self, cells: &[String]) -> bool {
        self.of_numbers.iter().any(|&at| cells.get(at).is_some_and(|cell| number(cell).is_some()))
    }

    /// A line of words has a word where its time, or else its first value, would be.
    fn is_prose(&self, line: &Line<'_>) -> bool {
        let cells = self.cells(line.text);
        let first = self.of_time.first().or(self.of_numbers.first());
        let key = first.and_then(|&at| cells.get(at)).or(cells.first()).map_or("", |cell| cell);
        match self.reader.layout.gaps.read(key) {
            Some(value) => value.is_nan() && !self.has_number(&cells),
            // The USGS gives each column's width and kind, as in `20d`.
            None if key.strip_suffix(['s', 'd', 'n']).and_then(digits).is_some() => {
                !self.has_number(&cells)
            }
            None => {
                !key.starts_with(|first: char| first.is_numeric() || "#+-−.".contains(first))
                    && !is_time(key)
                    && !is_time(&self.time(&cells))
            }
        }
    }

    /// Whether a text has every cell of a row, with a time where it belongs. Between spaces, where any words
    /// could be cells, it needs its numbers too.
    fn is_row(&self, text: &str) -> bool {
        let cells = self.cells(text);
        let is_number = |&at: &usize| self.reader.layout.gaps.read(&cells[at]).is_some();
        self.is_whole(&cells)
            && (if self.of_time.is_empty() {
                self.has_number(&cells)
            } else {
                is_time(&self.time(&cells))
            })
            && (self.header.separator != Separator::Spaces || self.of_numbers.iter().all(is_number))
    }

    /// Whether a comment could be a row whose first cell, which is not read, is a label.
    fn has_label(&self, line: &Line<'_>) -> bool {
        let cells = self.cells(line.text);
        let has_cells = self.header.separator != Separator::Spaces && self.is_whole(&cells);
        !self.of_time.iter().chain(self.of_numbers).any(|&at| at == 0)
            && (self.is_row(line.text) || (has_cells && self.has_number(&cells)))
    }

    /// What stands at a position in a row of units, or else in brackets after the column's name.
    fn units(&self, at: usize, row_of_units: &[String]) -> Option<String> {
        let in_name = || {
            let name = self.header.names[at].strip_suffix([')', ']'])?;
            Some(&name[name.find(['(', '['])? + 1..])
        };
        let below = row_of_units.get(at).map(|cell| match cell.strip_prefix(['(', '[']) {
            Some(inner) => inner.strip_suffix([')', ']']).unwrap_or(cell),
            None => cell,
        });
        below.filter(|units| !units.is_empty()).or_else(in_name).map(|units| units.trim().into())
    }
}

impl Reader<'_> {
    pub(super) fn rows(&self, lines: &[Line<'_>], header: &Header) -> Result<Rows> {
        let positions = self.positions(&header.names);
        let (of_time, of_numbers) = positions.split_at(self.request.time_columns);
        let shape = Shape { reader: self, header, of_time, of_numbers };
        let mut rows = Rows { columns: vec![Vec::new(); of_numbers.len()], ..Rows::default() };
        let lines = self.without_comments(lines, &shape, &mut rows);

        let has_number = |line: &Line<'_>| shape.has_number(&header.separator.split(line.text));
        let first =
            lines.iter().take_while(|line| shape.is_prose(line) && !has_number(line)).count();
        let end = lines
            .iter()
            .rposition(|line| !shape.is_prose(line))
            .map_or(lines.len(), |last| last + 1);
        rows.notes.passed_over += first + lines.len() - end;
        if let Some(line) = lines[end..].iter().find(|line| has_number(line)) {
            let name = self.line_name(line);
            rows.notes
                .doubts
                .push(format!("{name} has a value but no time, and is passed over as a footer"));
        }
        let row_of_units =
            lines[..first].first().map(|line| header.separator.split(line.uncommented));
        let row_of_units = row_of_units.filter(|cells| shape.is_whole(cells)).unwrap_or_default();
        let of_values = &of_numbers[self.request.axes.len()..];
        rows.notes.units = of_values.iter().map(|&at| shape.units(at, &row_of_units)).collect();
        rows.time_units = of_time.first().and_then(|&at| shape.units(at, &row_of_units));
        rows.notes.header = header.names.clone();

        let mut marks = DecimalMarks::default();
        for line in &lines[first..end] {
            self.add_row(line, &shape, &mut rows, &mut marks)?;
        }
        marks.check(self.passage, self.layout.decimal, header.separator)?;
        Ok(rows)
    }

    /// The lines that are not comments. A comment that holds a row is counted, and one whose mark may only
    /// start a label is warned of. In a spreadsheet such a line is a row.
    fn without_comments<'a>(
        &self,
        lines: &'a [Line<'a>],
        shape: &Shape<'_>,
        rows: &mut Rows,
    ) -> Vec<&'a Line<'a>> {
        let is_unsaid = self.layout.comments.is_none();
        let mut kept = Vec::new();
        let mut labelled = Vec::new();
        for line in lines {
            let is_labelled = line.is_comment && is_unsaid && shape.has_label(line);
            if !line.is_comment || (is_labelled && self.layout.is_sheet) {
                kept.push(line);
            } else if is_labelled || shape.is_row(line.uncommented) {
                rows.notes.passed_over += 1;
                labelled.extend(is_labelled.then_some(line));
            }
        }
        if let Some(line) = labelled.first() {
            let mark = line.text.trim_start().chars().next().unwrap_or('#');
            // Real comments mostly have a space after their mark, and labels none.
            let has_space = |line: &&Line<'_>| line.uncommented.starts_with(' ');
            let narrower =
                if labelled.iter().any(has_space) { "[]".into() } else { format!("\"{mark} \"") };
            let others = match labelled.len() {
                1 => String::new(),
                count => format!(", as are {} more like it", count - 1),
            };
            rows.notes.doubts.push(format!(
                "{} looks like a row, but is passed over as a comment{others}. Set `comment = {narrower}` to read such lines, or `comment = \"{mark}\"` to leave them out",
                self.line_name(line)
            ));
        }
        kept
    }

    fn add_row(
        &self,
        line: &Line<'_>,
        shape: &Shape<'_>,
        rows: &mut Rows,
        marks: &mut DecimalMarks,
    ) -> Result<()> {
        let cells = shape.cells(line.text);
        if !shape.is_whole(&cells) {
            let message = format!(
                "this row has {} cells, but the table has {} columns",
                cells.len(),
                shape.width()
            );
            return Err(self.passage.refuse(line.span.clone(), message).with_help(
                "write a gap as NA, and start a line that is not data with #, or leave out the last lines with `footer`",
            ));
        }
        let is_row = |own: &&str| shape.is_row(&own.replace('"', ""));
        let swallowed = line
            .text
            .split_once('\n')
            .map_or(0, |_| line.text.split('\n').filter(is_row).skip(1).count());
        if swallowed > 0 {
            let name = self.line_name(line);
            rows.notes.doubts.push(format!(
                "a quote that opens on {name} takes in what looks like further rows"
            ));
            rows.notes.passed_over += swallowed;
        }
        let time = shape.time(&cells);
        if !shape.of_time.is_empty() && time.is_empty() && !shape.has_number(&cells) {
            rows.notes.passed_over += 1;
            return Ok(());
        }
        let wanted = &self.request.wanted[shape.of_time.len()..];
        for ((column, &at), wanted) in rows.columns.iter_mut().zip(shape.of_numbers).zip(wanted) {
            column.push(self.value(&cells[at], &wanted.name, line, marks)?);
        }
        let plain = ungrouped(&time, self.layout.decimal);
        if number(&plain).is_some() {
            marks.note(&plain, &line.span);
            rows.times.push(plain.into_owned());
        } else {
            rows.times.push(time);
        }
        rows.notes.rows.push(line.span.clone());
        Ok(())
    }
}
