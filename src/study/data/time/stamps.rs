//! A time that stands in several columns: a date and a time of day, or a year, a month, a day and so on.

use super::Fault;
use super::written::{TimeOfDay, Written};
use crate::study::data::cells::{digits, number};

/// What parts the cells of one time, until they are joined.
pub(crate) const PARTING: char = '\u{1f}';

/// What a spreadsheet puts before a time that has no date.
const NO_DATES: [&str; 3] = ["1899-12-30 ", "1899-12-31 ", "1900-01-01 "];
/// And after a date that has no time.
const NO_TIMES: [&str; 4] = [" 00:00:00.000", " 00:00:00", "T00:00:00", " 00:00"];

/// Whether some cells could be a time.
pub(crate) fn is_time(text: &str) -> bool {
    let first = text.split(PARTING).next().unwrap_or_default();
    number(first).is_some()
        || Written::parse(first).is_some()
        || Written::parse(&text.replace(PARTING, " ")).is_some()
}

/// The times of some columns, each as one text.
pub(super) struct Stamps {
    pub texts: Vec<String>,
    /// The name of the column that holds the whole time of day, if there is one.
    pub clock_column: Option<String>,
}

/// A number that a spreadsheet wrote as 3.0 is 3.
fn whole(cell: &str) -> String {
    let value = number(cell).filter(|value| value.fract() == 0.0 && digits(cell).is_none());
    value.map_or(cell.into(), |value| value.to_string())
}

fn has_word(name: &str, words: &[&str]) -> bool {
    words.iter().any(|word| name.to_lowercase().contains(word))
}

/// Whether the column after a year counts the days of that year.
fn is_day_of_year(name: &str) -> bool {
    has_word(name, &["day", "doy", "julian", "ordinal"])
        || ["jd", "ddd"].contains(&&*name.to_lowercase())
}

/// How many of the columns hold the date, and how.
#[derive(Clone, Copy, PartialEq)]
enum DateColumns {
    One,
    /// A year, and the day of that.
    Ordinal,
    Parts(usize),
}

fn cell(row: &str, column: usize) -> String {
    row.split(PARTING).nth(column).map(whole).unwrap_or_default()
}

impl DateColumns {
    fn of(rows: &[String], names: &[String]) -> Result<Self, Fault> {
        let first = cell(&rows[0], 0);
        let is_day_or_month =
            digits(&first).is_some_and(|own| own <= 31) || first.chars().all(char::is_alphabetic);
        let is_year = |column: &usize| {
            cell(&rows[0], *column).len() == 4 && digits(&cell(&rows[0], *column)).is_some()
        };
        if let Some(last) = [2, 1]
            .into_iter()
            .find(is_year)
            .filter(|_| is_day_or_month && !has_word(&names[0], &["year", "yr"]))
        {
            return Ok(Self::Parts(last + 1));
        } else if !number(&first).is_some_and(|year| year < 1e4) {
            return Ok(Self::One);
        } else if is_day_of_year(&names[1])
            && !names.get(2).is_some_and(|name| has_word(name, &["month"]))
        {
            return Ok(Self::Ordinal);
        }
        expect_months(rows, &names[1]).map(|()| Self::Parts(names.len().min(3)))
    }

    fn count(self) -> usize {
        match self {
            Self::One => 1,
            Self::Ordinal => 2,
            Self::Parts(count) => count,
        }
    }

    fn joined(self, cells: &[&str]) -> String {
        let part = |cell: &&str| whole(cell).replace(',', ".");
        match (self, cells) {
            (Self::Ordinal, [year, day]) => {
                let day = part(day);
                let zeros = 3_usize.saturating_sub(day.find('.').unwrap_or(day.len()));
                format!("{}-{}{day}", whole(year), "0".repeat(zeros))
            }
            (_, [date]) => {
                whole(NO_TIMES.iter().find_map(|own| date.strip_suffix(own)).unwrap_or(date))
            }
            _ => Vec::from_iter(cells.iter().map(part)).join("-"),
        }
    }
}

/// What the numbers are in a column that holds the whole time of day.
#[derive(Clone, Copy)]
enum Clock {
    /// Hours, or a time that is written out.
    AsWritten,
    /// A logger's `930`, with this many digits once it has its leading zeros.
    Digits(usize),
    /// A count of this many seconds.
    Count(f64),
}

impl Clock {
    fn of(
        rows: &[String],
        column: usize,
        name: &str,
        stated: Option<TimeOfDay>,
    ) -> Result<Self, Fault> {
        let cells = || rows.iter().map(|row| cell(row, column));
        let numbers = || cells().filter_map(|cell| digits(&cell));
        let largest = numbers().max().unwrap_or(0);
        let by_digits =
            Self::Digits(if largest > 2400 || has_word(name, &["hhmmss"]) { 6 } else { 4 });
        let is_named_hours = has_word(name, &["hh", "hour", "hr"]);
        let (unit, is_plausible) = match largest {
            ..=1440 => ("minutes", numbers().all(|own| own % 30 == 0)),
            _ => ("seconds", (2401..=86_400).contains(&largest)),
        };
        // Leading zeros, or a full set of digits, are those of a clock.
        let has_all_digits =
            cells().all(|cell| cell.len() == 6 || (largest <= 2400 && cell.len() == 4));
        Ok(match stated {
            Some(TimeOfDay::ClockDigits) => by_digits,
            Some(TimeOfDay::Minutes) => Self::Count(60.0),
            Some(TimeOfDay::Seconds) => Self::Count(1.0),
            Some(_) => Self::AsWritten,
            None if has_word(name, &["hhmm"]) => by_digits,
            None if has_word(name, &["sec"]) && !is_named_hours => Self::Count(1.0),
            None if has_word(name, &["min"]) && !is_named_hours => Self::Count(60.0),
            None if largest < 100 => Self::AsWritten,
            None if is_named_hours || has_all_digits || !is_plausible => by_digits,
            None => {
                let row = cells().position(|cell| digits(&cell) == Some(largest)).unwrap_or(0);
                return Err(Fault::new(
                    row,
                    format!("the time of day `{largest}` could be a clock's digits, or {unit}"),
                )
                .with_help(format!("add `time_of_day = \"hhmm\"` or `time_of_day = \"{unit}\"`")));
            }
        })
    }

