//! The calendars of the CF conventions, and the clock that turns dates into a model's time.
//!
//! An instant is a number of seconds from 1970-01-01. Date libraries know only the Gregorian calendar.

pub(crate) const DAY: f64 = 86_400.0;
const MONTHS: [i64; 12] = [31, 28, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31];
/// The first day of the Gregorian calendar,
const REFORM_DATE: [i64; 3] = [1582, 10, 15];
/// and its number.
const REFORM_DAY: i64 = -141_427;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Calendar {
    /// Julian up to 4 October 1582, and Gregorian from the next day, the 15th.
    #[default]
    Standard,
    Gregorian,
    Julian,
    NoLeap,
    AllLeap,
    Days360,
}

pub(crate) const CALENDARS: [(&str, Calendar); 9] = [
    ("standard", Calendar::Standard),
    ("proleptic_gregorian", Calendar::Gregorian),
    ("julian", Calendar::Julian),
    ("noleap", Calendar::NoLeap),
    ("all_leap", Calendar::AllLeap),
    ("360_day", Calendar::Days360),
    ("gregorian", Calendar::Standard),
    ("365_day", Calendar::NoLeap),
    ("366_day", Calendar::AllLeap),
];

impl Calendar {
    pub(crate) fn name(self) -> &'static str {
        CALENDARS[self as usize].0
    }

    /// In days. The calendars whose years have 365.25 count the same days.
    pub(crate) fn year(self) -> f64 {
        match self {
            Self::NoLeap => 365.0,
            Self::AllLeap => 366.0,
            Self::Days360 => 360.0,
            _ => 365.25,
        }
    }

    fn new_year(self, year: i64) -> i64 {
        let leaps = |every: i64| (year - 1).div_euclid(every) - 1969 / every;
        match self {
            Self::Standard | Self::Gregorian => {
                365 * (year - 1970) + leaps(4) - leaps(100) + leaps(400)
            }
            Self::Julian => 365 * (year - 1970) + leaps(4) + 13,
            _ => self.year() as i64 * (year - 1970),
        }
    }

    fn months(self, year: i64) -> [i64; 12] {
        let mut months = if self == Self::Days360 { [30; 12] } else { MONTHS };
        months[1] += i64::from(self.new_year(year + 1) - self.new_year(year) == 366);
        months
    }

    /// The number of a day, if there is such a day.
    pub(crate) fn day(self, date @ [year, month, day]: [i64; 3]) -> Option<i64> {
        if self == Self::Standard && date < REFORM_DATE {
            return Self::Julian.day(date).filter(|day| *day < REFORM_DAY);
        }
        let months = (year.abs() <= 999_999).then(|| self.months(year))?;
        let (length, before) = months.get(..usize::try_from(month).ok()?)?.split_last()?;
        (1..=*length)
            .contains(&day)
            .then(|| self.new_year(year) + before.iter().sum::<i64>() + day - 1)
    }

    fn date(self, day: i64) -> [i64; 3] {
        if self == Self::Standard && day < REFORM_DAY {
            return Self::Julian.date(day);
        }
        let mut year = 1970 + (day as f64 / self.year()) as i64;
        while !(self.new_year(year)..self.new_year(year + 1)).contains(&day) {
            year += if day < self.new_year(year) { -1 } else { 1 };
        }
        let mut month = 0;
        let mut left = day - self.new_year(year);
        while left >= self.months(year)[month] {
            left -= self.months(year)[month];
            month += 1;
        }
        [year, month as i64 + 1, left + 1]
    }

    /// The instant of a year with a fraction.
    pub(crate) fn of_year(self, year: f64) -> Option<f64> {
        let [first, next] =
            [0, 1].map(|later| self.day([(year.floor() as i64).checked_add(later)?, 1, 1]));
        Some(DAY * (first? as f64 + (year - year.floor()) * (next? - first?) as f64))
    }
}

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
        let milliseconds =
            (1e3 * (self.origin + time * self.unit.1)).round().clamp(-3e16, 3e16) as i64;
        let [year, month, day] = self.calendar.date(milliseconds.div_euclid(86_400_000));
        let rest = milliseconds.rem_euclid(86_400_000);
        let whole = format!(
            "{year:04}-{month:02}-{day:02}T{:02}:{:02}:{:02}.{:03}",
            rest / 3_600_000,
            rest / 60_000 % 60,
            rest / 1000 % 60,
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
        (instant - self.origin) / self.unit.1
    }
}

#[cfg(test)]
mod tests {
    use super::{CALENDARS, Calendar};

    #[test]
    fn days_have_their_known_numbers_and_come_back() {
        // Julian day 0 is 1 January 4713 BC, and 1970 begins on Julian day 2,440,588.
        assert_eq!(Calendar::Standard.day([-4712, 1, 1]), Some(-2_440_588));
        assert_eq!(Calendar::Standard.day([2000, 3, 1]), Some(11_017));
        assert_eq!(
            [[1582, 10, 10], [1900, 2, 29], [2000, 0, 1], [2000, 13, 1]]
                .map(|date| Calendar::Standard.day(date)),
            [None; 4]
        );
        for (_, calendar) in CALENDARS {
            assert!(
                (-200_000..50_000)
                    .step_by(37)
                    .all(|day| calendar.day(calendar.date(day)) == Some(day))
            );
        }
    }
}
