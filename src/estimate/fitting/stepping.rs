//! Keeping automatic steps accurate as a fit moves: choose the nodes, freeze them, minimise, and check again.

use super::optimisers::gauss_newton;
use super::search::Search;
use crate::dynamics::{Scheme, TOLERANCE};
use crate::estimate::linearised::Iterate;
use crate::estimate::results::Stop;
use crate::problem::{Problem, is_outgrown, with_chosen_steps};

/// Gauss-Newton looks at its steps after every so many iterations.
const PATIENCE: usize = 8;
/// One attempt chooses its steps anew at most this often.
const MOST_CHOICES: usize = 40;
/// An implicit run that has left its nodes is rough in the last digits, so it is first minimised only this far.
const ROUGH: f64 = 1e-4;
/// The steps are halved while either of these asks for it.
const REFINEMENT: [Refinement; 2] = [
    Refinement { allowed: 1e-4, most_steps: 1 << 15 },
    Refinement { allowed: 0.1, most_steps: 1 << 17 },
];
/// Unequal steps are also halved, up to this many, while that changes the effect of an unknown by this share.
const MOST_FOR_SLOPES: usize = 1 << 16;
const SLOPES: f64 = 1e-3;
struct Refinement {
    /// The step's error that is good enough at the default tolerance, in standard deviations.
    allowed: f64,
    most_steps: usize,
}

/// Corrections belong to their steps, so only steps without them can change in the course of a fit.
fn may_change(problem: &Problem) -> bool {
    problem.step_is_automatic() && problem.corrections.is_empty()
}

/// Chooses the steps anew if the fit has outgrown them, and says whether it did.
pub(super) fn choose_steps_again(
    problem: &mut Problem,
    iterate: &mut Iterate,
    search: &mut Search<'_>,
) -> bool {
    if !may_change(problem)
        || search.choices >= MOST_CHOICES
        || !is_outgrown(problem, &iterate.trajectory)
    {
        return false;
    }
    search.choices += 1;
    let chosen = with_chosen_steps(problem, iterate.unknowns());
    let Ok((along, chosen)) =
        chosen.and_then(|own| Ok((Iterate::at(&own, iterate.unknowns())?, own)))
    else {
        return false;
    };
    *iterate = along;
    *problem = chosen;
    true
}

pub(super) fn minimise_on_moving_steps(
    problem: &mut Problem,
    iterate: &mut Iterate,
    search: &mut Search<'_>,
    tolerance: f64,
) -> Stop {
    if !may_change(problem) {
        return gauss_newton::minimise(problem, iterate, search, tolerance);
    }
    let mut optimiser = gauss_newton::GaussNewton::new(search);
    let mut is_near = false;
    loop {
        let is_rough = !is_near && problem.scheme() == Some(Scheme::Rosenbrock);
        let goal = if is_rough { tolerance.max(ROUGH) } else { tolerance };
        let stop = optimiser.advance(problem, iterate, search, goal, PATIENCE);
        match stop {
            Some(stop) if !is_rough || search.is_spent() => return stop,
            _ => choose_steps_again(problem, iterate, search),
        };
        is_near |= stop.is_some();
    }
}

/// The problem with its automatic steps halved, if their error in standard deviations calls for that.
pub(super) fn refined(
    problem: &Problem,
    iterate: &Iterate,
    step_error: f64,
) -> Option<(Problem, Iterate)> {
    if !may_change(problem) {
        return None;
    }
    // Where the stated errors are far above the residuals, it is the residuals that must be resolved.
    let typical = (iterate.cost.squares / problem.readings.len() as f64).sqrt().min(1.0);
    let scales = [typical * problem.timeline.tolerance / TOLERANCE, 1.0];
    let order = problem.scheme()?.order();
    let steps = problem.timeline.step_count().max(1);
    let halvings =
        REFINEMENT.iter().zip(scales).map(|(&Refinement { allowed, most_steps }, scale)| {
            let needed = ((step_error / (allowed * scale)).log2() / f64::from(order)).ceil() as u32;
            needed.min((most_steps / steps).checked_ilog2().unwrap_or(0)).min(3)
        });
    let halvings = halvings.max().unwrap_or(0);
    if halvings == 0 && (problem.steps().are_equal || 2 * steps > MOST_FOR_SLOPES) {
        return None;
    }
    let finer = problem.halved(halvings.max(1)).ok()?;
    let along = Iterate::at(&finer, iterate.unknowns()).ok()?;
    (halvings > 0 || slopes_differ(problem, iterate, &along)).then_some((finer, along))
}

/// Steps that resolve a path need not resolve its slopes. Where a sudden jump moves with an unknown, the slopes in it
/// are huge, and what is left of them afterwards is a small difference.
fn slopes_differ(problem: &Problem, coarse: &Iterate, fine: &Iterate) -> bool {
    let lengths = coarse.sweep.schur.lengths.iter().zip(&fine.sweep.schur.lengths);
    lengths.zip(coarse.sizes(problem)).any(|((coarse, fine), size)| {
        let is_felt = size == 0.0 || fine * size > 1e-3;
        is_felt && (coarse - fine).abs() > SLOPES * fine
    })
}
