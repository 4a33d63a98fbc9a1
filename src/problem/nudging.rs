//! The problem in which gains pull the model toward its data (Abarbanel and others 2010).

use super::Problem;
use super::covariances::lone;
use super::quantity::Scope;
use super::unknowns::{Corrections, Forcing, Role, Spacing};
use crate::error::{Error, Result, plain};

impl Problem {
    /// The problem whose only corrections are a gain for each observed state and each step, with this
    /// sd. Each pulls its state toward that state's observations, joined by straight lines.
    pub(crate) fn nudged(&self, sd: f64) -> Result<Self> {
        if !(sd.is_finite() && sd > 0.0) {
            return Err(Error::input(format!(
                "the gain of nudging must be a positive number, not {}",
                plain(sd)
            )));
        }
        let readings_of = |state: usize| {
            self.readings.iter().filter(move |reading| {
                self.series[reading.series].quantity.state == Some(state)
                    && self.series[reading.series].period.is_none()
            })
        };
        let states = Vec::from_iter(
            (0..self.state_count()).filter(|&state| readings_of(state).next().is_some()),
        );
        if states.is_empty() {
            return Err(Error::input(
                "nudging needs a series that observes a state itself, without a period",
            ));
        }
        let mut problem = Self {
            propagator: self.propagator.nudged(states.clone())?,
            smoothing: None,
            coupling: None,
            step_is_automatic: false,
            ..self.clone()
        };
        let (signature, mut groups) = (problem.signature().clone(), Vec::new());
        let scope = Scope {
            states: signature.states(),
            forcing: signature.forcing(),
            parameters: self.parameters.len(),
            varied: &self.varied,
        };
        // A map is pulled at the end of its step.
        let lead = if signature.is_map() { self.step } else { 0.0 };
        problem.forcing.truncate(self.signature().forcing().len());
        for state in states {
            let own = Vec::from_iter(readings_of(state));
            let means = own.chunk_by(|a, b| a.time == b.time).map(|same| {
                (
                    same[0].time - lead,
                    same.iter().map(|reading| reading.value).sum::<f64>() / same.len() as f64,
                )
            });
            let (times, values): (Vec<_>, Vec<_>) = means.unzip();
            problem.forcing.extend([
                Forcing::series(times, values).record("", &scope)?,
                Forcing::constant(0.0).record("", &scope)?,
            ]);
            let input = problem.forcing.len() - 1;
            groups.push(lone(
                Role::Forcing,
                (signature.forcing()[input].clone(), input, sd),
                Spacing::Step,
            ));
        }
        problem.corrections = Corrections { groups, ..Corrections::default() };
        problem.with_step(self.step)
    }
}
