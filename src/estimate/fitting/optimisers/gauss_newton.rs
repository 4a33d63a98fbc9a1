//! Gauss-Newton with Levenberg-Marquardt damping, updated by the rule of Nielsen (1999).

use super::stall::Obstacle;
use crate::error::Result;
use crate::estimate::fitting::search::Search;
use crate::estimate::linearised::{Band, Iterate, Step};
use crate::estimate::results::Stop;
use crate::problem::{Problem, Trajectory};

/// The fit has converged when a full step would gain less than this share of the cost.
pub(crate) const TOLERANCE: f64 = 1e-10;
const FIRST_DAMPING: f64 = 0.1;

pub(crate) fn minimise(
    problem: &Problem,
    iterate: &mut Iterate,
    search: &mut Search<'_>,
    tolerance: f64,
) -> Stop {
    let (mut damping, mut stretch) = (search.damping.min(FIRST_DAMPING), 1.0);
    loop {
        let full = iterate.step(problem, 0.0);
        if iterate.is_negligible(problem, full.gain, tolerance) {
            // One more step gains little in the cost, but several digits in the unknowns.
            let allowed = iterate.cost.total() + 1e-13 * iterate.magnitude();
            if let Ok(polished) =
                attempt(problem, iterate, &iterate.stretched_step(problem, 0.0, stretch), allowed)
            {
                *iterate = polished;
            }
            return Stop::Converged;
        }
        if search.is_spent() {
            return Stop::IterationLimit;
        }

        let (cost, mut growth) = (iterate.cost.total(), 2.0);
        let mut obstacle = Obstacle::default();
        loop {
            let step = iterate.stretched_step(problem, damping, stretch);
            if step.gain <= f64::EPSILON * iterate.magnitude()
                || step.gain.is_nan()
                || damping > 1e100
            {
                if growth == 2.0 && damping > 1e-100 {
                    // Nothing has failed yet: the damping alone is holding the step back.
                    damping *= 1e-3;
                    continue;
                }
                if let Some(stop) = obstacle.escape(problem, iterate, search) {
                    return stop;
                }
                damping = FIRST_DAMPING;
                break;
            }
            match attempt(problem, iterate, &step, cost) {
                Ok(better) => {
                    *iterate = better;
                    let achieved = (cost - iterate.cost.total()) / step.gain;
                    // Near the minimum, large residuals give a curvature that Gauss-Newton leaves
                    // out. This step measured it, and the next is stretched to match.
                    let is_near =
                        step.gain < 1e-2 * iterate.magnitude() && step.gain > 0.7 * full.gain;
                    let curvature = (2.0 - achieved * (2.0 - stretch)) / stretch;
                    stretch = if is_near { 1.0 / curvature.clamp(0.7, 1.8) } else { 1.0 };
                    let factor = (1.0 - (2.0 * achieved - 1.0).powi(3)).max(0.1);
                    damping = (damping * factor).max(1e-100);
                    search.damping = damping;
                    search.record(iterate.cost.total());
                    break;
                }
                Err(_) if stretch != 1.0 => {
                    stretch = 1.0;
                    continue;
                }
                Err(refused) => obstacle.note(cost, refused),
            }
            damping *= growth;
            growth *= 2.0;
        }
    }
}

/// The iterate after `step` if its cost is below `ceiling`, or else that cost. It counts as infinite
/// where the model cannot be run or linearised.
fn attempt(
    problem: &Problem,
    iterate: &Iterate,
    step: &Step,
    ceiling: f64,
) -> Result<Iterate, f64> {
    let mut trajectory = roll_out(problem, iterate, step);
    match problem.cost_along(&mut trajectory).map_or(f64::INFINITY, |cost| cost.total()) {
        cost if cost < ceiling => Iterate::along(problem, trajectory).map_err(|_| f64::INFINITY),
        cost => Err(cost),
    }
}

/// The trajectory after `step`.
pub(crate) fn roll_out(problem: &Problem, iterate: &Iterate, step: &Step) -> Trajectory<f64> {
    let mut after = Trajectory::default();
    steer(problem, iterate, &step.values, &mut after, |_, residual| -step.share * residual);
    after
}

/// Runs the model from new initial values and parameters, with each correction reacting to the
/// state that it has reached. That feedback keeps a chaotic run near the linearisation.
///
/// `own` gives what each law is to come to, from its position and its residual.
pub(crate) fn steer(
    problem: &Problem,
    iterate: &Iterate,
    values: &[f64],
    after: &mut Trajectory<f64>,
    own: impl Fn(usize, f64) -> f64,
) {
    let (before, last) = (&iterate.trajectory, iterate.trajectory.last_node());
    let mut unknowns = before.unknowns.clone();
    unknowns[..values.len()].copy_from_slice(values);
    problem.prepare(&unknowns, last, after);
    let (controls, states) = (iterate.linear.controls, iterate.linear.states);
    let mut change = vec![0.0; controls];
    change.extend(after.state(0).iter().zip(before.state(0)).map(|(new, old)| new - old));
    change.extend(problem.varied.iter().map(|&i| after.parameters[i] - before.parameters[i]));
    if problem.path_form.is_some() {
        let ((first, parameters), later) =
            (change[controls..].split_at(states), &mut after.unknowns[values.len()..]);
        Band::new(&iterate.sweep, states).carry(first, parameters, later, own);
        return after.states[states..].copy_from_slice(later);
    } else if controls == 0 {
        return problem.advance(0..last, after);
    }
    let mut laws = iterate.sweep.laws(problem).enumerate().peekable();
    for interval in 0..last {
        let pairs = after.state(interval).iter().zip(before.state(interval));
        change[controls..]
            .iter_mut()
            .zip(pairs)
            .for_each(|(change, (new, old))| *change = new - old);
        while let Some((index, law)) = laws.next_if(|(_, law)| law.birth.interval == interval) {
            let correction = law.apply(own(index, law.residual()), &mut change);
            law.birth
                .unknown
                .into_iter()
                .for_each(|position| after.unknowns[position] += correction);
        }
        problem.refresh_forcing(interval, after);
        problem.advance(interval..interval + 1, after);
    }
    // A forecast goes on with the last correction of a split step, or between the last two knots.
    (last..problem.grid.len()).for_each(|interval| problem.refresh_forcing(interval, after));
}
