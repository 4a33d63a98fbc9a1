//! Jumps in some fields, at known times.

use std::sync::Arc;

use crate::ad::Traced;
use crate::dynamics::{Cell, CellTape, Event, Mesh, Setting, in_cell};
use crate::error::{Error, Result};
use crate::problem::description::ByName;
use crate::problem::quantity::CellFormula;

/// What an [`Event`] is to a model of fields. It happens in every cell at once.
#[derive(Clone)]
#[must_use]
pub struct FieldEvent {
    /// Its times. It sets nothing.
    timing: Event,
    changes: ByName<CellFormula>,
}

impl FieldEvent {
    /// It happens at each of these `times`.
    pub fn at(times: impl Into<Vec<f64>>) -> Self {
        Self::timed_as(Event::at(times))
    }

    pub(crate) fn timed_as(timing: Event) -> Self {
        Self { timing, changes: ByName::default() }
    }

    /// Gives `field` a new value in each cell. Every such formula sees the fields from before the event.
    pub fn set(
        mut self,
        field: impl Into<String>,
        value: impl for<'a> Fn(&Cell<Traced<'a>>) -> Traced<'a> + Send + Sync + 'static,
    ) -> Self {
        self.changes.set(field, CellFormula::new(value));
        self
    }

    /// An event with its times, which changes nothing.
    pub(super) fn schedule(&self) -> Event {
        self.changes
            .0
            .iter()
            .fold(self.timing.clone(), |event, (name, _)| event.set(name, |at| at.time))
    }

    /// The map from the fields of these `names` before it to those after.
    pub(super) fn map(&self, names: &[String], setting: &Setting) -> Result<CellTape> {
        let map = setting.record_fields(|at| {
            let after = |(field, name): (usize, &String)| match self.changes.get(name) {
                Some(formula) => formula.0(at),
                None => at.get(field, [0]),
            };
            names.iter().enumerate().map(after).collect()
        })?;
        let changes = setting
            .record(|at| self.changes.0.iter().map(|(_, formula)| formula.0(at)).collect())?;
        let forcings = changes.time_input() + 1..changes.time_input() + 1 + setting.forcings;
        if changes.tape.inputs_read().any(|input| forcings.contains(&input))
            || changes.taps.iter().any(|(field, _)| setting.is_forcing(*field))
        {
            return Err(Error::input("an event cannot read a forcing")
                .with_help("it may depend on the fields, the parameters and the time"));
        }
        Ok(map)
    }

    /// The same event for the problem that has a state for each cell.
    pub(super) fn written_out(&self, mesh: &Mesh) -> Event {
        let mut event = self.timing.clone();
        for (name, formula) in &self.changes.0 {
            for cell in (0..mesh.cells()).filter(|&cell| mesh.is_sea(cell)) {
                let formula = Arc::clone(&formula.0);
                let own = mesh.clone();
                event = event.set(mesh.name_of(name, cell), move |at| {
                    in_cell(&own, at, cell, |at| formula(at))
                });
            }
        }
        event
    }
}

impl std::fmt::Debug for FieldEvent {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("FieldEvent").field("timing", &self.timing).finish_non_exhaustive()
    }
}
