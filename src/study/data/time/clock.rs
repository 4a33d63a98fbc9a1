//! The clock that turns dates into a model's time.

use super::calendar::Calendar;

const MILLISECONDS_IN_A_DAY: i64 = 86_400_000;

/// How a model's time stands to dates, which are in UTC.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Clock {
    pub(crate) calendar: Calendar,
    /// The instant of t = 0.
    pub(crate) origin: f64,
    /// The name of the unit, and its seconds.
    pub(crate) unit: (&'static str, f64),
}

impl Clock {
    /// The date of a time, as in ISO 8601, to the millisecond. Midnight has no time of day.
    pub fn date(&self, time: f64) -> String {
        let instant = self.origin + time * self.seconds();
        let shown = match self.calendar {
            Calendar::Utc => Calendar::Utc.moved_to(Calendar::Gregorian, instant),
            _ => instant,
        };
        let milliseconds = (1e3 * shown).round().clamp(-3e16, 3e16) as i64;
        let [year, month, day] = self.calendar.date(milliseconds.div_euclid(MILLISECONDS_IN_A_DAY));
        let rest = milliseconds.rem_euclid(MILLISECONDS_IN_A_DAY);
        // A leap second is the 61st of its minute.
        let is_leap = self.calendar == Calendar::Utc
            && instant - Calendar::Gregorian.moved_to(Calendar::Utc, shown) > 0.5;
        let whole = format!(
            "{}{:04}-{month:02}-{day:02}T{:02}:{:02}:{:02}.{:03}",
            if year < 0 { "-" } else { "" },
            year.abs(),
            rest / 3_600_000,
            rest / 60_000 % 60,
            rest / 1000 % 60 + i64::from(is_leap),
            rest % 1000
        );
        whole.trim_end_matches(".000").trim_end_matches("T00:00:00").into()
    }

    /// The unit of time: `second`, `minute`, `hour`, `day`, `week` or `year`.
    pub fn unit(&self) -> &'static str {
        self.unit.0
    }

    /// The length of that unit, in seconds.
    pub fn seconds(&self) -> f64 {
        self.unit.1
    }

    /// The calendar, by its name in the CF conventions.
    pub fn calendar(&self) -> &'static str {
        self.calendar.name()
    }

    pub(crate) fn time(&self, instant: f64) -> f64 {
        (instant - self.origin) / self.seconds()
    }

    /// The same clock in a calendar that every reader of NetCDF files takes: without leap seconds, and with
    /// a year 0 if it starts in or before that.
    #[cfg(feature = "output")]
    pub(crate) fn portable(&self) -> Self {
        let is_before_year_1 =
            self.calendar.instant([1, 1, 1], 0.0).is_some_and(|first| self.origin < first);
        let calendar = match self.calendar {
            Calendar::Utc | Calendar::Tai => Calendar::Standard,
            Calendar::Standard | Calendar::Julian if is_before_year_1 => Calendar::Gregorian,
            other => other,
        };
        Self { calendar, origin: self.calendar.moved_to(calendar, self.origin), ..*self }
    }

    /// One of its times, as the time of `other`, which has the same unit.
    #[cfg(feature = "output")]
    pub(crate) fn time_by(&self, other: &Self, time: f64) -> f64 {
        if self.calendar == other.calendar {
            return time;
        }
        other.time(self.calendar.moved_to(other.calendar, self.origin + time * self.seconds()))
    }
}
