//! The `[window]` section, and the clock that it sets.

use crate::error::Result;
use crate::study::data::{CALENDARS, Calendar, Clock, DAY, Table, Written, dates};
use crate::study::document::{Entry, Section};
use crate::study::equations::constant;

/// In seconds. A year's depend on the calendar.
const UNITS: [(&str, f64); 6] = [
    ("second", 1.0),
    ("minute", 60.0),
    ("hour", 3600.0),
    ("day", DAY),
    ("week", 7.0 * DAY),
    ("year", 0.0),
];

/// What is known of dates so far.
#[derive(Default)]
pub(crate) struct Window {
    pub unit: Option<(&'static str, f64)>,
    pub calendar: Option<Calendar>,
    pub clock: Option<Clock>,
}

impl Window {
    pub(crate) fn new(section: Option<&Section<'_>>) -> Result<Self> {
        let get = |key: &str| section.and_then(|section| section.get(key));
        let unit = |entry: Entry<'_>| match UNITS
            .into_iter()
            .find(|(name, _)| entry.text().is_ok_and(|text| text.strip_suffix('s') == Some(name)))
        {
            Some(unit) => Ok(unit),
            None => entry.choice("unit", &UNITS.map(|unit| (unit.0, unit))),
        };
        Ok(Self {
            unit: get("unit").map(unit).transpose()?,
            calendar: get("calendar")
                .map(|entry| entry.choice("calendar", &CALENDARS))
                .transpose()?,
            clock: None,
        })
    }

    /// The instant of a `start` or an `end`, if it is written as a date.
    fn instant(&self, entry: &Entry<'_>, calendar: Calendar) -> Result<Option<f64>> {
        // `"1/2"` is a number, and `"1978-01-21"` is not.
        let Some(text) = entry.date().filter(|text| {
            Written::parse(text, false).is_some() && (text.len() >= 10 || self.unit.is_some())
        }) else {
            return Ok(None);
        };
        let read = dates::column(&[text], None, calendar, true)
            .map_err(|(_, message, _)| entry.refuse(message).with_help("write it as 2024-03-29"))?;
        match self.unit {
            Some(_) => Ok(read.1.then(|| read.0[0])),
            None => Err(entry
                .refuse("a date needs the model's unit of time")
                .with_help("add `unit = \"day\"`")),
        }
    }

    /// Sets the clock, if there are dates. It counts from the start, or else from the first of the `tables`' dates.
    pub(super) fn set_clock<'a>(
        &mut self,
        section: Option<&Section<'_>>,
        tables: impl Iterator<Item = &'a Table> + Clone,
    ) -> Result<()> {
        let dated = tables.filter(|table| table.calendar.is_some());
        let calendar =
            self.calendar.or(dated.clone().find_map(|table| table.calendar)).unwrap_or_default();
        let start = section.and_then(|section| section.get("start"));
        let first = dated.flat_map(|table| &table.columns[0]).copied().reduce(f64::min);
        let origin = match (
            start.map(|start| self.instant(&start, calendar)).transpose()?.flatten(),
            start.zip(first),
        ) {
            (None, Some((start, _))) if constant(&start)? > 1000.0 => {
                return Err(start
                    .refuse("the data have dates, so the start must be one too")
                    .with_help("write it as 2024-03-29"));
            }
            (origin, _) => origin.or(first),
        };
        let unit = self.unit.map(|(name, seconds)| {
            (name, if seconds > 0.0 { seconds } else { calendar.year() * DAY })
        });
        self.clock = origin.zip(unit).map(|(origin, unit)| Clock { calendar, origin, unit });
        Ok(())
    }

    /// The time of a `start` or an `end`.
    pub(crate) fn time(&self, entry: &Entry<'_>) -> Result<f64> {
        match (
            self.instant(entry, self.clock.map(|clock| clock.calendar).unwrap_or_default())?,
            self.clock,
        ) {
            (Some(instant), Some(clock)) => Ok(clock.time(instant)),
            (Some(_), None) => {
                Err(entry.refuse("the end can be a date only if the start or the data are"))
            }
            (None, _) => constant(entry),
        }
    }

    /// Turns a table's dates into times.
    pub(crate) fn convert(&self, table: &mut Table, entry: &Entry<'_>) -> Result<()> {
        let times = &mut table.columns[0];
        match (table.calendar, self.clock) {
            (Some(_), None) => Err(entry
                .refuse("this table has dates, but the window and the data have none")
                .with_help("write the window's `start` as a date")),
            (Some(own), Some(clock)) if own.year() != clock.calendar.year() => {
                let error = entry.refuse(format!(
                    "this table's calendar is `{}`, but the study's is `{}`",
                    own.name(),
                    clock.calendar()
                ));
                Err(error.with_help("dates in text take the `calendar` under [window]; those of a NetCDF file cannot be converted"))
            }
            (Some(_), Some(clock)) => {
                for time in times.iter_mut() {
                    *time = clock.time(*time);
                }
                Ok(())
            }
            (None, Some(clock))
                if clock.unit.0 == "year"
                    && times.iter().all(|time| (1000.0..3000.0).contains(time)) =>
            {
                for time in times.iter_mut() {
                    *time = clock
                        .calendar
                        .of_year(*time)
                        .map_or(f64::NAN, |instant| clock.time(instant));
                }
                Ok(())
            }
            (None, _) => Ok(()),
        }
    }
}
