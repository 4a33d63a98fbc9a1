//! Whether the steps matter to a smoothed path.

use super::parameters::for_fitting;
use super::pass::Smoothed;
use crate::estimate::linearised::{COARSE, Iterate};
use crate::problem::{Curve, Problem, Trajectory, coarse_noise, halvings_for_noise, local_errors};
use crate::warning::Warning;

/// Automatic steps are halved until their error moves the estimate by less than this many standard deviations.
const ALLOWED: f64 = 0.01;
const MOST_STEPS: usize = 1 << 18;
/// The error in the variance of the model errors may be this many times what was aimed at along the guess.
const NOISE_LENIENCE: f64 = 3.0;
/// A window of many steps is first judged by this share of them.
const FIRST_PART: usize = 16;

#[derive(Default)]
pub(super) struct Verdict {
    /// How often automatic steps should be halved.
    pub halvings: u32,
    pub warning: Option<Warning>,
}

impl Verdict {
    pub(super) fn on(problem: &Problem, smoothed: &Smoothed) -> Self {
        let Some(scheme) = problem.scheme() else { return Self::default() };
        let may_halve = problem.step_is_automatic() && problem.timeline.is_continuous;
        let enough = if may_halve { ALLOWED } else { COARSE };
        let error = if bound(problem, smoothed) <= enough {
            0.0
        } else {
            effect(problem, &smoothed.path, may_halve)
        };
        let needed = ((error / ALLOWED).log2() / f64::from(scheme.order())).ceil() as u32;
        let room = (MOST_STEPS / problem.timeline.len().max(1)).checked_ilog2().unwrap_or(0);
        let for_path = if may_halve { needed.min(3).min(room) } else { 0 };
        let coarse = (error > COARSE).then(|| problem.timeline.coarse_fit(error));
        Self {
            halvings: for_path.max(halvings_for_noise(problem, &smoothed.path, NOISE_LENIENCE)),
            warning: coarse.or_else(|| coarse_noise(problem, &smoothed.path)),
        }
    }
}

/// The sum of all the steps' errors, each in the standard deviations of its state. It is quick, and far too large.
fn bound(problem: &Problem, smoothed: &Smoothed) -> f64 {
    let errors = local_errors(problem, &smoothed.path, true);
    let of_state = |(state, curve): (usize, &Curve)| {
        let own = errors.iter().skip(state).step_by(problem.state_count()).zip(&curve.sd[1..]);
        own.filter(|(error, _)| **error != 0.0)
            .map(|(error, sd)| error.abs() / sd.unwrap_or(0.0))
            .sum::<f64>()
    };
    smoothed.curves.states.iter().enumerate().map(of_state).sum()
}

/// How far those errors move the estimate. Unless it must be `whole`, that of the first part will do if it is large.
fn effect(problem: &Problem, path: &Trajectory<f64>, whole: bool) -> f64 {
    let problem = for_fitting(problem);
    let up_to = |node: usize| {
        let mut part = path.clone();
        part.states.truncate((node + 1) * problem.state_count());
        let problem = problem.up_to(node);
        Iterate::along(&problem, part).map_or(0.0, |iterate| iterate.scheme_error(&problem).lasting)
    };
    let last = problem.last_node();
    let early = (!whole && last > 1000).then(|| up_to(last / FIRST_PART));
    early.filter(|early| *early > COARSE).unwrap_or_else(|| up_to(last))
}
