//! Turning a table's times into the model's.

use std::ops::Range;

use super::Window;
use crate::error::{Error, Result, plain};
use crate::study::data::{Calendar, Clock, Doubt, Meaning, Numbers, Opened, Times};
use crate::study::document::Entry;
use crate::study::draft::Draft;

/// Numbers in this range are years, where a model with dates counts in those, or a file says that they are.
const YEARS: Range<f64> = 1000.0..3000.0;

impl Draft<'_> {
    /// Converts the times of the table that `entry` describes.
    pub(crate) fn convert_times(&mut self, opened: &mut Opened, entry: &Entry<'_>) -> Result<()> {
        let Some(times) = &mut opened.times else { return Ok(()) };
        if let Some(doubt) = self.window.convert(times).map_err(|error| error.at(entry.place()))? {
            self.doubt(doubt);
        }
        Ok(())
    }
}

fn change(times: &mut [f64], new: impl Fn(f64) -> f64) {
    times.iter_mut().for_each(|time| *time = new(*time));
}

impl Window {
    /// It gives a warning if the times could mean something else.
    fn convert(&mut self, times: &mut Times) -> Result<Option<String>> {
        match times.meaning.clone() {
            Meaning::Model => {}
            Meaning::Instants(own) => {
                let clock = self.clock_for(own)?;
                change(&mut times.values, |instant| {
                    clock.time(own.moved_to(clock.calendar, instant))
                });
            }
            Meaning::Elapsed(span) => {
                let factor = self.units_in(span).ok_or_else(|| {
                    Error::input(
                        "`dates` gives this table's unit of time, but the model's is not given",
                    )
                    .with_help("add `unit = \"day\"` under [window]")
                })?;
                change(&mut times.values, |time| time * factor);
            }
            Meaning::Numbers(numbers) => return self.settle(&numbers, times),
        }
        Ok(None)
    }

    /// The clock, if it can take dates of this calendar.
    fn clock_for(&self, own: Calendar) -> Result<Clock> {
        let clock = self.clock.ok_or_else(|| {
            Error::input("this table has dates, but the window and the data have none")
                .with_help("write the window's `start` as a date")
        })?;
        if own.year() == clock.calendar.year() {
            return Ok(clock);
        }
        let message = format!(
            "this table's calendar is `{}`, but the study's is `{}`",
            own.name(),
            clock.calendar()
        );
        Err(Error::input(message)
            .with_help("dates in text take the `calendar` under [window]; those of a NetCDF file cannot be converted"))
    }

    /// Bare numbers are the model's time only if they cannot well be anything else.
    fn settle(&mut self, numbers: &Numbers, times: &mut Times) -> Result<Option<String>> {
        let calendar = self.own_calendar();
        let Some((unit, seconds)) = self.unit_in(calendar) else {
            return self.expect_one_unit(numbers).map(|()| None);
        };
        let given = || times.values.iter().filter(|time| !time.is_nan());
        let first = given().next().map_or(String::new(), |time| plain(*time));
        let question = |doubt: Doubt| {
            let name = &numbers.name;
            Error::input(format!(
                "`{name}`, which starts at {first}, could be {}, or the model's time in {unit}s",
                doubt.what
            ))
            .with_help(format!("add `dates = \"{}\"` or `dates = \"numbers\"`", doubt.dates))
        };

        if let Some(doubt) = Numbers::as_months(&times.values) {
            return Err(question(doubt));
        }
        let is_in_years =
            numbers.unit.as_ref().map_or(unit == "year", |(_, span)| span.is_a_year());
        if is_in_years && given().all(|time| YEARS.contains(time)) {
            match self.clock {
                Some(clock) if unit == "year" || numbers.unit_is_stated => {
                    change(&mut times.values, |year| {
                        calendar.of_year(year).map_or(f64::NAN, |own| clock.time(own))
                    });
                    times.meaning = Meaning::Instants(calendar);
                    return Ok(None);
                }
                _ if unit != "year" => return Err(question(Doubt::strong("years", "years"))),
                _ => {}
            }
        }

        let other_unit =
            numbers.unit.as_ref().filter(|(_, span)| self.units_in(*span) != Some(1.0));
        let own_seconds = other_unit.map_or(seconds, |(_, span)| span.seconds(calendar));
        match (
            other_unit,
            numbers.doubt(&times.values, own_seconds, self.clock.as_ref(), self.start),
        ) {
            (_, Some(doubt)) if doubt.is_strong => Err(question(doubt)),
            (None, None) => Ok(None),
            (None, Some(doubt)) => {
                let question = question(doubt);
                let help = question.help().unwrap_or_default();
                Ok(Some(format!(
                    "{}, and is taken as that. To say which, {help}",
                    question.message()
                )))
            }
            // With dates elsewhere, a unit does not say what the times count from.
            (Some((_, span)), _)
                if numbers.unit_is_stated
                    && self.clock.is_none()
                    && (span.is_fixed(calendar) || span.is_a_year()) =>
            {
                change(&mut times.values, |time| time * own_seconds / seconds);
                Ok(None)
            }
            (Some((text, span)), _) => {
                let since = self
                    .clock
                    .filter(|_| span.is_fixed(calendar))
                    .map(|clock| format!(" since {}", clock.date(0.0)));
                let units = format!("{text}{}", since.unwrap_or_default());
                Err(question(Doubt::strong(&format!("in `{units}`"), &units)))
            }
        }
    }

    /// Refuses files whose times have different units, in a study that has none to convert them to.
    fn expect_one_unit(&mut self, numbers: &Numbers) -> Result<()> {
        let Some((text, span)) = numbers.unit.as_ref().filter(|_| numbers.unit_is_stated) else {
            return Ok(());
        };
        let (other, first) = self.unit_of_files.get_or_insert((text.clone(), *span));
        if first == span {
            return Ok(());
        }
        Err(Error::input(format!(
            "`{}` is in `{text}`, but the times of another file are in `{other}`",
            numbers.name
        ))
        .with_help("give the model's `unit` under [window], and both are converted"))
    }
}
