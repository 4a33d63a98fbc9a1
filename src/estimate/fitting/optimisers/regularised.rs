//! The outer loop of regularised 4D-Var (Sugiura and others 2014, appendix C), for the dense sweep.
//!
//! The step solves the least-squares problem with the coupled tangent. It need not lead downhill, so a
//! line search judges it by the true cost.

use crate::estimate::fitting::search::Search;
use crate::estimate::linearised::Iterate;
use crate::estimate::results::Stop;
use crate::problem::{Cost, Problem};

/// A step is halved at most this often.
pub(crate) const HALVINGS: i32 = 20;
/// The loop ends when a step gains less than this share of the cost.
pub(crate) const TOLERANCE: f64 = 1e-6;

/// `problem` has the coupled derivatives.
pub(crate) fn minimise(problem: &Problem, iterate: &mut Iterate, search: &mut Search<'_>) -> Stop {
    while !search.is_spent() {
        let cost = iterate.cost.total();
        let better = (0..HALVINGS).find_map(|halvings| {
            let mut trial = iterate
                .roll_out(problem, &iterate.stretched_step(problem, 0.0, 0.5_f64.powi(halvings)));
            (Cost::along(problem, &mut trial).ok()?.total() < cost)
                .then(|| Iterate::along(problem, trial).ok())?
        });
        let Some(better) = better else { return Stop::Settled };
        *iterate = better;
        search.record(iterate.cost.total());
        if cost - iterate.cost.total() <= TOLERANCE * iterate.magnitude() {
            return Stop::Settled;
        }
    }
    Stop::IterationLimit
}
