//! When a fit should begin again on better steps.

use super::attempt::Reached;
use crate::estimate::results::Stop;
use crate::problem::{
    Problem, halvings_for_noise, is_outgrown, resolving_halvings, with_chosen_steps,
};

/// A fit begins again if the steps' error moves it by this many standard deviations,
const RESTART: f64 = 0.1;
/// or if that in the variance of its model errors is this many times what was aimed at.
const NOISE_LENIENCE: f64 = 5.0;

/// The `given` problem with better steps, if those that a fit has `reached` on should make it begin again. They were
/// chosen along the guess, which may be far calmer than the fit.
pub(super) fn for_restart(given: &Problem, reached: &Reached) -> Option<Problem> {
    let Reached { problem, iterate, step_error, stop, .. } = reached;
    let path = &iterate.trajectory;
    if *stop == Stop::Interrupted || problem.coupling.is_some() || problem.is_substituted() {
        return None;
    }
    let for_path = if *step_error > RESTART { resolving_halvings(problem, path) } else { 0 };
    let halvings = for_path.max(halvings_for_noise(problem, path, NOISE_LENIENCE));
    let is_stuck =
        !stop.is_success() && !problem.corrections.is_empty() && is_outgrown(problem, path);
    if halvings == 0 && !is_stuck {
        return None;
    }
    let chosen = problem
        .timeline
        .is_continuous
        .then(|| with_chosen_steps(given, &path.unknowns).ok())
        .flatten();
    let halved = given.with_steps_of(problem).and_then(|own| own.halved(halvings.max(1))).ok()?;
    let is_better = |own: &Problem| {
        own.scheme() != halved.scheme() || own.timeline.len() > halved.timeline.len()
    };
    Some(chosen.filter(is_better).unwrap_or(halved))
}
