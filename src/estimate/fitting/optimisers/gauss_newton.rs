//! Gauss-Newton with Levenberg-Marquardt damping, updated by the rule of Nielsen (1999).

use super::stall::Obstacle;
use crate::error::Result;
use crate::estimate::fitting::search::Search;
use crate::estimate::linearised::{Iterate, Step};
use crate::estimate::results::Stop;
use crate::problem::{Cost, Problem};

/// The fit has converged when a full step would gain less than this share of the cost.
pub(crate) const TOLERANCE: f64 = 1e-10;
const FIRST_DAMPING: f64 = 0.1;

pub(crate) fn minimise(
    problem: &Problem,
    iterate: &mut Iterate,
    search: &mut Search<'_>,
    tolerance: f64,
) -> Stop {
    let stop = GaussNewton::new(search).advance(problem, iterate, search, tolerance, usize::MAX);
    stop.unwrap_or(Stop::IterationLimit)
}

/// What one iteration hands to the next.
pub(crate) struct GaussNewton {
    damping: f64,
    stretch: f64,
}

impl GaussNewton {
    pub(crate) fn new(search: &Search<'_>) -> Self {
        Self { damping: search.damping.min(FIRST_DAMPING), stretch: 1.0 }
    }

    /// Takes up to the `most` iterations, and says why it stopped if that was sooner.
    pub(crate) fn advance(
        &mut self,
        problem: &Problem,
        iterate: &mut Iterate,
        search: &mut Search<'_>,
        tolerance: f64,
        most: usize,
    ) -> Option<Stop> {
        let Self { damping, stretch } = self;
        for _ in 0..most {
            let full = iterate.step(problem, 0.0);
            if iterate.is_negligible(problem, full.gain, tolerance) {
                // One more step gains little in the cost, but several digits in the unknowns.
                let allowed = iterate.cost.total() + 1e-13 * iterate.magnitude();
                if let Ok(polished) = attempt(
                    problem,
                    iterate,
                    &iterate.stretched_step(problem, 0.0, *stretch),
                    allowed,
                ) {
                    *iterate = polished;
                }
                return Some(Stop::Converged);
            }
            if search.is_spent() {
                return Some(Stop::IterationLimit);
            }

            let cost = iterate.cost.total();
            let mut growth = 2.0;
            let mut obstacle = Obstacle::default();
            loop {
                let step = iterate.stretched_step(problem, *damping, *stretch);
                if step.gain <= f64::EPSILON * iterate.magnitude()
                    || step.gain.is_nan()
                    || *damping > 1e100
                {
                    if growth == 2.0 && *damping > 1e-100 {
                        // Nothing has failed yet: the damping alone is holding the step back.
                        *damping *= 1e-3;
                        continue;
                    }
                    if let Some(stop) = obstacle.escape(problem, iterate, search) {
                        return Some(stop);
                    }
                    *damping = FIRST_DAMPING;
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
                        let curvature = (2.0 - achieved * (2.0 - *stretch)) / *stretch;
                        *stretch = if is_near { 1.0 / curvature.clamp(0.7, 1.8) } else { 1.0 };
                        let factor = (1.0 - (2.0 * achieved - 1.0).powi(3)).max(0.1);
                        *damping = (*damping * factor).max(1e-100);
                        search.damping = *damping;
                        search.record(iterate.cost.total());
                        break;
                    }
                    Err(_) if *stretch != 1.0 => {
                        *stretch = 1.0;
                        continue;
                    }
                    Err(refused) => obstacle.note(cost, refused),
                }
                *damping *= growth;
                growth *= 2.0;
            }
        }
        None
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
    let mut trajectory = iterate.roll_out(problem, step);
    match Cost::along(problem, &mut trajectory).map_or(f64::INFINITY, |cost| cost.total()) {
        cost if cost < ceiling => Iterate::along(problem, trajectory).map_err(|_| f64::INFINITY),
        cost => Err(cost),
    }
}
