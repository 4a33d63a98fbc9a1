//! The most likely path, given the parameters and the noise levels.

use crate::error::Result;
use crate::estimate::fitting::optimisers::gauss_newton;
use crate::estimate::fitting::search::Search;
use crate::estimate::linearised::{Iterate, Step};
use crate::linalg::dot;
use crate::problem::{Problem, Trajectory, path_with, unknowns_following};

/// The determinant feels the path's error to first order, so a path must be found far more closely than the
/// cost alone could show: until a step would gain less than this.
const SETTLED: f64 = 1e-14;
/// A step that gains less than this is too small for the cost to judge.
const SMALL: f64 = 1e-5;
const MOST_STEPS: usize = 60;
/// Round-off has the last word once this many small steps in a row bring no progress.
const PATIENCE: usize = 4;

/// A problem whose parameters are held, and a path of it.
#[derive(Clone)]
pub(crate) struct Conditional {
    pub problem: Problem,
    pub iterate: Iterate,
}

impl Conditional {
    /// The path of an `iterate` of `problem`, which may be in either form, as one of the forward form.
    pub(crate) fn in_forward_form(problem: &Problem, iterate: &Iterate) -> Result<Self> {
        let mut forward = problem.form.forward(problem).into_owned();
        forward.unknowns.hold_parameters(iterate.unknowns());
        let unknowns = if problem.is_substituted() {
            unknowns_following(&forward, &iterate.trajectory)
        } else {
            iterate.unknowns().to_vec()
        };
        let path = path_with(&forward, unknowns, &iterate.trajectory.states);
        Ok(Self { iterate: Iterate::along(&forward, path)?, problem: forward })
    }

    /// The path that the feedback of `near` leads to, once `problem` has moved what it holds.
    pub(crate) fn near(problem: Problem, near: &Iterate, values: &[f64]) -> Result<Self> {
        let mut values = values.to_vec();
        problem.unknowns.clamp(&mut values);
        let mut path = Trajectory::default();
        near.steer(&problem, &values, &mut path, |_, residual| -residual);
        Ok(Self { iterate: Iterate::along(&problem, path)?, problem })
    }

    pub(crate) fn step(&self) -> Step {
        self.iterate.step(&self.problem, 0.0)
    }

    /// Moves the path to its minimum, by full steps for as long as those work.
    ///
    /// Large residuals make Gauss-Newton converge slowly. Each step is therefore stretched by the rule of
    /// Barzilai and Borwein (1988), in the metric of the sweep.
    pub(crate) fn settle(&mut self) {
        let mut stretch = 1.0;
        let mut least_gain = f64::INFINITY;
        let mut idle = 0;
        let mut has_fallen_back = false;
        for _ in 0..MOST_STEPS {
            let Self { problem, iterate } = self;
            let full = iterate.step(problem, 0.0);
            idle = if full.gain < least_gain { 0 } else { idle + 1 };
            least_gain = least_gain.min(full.gain);
            let round_off = iterate.round_off(problem, f64::EPSILON).powi(2);
            if full.gain <= SETTLED + round_off || (full.gain < SMALL && idle >= PATIENCE) {
                return;
            }
            let path = iterate.roll_out(problem, &iterate.stretched_step(problem, 0.0, stretch));
            let ceiling = iterate.cost.total() + SMALL;
            match Iterate::along(problem, path).ok().filter(|next| next.cost.total() < ceiling) {
                Some(next) => {
                    let before = pulls(iterate, &full);
                    let after = pulls(&next, &next.step(problem, 0.0));
                    let left = dot(&before, &after) / dot(&before, &before);
                    stretch =
                        if left < 1.0 { (stretch / (1.0 - left)).clamp(0.2, 5.0) } else { 1.0 };
                    *iterate = next;
                }
                None if stretch > 1.0 => stretch = 1.0,
                None if has_fallen_back && stretch < 0.1 => return,
                None if has_fallen_back => stretch *= 0.3,
                None => {
                    let mut search = Search::new(MOST_STEPS, &|_| ());
                    gauss_newton::minimise(problem, iterate, &mut search, 1e-8);
                    has_fallen_back = true;
                }
            }
        }
    }
}

/// The part of each of the sweep's residuals that a full `step` would remove.
fn pulls(iterate: &Iterate, step: &Step) -> Vec<f64> {
    let sweep = &iterate.sweep;
    let of_named = -(&sweep.schur.matrix * &step.change);
    let of_rows = sweep.rows.chunks_exact(sweep.width + 1).map(|row| row[sweep.width]);
    of_named.iter().copied().chain(of_rows).collect()
}
