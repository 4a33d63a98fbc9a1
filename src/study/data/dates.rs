//! Dates as people write them.

use super::calendar::{Calendar, DAY};
use super::cells::number;
use crate::error::Result;

const MONTHS: [&str; 12] = [
    "january",
    "february",
    "march",
    "april",
    "may",
    "june",
    "july",
    "august",
    "september",
    "october",
    "november",
    "december",
];
/// Zones whose names have one usual meaning, and their hours ahead of UTC.
const ZONES: [(&str, i8); 16] = [
    ("z", 0),
    ("utc", 0),
    ("ut", 0),
    ("gmt", 0),
    ("cet", 1),
    ("cest", 2),
    ("eet", 2),
    ("eest", 3),
    ("jst", 9),
    ("est", -5),
    ("edt", -4),
    ("cdt", -5),
    ("mst", -7),
    ("mdt", -6),
    ("pst", -8),
    ("pdt", -7),
];

/// What `dates` can say of a column of times.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Style {
    DayFirst,
    MonthFirst,
    /// Years, with or without a fraction.
    Years,
    /// The day numbers of a spreadsheet.
    Excel,
    /// The model's own time.
    Numbers,
}

pub(super) const STYLES: [(&str, Style); 5] = [
    ("day-first", Style::DayFirst),
    ("month-first", Style::MonthFirst),
    ("years", Style::Years),
    ("excel", Style::Excel),
    ("numbers", Style::Numbers),
];

/// A date as it was written.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Written {
    date: [i64; 3],
    /// Whether its month and day might be the other way round.
    is_doubtful: bool,
    /// Past midnight in UTC.
    seconds: f64,
}

fn month(word: &str) -> Option<i64> {
    MONTHS
        .iter()
        .position(|month| word.len() >= 3 && month.starts_with(word))
        .map(|index| index as i64 + 1)
}

fn digits(text: &str) -> Option<i64> {
    text.bytes().all(|byte| byte.is_ascii_digit()).then(|| text.parse().ok()).flatten()
}

/// The seconds past midnight in UTC of `14:30`, `2:30:05.5 pm`, `1430z` or `14:30 +01:00`.
fn time_of_day(text: &str) -> Option<f64> {
    let (clock, rest) = text.split_at(
        text.find(|character: char| !character.is_ascii_digit() && !":.,".contains(character))
            .unwrap_or(text.len()),
    );
    let parts: Vec<_> = match clock.len() {
        4 | 6 if digits(clock).is_some() => {
            (0..clock.len()).step_by(2).map(|start| &clock[start..start + 2]).collect()
        }
        _ => clock.split(':').collect(),
    };
    let parts = parts
        .into_iter()
        .map(number)
        .collect::<Option<Vec<_>>>()
        .filter(|parts| parts.len() <= 3)?;
    let [mut hours, minutes, seconds] =
        [0, 1, 2].map(|index| parts.get(index).copied().unwrap_or(0.0));
    let mut zone = rest.trim();
    if let Some((rest, offset)) =
        zone.strip_prefix("am").zip(Some(0.0)).or(zone.strip_prefix("pm").zip(Some(12.0)))
    {
        zone = rest.trim();
        hours = (hours <= 12.0).then_some(hours % 12.0 + offset)?;
    }
    let (name, offset) = zone.split_at(zone.find(['+', '-']).unwrap_or(zone.len()));
    let mut ahead = if name.is_empty() {
        0.0
    } else {
        3600.0 * f64::from(ZONES.iter().find(|(own, _)| *own == name.trim())?.1)
    };
    if let Some((sign, size)) = offset.split_at_checked(1) {
        let (hours, minutes) = size
            .split_once(':')
            .or(size.split_at_checked(2).filter(|_| size.len() == 4))
            .unwrap_or((size, "0"));
        ahead += (digits(hours).filter(|hours| *hours <= 14)? * 3600
            + digits(minutes).filter(|minutes| *minutes < 60)? * 60) as f64
            * if sign == "-" { -1.0 } else { 1.0 };
    }
    (hours + minutes / 60.0 <= 24.0 && minutes < 60.0 && seconds < 61.0)
        .then_some(3600.0 * hours + 60.0 * minutes + seconds - ahead)
}

