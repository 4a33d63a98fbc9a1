//! Dates that follow a stated pattern, such as `%y%m%d` or `%Y%m%d.%f`.

use super::calendar::{Calendar, DAY};
use super::written::{Day, Written, fraction, month};
use crate::study::data::cells::{digits, number};

/// The letter of each part that is a number, and its most digits.
const WIDTHS: [(char, usize); 8] =
    [('Y', 4), ('y', 2), ('m', 2), ('d', 2), ('j', 3), ('H', 2), ('M', 2), ('S', 2)];
/// A year of two digits is in the 1900s from this one on, as in POSIX.
const FIRST_OF_THE_1900S: i64 = 69;

#[derive(Clone, Copy, Debug, PartialEq)]
enum Part {
    Number {
        letter: char,
        width: usize,
    },
    MonthName,
    /// A point and the fraction of the part before it, or nothing.
    Fraction,
    Spaces,
    Literal(char),
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Pattern {
    pub text: String,
    parts: Vec<Part>,
}

/// What a text has given so far.
#[derive(Default)]
struct Found {
    year: i64,
    month: Option<i64>,
    day: Option<i64>,
    day_of_year: Option<i64>,
    seconds: f64,
    fraction: f64,
    /// The letter of the last number.
    last: char,
}

impl Pattern {
    /// It is `None` with an unknown letter, or without a year.
    pub(crate) fn parse(text: &str) -> Option<Self> {
        let mut parts = Vec::new();
        let mut characters = text.trim().chars();
        while let Some(character) = characters.next() {
            let part = match character {
                '%' => match characters.next()? {
                    'b' | 'B' => Part::MonthName,
                    'f' if parts.pop() == Some(Part::Literal('.')) => Part::Fraction,
                    letter => {
                        let &(_, width) = WIDTHS.iter().find(|(own, _)| *own == letter)?;
                        Part::Number { letter, width }
                    }
                },
                ' ' => Part::Spaces,
                other => Part::Literal(other.to_ascii_lowercase()),
            };
            parts.push(part);
        }
        let is_year = |part: &Part| matches!(part, Part::Number { letter: 'Y' | 'y', .. });
        parts.iter().any(is_year).then(|| Self { text: text.into(), parts })
    }

    /// The pattern of units such as `day as %Y%m%d.%f`, `YYYYMM` or `yyyy-mm-dd hh:mm`.
    pub(crate) fn of_units(units: &str) -> Option<Self> {
        if let Some((_, pattern)) = units.split_once(" as ") {
            return Self::parse(pattern);
        }
        let units = units.to_lowercase();
        let (date, time) = units.split_at(units.find("hh").unwrap_or(units.len()));
        let replaced = |text: &str, codes: &[[&str; 2]]| {
            codes.iter().fold(text.to_owned(), |text, [code, own]| text.replace(code, own))
        };
        let of_date = [["yyyy", "%Y"], ["yy", "%y"], ["mm", "%m"], ["ddd", "%j"], ["dd", "%d"]];
        let of_time = [["hh24", "%H"], ["hh", "%H"], ["mm", "%M"], ["mi", "%M"], ["ss", "%S"]];
        let pattern = Self::parse(&(replaced(date, &of_date) + &replaced(time, &of_time) + ".%f"))?;
        let is_word = |part: &Part| matches!(part, Part::Literal(own) if own.is_alphabetic() && !"tz".contains(*own));
        (!pattern.parts.iter().any(is_word)).then_some(pattern)
    }

    pub(super) fn has_more_than_years(&self) -> bool {
        self.parts
            .iter()
            .any(|part| matches!(part, Part::Number { letter: 'm' | 'j', .. } | Part::MonthName))
    }

