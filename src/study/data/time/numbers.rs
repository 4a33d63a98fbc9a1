//! Times that are bare numbers, and what else they could be in a study with dates.

use super::calendar::{Calendar, DAY};
use super::clock::Clock;
use super::pattern::Pattern;
use super::style::EPOCHS;
use super::units::Span;

const YEAR: f64 = 365.25 * DAY;
/// Numbers are taken for years if they come this near to the study's, in years,
const NEAR_FOR_YEARS: f64 = 200.0;
/// and for counts from an epoch if they come this near.
const NEAR_FOR_COUNTS: f64 = 10.0;
/// The years that numbers are taken for in a study that has no date to go by.
const USUAL_YEARS: [f64; 2] = [1500.0, 2400.0];

/// What a table itself says of its numbers.
#[derive(Clone, Debug)]
pub(crate) struct Numbers {
    pub name: String,
    /// Their unit as it is written, and what that means.
    pub unit: Option<(String, Span)>,
    /// Whether the unit is a variable's attribute, and not a guess from a column's name.
    pub unit_is_stated: bool,
}

/// Another thing that numbers could be, and the value of `dates` that says so.
pub(crate) struct Doubt {
    pub what: String,
    pub dates: String,
    /// Whether it is likely enough to stop for.
    pub is_strong: bool,
}

impl Doubt {
    pub(crate) fn strong(what: &str, dates: &str) -> Self {
        Self { what: what.into(), dates: dates.into(), is_strong: true }
    }
}

impl Numbers {
    /// A name such as `hours`, `time_s` or `t (min)` gives the unit away.
    pub(super) fn named(name: &str) -> Self {
        let lower = name.to_lowercase();
        let words = Vec::from_iter(
            lower.split(|own: char| !own.is_alphanumeric()).filter(|word| !word.is_empty()),
        );
        let unit = match words[..] {
            [word] if word.len() > 2 => Some(word),
            ["t" | "time" | "elapsed", .., word] => Some(word),
            _ => None,
        };
        let unit = unit.and_then(|word| Some((word.to_owned(), Span::parse(word)?)));
        Self { name: name.into(), unit, unit_is_stated: false }
    }

    /// What `values` could be but the model's time, which has this many `seconds` in its unit. Without a
    /// `clock`, the window's `start` says where that time lies.
    pub(crate) fn doubt(
        &self,
        values: &[f64],
        seconds: f64,
        clock: Option<&Clock>,
        start: Option<f64>,
    ) -> Option<Doubt> {
        let given = || values.iter().copied().filter(|value| !value.is_nan());
        let low = given().chain(start.filter(|_| clock.is_none())).reduce(f64::min)?;
        let high = given().reduce(f64::max)?;
        let range = Range { low, high, seconds, clock };
        let doubts = [
            range.as_years(),
            range.as_counts(),
            range.as_compact_dates(values),
            self.as_days_of_the_year(&range),
        ];
        doubts.into_iter().flatten().min_by_key(|doubt| !doubt.is_strong)
    }

    /// Years whose fractions are all from .01 to .12 may well be years and months.
    pub(crate) fn as_months(values: &[f64]) -> Option<Doubt> {
        let given = || values.iter().filter(|value| !value.is_nan());
        let is_month = |value: &f64| {
            let month = 100.0 * value.fract();
            (USUAL_YEARS[0]..USUAL_YEARS[1]).contains(value)
                && (0.5..12.5).contains(&month)
                && (month - month.round()).abs() < 0.02
        };
        (given().count() >= 3 && given().all(is_month))
            .then(|| Doubt::strong("years and months", "%Y.%m"))
    }

    fn as_days_of_the_year(&self, range: &Range<'_>) -> Option<Doubt> {
        let name = self.name.to_lowercase().replace(|own: char| !own.is_alphanumeric(), "");
        let names = ["doy", "dayofyear", "yearday", "yday", "jday", "julianday"];
        let clock = range.clock.filter(|_| names.contains(&&*name) && range.high < 368.0)?;
        let [year, ..] = clock.calendar.date((clock.origin / DAY).floor() as i64 + 1);
        let eve = clock.time(clock.calendar.instant([year, 1, 1], -DAY)?);
        (eve != 0.0 || range.seconds != DAY).then(|| Doubt {
            what: "days of the year".into(),
            dates: format!("days since {}", clock.date(eve)),
            is_strong: false,
        })
    }
}

