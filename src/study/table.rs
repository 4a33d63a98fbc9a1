//! Tables of numbers in text: finding the header and the separator, and reading the cells.

use std::ops::Range;

use super::document::Passage;
use crate::error::{Error, Place, Result, nearest};

/// Cells that mean "no value", in lower case.
const GAPS: [&str; 6] = ["", "na", "n/a", "#n/a", "nan", "null"];
/// The header is sought in this many lines.
const HEADER_SEARCH: usize = 200;

/// What a study says about how a table is laid out.
#[derive(Clone, Debug, Default)]
pub(super) struct Layout {
    pub skip: usize,
    /// Names in place of a header.
    pub columns: Option<Vec<String>>,
    pub missing_numbers: Vec<f64>,
    pub missing_words: Vec<String>,
    pub decimal: Option<char>,
}

/// A column that the study asks for, and where it asks.
pub(super) struct Wanted<'a> {
    pub name: std::borrow::Cow<'a, str>,
    pub place: Place,
}

/// The wanted columns of a table. A gap is NaN.
#[derive(Clone, Debug)]
pub(super) struct Table {
    pub columns: Vec<Vec<f64>>,
    /// Where each row stands in the text.
    pub rows: Vec<Range<usize>>,
}

#[derive(Clone, Copy, PartialEq)]
enum Separator {
    Byte(u8),
    Spaces,
}

const SEPARATORS: [Separator; 5] = [
    Separator::Byte(b'\t'),
    Separator::Byte(b';'),
    Separator::Byte(b','),
    Separator::Byte(b'|'),
    Separator::Spaces,
];

impl Separator {
    fn split(self, line: &str) -> Vec<String> {
        let separator = match self {
            Self::Byte(byte) => byte,
            Self::Spaces => b' ',
        };
        let line = if self == Self::Spaces { &line.trim().replace('\t', " ") } else { line };
        let mut cells: Vec<String> = if line.contains('"') {
            quoted_cells(line, separator)
        } else {
            line.split(char::from(separator)).map(|cell| cell.trim().into()).collect()
        };
        cells.retain(|cell| self != Self::Spaces || !cell.is_empty());
        cells
    }
}

fn quoted_cells(line: &str, separator: u8) -> Vec<String> {
    let mut reader = csv_core::ReaderBuilder::new().delimiter(separator).build();
    let (mut cells, mut output, mut rest) = (Vec::new(), vec![0; line.len() + 1], line.as_bytes());
    loop {
        // A quote counts only at the very start of a cell.
        if separator != b'\t' {
            rest = rest.trim_ascii_start();
        }
        let (result, read, written) = reader.read_field(rest, &mut output);
        cells.push(String::from_utf8_lossy(&output[..written]).trim().into());
        rest = &rest[read..];
        if result != (csv_core::ReadFieldResult::Field { record_end: false }) {
            return cells;
        }
    }
}

/// The position of a name among a header's: the exact one, or else the only one in another case.
fn position(header: &[String], name: &str) -> Option<usize> {
    header.iter().position(|cell| cell == name).or_else(|| {
        let mut alike =
            (0..header.len()).filter(|&i| header[i].to_lowercase() == name.to_lowercase());
        alike.next().filter(|_| alike.next().is_none())
    })
}

fn number(cell: &str) -> Option<f64> {
    let is_numeral =
        |character: char| character.is_ascii_digit() || "+-−.,eEdD".contains(character);
    if !cell.chars().all(is_numeral) {
        return None;
    }
    let tidied = || cell.replace('−', "-").replace(',', ".").replace(['d', 'D'], "e").parse();
    cell.parse().or_else(|_| tidied()).ok()
}

/// The lines that are not blank, each with its place.
type Lines<'a> = Vec<(Range<usize>, &'a str)>;

struct Reader<'a> {
    passage: &'a Passage,
    layout: &'a Layout,
    wanted: &'a [Wanted<'a>],
}

