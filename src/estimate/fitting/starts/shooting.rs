//! Multiple shooting: Gauss-Newton from a path that does not yet obey the model.
//!
//! Every state is an unknown, and the sweep closes the gaps to first order. Nothing is integrated
//! over more than one step, so chaos has no time to act. Steps are judged by the cost plus a penalty
//! on the gaps (Nocedal and Wright 2006, section 18.3). As soon as a real run does about as well as
//! the linearised problem promises, it takes over.

use crate::error::Result;
use crate::estimate::fitting::search::Search;
use crate::estimate::linearised::{Iterate, LinearChange};
use crate::problem::{Cost, Problem, Trajectory};

const MAX_ITERATIONS: usize = 100;
const MAX_HALVINGS: i32 = 12;
const NEARBY: usize = 16;
/// A real run takes over when its cost is within this share of the promised one.
const CLOSE: f64 = 0.2;
/// One is tried only when a full step would leave no more than this share of the gaps.
const NEARLY_LINEAR: f64 = 0.1;

/// From `path` to an iterate without gaps.
pub(crate) fn close(
    problem: &Problem,
    path: Trajectory<f64>,
    search: &mut Search<'_>,
) -> Result<Iterate> {
    // Gaps are weighed against how far each state moves in a few steps, not how far it wanders.
    let sizes = path.spreads_within(NEARBY);
    let size_of = |gaps: &[f64]| {
        gaps.iter().zip(sizes.iter().cycle()).map(|(gap, size)| gap.abs() / size).sum::<f64>()
    };
    let mut gaps = path.gaps(problem);
    let mut iterate = Iterate::with_gaps(problem, path, &gaps)?;
    search.begin_at(iterate.cost.total());
    let mut penalty: f64 = 0.0;
    for _ in 0..MAX_ITERATIONS {
        let step = iterate.step(problem, 0.0);
        let cost = iterate.cost.total();
        let gap = size_of(&gaps);
        let promised = iterate.promised(&step);
        let change = LinearChange::new(problem, &iterate, &step, &gaps);
        let trial = |share: f64| {
            let path = change.applied(problem, &iterate.trajectory, share);
            (path.gaps(problem), path)
        };
        let full = trial(1.0);
        let is_last = search.is_spent() || gap <= f64::EPSILON * gaps.len() as f64;
        let allowed =
            promised + CLOSE * (promised - iterate.cost.logarithms).abs() + iterate.noise(problem);
        if is_last {
            break;
        } else if size_of(&full.0) < NEARLY_LINEAR * gap
            && let mut run = iterate.roll_out(problem, &step)
            && Cost::along(problem, &mut run).is_ok_and(|closed| closed.total() <= allowed)
            && let Ok(closed) = Iterate::along(problem, run)
        {
            search.record(closed.cost.total());
            search.damping = 1e-6;
            return Ok(closed);
        }

        let rise = if penalty == 0.0 {
            (promised - cost).abs() + 0.1 * iterate.magnitude()
        } else {
            promised - cost
        };
        penalty = penalty.max(2.0 * rise / gap);
        let merit = cost + penalty * gap;
        let slope = promised - cost - penalty * gap;
        let shorter = (1..MAX_HALVINGS)
            .map(|halvings| 0.5_f64.powi(halvings))
            .map(|share| (share, trial(share)));
        let accepted =
            std::iter::once((1.0, full)).chain(shorter).find_map(|(share, (gaps, mut path))| {
                let is_better = Cost::along(problem, &mut path).ok()?.total()
                    + penalty * size_of(&gaps)
                    <= merit + 1e-4 * share * slope;
                Some((is_better.then(|| Iterate::with_gaps(problem, path, &gaps))?.ok()?, gaps))
            });
        let Some(better) = accepted else { break };
        (iterate, gaps) = better;
        search.record(iterate.cost.total());
    }
    Iterate::along(problem, iterate.roll_out(problem, &iterate.step(problem, 0.0)))
}
