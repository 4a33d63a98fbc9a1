//! How the most likely path moves with the errors of the parameters and the noise levels.
//!
//! The variance of anything along the path is its variance given those, plus the variance of that movement.

use nalgebra::{DMatrix, DVector};

use crate::estimate::linearised::Direction;
use crate::problem::{Curves, Problem, Trajectory};

#[derive(Clone, Debug)]
pub(crate) struct Responses {
    /// The most likely path at the end of each probe from the estimate, forecast included.
    paths: Vec<Trajectory<f64>>,
    /// A column for each independent error: the multiples of the probes that add up to one sd of it.
    weights: DMatrix<f64>,
}

impl Responses {
    pub(super) fn new(paths: Vec<Trajectory<f64>>, weights: DMatrix<f64>) -> Self {
        Self { paths, weights }
    }

    /// The effect of each error, in columns, on some numbers that stand at `centre` and at `of` each path.
    fn effects<'a>(&self, centre: &[f64], of: impl Fn(usize) -> &'a [f64]) -> DMatrix<f64> {
        // A forecast that was cut short leaves NaN.
        let change =
            |row: usize, probe: usize| of(probe).get(row).unwrap_or(&f64::NAN) - centre[row];
        DMatrix::from_fn(centre.len(), self.paths.len(), change) * &self.weights
    }

    /// Their effects on the named unknowns, which are these `values` at the estimate.
    pub(crate) fn directions(&self, values: &[f64]) -> Vec<Direction> {
        let effects = self.effects(values, |probe| &self.paths[probe].unknowns);
        let direction = |effect| Direction { vector: DVector::from(effect), sd: Some(1.0) };
        effects.column_iter().map(direction).collect()
    }

    /// Widens the bands of the estimate's `curves`.
    pub(crate) fn widen(&self, problem: &Problem, curves: &mut Curves) {
        let moved = Vec::from_iter(self.paths.iter().map(|path| Curves::of(problem, path)));
        let moved = Vec::from_iter(moved.iter().map(|curves| Vec::from_iter(curves.each())));
        for (index, curve) in curves.each_mut().enumerate() {
            let effects = self.effects(&curve.values, |probe| &moved[probe][index].values);
            for (sd, effects) in curve.sd.iter_mut().zip(effects.row_iter()) {
                *sd = sd.map(|sd| sd.hypot(effects.norm())).filter(|sd| sd.is_finite());
            }
        }
    }

    /// Adds to the covariance of the state at a `node` of the `estimate`.
    pub(crate) fn add_covariance(&self, estimate: &Trajectory<f64>, node: usize, sum: &mut [f64]) {
        let state = estimate.state(node);
        let from_node = |probe: usize| self.paths[probe].states.get(node * state.len()..);
        let effects = self.effects(state, |probe| from_node(probe).unwrap_or_default());
        for (sum, entry) in sum.iter_mut().zip(&(&effects * effects.transpose())) {
            *sum += entry;
        }
    }
}