impl Written {
    /// With `is_year_first`, as in the units of a NetCDF file, a year may have fewer than four digits.
    pub(crate) fn parse(text: &str, is_year_first: bool) -> Option<Self> {
        let text = text.trim().to_lowercase();
        if digits(&text).is_some() && [6, 8, 10, 12, 14].contains(&text.len()) {
            let part = |range| text.get(range).and_then(digits);
            return Some(Self {
                date: [part(0..4)?, part(4..6)?, part(6..8).unwrap_or(1)],
                is_doubtful: false,
                seconds: text
                    .get(8..)
                    .filter(|rest| !rest.is_empty())
                    .map_or(Some(0.0), time_of_day)?,
            });
        }
        let mut rest = &*text;
        let mut parts = Vec::new();
        while parts.len() < 3
            && let Some(first) = rest.chars().next()
        {
            let (part, after) = rest.split_at(
                rest.find(|other: char| {
                    !other.is_ascii_alphanumeric()
                        || other.is_ascii_digit() != first.is_ascii_digit()
                })
                .unwrap_or(rest.len()),
            );
            match part.len() {
                0 => return None,
                8 if parts.is_empty() && first.is_ascii_digit() => {
                    parts.extend([&part[..4], &part[4..6], &part[6..]])
                }
                _ if parts.is_empty()
                    && part.len() >= 3
                    && [
                        "monday",
                        "tuesday",
                        "wednesday",
                        "thursday",
                        "friday",
                        "saturday",
                        "sunday",
                    ]
                    .iter()
                    .any(|day| day.starts_with(part)) => {}
                _ => parts.push(part),
            }
            rest = ["st", "nd", "rd", "th"]
                .iter()
                .find_map(|suffix| after.strip_prefix(suffix))
                .unwrap_or(after)
                .trim_start_matches(['-', '/', '.', ',', ' ', '_']);
        }
        let year = |part: &str| digits(part).filter(|_| part.len() == 4 || is_year_first);
        let (date, is_doubtful) = match parts[..] {
            [first, second] if year(first).is_some() && !text.contains('.') => {
                ([year(first)?, month(second).or(digits(second))?, 1], false)
            }
            [first, second] if !text.contains('.') || month(first).is_some() => {
                ([year(second)?, month(first).or(digits(first))?, 1], false)
            }
            [first, second, third] if year(first).is_some() => {
                ([year(first)?, month(second).or(digits(second))?, digits(third)?], false)
            }
            [first, second, third] if month(first).is_some() => {
                ([year(third)?, month(first)?, digits(second)?], false)
            }
            // With points between its parts, a date has its day first.
            [first, second, third] => (
                [year(third)?, month(second).or(digits(second))?, digits(first)?],
                month(second).is_none() && !text[first.len()..].starts_with('.'),
            ),
            _ => return None,
        };
        let rest = rest.trim_start_matches(['t', ':']);
        Some(Self {
            date,
            is_doubtful,
            seconds: if ["", "z", "utc"].contains(&rest) { 0.0 } else { time_of_day(rest)? },
        })
    }

    pub(crate) fn instant(&self, calendar: Calendar, style: Option<Style>) -> Option<f64> {
        let [year, month, day] = self.date;
        let date = if self.is_doubtful && style == Some(Style::MonthFirst) {
            [year, day, month]
        } else {
            self.date
        };
        Some(DAY * calendar.day(date)? as f64 + self.seconds)
    }
}

/// Whether a cell could be a time.
pub(super) fn is_time(text: &str) -> bool {
    number(text).is_some() || Written::parse(text, false).is_some()
}

