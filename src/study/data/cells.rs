//! The cells of a line of text, and the numbers in them.

use std::borrow::Cow;
use std::ops::Range;

use crate::error::Result;
use crate::study::document::Passage;

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Separator {
    Byte(u8),
    Spaces,
}

pub(super) const SEPARATORS: [Separator; 5] = [
    Separator::Byte(b'\t'),
    Separator::Byte(b';'),
    Separator::Byte(b','),
    Separator::Byte(b'|'),
    Separator::Spaces,
];

impl Separator {
    pub(crate) fn split(self, line: &str) -> Vec<String> {
        let separator = match self {
            Self::Byte(byte) => byte,
            Self::Spaces => b' ',
        };
        // A line break within quotes is a space, and a byte-order mark is nothing.
        let has_either = line.contains(['\n', '\u{feff}']);
        let line = if has_either { &line.replace('\n', " ").replace('\u{feff}', "") } else { line };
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
    let mut cells = Vec::new();
    let mut output = vec![0; line.len() + 1];
    let mut rest = line.as_bytes();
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

/// A whole number with no sign.
pub(super) fn digits(text: &str) -> Option<i64> {
    text.bytes().all(|byte| byte.is_ascii_digit()).then(|| text.parse().ok()).flatten()
}

pub(crate) fn number(cell: &str) -> Option<f64> {
    let is_numeral =
        |character: char| character.is_ascii_digit() || "+-−.,eEdD".contains(character);
    if !cell.chars().all(is_numeral) {
        return None;
    }
    let tidied = || cell.replace('−', "-").replace(',', ".").replace(['d', 'D'], "e").parse();
    cell.parse().or_else(|_| tidied()).ok()
}

/// A number without its thousands separators, where those are beyond doubt: spaces, apostrophes, the
/// first of two marks, and the mark that is not the stated `decimal` one.
pub(super) fn ungrouped(cell: &str, decimal: Option<char>) -> Cow<'_, str> {
    let last = cell
        .rfind(['.', ','])
        .filter(|_| cell.contains('.') && cell.contains(','))
        .and_then(|at| cell[at..].chars().next());
    let other = decimal.or(last).map(|mark| if mark == '.' { ',' } else { '.' });
    let is_separator = |character: char| {
        " \u{a0}\u{202f}\u{2009}'’".contains(character) || Some(character) == other
    };
    let whole = cell
        .split(|character| ".,".contains(character) && Some(character) != other)
        .next()
        .unwrap_or_default();
    let mut groups = whole.trim_start_matches(['+', '-', '−']).split(is_separator);
    let is_grouped = whole.contains(is_separator)
        && groups
            .next()
            .is_some_and(|first| (1..=3).contains(&first.len()) && !first.starts_with('0'))
        && groups.all(|group| group.len() == 3);
    if is_grouped {
        (whole.replace(is_separator, "") + &cell[whole.len()..]).into()
    } else {
        cell.into()
    }
}

/// Which decimal marks a table uses, so that a thousands separator is not taken for one.
#[derive(Default)]
pub(crate) struct DecimalMarks {
    point: Option<(String, Range<usize>)>,
    comma: Option<(String, Range<usize>)>,
    /// Whether some comma cannot be a thousands separator.
    comma_is_decimal: bool,
}

impl DecimalMarks {
    pub(crate) fn note(&mut self, cell: &str, span: &Range<usize>) {
        if let Some((whole, fraction)) = cell.split_once(',') {
            let whole = whole.trim_start_matches(['+', '-', '−']);
            self.comma_is_decimal |=
                fraction.len() != 3 || whole.len() > 3 || whole.starts_with('0');
            self.comma.get_or_insert_with(|| (cell.into(), span.clone()));
        } else if cell.contains('.') {
            self.point.get_or_insert_with(|| (cell.into(), span.clone()));
        }
    }

    pub(crate) fn check(
        self,
        passage: &Passage,
        decimal: Option<char>,
        separator: Separator,
    ) -> Result<()> {
        let remove = "use one decimal mark throughout, and name it with `decimal` if the other parts thousands";
        let (span, message, help) = match (self.point, self.comma, decimal) {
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
                    "add `decimal = \",\"`, or `decimal = \".\"` if it parts thousands",
                )
            }
            _ => return Ok(()),
        };
        Err(passage.refuse(span, message).with_help(help))
    }
}
