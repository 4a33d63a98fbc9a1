//! The cost of a problem of fields, its gradient, and the products that an inner loop needs.

use std::ops::Range;

use super::FieldProblem;
use super::dynamics::Dynamics;
use crate::error::{Error, Result, expect_length};
use crate::problem::observations::{Reading, Readings};
use crate::problem::unknowns::{Residual, Role};

/// Evaluates the cost of a [`FieldProblem`] and its gradient again and again, reusing its memory.
#[derive(Debug)]
pub struct FieldObjective<'a> {
    pub(crate) dynamics: Dynamics<'a>,
    /// The problem's, with the noise levels now in force.
    pub(crate) readings: Readings,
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
        self.readings.require_values()?;
        let count = self.readings.len();
        Ok(FieldObjective {
            dynamics: self.dynamics(strength)?,
            readings: self.readings.clone(),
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
        let cells = self.mesh().cells();
        let parameters = self.parameter_controls();
        for (index, covariance) in self.unknown_fields.iter().enumerate() {
            let Some(sd) = covariance.sd else { continue };
            let offsets = covariance.mean.map(|mean| {
                Vec::from_iter(
                    self.field_of(&self.guess, covariance.field).into_iter().enumerate().map(
                        |(cell, guess)| match (self.mesh().is_sea(cell), covariance.is_lognormal) {
                            (false, _) => 0.0,
                            (true, true) => (guess / mean).ln() / sd,
                            (true, false) => (guess - mean) / sd,
                        },
                    ),
                )
            });
            for cell in 0..cells {
                visit(
                    index * cells + cell,
                    controls[index * cells + cell]
                        + offsets.as_ref().map_or(0.0, |offsets| offsets[cell]),
                    1.0,
                );
            }
        }
        for (named, control) in self.unknowns.named.iter().zip(parameters.clone()) {
            if let Some(prior) = named.unknown.prior {
                let Residual { value, slope } =
                    prior.residual(named.unknown.guess + controls[control]);
                visit(control, value, slope);
            }
        }
        for (control, &error) in controls.iter().enumerate().skip(parameters.end) {
            visit(control, error, 1.0);
        }
    }

    /// The gradient of the cost at the guess, in the values of each unknown field and in each unknown
    /// parameter. It need not be finite. A forcing has its corrections one after another, and if they have a length
    /// the slopes are in their controls.
    pub fn gradient_at_guess(&self) -> Result<Vec<(Role, String, Vec<f64>)>> {
        let mut objective = self.coupled_objective(0.0)?;
        let guess = self.guess();
        let mut gradient = self.guess();
        objective.linearise(&guess, &mut gradient)?;
        let mut fields: Vec<(Role, String, Vec<f64>)> = Vec::new();
        for (covariance, in_controls) in
            self.unknown_fields.iter().zip(gradient.chunks(self.mesh().cells()))
        {
            let field = covariance.field;
            let mut slopes = in_controls.to_vec();
            match covariance.correlation {
                Some(_) if !self.is_forcing(field) => {
                    slopes = self.field_of(&objective.first_slopes, field)
                }
                Some(_) => {}
                None => slopes.iter_mut().for_each(|slope| *slope /= covariance.sd.unwrap_or(1.0)),
            }
            if covariance.is_lognormal && covariance.correlation.is_none() {
                let values = self.field_of(&self.guess, field);
                slopes
                    .iter_mut()
                    .zip(values)
                    .filter(|(_, value)| *value > 0.0)
                    .for_each(|(slope, value)| *slope /= value);
            }
            match fields.last_mut().filter(|(_, name, _)| name == self.name_of(field)) {
                Some((.., earlier)) => earlier.extend(slopes),
                None => fields.push((self.role_of(field), self.name_of(field).clone(), slopes)),
            }
        }
        let parameters = self
            .unknowns
            .named
            .iter()
            .zip(&gradient[self.parameter_controls()])
            .map(|(named, slope)| (Role::Parameter, named.name.clone(), vec![*slope]));
        Ok(fields.into_iter().chain(parameters).collect())
    }
}

