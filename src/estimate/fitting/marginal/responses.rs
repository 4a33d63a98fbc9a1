//! How the most likely path moves with the errors of the parameters and the noise levels.
//!
//! The variance of anything along the path is its variance given those, plus the variance of that movement.

use nalgebra::{DMatrix, DVector};
use rayon::prelude::*;

use super::conditional::Conditional;
use super::likelihood::{Evaluation, Likelihood};
use crate::estimate::linearised::{Direction, Iterate};
use crate::problem::{Curves, Problem, Trajectory};

#[derive(Clone, Debug)]
pub(crate) struct Responses {
    /// The problem that was searched, and its path at the estimate.
    problem: Problem,
    centre: Iterate,
    /// The variables at the end of each probe from there.
    ends: Vec<Vec<f64>>,
    /// A column for each independent error: the multiples of the probes that add up to one sd of it.
    weights: DMatrix<f64>,
    /// The effect of each error on the named unknowns.
    pub directions: Vec<Direction>,
}

/// The most likely path at the end of each probe, forecast included.
pub(crate) struct MovedPaths<'a> {
    paths: Vec<Trajectory<f64>>,
    weights: &'a DMatrix<f64>,
}

/// The effect of each error, in columns, on some numbers that stand at `centre` and at `of` each probe.
fn effects<'a>(
    centre: &[f64],
    of: impl Fn(usize) -> &'a [f64],
    weights: &DMatrix<f64>,
) -> DMatrix<f64> {
    // A forecast that was cut short leaves NaN.
    let change = |row: usize, probe: usize| of(probe).get(row).unwrap_or(&f64::NAN) - centre[row];
    DMatrix::from_fn(centre.len(), weights.nrows(), change) * weights
}

impl Responses {
    pub(super) fn new(
        problem: Problem,
        centre: Iterate,
        here: &Evaluation,
        ends: &[Evaluation],
        weights: DMatrix<f64>,
    ) -> Self {
        let on_named = effects(&here.named, |probe| &ends[probe].named, &weights);
        let direction = |effect| Direction { vector: DVector::from(effect), sd: Some(1.0) };
        let directions = on_named.column_iter().map(direction).collect();
        let ends = ends.iter().map(|end| end.values.clone()).collect();
        Self { problem, centre, ends, weights, directions }
    }

    /// They take a few sweeps each, and so are found only when bands are asked for.
    pub(crate) fn paths(&self) -> MovedPaths<'_> {
        let likelihood = Likelihood::new(&self.problem);
        let path =
            |values: &Vec<f64>| match likelihood.path(values, &self.centre, self.centre.unknowns())
            {
                Ok(Conditional { problem, iterate }) => {
                    let mut path = iterate.trajectory;
                    // A forecast that fails is cut short, and has no band from there on.
                    path.forecast(&problem).ok();
                    path
                }
                Err(_) => {
                    let mut lost = self.centre.trajectory.clone();
                    lost.states.fill(f64::NAN);
                    lost
                }
            };
        MovedPaths { paths: self.ends.par_iter().map(path).collect(), weights: &self.weights }
    }
}

impl MovedPaths<'_> {
    /// Widens the bands of the estimate's `curves`.
    pub(crate) fn widen(&self, problem: &Problem, curves: &mut Curves) {
        let moved = Vec::from_iter(self.paths.iter().map(|path| Curves::of(problem, path)));
        let moved = Vec::from_iter(moved.iter().map(|curves| Vec::from_iter(curves.each())));
        for (index, curve) in curves.each_mut().enumerate() {
            let effects = effects(&curve.values, |probe| &moved[probe][index].values, self.weights);
            for (sd, effects) in curve.sd.iter_mut().zip(effects.row_iter()) {
                *sd = sd.map(|sd| sd.hypot(effects.norm())).filter(|sd| sd.is_finite());
            }
        }
    }

    /// Adds to the covariance of the state at a `node` of the `estimate`.
    pub(crate) fn add_covariance(&self, estimate: &Trajectory<f64>, node: usize, sum: &mut [f64]) {
        let state = estimate.state(node);
        let from_node =
            |probe: usize| self.paths[probe].states.get(node * state.len()..).unwrap_or_default();
        let effects = effects(state, from_node, self.weights);
        for (sum, entry) in sum.iter_mut().zip(&(&effects * effects.transpose())) {
            *sum += entry;
        }
    }
}