/// The least and the greatest of some numbers, and the study's time.
struct Range<'a> {
    low: f64,
    high: f64,
    seconds: f64,
    clock: Option<&'a Clock>,
}

impl Range<'_> {
    /// Whether the years from `first` to `last` are those that the study could be about.
    fn suits(&self, first: f64, last: f64, near: f64) -> bool {
        match self.clock {
            Some(clock) => {
                let year = 1970.0 + clock.origin / (clock.calendar.year() * DAY);
                let least = (year / 2.0).clamp(200.0, 1000.0);
                first >= least && last < 3000.0 && (first - near..=last + near).contains(&year)
            }
            None => first >= USUAL_YEARS[0] && last < USUAL_YEARS[1],
        }
    }

    fn as_years(&self) -> Option<Doubt> {
        // Years are a sound time for a model in years that has no dates.
        let is_harmless = self.clock.is_none() && self.seconds >= 360.0 * DAY;
        (!is_harmless && self.suits(self.low, self.high, NEAR_FOR_YEARS))
            .then(|| Doubt::strong("years", "years"))
    }

    /// Such dates as were not recognised: with years of two digits, or mostly impossible.
    fn as_compact_dates(&self, values: &[f64]) -> Option<Doubt> {
        let are_all = |text: &str| {
            let is_date = |pattern: &Pattern, value: &f64| {
                value.is_nan() || pattern.instant(&value.to_string(), Calendar::AllLeap).is_some()
            };
            Pattern::parse(text)
                .is_some_and(|pattern| values.iter().all(|value| is_date(&pattern, value)))
        };
        let width = |value: f64| format!("{:.0}", value.floor()).len();
        if !(1e4..1e14).contains(&self.high) {
            return None;
        }
        let patterns = match width(self.high) {
            5 if values.len() > 3 => &["%y%m%d"][..],
            6 => &["%y%m%d", "%d%m%y", "%m%d%y"],
            8 => &["%Y%d%m", "%d%m%Y", "%m%d%Y", "%y%m%d%H"],
            10 => &["%y%m%d%H%M"],
            _ => &[],
        };
        if let Some(pattern) = patterns.iter().find(|pattern| are_all(pattern)) {
            return Some(Doubt {
                is_strong: self.seconds > 60.0 || values.len() > 3,
                ..Doubt::strong("dates", pattern)
            });
        }
        let pattern = match width(self.high) {
            6 => "%Y%m.%f",
            7 => "%Y%j.%f",
            8 => "%Y%m%d.%f",
            _ => return None,
        };
        let scale = 10_f64.powi(width(self.high) as i32 - 4);
        let could_be_long =
            self.seconds <= 60.0 || (self.clock.is_none() && self.seconds >= 360.0 * DAY);
        (!could_be_long && self.suits(self.low / scale, self.high / scale, NEAR_FOR_YEARS))
            .then(|| Doubt::strong("dates", pattern))
    }

    fn as_counts(&self) -> Option<Doubt> {
        let epoch = EPOCHS.iter().find(|epoch| {
            let year = |number: f64| 1970.0 + epoch.instant(number) / YEAR;
            let is_the_same = epoch.seconds == self.seconds
                && self.clock.is_some_and(|clock| clock.origin == epoch.instant(0.0));
            let is_usual =
                self.clock.is_some() || (year(self.low) > 1800.0 && year(self.high) < 2100.0);
            self.low >= epoch.least
                && !is_the_same
                && is_usual
                && self.suits(year(self.low), year(self.high), NEAR_FOR_COUNTS)
        })?;
        // With no date to go by, numbers of five digits are too common to stop for, and those in the model's
        // own unit lose only their dates.
        let is_strong = self.clock.is_some() || (self.low >= 1e6 && epoch.seconds != self.seconds);
        Some(Doubt { is_strong, ..Doubt::strong(epoch.description, epoch.name) })
    }
}
