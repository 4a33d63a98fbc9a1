//! Lanczos's process for a symmetric operator, with every vector kept orthogonal to the rest.
//!
//! Solving through it is the method of conjugate gradients, and it also gives the leading eigenvectors.

use nalgebra::{DMatrix, DVector};

use super::vectors::{add_scaled, long_dot, norm, orthogonalise, vectorised};
use crate::error::{Error, Result};

pub(crate) struct Lanczos {
    /// Orthonormal. The operator has yet to be applied to the last, unless the process has ended.
    basis: Vec<Vec<f64>>,
    /// The operator in that basis: its diagonal, and what stands beside that.
    diagonal: Vec<f64>,
    beside: Vec<f64>,
    /// The length of the first vector.
    length: f64,
}

/// How far the solution of a system has come.
#[derive(Clone, Copy)]
pub(crate) struct Convergence {
    /// The solution times the right side: twice what a step along it gains.
    pub gain: f64,
    /// The length of its residual, beside that of the right side.
    pub residual: f64,
}

/// An approximate eigenvalue.
pub(crate) struct RitzPair {
    pub value: f64,
    /// Its vector, in the basis.
    pub vector: DVector<f64>,
    /// A bound on the error of the value.
    pub error: f64,
}

impl Lanczos {
    /// Solves a system by conjugate gradients, in at `most` that many products. It ends sooner when the
    /// progress after each iteration so far `is_enough`.
    pub(crate) fn solve(
        right: Vec<f64>,
        most: usize,
        mut apply: impl FnMut(&[f64]) -> Result<Vec<f64>>,
        is_enough: impl Fn(&[Convergence]) -> bool,
    ) -> Result<Self> {
        let mut lanczos = Self::new(right);
        let mut history = Vec::new();
        while lanczos.len() < most && !is_enough(&history) && lanczos.extend(&mut apply)? {
            history.push(lanczos.progress());
        }
        Ok(lanczos)
    }

    pub(crate) fn new(mut first: Vec<f64>) -> Self {
        let length = norm(&first);
        for entry in first.iter_mut() {
            *entry /= length;
        }
        Self {
            basis: Vec::from_iter(length.is_normal().then_some(first)),
            diagonal: Vec::new(),
            beside: Vec::new(),
            length,
        }
    }

    pub(crate) fn len(&self) -> usize {
        self.diagonal.len()
    }

    /// Applies the operator once more, and says whether there was anything left to apply it to.
    pub(crate) fn extend(
        &mut self,
        apply: impl FnOnce(&[f64]) -> Result<Vec<f64>>,
    ) -> Result<bool> {
        let Some(latest) = self.basis.get(self.len()) else { return Ok(false) };
        let mut next = apply(latest)?;
        let entry = long_dot(latest, &next);
        let size = norm(&next);
        if !size.is_finite() {
            return Err(Error::run("the sensitivity to the unknowns overflows").with_help("the window is too long for a model that is this unstable; shorten it, or add a coupling"));
        }
        add_scaled(&mut next, -entry, latest);
        if let Some(before) = self.beside.last() {
            add_scaled(&mut next, -before, &self.basis[self.len() - 1]);
        }
        orthogonalise(&mut next, &self.basis);
        let length = norm(&next);
        self.diagonal.push(entry);
        self.beside.push(length);
        if length > 1e-11 * size && self.basis.len() < next.len() {
            for entry in next.iter_mut() {
                *entry /= length;
            }
            self.basis.push(next);
        }
        Ok(true)
    }

    /// The solution so far, in the basis, of the system whose right side is the first vector.
    fn weights(&self) -> Vec<f64> {
        let mut pivots = Vec::new();
        let mut weights = Vec::new();
        for (k, entry) in self.diagonal.iter().enumerate() {
            let share = k.checked_sub(1).map_or(0.0, |before| self.beside[before] / pivots[before]);
            let pivot: f64 =
                entry - k.checked_sub(1).map_or(0.0, |before| share * self.beside[before]);
            // What the operator does not feel cannot be solved for.
            if pivot <= 1e-13 * entry {
                break;
            }
            pivots.push(pivot);
            weights.push(weights.last().map_or(self.length, |before| -share * before));
        }
        for k in (0..weights.len()).rev() {
            weights[k] = (weights[k]
                - weights.get(k + 1).map_or(0.0, |after| self.beside[k] * after))
                / pivots[k];
        }
        weights
    }

    pub(crate) fn progress(&self) -> Convergence {
        let weights = self.weights();
        let residual = weights
            .last()
            .map_or(0.0, |last| (last * self.beside[weights.len() - 1] / self.length).abs());
        Convergence { gain: weights.first().map_or(0.0, |first| first * self.length), residual }
    }

    pub(crate) fn solution(&self, size: usize) -> Vec<f64> {
        self.combination(&self.weights(), size)
    }

    pub(crate) fn combination(&self, weights: &[f64], size: usize) -> Vec<f64> {
        let mut sum = vec![0.0; size];
        vectorised(
            #[inline(always)]
            || {
                for (vector, &weight) in self.basis.iter().zip(weights) {
                    add_scaled(&mut sum, weight, vector);
                }
            },
        );
        sum
    }

    /// Largest first.
    pub(crate) fn eigenpairs(&self) -> Vec<RitzPair> {
        let count = self.len();
        let entry = |i: usize, j: usize| match i.abs_diff(j) {
            0 => self.diagonal[i],
            1 => self.beside[i.min(j)],
            _ => 0.0,
        };
        let Some(found) = (count > 0)
            .then(|| {
                DMatrix::from_fn(count, count, entry).try_symmetric_eigen(f64::EPSILON, 100 * count)
            })
            .flatten()
        else {
            return Vec::new();
        };
        let pair = |(&value, vector): (&f64, nalgebra::DVectorView<'_, f64>)| RitzPair {
            value,
            vector: vector.into_owned(),
            error: (vector[count - 1] * self.beside[count - 1]).abs(),
        };
        let mut pairs = Vec::from_iter(
            found.eigenvalues.iter().zip(found.eigenvectors.column_iter()).map(pair),
        );
        pairs.sort_by(|a, b| b.value.total_cmp(&a.value));
        pairs
    }
}