impl FieldObjective<'_> {
    /// The cost at some `controls`. A cost that is not finite is an error.
    pub fn cost(&mut self, controls: &[f64]) -> Result<f64> {
        let problem = self.dynamics.problem;
        let predicted = &mut self.predicted;
        self.dynamics.begin(controls)?;
        self.dynamics.run(problem.readings.last_node(), |own, node, state| {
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
        if gradient.iter().sum::<f64>().is_finite() {
            Ok(cost)
        } else {
            Err(Error::run("the gradient is not finite").with_help("the model may have an infinite slope here, or the window may be too long for its chaos"))
        }
    }

    /// The cost and a gradient that need not be finite. It keeps what the products need.
    pub(crate) fn linearise(&mut self, controls: &[f64], gradient: &mut [f64]) -> Result<f64> {
        let Self { dynamics, readings, predicted, rows, .. } = self;
        let problem = dynamics.problem;
        let last = readings.last_node();
        let mut is_sound = true;
        let mut squares = 0.0;
        dynamics.begin(controls)?;
        let [slopes, first] = dynamics.run_adjoint(last, |own, node, state, costate, sums| {
            is_sound &= node < last || own.check(node, state).is_ok();
            for index in problem.readings_at(node) {
                let reading = &readings[index];
                let row = &mut rows[index];
                let series = &readings.series[reading.series];
                let mut weigh = |value: f64| {
                    let residual = series.residual(reading, value, &own.parameters);
                    predicted[index] = value;
                    squares += residual * residual;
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
                for (_, slope) in row.iter_mut() {
                    *slope *= factor;
                }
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
            self.readings.series[reading.series].residual(
                reading,
                predicted,
                &self.dynamics.parameters,
            )
        };
        self.readings.iter().zip(&self.predicted).map(residual)
    }

    /// The cost, given the sum of the squared residuals.
    fn total(&self, mut squares: f64) -> Result<f64> {
        let is_bad = |residual: f64| !(residual * residual).is_finite();
        if !squares.is_finite()
            && let Some(index) = self.residuals().position(is_bad)
        {
            return Err(self.readings.bad_prediction(&self.readings[index], self.predicted[index]));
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
        let problem = self.dynamics.problem;
        let mut responses = vec![0.0; self.rows.len()];
        let rows = &self.rows;
        self.dynamics.run_tangent(self.readings.last_node(), change, |_, node, state| {
            let changes = &state[state.len() / 2..];
            for index in problem.readings_at(node) {
                responses[index] =
                    row_times(&rows[index], changes, &change[problem.parameter_controls()]);
            }
        })?;
        Ok(responses)
    }

    /// The adjoint of that.
    pub(crate) fn adjoint(&mut self, weights: &[f64]) -> Vec<f64> {
        let problem = self.dynamics.problem;
        let rows = &self.rows;
        let [slopes, ..] =
            self.dynamics.run_adjoint(self.readings.last_node(), |_, node, _, costate, sums| {
                for index in problem.readings_at(node) {
                    add_row(&rows[index], weights[index], costate, sums);
                }
            });
        slopes
    }
}

/// A `row` of slopes times some changes in the state and in the unknown parameters.
#[inline]
pub(super) fn row_times(row: &[(usize, f64)], state: &[f64], parameters: &[f64]) -> f64 {
    let at = |place: usize| state.get(place).unwrap_or_else(|| &parameters[place - state.len()]);
    row.iter().map(|&(place, slope)| slope * at(place)).sum()
}

pub(super) fn add_row(row: &[(usize, f64)], weight: f64, costate: &mut [f64], sums: &mut [f64]) {
    for &(place, slope) in row {
        *if place < costate.len() {
            &mut costate[place]
        } else {
            &mut sums[place - costate.len()]
        } += weight * slope;
    }
}
