//! The outer loop of regularised 4D-Var (Sugiura and others 2014, appendix C), for the dense sweep.
//!
//! The step solves the least-squares problem with the coupled tangent. It need not lead downhill, so a
//! line search judges it by the true cost.

use super::gauss_newton::roll_out;
use super::point::Point;
use super::search::{Search, Stop};
use crate::problem::Problem;

/// A step is halved at most this often.
pub(super) const HALVINGS: i32 = 20;
/// The loop ends when a step gains less than this share of the cost.
pub(super) const TOLERANCE: f64 = 1e-6;

/// `problem` has the coupled derivatives.
pub(super) fn minimise(problem: &Problem, point: &mut Point, search: &mut Search<'_>) -> Stop {
    while !search.is_spent() {
        let cost = point.cost.total();
        let better = (0..HALVINGS).find_map(|halvings| {
            let mut trial = roll_out(
                problem,
                point,
                &point.stretched_step(problem, 0.0, 0.5_f64.powi(halvings)),
            );
            (problem.cost_along(&mut trial).ok()?.total() < cost)
                .then(|| Point::along(problem, trial).ok())?
        });
        let Some(better) = better else { return Stop::Settled };
        *point = better;
        search.record(point.cost.total());
        if cost - point.cost.total() <= TOLERANCE * point.magnitude() {
            return Stop::Settled;
        }
    }
    Stop::IterationLimit
}