/// One text from the cells of a time: a date and a time of day, or a year, a month, a day and so on.
pub(crate) fn joined(cells: &[&str]) -> String {
    let whole = |cell: &&str| {
        number(cell)
            .filter(|value| value.fract() == 0.0)
            .map_or(cell.to_string(), |value| value.to_string())
    };
    match cells {
        [_, _, ..] if number(cells[0]).is_some_and(|year| year < 1e4) => {
            let parts = Vec::from_iter(cells.iter().map(whole));
            let (date, time) = parts.split_at(parts.len().min(3));
            format!("{} {}", date.join("-"), time.join(":"))
        }
        _ => cells.join(" "),
    }
}

/// Why a column of times cannot be read: the row, the fault, and what to try.
pub(crate) type Fault = (usize, String, &'static str);

/// The times of a column, and whether they are instants. `has_unit` says whether the study expects dates.
pub(crate) fn column(
    texts: &[String],
    style: Option<Style>,
    calendar: Calendar,
    has_unit: bool,
) -> Result<(Vec<f64>, bool), Fault> {
    const NO_UNIT: &str =
        "add `unit = \"day\"` under [window], or `dates = \"numbers\"` here if they are not dates";
    let each = |what: &str, help, read: &dyn Fn(&str) -> Option<f64>| {
        let one = |(row, text): (usize, &String)| {
            read(text)
                .filter(|value| value.is_finite())
                .ok_or_else(|| (row, format!("`{text}` is not {what}"), help))
        };
        texts.iter().enumerate().map(one).collect::<Result<Vec<_>, Fault>>()
    };
    let instant = |text: &str, style| Written::parse(text, false)?.instant(calendar, style);
    let is_compact = |text: &String| {
        (text.len() >= 8 || has_unit)
            && (1500..2400).contains(&text.get(..4).and_then(digits).unwrap_or(0))
            && instant(text, None).is_some()
    };
    let are_numbers = style == Some(Style::Numbers)
        || (style.is_none()
            && number(&texts[0]).is_some()
            && !texts.iter().take(20).all(is_compact));
    if are_numbers
        || Written::parse(&texts[0], false).is_none()
            && style.is_none()
            && !has_unit
            && !texts[0].contains(['/', ':'])
    {
        return Ok((
            each(
                "a finite number, as the other times are",
                "start a line that is not data with #",
                &number,
            )?,
            false,
        ));
    } else if !has_unit {
        return Err((
            0,
            format!(
                "the times, such as `{}`, look like dates, but the model's unit of time is not given",
                texts[0]
            ),
            NO_UNIT,
        ));
    }
    let style = match style {
        Some(Style::Years) => {
            return Ok((each("a year", "", &|text| calendar.of_year(number(text)?))?, true));
        }
        Some(Style::Excel) => {
            return Ok((
                each("a spreadsheet's day number", "", &|text| {
                    Some(((number(text)? - 25_569.0) * DAY * 1e3).round() / 1e3)
                })?,
                true,
            ));
        }
        None => {
            let doubtful = || {
                texts.iter().enumerate().filter_map(|(row, text)| {
                    Some((row, Written::parse(text, false).filter(|date| date.is_doubtful)?.date))
                })
            };
            match (
                doubtful().find(|(_, [_, month, day])| *month > 12 || *day > 12),
                doubtful().find(|(_, [_, month, day])| month != day),
            ) {
                (Some((_, [_, 13..=i64::MAX, _])), _) => Some(Style::MonthFirst),
                (None, Some((row, _))) => {
                    return Err((
                        row,
                        format!("in `{}`, the day or the month could come first", texts[row]),
                        "add `dates = \"day-first\"` or `dates = \"month-first\"`",
                    ));
                }
                _ => None,
            }
        }
        style => style,
    };
    Ok((
        each(
            "a date",
            "write it as 2024-03-29 14:30 +01:00, with a year of four digits and a day that the calendar has",
            &|text| instant(text, style),
        )?,
        true,
    ))
}
