//! A quadratic model of a function, kept up to date by differences.
//!
//! The differences are taken along directions that the model makes independent, each a small share of a
//! standard deviation long. So neither units nor strong correlations cost any digits.

use nalgebra::{DMatrix, DVector};

use super::likelihood::Domain;
use crate::estimate::linearised::{Limits, SchurComplement};
use crate::linalg::triangular_root;

/// One measurement lengthens a direction's sd by at most the root of this.
const MOST_FLATTENING: f64 = 100.0;
/// A step takes at most this share off a variable that must stay positive.
const MOST_FALL: f64 = 0.8;

#[derive(Clone)]
pub(super) struct Quadratic {
    /// The upper triangular root of the Hessian.
    pub root: DMatrix<f64>,
    pub gradient: DVector<f64>,
}

/// Small moves that span the variables. Any two of them together stay within the bounds.
pub(super) struct Probes {
    /// A column for each.
    pub moves: DMatrix<f64>,
    inverse: DMatrix<f64>,
}

/// What measuring the Hessian showed.
pub(super) struct Surprise {
    /// The most by which a curvature differed from the model's, as a factor.
    pub factor: f64,
    /// A move of one sd along which the function curves downward, if there is any.
    pub downward: Option<DVector<f64>>,
}

fn inverse_of(triangle: &DMatrix<f64>) -> Option<DMatrix<f64>> {
    let identity = DMatrix::identity(triangle.nrows(), triangle.nrows());
    let inverse = triangle.solve_upper_triangular(&identity)?;
    inverse.iter().all(|entry| entry.is_finite()).then_some(inverse)
}

impl Probes {
    /// The weights of the moves that add up to each column of `changes`.
    pub(super) fn weights(&self, changes: &DMatrix<f64>) -> DMatrix<f64> {
        &self.inverse * changes
    }

    /// The gradient of a function that has these `slopes` along the moves.
    pub(super) fn gradient(&self, slopes: &DVector<f64>) -> DVector<f64> {
        self.inverse.tr_mul(slopes)
    }
}

impl Quadratic {
    pub(super) fn new(root: DMatrix<f64>) -> Self {
        Self { gradient: DVector::zeros(root.nrows()), root }
    }

    /// Independent errors of one sd each, as columns.
    pub(super) fn errors(&self) -> Option<DMatrix<f64>> {
        inverse_of(&self.root)
    }

    /// Moves of this `length`, in sd, from these `values`. A variable near a bound is touched by one move
    /// alone, which takes it inward.
    pub(super) fn probes(&self, values: &[f64], domains: &[Domain], length: f64) -> Option<Probes> {
        let count = values.len();
        let errors = self.errors()?;
        let below = |i: usize| values[i] - domains[i].bounds.low;
        let above = |i: usize| domains[i].bounds.high - values[i];
        let is_free = |i: &usize| below(*i).min(above(*i)) > 3.0 * length * errors.row(*i).norm();
        let (free, near): (Vec<_>, Vec<_>) = (0..count).partition(is_free);
        let order = [&free[..], &near].concat();
        let mut factor = triangular_root(&self.root.select_columns(&order)) / length;
        for (place, &i) in order.iter().enumerate().skip(free.len()) {
            let mut own = factor.view_range_mut(free.len().., place);
            let size = own.norm().max(3.0 / below(i).max(above(i)));
            own.fill(0.0);
            factor[(place, place)] = if above(i) >= below(i) { size } else { -size };
        }
        let mut places = vec![0; count];
        for (place, &i) in order.iter().enumerate() {
            places[i] = place;
        }
        let moves = inverse_of(&factor)?.select_rows(&places);
        Some(Probes { moves, inverse: factor.select_columns(&places) })
    }

    /// Sets the gradient from the function's `rises` along the probes.
    pub(super) fn measure_gradient(&mut self, probes: &Probes, rises: &DVector<f64>) {
        let images = &self.root * &probes.moves;
        let slope = |j: usize, _| rises[j] - 0.5 * images.column(j).norm_squared();
        self.gradient = probes.gradient(&DVector::from_fn(rises.len(), slope));
    }

    /// Sets the Hessian too, from the rises along each sum of two probes of that `length`.
    pub(super) fn measure(
        &mut self,
        probes: &Probes,
        rises: &DVector<f64>,
        pairs: &DMatrix<f64>,
        length: f64,
    ) -> Option<Surprise> {
        let count = rises.len();
        let second = DMatrix::from_fn(count, count, |i, j| pairs[(i, j)] - rises[i] - rises[j]);
        let slopes = rises - 0.5 * second.diagonal();
        // In these coordinates the model's own Hessian is the identity.
        let whitened = &self.root * &probes.moves / length;
        let to_probes = whitened.try_inverse()?;
        let measured = to_probes.tr_mul(&second) * &to_probes / (length * length);
        let found = measured.try_symmetric_eigen(f64::EPSILON, 1000 * count)?;
        let curvatures = found.eigenvalues.map(|value| value.abs().max(1.0 / MOST_FLATTENING));
        let (lowest, curvature) = found.eigenvalues.argmin();
        let downward = (curvature < -1.0 / MOST_FLATTENING).then(|| {
            &probes.moves * &to_probes * found.eigenvectors.column(lowest)
                / (length * curvatures[lowest].sqrt())
        });
        let scaled =
            DMatrix::from_diagonal(&curvatures.map(f64::sqrt)) * found.eigenvectors.transpose();
        self.root = triangular_root(&(scaled * &self.root));
        self.gradient = probes.gradient(&slopes);
        Some(Surprise { factor: curvatures.max().max(1.0 / curvatures.min()), downward })
    }

    /// The BFGS update for a `step` from where the gradient was `before`, damped as Powell (1978) does.
    pub(super) fn update(&mut self, step: &DVector<f64>, before: &DVector<f64>) {
        let image = &self.root * step;
        let expected = image.norm_squared();
        let foreseen = self.root.tr_mul(&image);
        let mut change = &self.gradient - before;
        let found = change.dot(step);
        if found < 0.2 * expected {
            let share = 0.8 * expected / (expected - found);
            change = share * change + (1.0 - share) * &foreseen;
        }
        let scale = (change.dot(step) / expected).sqrt();
        let correction = image * (change - scale * foreseen).transpose() / (scale * expected);
        if correction.iter().all(|entry| entry.is_finite()) {
            self.root = triangular_root(&(&self.root + correction));
        }
    }

    /// The step to the model's minimum within the domains.
    pub(super) fn step(&self, values: &[f64], domains: &[Domain]) -> Option<DVector<f64>> {
        let residual = self.root.tr_solve_upper_triangular(&self.gradient)?;
        let model = SchurComplement::of(self.root.clone(), residual);
        Some(model.solve(&vec![0.0; values.len()], &step_limits(values, domains)))
    }

    /// How much the model falls over a `step`.
    pub(super) fn gain(&self, step: &DVector<f64>) -> f64 {
        -self.gradient.dot(step) - 0.5 * (&self.root * step).norm_squared()
    }
}

/// How far each variable may move in one step.
pub(super) fn step_limits(values: &[f64], domains: &[Domain]) -> Vec<Limits> {
    let limits = |(&value, &Domain { bounds, is_positive }): (&f64, &Domain)| {
        let fall = if is_positive { -MOST_FALL * value } else { f64::NEG_INFINITY };
        Limits { low: (bounds.low - value).max(fall), high: bounds.high - value }
    };
    values.iter().zip(domains).map(limits).collect()
}
