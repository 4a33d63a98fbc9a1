//! The cost of a problem of fields, its gradient, and the products that an inner loop needs.

use std::ops::Range;

use super::FieldProblem;
use super::dynamics::Dynamics;
use crate::error::{Error, Result, expect_length};
use crate::problem::Problem;
use crate::problem::observations::Reading;
use crate::problem::unknowns::Role;

/// Evaluates the cost of a [`FieldProblem`] and its gradient again and again, reusing its memory.
#[derive(Debug)]
pub struct FieldObjective<'a> {
    pub(crate) dynamics: Dynamics<'a>,
    /// The problem's readings and series, with the noise levels now in force.
    pub(crate) outline: Problem,
    pub(crate) predicted: Vec<f64>,
    /// For each reading, the slopes of its residual.
    rows: Vec<Vec<(usize, f64)>>,
    /// The slopes of the observations' part of the cost in the initial fields.
    first_slopes: Vec<f64>,
}

impl FieldProblem {
    /// An evaluator of the cost and its gradient in the controls.
    pub fn objective(&self) -> Result<FieldObjective<'_>> {
        self.coupled_objective(0.0)
    }

    pub(crate) fn coupled_objective(&self, strength: f64) -> Result<FieldObjective<'_>> {
        self.outline.require_values()?;
        let (count, outline) = (self.outline.readings.len(), self.outline.clone());
        Ok(FieldObjective {
            dynamics: self.dynamics(strength)?,
            outline,
            predicted: vec![0.0; count],
            rows: vec![Vec::new(); count],
            first_slopes: Vec::new(),
        })
    }

    /// The readings at a node.
    #[inline]
    pub(crate) fn readings_at(&self, node: usize) -> Range<usize> {
        self.first_readings[node]..self.first_readings[node + 1]
    }

    /// Calls `visit` with each control that has a prior, the residual of that prior, and its slope.
    pub(crate) fn for_each_prior(&self, controls: &[f64], mut visit: impl FnMut(usize, f64, f64)) {
        let (cells, parameters) = (self.mesh().cells(), self.parameter_controls());
        for (index, spread) in self.unknown_fields.iter().enumerate() {
            let Some(sd) = spread.sd else { continue };
            let offsets = spread.mean.map(|mean| {
                Vec::from_iter(
                    self.field_of(&self.guess, spread.field)
                        .into_iter()
                        .map(|guess| (guess - mean) / sd),
                )
            });
            (0..cells).for_each(|cell| {
                visit(
                    index * cells + cell,
                    controls[index * cells + cell]
                        + offsets.as_ref().map_or(0.0, |offsets| offsets[cell]),
                    1.0,
                )
            });
        }
        for (slot, control) in self.outline.slots.iter().zip(parameters.clone()) {
            slot.unknown
                .prior
                .map(|prior| prior.residual(slot.unknown.guess + controls[control]))
                .into_iter()
                .for_each(|(residual, slope)| visit(control, residual, slope));
        }
        (parameters.end..controls.len()).for_each(|control| visit(control, controls[control], 1.0));
    }

    /// The gradient of the cost at the guess, in the values of each unknown field and in each unknown
    /// parameter. It need not be finite.
    pub fn gradient_at_guess(&self) -> Result<Vec<(Role, String, Vec<f64>)>> {
        let (mut objective, guess, mut gradient) =
            (self.coupled_objective(0.0)?, self.guess(), self.guess());
        objective.linearise(&guess, &mut gradient)?;
        let fields = self.unknown_fields.iter().zip(gradient.chunks(self.mesh().cells())).map(
            |(spread, in_controls)| {
                let slopes = match spread.correlation {
                    Some(_) => self.field_of(&objective.first_slopes, spread.field),
                    None => {
                        in_controls.iter().map(|slope| slope / spread.sd.unwrap_or(1.0)).collect()
                    }
                };
                (Role::Initial, self.signature().states()[spread.field].clone(), slopes)
            },
        );
        let parameters = self
            .outline
            .slots
            .iter()
            .zip(&gradient[self.parameter_controls()])
            .map(|(slot, slope)| (Role::Parameter, slot.name.clone(), vec![*slope]));
        Ok(fields.chain(parameters).collect())
    }
}

