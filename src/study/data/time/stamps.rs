//! A time that stands in several columns: a date and a time of day, or a year, a month, a day and so on.

use super::Fault;
use super::written::Written;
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

/// Joins the cells of each of the `rows`, whose columns have these `names`.
pub(super) fn joined(rows: &[String], names: &[String]) -> Result<Stamps, Fault> {
    let cell =
        |row: &'_ str, column: usize| row.split(PARTING).nth(column).map(whole).unwrap_or_default();
    let first = cell(&rows[0], 0);
    let is_year = number(&first).is_some_and(|year| year < 1e4);
    let is_day =
        digits(&first).is_some_and(|day| day <= 31) || first.chars().all(char::is_alphabetic);
    let is_year_last = is_day && names.len() >= 3 && cell(&rows[0], 2).len() == 4;
    let date_columns = match () {
        () if is_year_last => 3,
        () if !is_year => 1,
        () if is_day_of_year(&names[1])
            && !names.get(2).is_some_and(|name| has_word(name, &["month"])) =>
        {
            2
        }
        () => names.len().min(3),
    };
    let is_ordinal = date_columns == 2 && is_day_of_year(&names[1]);
    if is_year && !is_year_last && !is_ordinal {
        expect_months(rows, &names[1])?;
    }

    let has_clock_column = names.len() == date_columns + 1;
    // A logger writes half past nine as 930.
    let clocks = || rows.iter().filter_map(|row| digits(&cell(row, date_columns)));
    let clock_width = match clocks().max().filter(|_| has_clock_column) {
        Some(2401..) => 6,
        Some(100..) => 4,
        _ => 0,
    };
    let join = |row: &String| {
        let cells = Vec::from_iter(row.split(PARTING));
        let (date, time) = cells.split_at(date_columns.min(cells.len()));
        let date = match date {
            [year, day] if is_ordinal => {
                let day = whole(day);
                let length = day.find(['.', ',']).unwrap_or(day.len());
                format!(
                    "{}-{}{}",
                    whole(year),
                    "0".repeat(3_usize.saturating_sub(length)),
                    day.replace(',', ".")
                )
            }
            [date] => whole(NO_TIMES.iter().find_map(|own| date.strip_suffix(own)).unwrap_or(date)),
            _ => Vec::from_iter(date.iter().map(|cell| whole(cell).replace(',', "."))).join("-"),
        };
        let time = match time {
            [time] if clock_width > 0 => format!("{:0>clock_width$}", whole(time)),
            [time] => NO_DATES.iter().find_map(|own| time.strip_prefix(own)).unwrap_or(time).into(),
            _ => time
                .iter()
                .map(|cell| whole(cell))
                .reduce(|all, cell| {
                    let is_part = number(&cell).is_some()
                        && !cell.starts_with(['+', '-'])
                        && number(all.rsplit(':').next().unwrap_or_default()).is_some();
                    all + if is_part { ":" } else { " " } + &cell
                })
                .unwrap_or_default(),
        };
        format!("{date} {time}").trim_end().to_owned()
    };
    let clock_column = has_clock_column.then(|| names[date_columns].clone());
    Ok(Stamps { texts: rows.iter().map(join).collect(), clock_column })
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
