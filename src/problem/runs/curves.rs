//! A trajectory as users read it: named curves.

use super::trajectory::Trajectory;
use crate::problem::Problem;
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
    /// The curves of a trajectory, as yet without uncertainty.
    pub(crate) fn of(problem: &Problem, trajectory: &Trajectory<f64>) -> Curves {
        let Trajectory { parameters, states, .. } = trajectory;
        let times = &problem.times()[..=trajectory.last_node()];
        let of_quantity = |name: &String, quantity: &Quantity| {
            bare(name, quantity.values(states, parameters, times))
        };
        let [forcing, model_errors] = input_curves(problem, trajectory);
        Curves {
            times: times.to_vec(),
            states: columns(problem.signature().states(), states, times.len()),
            forcing,
            model_errors,
            observed: problem
                .readings
                .series
                .iter()
                .zip(&*problem.observed)
                .map(|(series, quantity)| of_quantity(&series.name, quantity))
                .collect(),
            invariants: problem
                .invariants
                .iter()
                .map(|invariant| of_quantity(&invariant.name, &invariant.quantity))
                .collect(),
        }
    }

    /// Curves of the states, the series and the invariants, which have yet to be filled.
    pub(crate) fn empty(problem: &Problem) -> Curves {
        let nodes = problem.times().len();
        let empty = |name: &String| bare(name, vec![0.0; nodes]);
        Curves {
            times: problem.times().to_vec(),
            states: problem.signature().states().iter().map(empty).collect(),
            forcing: Vec::new(),
            model_errors: Vec::new(),
            observed: problem.readings.series.iter().map(|series| empty(&series.name)).collect(),
            invariants: problem.invariants.iter().map(|invariant| empty(&invariant.name)).collect(),
        }
    }

    /// Every curve, kind after kind.
    pub(crate) fn each(&self) -> impl Iterator<Item = &Curve> {
        let Self { states, forcing, model_errors, observed, invariants, .. } = self;
        [states, forcing, model_errors, observed, invariants].into_iter().flatten()
    }

    pub(crate) fn each_mut(&mut self) -> impl Iterator<Item = &mut Curve> {
        let Self { states, forcing, model_errors, observed, invariants, .. } = self;
        [states, forcing, model_errors, observed, invariants].into_iter().flatten()
    }

    /// The state of this name.
    pub fn state(&self, name: &str) -> Option<&Curve> {
        self.states.iter().find(|curve| curve.name == name)
    }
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

/// Those of the forcings, and those of the model errors.
pub(crate) fn input_curves(problem: &Problem, trajectory: &Trajectory<f64>) -> [Vec<Curve>; 2] {
    let table = match problem.form.forcing_with_errors(problem, trajectory) {
        table if table.is_empty() => {
            problem.forcing.values(&trajectory.parameters, &problem.times()[..1]).into()
        }
        table => table,
    };
    let errors = problem.corrections.members().filter(|(group, ..)| group.role == Role::ModelError);
    let errors = errors.map(|(group, member, _)| group.names[member].clone());
    let names: Vec<_> = problem.signature().forcing().iter().cloned().chain(errors).collect();
    let mut forcing = columns(&names, &table, trajectory.last_node() + 1);
    let model_errors = forcing.split_off(problem.signature().forcing().len());
    [forcing, model_errors]
}