impl FieldObjective<'_> {
    /// The cost at some `controls`. A cost that is not finite is an error.
    pub fn cost(&mut self, controls: &[f64]) -> Result<f64> {
        let (problem, predicted) = (self.dynamics.problem, &mut self.predicted);
        self.dynamics.begin(controls)?;
        self.dynamics.run(problem.outline.last_node(), |own, node, state| {
            for index in problem.readings_at(node) {
                predicted[index] = problem.predict(index, state, &own.parameters, |_, _| ());
            }
        })?;
        self.total(self.residuals().map(|residual| residual * residual).sum())
    }

    /// The cost at some `controls`, with its gradient written to `gradient`. One that overflows is an error.
    pub fn cost_and_gradient(&mut self, controls: &[f64], gradient: &mut [f64]) -> Result<f64> {
        expect_length("the gradient", gradient.len(), controls.len())?;
        let cost = self.linearise(controls, gradient)?;
        match gradient.iter().sum::<f64>().is_finite() {
            true => Ok(cost),
            false => Err(Error::run("the gradient is not finite").with_help("the model may have an infinite slope here, or the window may be too long for its chaos")),
        }
    }

    /// The cost and a gradient that need not be finite. It keeps what the products need.
    pub(crate) fn linearise(&mut self, controls: &[f64], gradient: &mut [f64]) -> Result<f64> {
        let Self { dynamics, outline, predicted, rows, .. } = self;
        let (problem, last, mut is_sound, mut squares) =
            (dynamics.problem, outline.last_node(), true, 0.0);
        dynamics.begin(controls)?;
        let [slopes, first] = dynamics.run_adjoint(last, |own, node, state, costate, sums| {
            is_sound &= node < last || own.check(node, state).is_ok();
            for index in problem.readings_at(node) {
                let (reading, row) = (&outline.readings[index], &mut rows[index]);
                let series = &outline.series[reading.series];
                let mut weigh = |value: f64| {
                    let residual = series.residual(reading, value, &own.parameters);
                    (predicted[index], squares) = (value, squares + residual * residual);
                    (residual, series.slope(reading, value, &own.parameters))
                };
                row.clear();
                if let Some(place) = problem.places[index] {
                    let (residual, slope) = weigh(state[place]);
                    costate[place] += residual * slope;
                    row.push((place, slope));
                    continue;
                }
                let note = |place, slope| row.push((place, slope));
                let (residual, factor) =
                    weigh(problem.predict(index, state, &own.parameters, note));
                row.iter_mut().for_each(|(_, slope)| *slope *= factor);
                add_row(row, residual, costate, sums);
            }
        });
        if !is_sound {
            return self.cost(controls);
        }
        gradient.copy_from_slice(&slopes);
        problem.for_each_prior(controls, |control, residual, slope| {
            gradient[control] += residual * slope
        });
        self.first_slopes = first;
        self.total(squares)
    }

    pub(crate) fn residuals(&self) -> impl Iterator<Item = f64> {
        let residual = |(reading, &predicted): (&Reading, &f64)| {
            self.outline.series[reading.series].residual(
                reading,
                predicted,
                &self.dynamics.parameters,
            )
        };
        self.outline.readings.iter().zip(&self.predicted).map(residual)
    }

    /// The cost, given the sum of the squared residuals.
    fn total(&self, mut squares: f64) -> Result<f64> {
        let is_bad = |residual: f64| !(residual * residual).is_finite();
        if !squares.is_finite()
            && let Some(index) = self.residuals().position(is_bad)
        {
            return Err(self
                .outline
                .bad_prediction(&self.outline.readings[index], self.predicted[index]));
        }
        self.dynamics.problem.for_each_prior(&self.dynamics.controls, |_, residual, _| {
            squares += residual * residual
        });
        Some(0.5 * squares)
            .filter(|cost| cost.is_finite())
            .ok_or_else(|| Error::run("the cost is not finite"))
    }

    /// The response of each reading's residual to a `change` in the controls, about the last linearisation.
    pub(crate) fn tangent(&mut self, change: &[f64]) -> Result<Vec<f64>> {
        let (problem, rows, mut responses) =
            (self.dynamics.problem, &self.rows, vec![0.0; self.rows.len()]);
        self.dynamics.run_tangent(self.outline.last_node(), change, |_, node, state| {
            let changes = &state[state.len() / 2..];
            let at = |place: usize| {
                changes
                    .get(place)
                    .unwrap_or_else(|| &change[problem.parameter_controls()][place - changes.len()])
            };
            problem.readings_at(node).for_each(|index| {
                responses[index] = rows[index].iter().map(|&(place, slope)| slope * at(place)).sum()
            });
        })?;
        Ok(responses)
    }

    /// The adjoint of that.
    pub(crate) fn adjoint(&mut self, weights: &[f64]) -> Vec<f64> {
        let (problem, rows) = (self.dynamics.problem, &self.rows);
        let [slopes, ..] =
            self.dynamics.run_adjoint(self.outline.last_node(), |_, node, _, costate, sums| {
                problem
                    .readings_at(node)
                    .for_each(|index| add_row(&rows[index], weights[index], costate, sums));
            });
        slopes
    }
}

pub(crate) fn add_row(row: &[(usize, f64)], weight: f64, costate: &mut [f64], sums: &mut [f64]) {
    for &(place, slope) in row {
        *if place < costate.len() {
            &mut costate[place]
        } else {
            &mut sums[place - costate.len()]
        } += weight * slope;
    }
}
