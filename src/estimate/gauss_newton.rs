//! Gauss-Newton with Levenberg-Marquardt damping, updated by the rule of Nielsen (1999).

use super::point::{Point, Step};
use super::search::{Search, Stop, dead_end};
use crate::error::Result;
use crate::problem::{Problem, Trajectory};

/// The fit has converged when a full step would gain less than this share of the cost.
const TOLERANCE: f64 = 1e-13;

pub(super) fn minimise(problem: &Problem, point: &mut Point, search: &mut Search<'_>) -> Stop {
    let mut damping: f64 = std::env::var("KL").map_or(1.0, |v| v.parse().unwrap());
    let shrink: f64 = std::env::var("KS").map_or(0.1, |v| v.parse().unwrap());
    loop {
        let full = point.step(problem, 0.0);
        if point.is_negligible(problem, full.gain, TOLERANCE) {
            // The cost can no longer show a gain, but this step still doubles the correct digits.
            let allowed = point.cost.total() + TOLERANCE * point.magnitude();
            if let Ok(Some(polished)) = attempt(problem, point, &full, allowed) {
                *point = polished;
            }
            return Stop::Converged;
        }
        if search.is_spent() {
            return Stop::IterationLimit;
        }

        let (cost, mut growth) = (point.cost.total(), 2.0);
        let mut last_was_finite = true;
        loop {
            let step = point.step(problem, damping);
            if step.gain <= f64::EPSILON * point.magnitude()
                || step.gain.is_nan()
                || damping > 1e100
            {
                if growth == 2.0 && damping > 1e-100 {
                    // Nothing has failed yet: the damping alone is holding the step back.
                    damping *= 1e-3;
                    continue;
                }
                return dead_end(problem, point, last_was_finite);
            }
            let outcome = attempt(problem, point, &step, cost);
            last_was_finite = outcome.is_ok();
            if let Ok(Some(better)) = outcome {
                *point = better;
                let achieved = (cost - point.cost.total()) / step.gain;
                damping *= (1.0 - (2.0 * achieved - 1.0).powi(3)).max(shrink);
                damping = damping.max(1e-100);
                search.record(point.cost.total());
                break;
            }
            damping *= growth;
            growth *= 2.0;
        }
    }
}

/// The point after `step`, if its cost is below `ceiling`. It is an error if that is not finite.
fn attempt(problem: &Problem, point: &Point, step: &Step, ceiling: f64) -> Result<Option<Point>> {
    let mut trajectory = roll_out(problem, point, step);
    if problem.cost_along(&mut trajectory)?.total() < ceiling {
        return Point::along(problem, trajectory).map(Some);
    }
    Ok(None)
}

/// Runs the model after `step`, with each step's corrections reacting to the state that it has
/// reached. That feedback keeps a chaotic run near the linearisation.
fn roll_out(problem: &Problem, point: &Point, step: &Step) -> Trajectory<f64> {
    let (before, last) = (&point.trajectory, point.trajectory.last_node());
    let mut unknowns = before.unknowns.clone();
    unknowns[..step.values.len()].copy_from_slice(&step.values);
    let mut after = Trajectory::default();
    problem.prepare(&unknowns, last, &mut after);
    let (controls, states) = (point.linear.controls, point.linear.states);
    if controls == 0 {
        problem.advance(0..last, &mut after);
        return after;
    }

    let mut change = vec![0.0; controls + states];
    change.extend(problem.varied.iter().map(|&i| after.parameters[i] - before.parameters[i]));
    for index in 0..problem.grid.steps_before(last) {
        let intervals = problem.grid.intervals_of(index);
        let pairs = after.state(intervals.start).iter().zip(before.state(intervals.start));
        change[controls..]
            .iter_mut()
            .zip(pairs)
            .for_each(|(change, (new, old))| *change = new - old);
        point.sweep.feed_back(index, step.share, &mut change);
        problem.move_corrections(index, &change[..controls], &mut after);
        problem.advance(intervals.start..intervals.end.min(last), &mut after);
    }
    after
}