impl Table {
    /// Reads the `wanted` columns. The first is the time, which may have no gaps.
    pub(super) fn read(passage: &Passage, layout: &Layout, wanted: &[Wanted<'_>]) -> Result<Self> {
        let mut start = 0;
        let lines = passage.text.split('\n').map(|line| {
            let span = start..start + line.len();
            start = span.end + 1;
            (span, line)
        });
        let is_blank = |line: &str| {
            line.chars().all(|character| character.is_whitespace() || ",;\"".contains(character))
        };
        let lines: Lines<'_> =
            lines.skip(layout.skip).filter(|(_, line)| !is_blank(line)).collect();
        let reader = Reader { passage, layout, wanted };
        let (separator, header, first) = match &layout.columns {
            Some(names) => reader.named_header(&lines, names)?,
            None => reader.own_header(&lines)?,
        };
        let table = reader.rows(&lines[first..], separator, &header)?;
        if table.rows.is_empty() {
            return Err(reader.empty());
        }
        Ok(table)
    }
}

fn is_comment(line: &str) -> bool {
    // A spreadsheet's errors start like a comment, but stand for a cell.
    let (line, errors) =
        (line.trim_start(), ["#N/A", "#DIV/0!", "#VALUE!", "#REF!", "#NUM!", "#NAME?"]);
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

    /// Finds the line that names the most wanted columns. It may be a comment, as NumPy writes it.
    fn own_header(&self, lines: &Lines<'_>) -> Result<(Separator, Vec<String>, usize)> {
        let (mut best, mut best_rank, mut searched) =
            (None::<(Separator, Vec<String>, usize)>, (false, false, 0, 0), 0);
        let mut commented = Vec::new();
        for (index, (span, line)) in lines.iter().enumerate() {
            let is_data = |(separator, header, _): &(Separator, Vec<String>, usize)| {
                let cells = separator.split(line);
                self.positions(header)
                    .iter()
                    .any(|&i| cells.get(i).is_some_and(|cell| number(cell).is_some()))
            };
            searched += usize::from(!is_comment(line));
            if searched > HEADER_SEARCH
                || (best_rank.0 && !is_comment(line) && best.as_ref().is_some_and(is_data))
            {
                break;
            }
            for separator in SEPARATORS {
                let header = separator.split(line.trim_start_matches(['#', '%']));
                let positions = self.positions(&header);
                let is_whole = positions.len() == self.wanted.len();
                // A title can hold all the names too, so then the later line wins.
                let last_resort = if is_whole { index } else { usize::from(header.len() > 1) };
                let rank = (is_whole, !is_comment(line), positions.len(), last_resort);
                commented.extend((is_whole && is_comment(line)).then_some((
                    positions,
                    header.len(),
                    span,
                )));
                if best.is_none() || rank > best_rank {
                    (best, best_rank) = (Some((separator, header, index)), rank);
                }
            }
        }
        let Some((separator, header, index)) = best else { return Err(self.empty()) };
        self.check_names(&header).map_err(|error| {
            match header.iter().all(|cell| number(cell).is_some()) {
                true => error.with_help(
                    "the table has no header; name its columns with `columns = [\"t\", …]`",
                ),
                false => error,
            }
        })?;
        let rival = commented.into_iter().find(|(positions, width, _)| {
            *width == header.len() && *positions != self.positions(&header)
        });
        if let Some((.., span)) = rival.filter(|_| !best_rank.1) {
            let error = self
                .passage
                .refuse(span.clone(), "this comment and a later one could each be the header");
            return Err(error.with_help("name the columns with `columns`"));
        }
        Ok((separator, header, index + 1))
    }

    /// Where the wanted columns stand in a header, as far as it has them.
    fn positions(&self, header: &[String]) -> Vec<usize> {
        self.wanted.iter().filter_map(|wanted| position(header, &wanted.name)).collect()
    }

    /// Takes the separator from the first row of data. One line of words may stand before it.
    fn named_header(
        &self,
        lines: &Lines<'_>,
        names: &[String],
    ) -> Result<(Separator, Vec<String>, usize)> {
        self.check_names(names)?;
        let mut rows =
            lines.iter().enumerate().filter(|(_, (_, line))| !is_comment(line)).peekable();
        rows.next_if(|(_, (_, line))| !has_number(line));
        let (index, (span, line)) = rows.next().ok_or_else(|| self.empty())?;
        let fits = |separator: &Separator| {
            let cells = separator.split(line);
            cells.len() >= names.len() && cells[names.len()..].iter().all(String::is_empty)
        };
        let separator = SEPARATORS.into_iter().find(fits).ok_or_else(|| {
            let error = self.passage.refuse(
                span.clone(),
                format!("this row does not have the {} cells that `columns` names", names.len()),
            );
            error.with_help("name every column, and pass over lines before the data with `skip`")
        })?;
        Ok((separator, names.to_vec(), index))
    }

    /// Refuses a header unless it has one column for each wanted name.
    fn check_names(&self, header: &[String]) -> Result<()> {
        for (index, wanted) in self.wanted.iter().enumerate() {
            let refuse = |message: String| Err(Error::input(message).at(wanted.place.clone()));
            if header.iter().filter(|cell| **cell == wanted.name).count() > 1 {
                return refuse(format!("two columns are named `{}`", wanted.name));
            }
            let is_same = |other: &&Wanted<'_>| {
                position(header, &other.name)
                    .is_some_and(|i| Some(i) == position(header, &wanted.name))
            };
            if let Some(other) = self.wanted[..index].iter().find(is_same) {
                return refuse(format!(
                    "`{}` and `{}` would be the same column",
                    other.name, wanted.name
                ));
            }
        }
        let Some(wanted) =
            self.wanted.iter().find(|wanted| position(header, &wanted.name).is_none())
        else {
            return Ok(());
        };
        let names: Vec<_> = header.iter().map(String::as_str).collect();
        let error = Error::unknown("column", &wanted.name, &names).at(wanted.place.clone());
        let longer =
            names.iter().find(|name| name.to_lowercase().starts_with(&wanted.name.to_lowercase()));
        Err(match longer.filter(|_| nearest(&wanted.name, &names).is_none()) {
            Some(name) => error.with_help(format!("did you mean `{name}`?")),
            None => error,
        })
    }

