//! The `[[event]]` sections.

use super::observations::listed_times;
use crate::ad::{Condition, Traced};
use crate::dynamics::{Event, Signature};
use crate::error::{Error, Result, Subject};
use crate::problem::FieldEvent;
use crate::study::data::Written;
use crate::study::document::{Entry, Section};
use crate::study::draft::Draft;
use crate::study::equations::constant;

/// An event as it is written.
struct WrittenEvent<'a> {
    /// It sets nothing yet.
    timing: Event,
    changes: Vec<Entry<'a>>,
}

impl Draft<'_> {
    pub(super) fn events(
        &mut self,
        root: &Section<'_>,
        signature: &Signature,
    ) -> Result<Vec<Event>> {
        let written = self.written_events(root, signature)?;
        let mut set = |event: Event, change: &Entry<'_>| {
            if change.is_text() {
                return Ok(event.set(change.key, self.formula(change)?));
            }
            let value = change.number()?;
            Ok(event.set(change.key, move |_| Traced::from(value)))
        };
        written.into_iter().map(|own| own.changes.iter().try_fold(own.timing, &mut set)).collect()
    }

    pub(super) fn field_events(
        &mut self,
        root: &Section<'_>,
        signature: &Signature,
    ) -> Result<Vec<FieldEvent>> {
        let written = self.written_events(root, signature)?;
        let mut set = |event: FieldEvent, change: &Entry<'_>| {
            if change.is_text() {
                let expression = self.expression(change)?;
                return Ok(event.set(change.key, self.scope.cell_formula(expression)));
            }
            let value = change.number()?;
            Ok(event.set(change.key, move |_| Traced::from(value)))
        };
        written
            .into_iter()
            .map(|own| own.changes.iter().try_fold(FieldEvent::timed_as(own.timing), &mut set))
            .collect()
    }

    fn written_events<'a>(
        &mut self,
        root: &Section<'a>,
        signature: &Signature,
    ) -> Result<Vec<WrittenEvent<'a>>> {
        let entries = root.get("event").map(|entry| entry.items()).unwrap_or_default();
        let event =
            |(index, entry): (usize, &Entry<'a>)| {
                let section = entry.section(&["at", "when", "set"])?;
                let trigger = section.one_of(&["at", "when"])?;
                self.places.in_study.insert(Subject::Event(index), trigger.place());
                refuse_dates_within(&trigger)?;
                let timing = if trigger.key == "at" {
                    self.timed(&trigger)?
                } else {
                    self.conditional(&trigger)?
                };
                let changes = section.require("set", "`set.x = \"x + 1\"`")?.entries()?;
                match changes
                    .iter()
                    .find(|change| !signature.states().iter().any(|state| state == change.key))
                {
                    Some(stray) => Err(Error::unknown("state", stray.key, signature.states())
                        .at(stray.key_place())),
                    None => Ok(WrittenEvent { timing, changes }),
                }
            };
        entries.iter().enumerate().map(event).collect()
    }

    fn conditional(&mut self, when: &Entry<'_>) -> Result<Event> {
        let formula = self.formula(when)?;
        Ok(Event::when(move |at| Condition::of(formula(at))))
    }

    /// Notes the `times`, of which some should lie in the window.
    fn at_times(&mut self, times: Vec<f64>) -> Event {
        self.event_times.push(times.clone());
        Event::at(times)
    }

    /// Each time is a number, a date, or an expression of the parameters.
    fn timed(&mut self, at: &Entry<'_>) -> Result<Event> {
        if at.is_table() {
            return Ok(self.at_times(listed_times(at, |time| self.window.time(time))?));
        } else if at.items().is_empty() {
            return Err(at.expected("a list of times, or a range"));
        }
        let (formulas, times): (Vec<_>, Vec<_>) = at.items().into_iter().partition(|time| {
            let is_date = time
                .date()
                .is_some_and(|text| text.len() >= 10 && text.starts_with(char::is_numeric));
            time.is_text()
                && constant(time).is_err()
                && !(is_date && self.window.time(time).is_ok())
        });
        let times = times.iter().map(|time| self.window.time(time)).collect::<Result<Vec<_>>>()?;
        let event = if formulas.is_empty() { self.at_times(times) } else { Event::at(times) };
        formulas.iter().try_fold(event, |event, time| Ok(event.and_at(self.formula(time)?)))
    }
}

/// Within an expression, 2024-03-15 would be a subtraction.
fn refuse_dates_within(trigger: &Entry<'_>) -> Result<()> {
    let is_date = |part: &[u8]| {
        part.iter()
            .zip(b"0000-00-00")
            .all(|(own, form)| if *form == b'0' { own.is_ascii_digit() } else { own == form })
    };
    let is_mixed = |entry: &Entry<'_>| {
        entry.text().is_ok_and(|text| {
            text.as_bytes().windows(10).any(is_date)
                && (trigger.key == "when" || Written::parse(text).is_none())
        })
    };
    match trigger.items().into_iter().find(is_mixed) {
        Some(entry) => Err(entry
            .refuse("a date cannot stand within an expression")
            .with_help("there, write it as the time since the window's start")),
        None => Ok(()),
    }
}
