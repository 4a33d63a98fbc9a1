//! A date as people write it.

use super::calendar::{Calendar, DAY};
use crate::study::data::cells::{digits, number};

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
const WEEKDAYS: [&str; 7] =
    ["monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday"];

/// What a time of day that is one number, such as `14.30`, means.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum TimeOfDay {
    DecimalHours,
    HoursAndMinutes,
    DayFraction,
    /// These are whole numbers in a column of their own, such as `930`.
    ClockDigits,
    Minutes,
    Seconds,
}

pub(crate) const TIMES_OF_DAY: [(&str, TimeOfDay); 6] = [
    ("decimal-hours", TimeOfDay::DecimalHours),
    ("hours.minutes", TimeOfDay::HoursAndMinutes),
    ("day-fraction", TimeOfDay::DayFraction),
    ("hhmm", TimeOfDay::ClockDigits),
    ("minutes", TimeOfDay::Minutes),
    ("seconds", TimeOfDay::Seconds),
];

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Day {
    /// The year, month and day.
    Date([i64; 3]),
    /// The same, but the month and the day might be the other way round.
    Doubtful([i64; 3]),
    Ordinal {
        year: i64,
        day: i64,
    },
}

/// A time of day that is one number.
#[derive(Clone, Copy, Debug)]
pub(super) struct Hours {
    pub whole: f64,
    pub fraction: f64,
    /// How many digits follow the point.
    pub decimals: usize,
}

/// A date as it was written.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Written {
    pub(super) day: Day,
    /// Past midnight in UTC, without what follows the point in `hours`.
    pub(super) seconds: f64,
    pub(super) hours: Option<Hours>,
}

pub(super) fn month(word: &str) -> Option<i64> {
    MONTHS
        .iter()
        .position(|month| word.len() >= 3 && month.starts_with(word))
        .map(|index| index as i64 + 1)
}

/// The seconds ahead of UTC of `+01:00`, `-6`, `5:30` or `530`.
pub(super) fn offset(text: &str) -> Option<f64> {
    let sign = if text.starts_with('-') { -1.0 } else { 1.0 };
    let size = text.strip_prefix(['+', '-']).unwrap_or(text);
    let (hours, minutes) = match (size.split_once(':'), size.len()) {
        (Some(parts), _) => parts,
        (None, length @ (3 | 4)) => size.split_at_checked(length - 2)?,
        (None, _) => (size, "0"),
    };
    let hours = digits(hours).filter(|hours| *hours <= 14)?;
    let minutes = digits(minutes).filter(|minutes| *minutes < 60)?;
    Some(sign * (3600 * hours + 60 * minutes) as f64)
}

/// The same for a zone with a name, a signed offset, both or neither.
pub(crate) fn zone(text: &str) -> Option<f64> {
    let (name, signed) = text.split_at(text.find(['+', '-']).unwrap_or(text.len()));
    let hours = match name.trim() {
        "" => 0,
        name => ZONES.iter().find(|(own, _)| *own == name)?.1,
    };
    let further = if signed.is_empty() { 0.0 } else { offset(signed)? };
    Some(3600.0 * f64::from(hours) + further)
}

/// The hours, minutes and seconds of `14:30`, `14.30.05` or `1430`, as far as they are given.
fn clock_parts(clock: &str) -> Vec<&str> {
    let whole = clock.find(['.', ',', ':']).unwrap_or(clock.len());
    match whole {
        4 if !clock.contains(':') => vec![&clock[..2], &clock[2..]],
        6 if !clock.contains(':') => vec![&clock[..2], &clock[2..4], &clock[4..]],
        _ if clock.matches('.').count() > 1 => clock.splitn(3, '.').collect(),
        _ => clock.split(':').collect(),
    }
}

/// The value of the digits after a point.
pub(super) fn fraction(decimals: &str) -> Option<f64> {
    let are_digits = decimals.bytes().all(|byte| byte.is_ascii_digit());
    are_digits.then(|| format!("0.{decimals}").parse().ok()).flatten()
}

impl Written {
    fn midnight(day: Day) -> Self {
        Self { day, seconds: 0.0, hours: None }
    }