    fn rows(
        &self,
        lines: &[(Range<usize>, &str)],
        separator: Separator,
        header: &[String],
    ) -> Result<Table> {
        let positions = self.positions(header);
        let width = header.iter().rposition(|name| !name.is_empty()).map_or(0, |last| last + 1);
        let mut table = Table { columns: vec![Vec::new(); positions.len()], rows: Vec::new() };
        let mut marks = DecimalMarks::default();
        for (span, line) in lines.iter().filter(|(_, line)| !is_comment(line)) {
            let cells = separator.split(line);
            if cells.len() < width || cells.iter().skip(header.len()).any(|cell| !cell.is_empty()) {
                let error = self.passage.refuse(
                    span.clone(),
                    format!(
                        "this row has {} cells, but the table has {width} columns",
                        cells.len()
                    ),
                );
                return Err(
                    error.with_help("write a gap as NA, and start a line that is not data with #")
                );
            }
            for ((column, &position), wanted) in
                table.columns.iter_mut().zip(&positions).zip(self.wanted)
            {
                let cell = &cells[position];
                let refuse = |message: String| {
                    let start = line
                        .find(cell.as_str())
                        .filter(|_| line.matches(cell.as_str()).count() == 1);
                    self.passage.refuse(
                        start.map_or(span.clone(), |start| {
                            span.start + start..span.start + start + cell.len()
                        }),
                        message,
                    )
                };
                let is_time = std::ptr::eq(wanted, &self.wanted[0]);
                let value = self.cell(cell).ok_or_else(|| {
                    refuse(format!(
                        "`{cell}` in the column `{}` is not a finite number",
                        wanted.name
                    ))
                    .with_help(match is_time {
                        true => "times must be plain numbers; start a line that is not data with #"
                            .into(),
                        false => format!("if it marks a gap, add `missing = [\"{cell}\"]`"),
                    })
                })?;
                if !value.is_nan() {
                    marks.note(cell, span);
                }
                column.push(value);
            }
            if table.columns[0].last().is_some_and(|time| time.is_nan()) {
                if table
                    .columns
                    .iter_mut()
                    .filter_map(Vec::pop)
                    .fold(true, |all, value| all & value.is_nan())
                {
                    continue;
                }
                return Err(self.passage.refuse(span.clone(), "this row has values but no time"));
            }
            table.rows.push(span.clone());
        }
        marks.check(self, separator)?;
        Ok(table)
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

/// Which decimal marks a table uses, so that a thousands separator is not taken for one.
#[derive(Default)]
struct DecimalMarks {
    point: Option<(String, Range<usize>)>,
    comma: Option<(String, Range<usize>)>,
    /// Whether some comma cannot be a thousands separator.
    comma_is_decimal: bool,
}

impl DecimalMarks {
    fn note(&mut self, cell: &str, span: &Range<usize>) {
        if let Some((whole, fraction)) = cell.split_once(',') {
            let whole = whole.trim_start_matches(['+', '-', '−']);
            self.comma_is_decimal |=
                fraction.len() != 3 || whole.len() > 3 || whole.starts_with('0');
            self.comma.get_or_insert_with(|| (cell.into(), span.clone()));
        } else if cell.contains('.') {
            self.point.get_or_insert_with(|| (cell.into(), span.clone()));
        }
    }

    fn check(self, reader: &Reader<'_>, separator: Separator) -> Result<()> {
        let remove = "remove thousands separators, and use one decimal mark throughout";
        let (span, message, help) = match (self.point, self.comma, reader.layout.decimal) {
            (Some((cell, span)), _, Some(mark @ ','))
            | (_, Some((cell, span)), Some(mark @ '.')) => {
                (span, format!("`{cell}` does not agree with `decimal = \"{mark}\"`"), remove)
            }
            (Some((point, _)), Some((comma, span)), _) => {
                (span, format!("the table has both `{point}` and `{comma}`"), remove)
            }
            (_, Some((cell, span)), None)
                if !self.comma_is_decimal && separator != Separator::Byte(b';') =>
            {
                (
                    span,
                    format!("the comma in `{cell}` could mark decimals or thousands"),
                    "add `decimal = \",\"`, or remove the thousands separators",
                )
            }
            _ => return Ok(()),
        };
        Err(reader.passage.refuse(span, message).with_help(help))
    }
}
