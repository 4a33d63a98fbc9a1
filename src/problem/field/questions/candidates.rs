//! The readings that could still be made: one of a series in each cell, at the end of the window.

use crate::error::{Error, Result};
use crate::problem::field::FieldProblem;
use crate::problem::field::dynamics::Dynamics;
use crate::problem::field::objective::{add_row, row_times};
use crate::problem::observations::Reading;

/// They are linearised about one run, and counted in their own sd.
pub(crate) struct Candidates<'a> {
    dynamics: Dynamics<'a>,
    /// The cell of each.
    pub cells: Vec<usize>,
    /// Its slopes in the last state and the unknown parameters.
    rows: Vec<Vec<(usize, f64)>>,
}

impl<'a> Candidates<'a> {
    /// Each has the median sd of the readings of the `series`.
    pub(crate) fn new(problem: &'a FieldProblem, controls: &[f64], series: &str) -> Result<Self> {
        let names = Vec::from_iter(problem.readings.series.iter().map(|own| own.name.clone()));
        let index = names
            .iter()
            .position(|name| name == series)
            .ok_or_else(|| Error::unknown("series", series, &names))?;
        let series = &problem.readings.series[index];
        let made = problem.readings.iter().filter(|reading| reading.series == index);
        let mut weights = Vec::from_iter(made.map(|reading| reading.weight));
        weights.sort_by(f64::total_cmp);
        let weight = weights.get(weights.len() / 2).copied().unwrap_or(1.0);

        let last = problem.timeline.len();
        let mut dynamics = problem.dynamics(0.0)?;
        dynamics.memory /= 2;
        dynamics.begin(controls)?;
        let mut last_state = Vec::new();
        dynamics.run(last, |_, node, state| {
            if node == last {
                last_state = state.to_vec();
            }
        })?;

        let mesh = problem.mesh();
        let time = problem.times()[last];
        let mut reading =
            Reading { series: index, position: 0, node: last, time, value: 0.0, weight };
        let mut found = Self { dynamics, cells: Vec::new(), rows: Vec::new() };
        let parameters = &found.dynamics.parameters;
        for cell in (0..mesh.cells()).filter(|&cell| mesh.is_sea(cell)) {
            let mut row = Vec::new();
            let position = mesh.place(cell).map(|index| index as f64);
            let note = |place, slope| row.push((place, slope));
            reading.value = problem.interpolate(&reading, position, &last_state, parameters, note);
            let factor = series.slope(&reading, reading.value, parameters);
            row.iter_mut().for_each(|(_, slope)| *slope *= factor);
            if row.iter().all(|(_, slope)| slope.is_finite()) {
                found.cells.push(cell);
                found.rows.push(row);
            }
        }
        if found.cells.is_empty() {
            return Err(Error::run(format!(
                "`{}` has a finite slope in no cell at the window's end",
                series.name
            )));
        }
        Ok(found)
    }

    /// The response of each to a `change` in the controls and in the forecast's model errors.
    pub(crate) fn responses(&mut self, change: &[f64]) -> Result<Vec<f64>> {
        let problem = self.dynamics.problem;
        let last = problem.timeline.len();
        let of_parameters = &change[problem.parameter_controls()];
        let rows = &self.rows;
        let mut responses = Vec::new();
        self.dynamics.run_tangent(last, change, |_, node, state| {
            if node == last {
                let changes = &state[state.len() / 2..];
                responses.extend(rows.iter().map(|row| row_times(row, changes, of_parameters)));
            }
        })?;
        Ok(responses)
    }

    /// The slopes of one of them in the same.
    pub(crate) fn slopes(&mut self, candidate: usize) -> Vec<f64> {
        let last = self.dynamics.problem.timeline.len();
        let row = &self.rows[candidate];
        let [slopes, _] = self.dynamics.run_adjoint(last, |_, node, _, costate, sums| {
            if node == last {
                add_row(row, 1.0, costate, sums);
            }
        });
        slopes
    }
}
