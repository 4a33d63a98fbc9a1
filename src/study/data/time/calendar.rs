//! The calendars of the CF conventions. Date libraries know only the Gregorian one.
//!
//! An instant is a number of seconds from 1970-01-01. The year before year 1 is year 0.

use super::leap_seconds;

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
    /// Gregorian, with leap seconds. Its instants are those of atomic time.
    Utc,
    /// Gregorian, in atomic time.
    Tai,
}

pub(crate) const CALENDARS: [(&str, Calendar); 11] = [
    ("standard", Calendar::Standard),
    ("proleptic_gregorian", Calendar::Gregorian),
    ("julian", Calendar::Julian),
    ("noleap", Calendar::NoLeap),
    ("all_leap", Calendar::AllLeap),
    ("360_day", Calendar::Days360),
    ("utc", Calendar::Utc),
    ("tai", Calendar::Tai),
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
            Self::Standard | Self::Gregorian | Self::Utc | Self::Tai => {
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

    pub(super) fn date(self, day: i64) -> [i64; 3] {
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

    /// The instant of a time of day on a date, if there is such a date.
    pub(crate) fn instant(self, date: [i64; 3], seconds: f64) -> Option<f64> {
        let midnight = DAY * self.day(date)? as f64;
        let ahead = if self == Self::Utc { leap_seconds::at(midnight) } else { 0.0 };
        Some(midnight + ahead + seconds)
    }

    /// The instant of a year with a fraction.
    pub(crate) fn of_year(self, year: f64) -> Option<f64> {
        let whole = Some(year.floor()).filter(|whole| whole.abs() < 1e6)?;
        let first = self.instant([whole as i64, 1, 1], 0.0)?;
        let next = self.instant([whole as i64 + 1, 1, 1], 0.0)?;
        Some(first + (year - whole) * (next - first))
    }

    /// The instant some months after a time on a date, with a fraction of the month that then begins.
    pub(super) fn months_after(self, date: [i64; 3], seconds: f64, months: f64) -> Option<f64> {
        let [year, month, day] = date;
        let whole = Some(months.floor()).filter(|whole| whole.abs() < 1e7)?;
        let after = |months: i64| {
            let index = 12 * year + month - 1 + months;
            let (year, month) = (index.div_euclid(12), index.rem_euclid(12));
            self.instant([year, month + 1, day.min(self.months(year)[month as usize])], seconds)
        };
        let first = after(whole as i64)?;
        Some(first + (months - whole) * (after(whole as i64 + 1)? - first))
    }

    /// One of its instants, as `other` counts it. That calendar must count the same days.
    pub(crate) fn moved_to(self, other: Self, instant: f64) -> f64 {
        let is_atomic = |calendar| matches!(calendar, Self::Utc | Self::Tai);
        match (is_atomic(self), is_atomic(other)) {
            (false, true) => instant + leap_seconds::at(instant),
            (true, false) => instant - leap_seconds::at_atomic(instant),
            _ => instant,
        }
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
