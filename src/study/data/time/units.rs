//! Units of time as in section 4.4 of the CF conventions, such as `hours since 1900-1-1 0:0:0 -6`.

use super::calendar::{Calendar, DAY};
use super::written::{Day, Written, offset, zone};
use crate::study::data::cells::{digits, number};

/// UDUNITS takes all of these, and `@`, for `since`.
const SINCE: [&str; 4] = ["since", "after", "from", "ref"];

const LENGTHS: [(&[&str], Length); 11] = [
    (&["second", "sec", "s"], Length::Seconds(1.0)),
    (&["minute", "min"], Length::Seconds(60.0)),
    (&["hour", "hr", "h"], Length::Seconds(3600.0)),
    (&["day", "d"], Length::Seconds(DAY)),
    (&["week", "wk"], Length::Seconds(7.0 * DAY)),
    (&["fortnight"], Length::Seconds(14.0 * DAY)),
    (&["common_year"], Length::Seconds(365.0 * DAY)),
    (&["leap_year"], Length::Seconds(366.0 * DAY)),
    (&["julian_year"], Length::Seconds(365.25 * DAY)),
    (&["month", "mon"], Length::Months(1.0)),
    (&["year", "yr"], Length::Months(12.0)),
];

/// The prefixes of a second, by name and by symbol.
const PREFIXES: [(&[&str], f64); 4] = [
    (&["milli", "m"], 1e-3),
    (&["micro", "u", "µ", "μ"], 1e-6),
    (&["nano", "n"], 1e-9),
    (&["kilo", "k"], 1e3),
];

#[derive(Clone, Copy, Debug, PartialEq)]
enum Length {
    Seconds(f64),
    Months(f64),
}

/// A unit of time, such as `hr`, `3 hours` or `calendar months`.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Span {
    length: Length,
    /// Whether months are said to be those of the calendar, and not twelfths of a mean year.
    is_of_calendar: bool,
}

fn length_of(word: &str) -> Option<Length> {
    let named =
        |name: &str| LENGTHS.iter().find(|(names, _)| names.contains(&name)).map(|own| own.1);
    let prefixed = |(prefixes, size): &(&[&str], f64)| {
        let mut rests = prefixes.iter().filter_map(|prefix| word.strip_prefix(prefix));
        let is_second = |rest| ["s", "sec", "secs", "second", "seconds"].contains(&rest);
        rests.any(is_second).then_some(Length::Seconds(*size))
    };
    let singular = || word.strip_suffix('s').filter(|stem| stem.len() > 1);
    named(word).or_else(|| named(singular()?)).or_else(|| PREFIXES.iter().find_map(prefixed))
}

impl Span {
    pub(crate) fn parse(text: &str) -> Option<Self> {
        // This is a million seconds, and not a thousandth of one.
        if text.trim().ends_with("Ms") {
            return None;
        }
        let text = text.trim().to_lowercase();
        let (count, word) = text.split_at(text.rfind(' ').unwrap_or(0));
        let is_of_calendar = count.trim() == "calendar";
        let count = match count.trim() {
            "" | "calendar" => 1.0,
            count => number(count).filter(|count| *count > 0.0 && count.is_finite())?,
        };
        let length = match length_of(word.trim())? {
            Length::Seconds(seconds) => Length::Seconds(count * seconds),
            Length::Months(months) => Length::Months(count * months),
        };
        Some(Self { length, is_of_calendar })
    }

    pub(crate) fn is_a_year(self) -> bool {
        self.length == Length::Months(12.0)
    }

    /// Its mean length in a calendar.
    pub(crate) fn seconds(self, calendar: Calendar) -> f64 {
        match self.length {
            Length::Seconds(seconds) => seconds,
            Length::Months(months) => months / 12.0 * calendar.year() * DAY,
        }
    }

    /// Whether it always has that length.
    pub(crate) fn is_fixed(self, calendar: Calendar) -> bool {
        match self.length {
            Length::Seconds(_) => true,
            Length::Months(_) if calendar == Calendar::Days360 => true,
            Length::Months(months) => months % 12.0 == 0.0 && calendar.year().fract() == 0.0,
        }
    }
}

/// Units that count from a date.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Counted {
    span: Span,
    unit: String,
    reference: String,
}

/// What turns counts into instants.
pub(super) struct Scale {
    span: Span,
    calendar: Calendar,
    date: [i64; 3],
    seconds: f64,
    origin: f64,
}

/// Why units cannot be followed, and a value for `dates` that would say what they may mean.
pub(super) struct Unclear {
    pub why: String,
    pub remedy: String,
}

impl Counted {
    pub(crate) fn parse(text: &str) -> Option<Self> {
        let spaced = text.replace('@', " since ");
        let words = Vec::from_iter(spaced.split_whitespace());
        let at = words.iter().position(|word| SINCE.contains(&&*word.to_lowercase()))?;
        let unit = words[..at].join(" ");
        Some(Self { span: Span::parse(&unit)?, unit, reference: words[at + 1..].join(" ") })
    }

