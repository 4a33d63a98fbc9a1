//! A trajectory as users read it: named curves, and each series against its observations.

use super::trajectory::Trajectory;
use crate::problem::Problem;
use crate::problem::observations::{Level, Reading};
use crate::problem::quantity::Quantity;
use crate::problem::unknowns::Role;

/// A quantity through time, with its uncertainty.
#[derive(Clone, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct Curve {
    /// The name of the state, forcing or series.
    pub name: String,
    /// The value at each time.
    pub values: Vec<f64>,
    /// The standard deviation at each time: `None` in a free run, and where the data cannot
    /// determine the value.
    pub sd: Vec<Option<f64>>,
}

/// Everything that varies in time, at the same times.
#[derive(Clone, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct Curves {
    /// The times of the steps and of the observations.
    pub times: Vec<f64>,
    /// The states.
    pub states: Vec<Curve>,
    /// The forcings, corrections included. Each value holds until the next time.
    pub forcing: Vec<Curve>,
    /// For each state that has a model error, what is added to it in the step from each time.
    pub model_errors: Vec<Curve>,
    /// The quantity that each series observes. It may be NaN away from the observations.
    pub observed: Vec<Curve>,
    /// The declared quantities, such as an energy.
    pub invariants: Vec<Curve>,
}

impl Curves {
    /// The state of this name.
    pub fn state(&self, name: &str) -> Option<&Curve> {
        self.states.iter().find(|curve| curve.name == name)
    }
}

/// A series of observations beside the model, in order of time and without gaps.
#[derive(Clone, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct Comparison {
    /// The name of the series.
    pub name: String,
    /// When each value was observed.
    pub times: Vec<f64>,
    /// What was observed.
    pub observed: Vec<f64>,
    /// What the model gives.
    pub predicted: Vec<f64>,
    /// The standard deviation of each error; of its logarithm, if the errors are lognormal.
    pub sd: Vec<f64>,
    /// Observed minus predicted, in standard deviations.
    pub residuals: Vec<f64>,
    /// Whether the errors are lognormal.
    pub is_lognormal: bool,
    /// The period to which misfits are wrapped.
    pub period: Option<f64>,
    /// Whether the sd was left to the fit to estimate.
    pub sd_is_estimated: bool,
}

fn bare(name: &str, values: Vec<f64>) -> Curve {
    Curve { name: name.into(), sd: vec![None; values.len()], values }
}

/// The columns of a table, each of this `length`.
fn columns(names: &[String], table: &[f64], length: usize) -> Vec<Curve> {
    let column = |(index, name): (usize, &String)| {
        let values = table.iter().skip(index).step_by(names.len()).copied();
        // The last node starts no step, and keeps the forcing of the one before.
        let last = std::iter::repeat(values.clone().next_back().unwrap_or(f64::NAN));
        bare(name, values.chain(last).take(length).collect())
    };
    names.iter().enumerate().map(column).collect()
}

impl Problem {
    /// The curves of a trajectory, as yet without uncertainty.
    pub(crate) fn curves(&self, trajectory: &Trajectory<f64>) -> Curves {
        let (Trajectory { parameters, states, .. }, times) =
            (trajectory, &self.times()[..=trajectory.last_node()]);
        let of_quantity = |name: &String, quantity: &Quantity| {
            bare(name, quantity.values(states, parameters, times))
        };
        let [forcing, model_errors] = self.input_curves(trajectory);
        Curves {
            times: times.to_vec(),
            states: columns(self.signature().states(), states, times.len()),
            forcing,
            model_errors,
            observed: self
                .series
                .iter()
                .map(|series| of_quantity(&series.name, &series.quantity))
                .collect(),
            invariants: self
                .invariants
                .iter()
                .map(|(name, quantity)| of_quantity(name, quantity))
                .collect(),
        }
    }

    /// Those of the forcings, and those of the model errors.
    pub(crate) fn input_curves(&self, trajectory: &Trajectory<f64>) -> [Vec<Curve>; 2] {
        let table = match self.forcing_with_errors(trajectory) {
            table if table.is_empty() => {
                self.prescribed_forcing(&trajectory.parameters, &self.times()[..1]).into()
            }
            table => table,
        };
        let errors =
            self.corrections.members().filter(|(group, ..)| group.role == Role::ModelError);
        let errors = errors.map(|(group, member, _)| group.names[member].clone());
        let names: Vec<_> = self.signature().forcing().iter().cloned().chain(errors).collect();
        let mut forcing = columns(&names, &table, trajectory.last_node() + 1);
        let model_errors = forcing.split_off(self.signature().forcing().len());
        [forcing, model_errors]
    }

    /// Curves of the states, the series and the invariants, which have yet to be filled.
    pub(crate) fn empty_curves(&self) -> Curves {
        let nodes = self.times().len();
        let empty = |name: &String| bare(name, vec![0.0; nodes]);
        Curves {
            times: self.times().to_vec(),
            states: self.signature().states().iter().map(empty).collect(),
            forcing: Vec::new(),
            model_errors: Vec::new(),
            observed: self.series.iter().map(|series| empty(&series.name)).collect(),
            invariants: self.invariants.iter().map(|(name, _)| empty(name)).collect(),
        }
    }

    pub(crate) fn comparisons(&self, trajectory: &Trajectory<f64>) -> Vec<Comparison> {
        let (parameters, mut scratch) = (&trajectory.parameters, Vec::new());
        let predicted = |reading: &Reading| {
            self.series[reading.series].quantity.value(
                trajectory.state(reading.node),
                parameters,
                reading.time,
                &mut scratch,
            )
        };
        self.comparisons_of(self.readings.iter().map(predicted), parameters)
    }

    /// The same, given the prediction for each reading.
    pub(crate) fn comparisons_of(
        &self,
        predicted: impl Iterator<Item = f64>,
        parameters: &[f64],
    ) -> Vec<Comparison> {
        let mut comparisons: Vec<_> = (self.series.iter())
            .map(|series| Comparison {
                name: series.name.clone(),
                is_lognormal: series.is_lognormal,
                period: series.period,
                sd_is_estimated: matches!(series.level, Level::Estimated(_)),
                ..Comparison::default()
            })
            .collect();
        for (Comparison { times, observed, predicted, sd, residuals, .. }, series) in
            comparisons.iter_mut().zip(&self.series)
        {
            [times, observed, predicted, sd, residuals]
                .into_iter()
                .for_each(|column| column.reserve(series.source.times.len()));
        }
        for (reading, predicted) in
            self.readings.iter().zip(predicted).filter(|(reading, _)| !reading.value.is_nan())
        {
            let residual = self.series[reading.series].residual(reading, predicted, parameters);
            let comparison = &mut comparisons[reading.series];
            comparison.times.push(reading.time);
            comparison.observed.push(reading.value);
            comparison.predicted.push(predicted);
            comparison.sd.push(self.series[reading.series].level(parameters) * reading.weight);
            comparison.residuals.push(-residual);
        }
        comparisons
    }
}
