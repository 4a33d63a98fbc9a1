//! Problems that are made from another by replacing its corrections.

use nalgebra::DMatrix;

use super::Problem;
use super::covariance::Covariance;
use super::steps::with_held_steps;
use super::unknowns::{Corrections, Forcing, ForcingTerm, Group, Prescribed, Role, Spacing};
use crate::dynamics::{Propagator, Push};
use crate::error::{Error, Result, plain};

/// The problem whose only corrections are controls that enter through this `matrix`.
pub(crate) fn steered(
    problem: &Problem,
    matrix: &DMatrix<f64>,
    covariance: &Covariance,
) -> Result<Problem> {
    let problem = &with_held_steps(problem)?;
    let push = |(control, name): (usize, &String)| {
        let weights = matrix.column(control).into_iter().copied().enumerate();
        Push { name: name.clone(), weights: weights.filter(|(_, weight)| *weight != 0.0).collect() }
    };
    let propagator =
        problem.propagator.pushed(covariance.names.iter().enumerate().map(push).collect())?;
    let first = problem.signature().forcing().len();
    let mut terms = problem.forcing.to_vec();
    terms.resize(
        first + matrix.ncols(),
        Forcing::constant(0.0).record("", &problem.unknowns.scope(problem.signature()))?,
    );
    let groups = vec![Group::joint(Role::ModelError, covariance, first.., Spacing::Interval)];
    with_corrections(problem, propagator, terms, groups)
}

/// The problem whose only corrections are a gain for each observed state and each step, with this
/// sd. Each pulls its state toward that state's observations, joined by straight lines
/// (Abarbanel and others 2010).
pub(crate) fn nudged(problem: &Problem, sd: f64) -> Result<Problem> {
    if !(sd.is_finite() && sd > 0.0) {
        return Err(Error::input(format!(
            "the gain of nudging must be a positive number, not {}",
            plain(sd)
        )));
    }
    let readings_of = |state: usize| {
        problem.readings.iter().filter(move |reading| {
            problem.observed[reading.series].state == Some(state)
                && problem.readings.series[reading.series].period.is_none()
        })
    };
    let states = Vec::from_iter(
        (0..problem.state_count()).filter(|&state| readings_of(state).next().is_some()),
    );
    if states.is_empty() {
        return Err(Error::input(
            "nudging needs a series that observes a state itself, without a period",
        ));
    }
    let problem = &with_held_steps(problem)?;
    let propagator = problem.propagator.nudged(states.clone())?;
    let signature = propagator.signature();
    let scope = problem.unknowns.scope(signature);
    let mut groups = Vec::new();

    // A map is pulled at the end of its step.
    let lead = if signature.is_map() { problem.timeline.step } else { 0.0 };
    let mut terms = problem.forcing[..problem.signature().forcing().len()].to_vec();
    for state in states {
        let own = Vec::from_iter(readings_of(state));
        let means = own.chunk_by(|a, b| a.time == b.time).map(|same| {
            (
                same[0].time - lead,
                same.iter().map(|reading| reading.value).sum::<f64>() / same.len() as f64,
            )
        });
        let (times, values): (Vec<_>, Vec<_>) = means.unzip();
        terms.extend([
            Forcing::series(times, values).record("", &scope)?,
            Forcing::constant(0.0).record("", &scope)?,
        ]);
        let input = terms.len() - 1;
        groups.push(Group::lone(
            Role::Forcing,
            signature.forcing()[input].clone(),
            input,
            sd,
            Spacing::Step,
        ));
    }
    with_corrections(problem, propagator, terms, groups)
}

/// It keeps the step, and has no coupling and no substitution form.
fn with_corrections(
    problem: &Problem,
    propagator: Propagator,
    terms: Vec<ForcingTerm>,
    groups: Vec<Group>,
) -> Result<Problem> {
    let mut variant = Problem {
        propagator,
        forcing: Prescribed::new(terms),
        corrections: Corrections::new(groups),
        smoothing: None,
        coupling: None,
        ..problem.clone()
    };
    variant.timeline.is_automatic = false;
    variant.with_step(problem.step())
}
