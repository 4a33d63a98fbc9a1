//! What to do when an optimiser's own steps all fail.

use crate::estimate::fitting::search::Search;
use crate::estimate::linearised::Iterate;
use crate::estimate::results::Stop;
use crate::problem::{Cost, Problem, Trajectory};

/// What stood in the way of the steps that were refused.
#[derive(Clone, Copy, Default)]
pub(crate) struct Obstacle {
    is_not_finite: bool,
}

impl Obstacle {
    /// Notes the cost after a step from a cost of `before`. Steps come in order of falling length,
    /// and the shortest that has any effect tells.
    pub(crate) fn note(&mut self, before: f64, after: f64) {
        if !after.is_finite() || (after - before).abs() > 1e-12 * before.abs() {
            self.is_not_finite = !after.is_finite();
        }
    }

    /// Moves `iterate` on if a change in one unknown alone helps, and otherwise says why to stop.
    ///
    /// Such a change frees a guess that is far too small, from which cautious steps gain less than
    /// the round-off in the cost.
    pub(super) fn escape(
        self,
        problem: &Problem,
        iterate: &mut Iterate,
        search: &mut Search<'_>,
    ) -> Option<Stop> {
        let full = iterate.step(problem, 0.0);
        let noise = iterate.noise(problem);
        if full.gain <= noise {
            return Some(Stop::Converged);
        }
        let schur = &iterate.sweep.schur;
        let here = &iterate.unknowns()[..full.values.len()];
        let gradient = schur.gradient();
        let alone = (0..here.len()).filter_map(|i| {
            let mut target = here.to_vec();
            target[i] =
                problem.unknowns.named[i].clamp(here[i] - gradient[i] / schur.lengths[i].powi(2));
            toward(problem, iterate, &target, noise)
        });
        if let Some(better) = alone.min_by(|a, b| a.cost.total().total_cmp(&b.cost.total())) {
            *iterate = better;
            search.record(iterate.cost.total());
            return None;
        }
        Some(
            if iterate.is_flat(problem) && toward(problem, iterate, &full.values, noise).is_none() {
                Stop::Converged
            } else if self.is_not_finite {
                Stop::NotFinite
            } else {
                Stop::Stalled
            },
        )
    }
}

/// The first iterate that gains more than `noise`, on ever shorter steps toward `target`.
fn toward(problem: &Problem, iterate: &Iterate, target: &[f64], noise: f64) -> Option<Iterate> {
    let mut trajectory = Trajectory::default();
    (0..8).map(|power| 0.1_f64.powi(power)).find_map(|share| {
        let mut unknowns = iterate.unknowns().to_vec();
        for ((value, target), named) in unknowns.iter_mut().zip(target).zip(&problem.unknowns.named)
        {
            *value = named.clamp(*value + share * (target - *value));
        }
        trajectory.integrate(problem, &unknowns, problem.last_node());
        let gain = iterate.cost.total() - Cost::along(problem, &mut trajectory).ok()?.total();
        (gain > noise).then(|| Iterate::along(problem, trajectory.clone()).ok())?
    })
}