    /// As it is written.
    pub(crate) fn unit(&self) -> &str {
        &self.unit
    }

    pub(crate) fn span(&self) -> Span {
        self.span
    }

    /// `largest` is the last of the counts.
    pub(super) fn scale(&self, calendar: Calendar, largest: f64) -> Result<Scale, Unclear> {
        let Self { span, unit, reference } = self;
        let name = calendar.name();
        let unclear = |why: String, remedy: String| Unclear { why, remedy };
        if !span.is_fixed(calendar) && !span.is_of_calendar {
            let months = if span.is_a_year() { "years" } else { "months" };
            return Err(unclear(
                format!("`{unit}` is no fixed length of time in the calendar `{name}`"),
                format!(
                    "`dates = \"calendar {months} since {reference}\"`, if they are those of the calendar"
                ),
            ));
        }
        let no_date = || {
            unclear(
                format!("`{reference}` is not a date of the calendar `{name}`"),
                format!(
                    "`dates = \"{unit} since 2024-03-29 14:30 +01:00\"`, with the date that is meant"
                ),
            )
        };
        let (mut date, seconds) = reference_date(reference).ok_or_else(no_date)?;
        // These two calendars go from year -1 to year 1, for UDUNITS and cftime alike.
        if matches!(calendar, Calendar::Standard | Calendar::Julian) {
            let is_climatology = largest * span.seconds(calendar) < 800.0 * DAY;
            match date {
                [0, ..] if !is_climatology => {
                    return Err(unclear(
                        format!(
                            "the calendar `{name}` has no year 0, so `{reference}` could mean several dates"
                        ),
                        format!(
                            "`dates = \"{unit} since 0001-01-01\"` if year 1 is meant, or `dates = \"matlab\"` for MATLAB's day numbers"
                        ),
                    ));
                }
                [-4712, 1, 1] => {
                    return Err(unclear(
                        format!(
                            "`{reference}` is the start of Julian days only in a calendar with a year 0"
                        ),
                        format!(
                            "`dates = \"{unit} since {}\"` for Julian days",
                            reference.replacen("4712", "4713", 1)
                        ),
                    ));
                }
                [..0, ..] => date[0] += 1,
                _ => {}
            }
        }
        let origin = calendar.instant(date, seconds).ok_or_else(no_date)?;
        Ok(Scale { span: *span, calendar, date, seconds, origin })
    }
}

impl Scale {
    pub(super) fn instant(&self, count: f64) -> Option<f64> {
        match self.span.length {
            Length::Months(months) if !self.span.is_fixed(self.calendar) => {
                self.calendar.months_after(self.date, self.seconds, count * months)
            }
            _ => Some(self.origin + count * self.span.seconds(self.calendar)),
        }
    }
}

/// The date, and the seconds past its midnight in UTC.
fn reference_date(text: &str) -> Option<([i64; 3], f64)> {
    let text = text.to_lowercase();
    by_the_conventions(&text).or_else(|| match Written::parse(&text)? {
        Written { day: Day::Date(date), seconds, hours } => {
            hours.is_none_or(|hours| hours.fraction == 0.0).then_some((date, seconds))
        }
        _ => None,
    })
}

/// `y-m-d H:M:S Z`, where all but the year may be absent, and the zone needs no sign.
fn by_the_conventions(text: &str) -> Option<([i64; 3], f64)> {
    let mut rest = text.strip_prefix(['+', '-']).unwrap_or(text);
    let mut date = [1; 3];
    for (index, part) in date.iter_mut().enumerate() {
        let Some(own) = rest.strip_prefix(['-', '/']).or(Some(rest).filter(|_| index == 0)) else {
            break;
        };
        let (own, after) = own.split_at(own.bytes().take_while(u8::is_ascii_digit).count());
        // Longer runs of digits are compact dates, or years that stand last.
        let most = if index > 0 {
            2
        } else if after.starts_with('-') {
            6
        } else {
            4
        };
        *part = digits(own).filter(|_| own.len() <= most)?;
        rest = after;
    }
    date[0] *= if text.starts_with('-') { -1 } else { 1 };

    let rest = rest.strip_prefix(['t', '_', ':']).unwrap_or(rest).trim_start();
    let is_of_clock = |byte: &u8| byte.is_ascii_digit() || b":.".contains(byte);
    let (clock, rest) = rest.split_at(rest.bytes().take_while(is_of_clock).count());
    let mut seconds = 0.0;
    let mut units = [(3600.0, 25.0), (60.0, 60.0), (1.0, 61.0)].into_iter();
    for part in clock.split_terminator(':') {
        let (length, limit) = units.next()?;
        let is_short = part.len() <= 2 || length == 1.0;
        seconds += length * number(part).filter(|part| *part < limit && is_short)?;
    }
    let ahead = zone(rest.trim()).or_else(|| offset(rest.trim()))?;
    Some((date, seconds - ahead))
}