    /// The same day at `14:30`, `2:30:05.5 pm`, `14.30`, `1430z` or `14:30 +01:00`.
    fn at(self, text: &str) -> Option<Self> {
        if ["", "z", "utc"].contains(&text) {
            return Some(self);
        }
        let is_of_clock = |character: char| character.is_ascii_digit() || ":.,".contains(character);
        let (clock, rest) = text.split_at(text.find(|own| !is_of_clock(own)).unwrap_or(text.len()));
        let parts = clock_parts(clock);
        let numbers = parts.iter().copied().map(number).collect::<Option<Vec<_>>>()?;
        let (last, earlier) = numbers.split_last().filter(|_| numbers.len() <= 3)?;
        if earlier.iter().any(|part| part.fract() != 0.0) {
            return None;
        }
        let hours = earlier.is_empty().then(|| Hours {
            whole: last.floor(),
            fraction: last.fract(),
            decimals: clock.split_once(['.', ',']).map_or(0, |(_, decimals)| decimals.len()),
        });
        let part = |index: usize| numbers.get(index).copied().unwrap_or(0.0);
        let (mut hour, minutes, seconds) = (part(0).floor(), part(1), part(2));

        let mut rest = rest.trim();
        for (half, first_hour) in [("am", 0.0), ("pm", 12.0)] {
            if let Some(after) = rest.strip_prefix(half) {
                rest = after.trim();
                hour = (hour <= 12.0).then_some(hour % 12.0 + first_hour)?;
            }
        }
        let is_valid = hour + minutes / 60.0 <= 24.0 && minutes < 60.0 && seconds < 61.0;
        let seconds = 3600.0 * hour + 60.0 * minutes + seconds - zone(rest)?;
        is_valid.then_some(Self { seconds, hours, ..self })
    }

    /// Digits that run together, from `202403` to `20240329143000`. The last part may have a fraction.
    fn compact(text: &str) -> Option<Self> {
        let (whole, decimals) = text.split_once(['.', ',']).unwrap_or((text, "0"));
        digits(whole)?;
        let part = |start: usize, end: usize| whole.get(start..end).and_then(digits);
        let year = part(0, 4)?;
        let fraction = fraction(decimals)?;
        let day = match whole.len() {
            6 if fraction == 0.0 => Day::Date([year, part(4, 6)?, 1]),
            7 => Day::Ordinal { year, day: part(4, 7)? },
            8 | 10 | 12 | 14 => Day::Date([year, part(4, 6)?, part(6, 8)?]),
            _ => return None,
        };
        match whole.len() {
            ..=8 => Some(Self { seconds: fraction * DAY, ..Self::midnight(day) }),
            _ => Self::midnight(day).at(&text[8..]),
        }
    }

    pub(crate) fn parse(text: &str) -> Option<Self> {
        let text = text.trim().to_lowercase();
        if number(&text).is_some() {
            return Self::compact(&text);
        }
        let unsigned = text.strip_prefix(['-', '−']).unwrap_or(&text);
        let (parts, rest) = date_parts(unsigned)?;
        let day = match (day_of(&parts, unsigned)?, unsigned.len() == text.len()) {
            (day, true) => day,
            (Day::Date([year, month, day]), false) if parts[0].len() >= 4 && parts.len() == 3 => {
                Day::Date([-year, month, day])
            }
            _ => return None,
        };
        if let Some(fraction) = rest.strip_prefix('.').and_then(fraction) {
            return Some(Self { seconds: fraction * DAY, ..Self::midnight(day) });
        }
        if let Some(ahead) = rest.starts_with('+').then(|| offset(rest)).flatten() {
            return Some(Self { seconds: -ahead, ..Self::midnight(day) });
        }
        Self::midnight(day)
            .at(rest.trim_start_matches(is_between_parts).trim_start_matches(['t', ':']))
    }

