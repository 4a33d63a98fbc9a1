//! Equal steps, halved until their errors are small.
//!
//! The measure is local to each step, so it holds for chaos, and it has no units.

use super::local_errors::{local_errors, ranges, relative};
use crate::dynamics::{FEWEST_STEPS, MOST_AUTOMATIC_STEPS, TOLERANCE};
use crate::error::Result;
use crate::problem::Problem;
use crate::problem::runs::Trajectory;

/// Past this many steps it is enough that the mean error of one step is this share of the tolerance.
const MANY_STEPS: usize = 1 << 14;
const MEAN_SHARE: f64 = 0.1;
/// An automatic step keeps a run within this many numbers.
const MOST_AUTOMATIC_VALUES: usize = 1 << 25;

/// The most steps that are chosen automatically.
pub(super) fn most_steps(problem: &Problem) -> usize {
    MOST_AUTOMATIC_STEPS.min(MOST_AUTOMATIC_VALUES / problem.state_count())
}

/// The fewest, which must tell the knots of a forcing apart.
pub(super) fn fewest_steps(problem: &Problem) -> f64 {
    let timeline = &problem.timeline;
    let observed =
        problem.readings.last().map_or(timeline.span(), |last| last.time - timeline.start);
    let for_knots = |(_, count): (&str, usize)| 4.0 * count as f64 * timeline.span() / observed;
    let for_knots = problem.corrections.most_knots().map_or(0.0, for_knots);
    for_knots.min(MOST_AUTOMATIC_STEPS as f64).max(FEWEST_STEPS as f64)
}

pub(super) fn can_halve(problem: &Problem) -> bool {
    2 * problem.timeline.len() <= most_steps(problem)
        && problem.step() / 2.0 >= problem.timeline.shortest_step()
}

/// The problem with equal steps that hold their forcing, as corrections for each step need them.
///
/// The sd of such a correction depends on the step, so this rule must not change.
pub(crate) fn with_held_steps(problem: &Problem) -> Result<Problem> {
    if !problem.timeline.is_continuous {
        return Ok(problem.clone());
    }
    let mut held = problem.clone();
    held.propagator = problem.propagator.changed(|recipe| recipe.continuous = None)?;
    held.timeline.is_continuous = false;
    held.timeline.marks = problem.propagator.recipe().events.times().collect();
    with_equal_steps(&held)
}

pub(super) fn with_equal_steps(problem: &Problem) -> Result<Problem> {
    let timeline = &problem.timeline;
    let has_switches = !problem.propagator.function().switches(|_| true).is_empty();
    let fewest = fewest_steps(problem).max(if has_switches { MANY_STEPS as f64 } else { 0.0 });
    let mut problem =
        problem.with_step(timeline.longest_step(&problem.readings.times(), fewest))?;
    loop {
        let mut run = Trajectory::default();
        run.integrate(&problem, &problem.guess(), problem.readings.needed_nodes(&problem.timeline));
        if excess(&problem, &relative_errors(&problem, &run)) <= 1.0 || !can_halve(&problem) {
            return Ok(problem);
        }
        problem = problem.halved(1)?;
    }
}

/// The error of each step along a path, as a share of the range of the state where that is largest. Steps up to the
/// last observation go by the range up to there.
pub(super) fn relative_errors(problem: &Problem, path: &Trajectory<f64>) -> Vec<f64> {
    // Holding a forcing errs at first order, so that error is pursued only so far.
    let is_strict = problem.corrections.is_empty() && problem.timeline.len() < 4 * MANY_STEPS;
    let errors = local_errors(problem, path, is_strict);
    let observed = problem.last_node().min(path.last_node());
    let (early, late) = errors.split_at(observed * problem.state_count());
    let mut shares = relative(early, &ranges(problem, path, observed + 1));
    if !late.is_empty() {
        shares.extend(relative(late, &ranges(problem, path, path.last_node() + 1)));
    }
    shares
}

/// The sum of those `errors`, over what an automatic step allows.
pub(super) fn excess(problem: &Problem, errors: &[f64]) -> f64 {
    let steps = problem.timeline.len();
    let tolerance = problem.timeline.tolerance;
    // Round-off sets a floor.
    let floor = if tolerance < TOLERANCE { 10.0 * f64::EPSILON * steps as f64 } else { 0.0 };
    let allowed = tolerance * if steps < MANY_STEPS { 1.0 } else { MEAN_SHARE * steps as f64 };
    errors.iter().sum::<f64>() / allowed.max(floor)
}

/// How often to halve the automatic steps, if they are far from resolving `path` and there is room.
pub(crate) fn resolving_halvings(problem: &Problem, path: &Trajectory<f64>) -> u32 {
    let Some(scheme) = problem.scheme().filter(|_| problem.step_is_automatic()) else { return 0 };
    let excess = excess(problem, &relative_errors(problem, path));
    let needed =
        if excess > 10.0 { (excess.log2() / f64::from(scheme.order())).ceil() as u32 } else { 0 };
    needed.min(5).min(room_to_halve(problem, MOST_AUTOMATIC_STEPS))
}

/// How often the steps can be halved before there are more than the `most`.
pub(super) fn room_to_halve(problem: &Problem, most: usize) -> u32 {
    (most / problem.timeline.len().max(1)).checked_ilog2().unwrap_or(0)
}