    /// A number has lost its leading zeros, and those that ended its decimals. It gets them back.
    fn padded(&self, text: &str) -> String {
        let width = |part: &Part| match part {
            Part::Number { width, .. } => Some(*width),
            Part::Fraction => Some(0),
            _ => None,
        };
        let total = |parts: &[Part]| parts.iter().map(width).sum::<Option<usize>>();
        let point = self.parts.iter().position(|part| *part == Part::Literal('.'));
        let (whole, decimals) = text.split_once(['.', ',']).unwrap_or((text, ""));
        match point.map(|at| (total(&self.parts[..at]), total(&self.parts[at + 1..]))) {
            Some((Some(before), Some(after))) if number(text).is_some() => {
                format!("{whole:0>before$}.{decimals:0<after$}")
            }
            _ => "0".repeat(total(&self.parts).unwrap_or(0).saturating_sub(whole.len())) + text,
        }
    }

    pub(super) fn instant(&self, text: &str, calendar: Calendar) -> Option<f64> {
        let text = self.padded(&text.trim().to_lowercase());
        let mut rest = &*text;
        let mut found = Found::default();
        for part in &self.parts {
            rest = found.take(*part, rest)?;
        }
        // A whole number may be written as 20240329.0.
        let is_spent = rest.is_empty() || rest.strip_prefix('.').and_then(fraction) == Some(0.0);
        is_spent.then(|| found.instant(calendar)).flatten()
    }
}

/// The start of a text as far as it `holds`, up to the `most` bytes, and the rest.
fn leading(text: &str, most: usize, holds: fn(&u8) -> bool) -> (&str, &str) {
    text.split_at(text.bytes().take(most).take_while(holds).count())
}

impl Found {
    /// Reads one part, and gives the rest of the text.
    fn take<'a>(&mut self, part: Part, text: &'a str) -> Option<&'a str> {
        match part {
            Part::Literal(character) => text.strip_prefix(character),
            Part::Spaces => Some(text.trim_start()),
            Part::MonthName => {
                let (word, rest) = leading(text, usize::MAX, u8::is_ascii_alphabetic);
                self.month = Some(month(word)?);
                Some(rest)
            }
            Part::Fraction => {
                let Some(after) = text.strip_prefix(['.', ',']) else { return Some(text) };
                let (decimals, rest) = leading(after, usize::MAX, u8::is_ascii_digit);
                self.fraction = fraction(decimals)?;
                Some(rest)
            }
            Part::Number { letter, width } => {
                let (number, rest) = leading(text, width, u8::is_ascii_digit);
                self.set(letter, digits(number)?).map(|()| rest)
            }
        }
    }

    fn set(&mut self, letter: char, value: i64) -> Option<()> {
        self.last = letter;
        match letter {
            'Y' => self.year = value,
            'y' => self.year = value + if value >= FIRST_OF_THE_1900S { 1900 } else { 2000 },
            'm' => self.month = Some(value),
            'd' => self.day = Some(value),
            'j' => self.day_of_year = Some(value),
            'H' if value <= 24 => self.seconds += 3600.0 * value as f64,
            'M' if value < 60 => self.seconds += 60.0 * value as f64,
            'S' if value <= 60 => self.seconds += value as f64,
            _ => return None,
        }
        Some(())
    }

    fn instant(&self, calendar: Calendar) -> Option<f64> {
        let date = [self.year, self.month.unwrap_or(1), self.day.unwrap_or(1)];
        let length = match self.last {
            _ if self.fraction == 0.0 => 0.0,
            'Y' | 'y' => return calendar.of_year(self.year as f64 + self.fraction),
            'm' => return calendar.day(date).and(calendar.months_after(date, 0.0, self.fraction)),
            'H' => 3600.0,
            'M' => 60.0,
            'S' => 1.0,
            _ => DAY,
        };
        let ordinal = |day| Day::Ordinal { year: self.year, day };
        let day = self.day_of_year.map_or(Day::Date(date), ordinal);
        let seconds = self.seconds + self.fraction * length;
        Written { day, seconds, hours: None }.plain_instant(calendar)
    }
}
