//! The `[window]` section, and the clock that it sets.

mod conversion;

use std::ops::RangeInclusive;

use crate::error::Result;
use crate::study::data::{CALENDARS, Calendar, Clock, DAY, Meaning, Span, Times, Written};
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

/// What is known of the window and of dates so far.
#[derive(Default)]
pub(crate) struct Window {
    pub unit: Option<(&'static str, f64)>,
    pub calendar: Option<Calendar>,
    pub clock: Option<Clock>,
    /// As the study gives them, in the model's time.
    pub start: Option<f64>,
    pub end: Option<f64>,
    /// From the start to the end, with the data's first and last time for those that are not given.
    pub span: Option<RangeInclusive<f64>>,
    /// In a study with no unit, the first that a file states for its times.
    unit_of_files: Option<(String, Span)>,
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
            ..Self::default()
        })
    }

    /// The instant of a `start` or an `end`, if it is written as a date.
    fn instant(&self, entry: &Entry<'_>, calendar: Calendar) -> Result<Option<f64>> {
        // `"1/2"` and `"3600/100"` are numbers, and `"1978-01-21"` is not.
        let is_date = |text: &String| match Written::parse(text) {
            Some(date) if text.parse::<f64>().is_ok() => {
                self.unit.is_some() && date.is_usual(calendar)
            }
            Some(date) if date.is_ordinal() => {
                self.unit.is_some() && date.is_usual(calendar) && !text.contains('/')
            }
            Some(_) => text.len() >= 10 || self.unit.is_some(),
            None => false,
        };
        let Some(text) = entry.date().filter(is_date) else { return Ok(None) };
        let instant = Written::alone(text, calendar, entry.place())?;
        match self.unit {
            Some(_) => Ok(Some(instant)),
            None => Err(entry
                .refuse("a date needs the model's unit of time")
                .with_help("add `unit = \"day\"`")),
        }
    }

    /// The name of the unit and its seconds, in this calendar.
    fn unit_in(&self, calendar: Calendar) -> Option<(&'static str, f64)> {
        self.unit.map(|(name, seconds)| {
            (name, if seconds > 0.0 { seconds } else { calendar.year() * DAY })
        })
    }

    fn own_calendar(&self) -> Calendar {
        self.clock.map(|clock| clock.calendar).or(self.calendar).unwrap_or_default()
    }

    /// Reads the start and the end, and sets the clock if there are dates. It counts from the start, or else
    /// from the first date among the `times` of the data.
    pub(super) fn set_clock(
        &mut self,
        section: Option<&Section<'_>>,
        times: &[&Times],
    ) -> Result<()> {
        let dated = times.iter().filter_map(|times| match times.meaning {
            Meaning::Instants(calendar) => Some((calendar, &times.values)),
            _ => None,
        });
        let calendar =
            self.calendar.or(dated.clone().next().map(|(own, _)| own)).unwrap_or_default();
        let firsts = dated.filter_map(|(own, values)| {
            let first = values.iter().copied().filter(|value| !value.is_nan()).reduce(f64::min)?;
            Some(own.moved_to(calendar, first))
        });
        let first = firsts.reduce(f64::min);
        let get = |key: &str| section.and_then(|section| section.get(key));
        let given = get("start").map(|start| self.instant(&start, calendar)).transpose()?.flatten();
        if let Some(start) = get("start").filter(|_| given.is_none() && first.is_some())
            && constant(&start)? > 1000.0
        {
            return Err(start
                .refuse("the data have dates, so the start must be one too")
                .with_help("write it as 2024-03-29"));
        }
        self.clock = given.or(first).zip(self.unit_in(calendar)).map(|(origin, unit)| Clock {
            calendar,
            origin,
            unit,
        });
        self.start = get("start").map(|start| self.time(&start)).transpose()?;
        self.end = get("end").map(|end| self.time(&end)).transpose()?;
        Ok(())
    }

    /// The time of a `start`, an `end` or an event.
    pub(crate) fn time(&self, entry: &Entry<'_>) -> Result<f64> {
        match (self.instant(entry, self.own_calendar())?, self.clock) {
            (Some(instant), Some(clock)) => Ok(clock.time(instant)),
            (Some(_), None) => {
                Err(entry.refuse("the end can be a date only if the start or the data are"))
            }
            (None, _) => constant(entry),
        }
    }

    /// How many of the model's units there are in a `span`.
    pub(super) fn units_in(&self, span: Span) -> Option<f64> {
        let calendar = self.own_calendar();
        Some(span.seconds(calendar) / self.unit_in(calendar)?.1)
    }
}