    /// Its instant, if the calendar has such a day and the day such a time.
    pub(super) fn instant(
        &self,
        calendar: Calendar,
        is_month_first: bool,
        time_of_day: TimeOfDay,
    ) -> Option<f64> {
        let date = match self.day {
            Day::Doubtful([year, month, day]) if is_month_first => [year, day, month],
            Day::Date(date) | Day::Doubtful(date) => date,
            Day::Ordinal { year, day } => {
                let number = calendar.day([year, 1, 1])? + day.min(400) - 1;
                Some(calendar.date(number)).filter(|date| date[0] == year)?
            }
        };
        let further = match (self.hours, time_of_day) {
            (None, _) => 0.0,
            (Some(hours), TimeOfDay::HoursAndMinutes) => {
                let minutes = (100.0 * hours.fraction).round();
                (minutes < 60.0 && hours.decimals <= 2).then_some(60.0 * minutes)?
            }
            (Some(Hours { whole, fraction, .. }), TimeOfDay::DayFraction) => {
                (whole + fraction <= 1.0).then_some((whole + fraction) * DAY - 3600.0 * whole)?
            }
            (Some(hours), _) => 3600.0 * hours.fraction,
        };
        calendar.instant(date, self.seconds + further)
    }

    /// The same, with the day first and decimal hours.
    pub(super) fn plain_instant(&self, calendar: Calendar) -> Option<f64> {
        self.instant(calendar, false, TimeOfDay::DecimalHours)
    }
}

fn is_between_parts(character: char) -> bool {
    "-/., _".contains(character)
}

/// The words and numbers of a date, and what follows them.
fn date_parts(text: &str) -> Option<(Vec<&str>, &str)> {
    let mut rest = text;
    let mut parts = Vec::new();
    let is_whole = |parts: &[&str]| match parts {
        [year, day] => year.len() == 4 && day.len() == 3 && digits(day).is_some(),
        _ => parts.len() == 3,
    };
    while !is_whole(&parts)
        && let next = rest.trim_start_matches(is_between_parts)
        && let Some(first) = next.chars().next()
    {
        let is_other = |other: char| {
            !other.is_ascii_alphanumeric() || other.is_ascii_digit() != first.is_ascii_digit()
        };
        let (part, after) = next.split_at(next.find(is_other).unwrap_or(next.len()));
        match (part.len(), parts.is_empty()) {
            (0, _) => return None,
            (7, true) if first.is_ascii_digit() => parts.extend([&part[..4], &part[4..]]),
            (8, true) if first.is_ascii_digit() => {
                parts.extend([&part[..4], &part[4..6], &part[6..]])
            }
            (3.., true) if WEEKDAYS.iter().any(|day| day.starts_with(part)) => {}
            _ => parts.push(part),
        }
        let without_suffix =
            ["st", "nd", "rd", "th"].iter().find_map(|own| after.strip_prefix(own));
        rest = without_suffix.unwrap_or(after);
    }
    Some((parts, rest))
}

/// The day that the `parts` of a `text` name.
fn day_of(parts: &[&str], text: &str) -> Option<Day> {
    let year = |part: &str| digits(part).filter(|_| (4..=6).contains(&part.len()));
    let any_month = |part: &str| month(part).or(digits(part));
    Some(match *parts {
        [first, second] if first.len() == 4 && second.len() == 3 && digits(second).is_some() => {
            Day::Ordinal { year: year(first)?, day: digits(second)? }
        }
        [first, second] if year(first).is_some() && !text.contains('.') => {
            Day::Date([year(first).filter(|_| first.len() == 4)?, any_month(second)?, 1])
        }
        [first, second] if !text.contains('.') || month(first).is_some() => {
            Day::Date([year(second).filter(|_| second.len() == 4)?, any_month(first)?, 1])
        }
        [first, second, third]
            if year(first).is_some()
                && (first.len() == 4 || text.starts_with(&format!("{first}-"))) =>
        {
            Day::Date([year(first)?, any_month(second)?, digits(third)?])
        }
        [_, _, third] if third.len() != 4 => return None,
        [first, second, third] if month(first).is_some() => {
            Day::Date([year(third)?, month(first)?, digits(second)?])
        }
        [first, second, third] => {
            let date = [year(third)?, any_month(second)?, digits(first)?];
            // With points between its parts, a date has its day first.
            let has_points = text.contains(&format!("{first}.{second}"))
                || text.contains(&format!("{first}. {second}"));
            if month(second).is_some() || has_points {
                Day::Date(date)
            } else {
                Day::Doubtful(date)
            }
        }
        _ => return None,
    })
}