    fn written(self, cell: &str) -> String {
        match (self, number(cell)) {
            (Self::Digits(width), Some(_)) => format!("{:0>width$}", whole(cell)),
            (Self::Count(unit), Some(count)) => {
                let seconds = count * unit;
                format!(
                    "{}:{}:{}",
                    (seconds / 3600.0).floor(),
                    (seconds / 60.0).floor() % 60.0,
                    seconds % 60.0
                )
            }
            // A spreadsheet's first day is what it makes of 24:00.
            _ if cell == "1900-01-01" => "24:00".into(),
            _ => NO_DATES.iter().find_map(|own| cell.strip_prefix(own)).unwrap_or(cell).into(),
        }
    }
}

/// An hour, a minute and a second, and then any half of the day or zone.
fn clock_of_parts(cells: &[&str]) -> String {
    let add = |all: String, cell: String| {
        let follows_a_number = all.rsplit(':').next().and_then(number).is_some();
        let is_part = follows_a_number && number(&cell).is_some() && !cell.starts_with(['+', '-']);
        all + if is_part { ":" } else { " " } + &cell
    };
    cells.iter().map(|cell| whole(cell)).reduce(add).unwrap_or_default()
}

/// Joins the cells of each of the `rows`, whose columns have these `names`.
pub(super) fn joined(
    rows: &[String],
    names: &[String],
    stated: Option<TimeOfDay>,
) -> Result<Stamps, Fault> {
    let date = DateColumns::of(rows, names)?;
    let clock_column = names.get(date.count()).filter(|_| names.len() == date.count() + 1);
    let clock = clock_column.map(|name| Clock::of(rows, date.count(), name, stated)).transpose()?;
    let join = |row: &String| {
        let cells = Vec::from_iter(row.split(PARTING));
        let (of_date, of_time) = cells.split_at(date.count().min(cells.len()));
        let time = match (clock, of_time) {
            (Some(clock), [cell]) => clock.written(cell),
            _ => clock_of_parts(of_time),
        };
        format!("{} {time}", date.joined(of_date)).trim_end().to_owned()
    };
    Ok(Stamps { texts: rows.iter().map(join).collect(), clock_column: clock_column.cloned() })
}

/// The `texts` of one column, with `20240329.1430` as a date and a time where it is not a day and its fraction.
pub(super) fn alone(texts: Vec<String>, stated: Option<TimeOfDay>) -> Result<Stamps, Fault> {
    let decimals = |text: &String| {
        let (date, decimals) = text.split_once(['.', ',']).unwrap_or((text, ""));
        (date.len() == 8 && digits(date).is_some()).then(|| (date.to_owned(), decimals.to_owned()))
    };
    let Some(parts) = texts.iter().map(decimals).collect::<Option<Vec<_>>>() else {
        return Ok(Stamps { texts, clock_column: None });
    };
    let clock =
        |decimals: &String| digits(&format!("{decimals:0<6}")).filter(|_| decimals.len() <= 6);
    let is_time = |own: i64| own <= 240_000 && own / 100 % 100 < 60 && own % 100 < 60;
    let fractional = parts.iter().position(|(_, own)| clock(own) != Some(0));
    let could_be_clocks = parts.iter().all(|(_, own)| clock(own).is_some_and(is_time));
    let is_round = |own: &String| {
        matches!(own.len(), 4 | 6) && clock(own).is_some_and(|own| own % 10_000 % 1500 == 0)
    };
    let are_clocks = match (stated, fractional.filter(|_| could_be_clocks)) {
        (Some(stated), _) => matches!(stated, TimeOfDay::HoursAndMinutes | TimeOfDay::ClockDigits),
        (None, None) => false,
        (None, Some(_)) if parts.iter().all(|(_, own)| is_round(own)) => true,
        (None, Some(row)) => {
            return Err(Fault::new(
                row,
                format!(
                    "in `{}`, a fraction of the day or the hour and minute could follow the point",
                    texts[row]
                ),
            )
            .with_help(
                "add `time_of_day = \"day-fraction\"` or `time_of_day = \"hours.minutes\"`",
            ));
        }
    };
    let with_clocks = || parts.iter().map(|(date, own)| format!("{date} {own:0<6}")).collect();
    Ok(Stamps { texts: if are_clocks { with_clocks() } else { texts }, clock_column: None })
}

/// Refuses a column after the year that may not hold months.
fn expect_months(rows: &[String], name: &str) -> Result<(), Fault> {
    let value = |row: &String| row.split(PARTING).nth(1).and_then(number);
    let is_past_december = |row: &String| value(row).is_some_and(|month| month > 12.0);
    let row = match rows.iter().position(is_past_december) {
        _ if has_word(name, &["week", "quarter", "season", "pentad", "dekad"]) => 0,
        Some(row) if !has_word(name, &["mon", "mm"]) => row,
        _ => return Ok(()),
    };
    Err(Fault::new(row, format!("`{name}` follows the year, but does not seem to hold months"))
        .with_help("give a pattern with a part for each column, such as `dates = \"%Y %j\"` for the day of the year"))
}
