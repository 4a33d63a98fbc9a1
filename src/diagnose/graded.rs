//! Sets of vectors whose lengths may differ by more than a float can hold.
//!
//! A set stands for the matrix Σ v vᵀ. Once its vectors are orthogonal, their lengths are the
//! singular values of any factor of that matrix. Each length is kept as a logarithm, and one-sided
//! Jacobi rotations keep the short vectors accurate beside the long (Demmel and Veselić 1992).

use nalgebra::{DMatrix, DVector};

/// A vector that rotations shrink by e to this power was a combination of the others.
const CANCELLED: f64 = 28.0;
const MAX_SWEEPS: usize = 30;

#[derive(Clone)]
struct Graded {
    logarithm: f64,
    direction: DVector<f64>,
}

impl Graded {
    /// Takes in the length of a direction that has been changed.
    fn normalise(&mut self) {
        let largest = self.direction.amax();
        let length = largest * (&self.direction / largest).norm();
        if length.is_normal() {
            self.direction /= length;
            self.logarithm += length.ln();
        } else {
            self.logarithm = f64::NEG_INFINITY;
        }
    }
}

#[derive(Clone, Default)]
pub(crate) struct GradedSet(Vec<Graded>);

impl GradedSet {
    pub(crate) fn extend(&mut self, vectors: impl IntoIterator<Item = DVector<f64>>) {
        let first = self.0.len();
        self.0.extend(vectors.into_iter().map(|direction| Graded { logarithm: 0.0, direction }));
        self.0[first..].iter_mut().for_each(Graded::normalise);
    }

    pub(crate) fn transform(&mut self, matrix: &DMatrix<f64>) {
        for vector in &mut self.0 {
            vector.direction = matrix * &vector.direction;
            vector.normalise();
        }
    }

    /// Makes the vectors orthogonal, longest first, and drops those that vanish.
    pub(crate) fn orthogonalise(&mut self) {
        self.0.retain(|vector| vector.logarithm.is_finite());
        let mut floors: Vec<_> = self.0.iter().map(|vector| vector.logarithm - CANCELLED).collect();
        for _ in 0..MAX_SWEEPS {
            let mut has_rotated = false;
            for (i, j) in (0..floors.len()).flat_map(|j| (0..j).map(move |i| (i, j))) {
                if self.0[i].logarithm < self.0[j].logarithm {
                    self.0.swap(i, j);
                    floors.swap(i, j);
                }
                let (before, after) = self.0.split_at_mut(j);
                if after[0].logarithm.is_finite() && rotate(&mut before[i], &mut after[0]) {
                    has_rotated = true;
                    if after[0].logarithm < floors[j] {
                        after[0].logarithm = f64::NEG_INFINITY;
                    }
                }
            }
            if !has_rotated {
                break;
            }
        }
        self.0.retain(|vector| vector.logarithm.is_finite());
        self.0.sort_by(|a, b| b.logarithm.total_cmp(&a.logarithm));
    }

    /// The natural logarithms of the singular values of `matrix` times the set, largest first.
    pub(crate) fn singular_values(&self, matrix: &DMatrix<f64>) -> Vec<f64> {
        self.singular_pairs(matrix).into_iter().map(|(logarithm, _)| logarithm).collect()
    }

    /// Those logarithms, each with its singular vector.
    pub(super) fn singular_pairs(&self, matrix: &DMatrix<f64>) -> Vec<(f64, DVector<f64>)> {
        let mut image = self.clone();
        image.transform(matrix);
        image.orthogonalise();
        image
            .0
            .into_iter()
            .take(matrix.nrows())
            .map(|vector| (vector.logarithm, vector.direction))
            .collect()
    }

    /// Takes the set as a covariance, and updates it for an observation with these `slopes` and an
    /// error of 1. Gives the logarithm of the innovation's sd, and the Kalman gain.
    pub(crate) fn observe(&mut self, slopes: &DVector<f64>) -> (f64, DVector<f64>) {
        let mut logarithm = 0.0_f64;
        let mut gain = DVector::zeros(slopes.len());
        for vector in self.0.iter_mut().filter(|vector| vector.logarithm.is_finite()) {
            let slope = slopes.dot(&vector.direction);
            let effect = vector.logarithm + slope.abs().ln();
            if effect == f64::NEG_INFINITY {
                continue;
            }
            let joined =
                effect.max(logarithm) + 0.5 * (-2.0 * (effect - logarithm).abs()).exp().ln_1p();
            let [kept, new] = [logarithm, effect].map(|part| (2.0 * (part - joined)).exp());
            let rest = &vector.direction - slope * &gain;
            gain = kept * gain + (new / slope) * &vector.direction;
            *vector = Graded { logarithm: vector.logarithm + logarithm - joined, direction: rest };
            vector.normalise();
            logarithm = joined;
        }
        (logarithm, gain)
    }
}

/// Rotates a pair until it is orthogonal, and says whether there was any need.
fn rotate(long: &mut Graded, short: &mut Graded) -> bool {
    let cosine = long.direction.dot(&short.direction);
    if cosine.abs() < 1e-14 {
        return false;
    }
    // The tangent of the angle is `slope` times the ratio of the lengths.
    let squared_ratio = (2.0 * (short.logarithm - long.logarithm)).exp();
    let excess = 1.0 - squared_ratio;
    let slope =
        2.0 * cosine / (excess + (excess * excess + 4.0 * squared_ratio * cosine * cosine).sqrt());
    let shrink = 0.5 * (slope * slope * squared_ratio).ln_1p();
    let shortened = &short.direction - slope * &long.direction;
    long.direction.axpy(slope * squared_ratio, &short.direction, 1.0);
    short.direction = shortened;
    for vector in [long, short] {
        vector.logarithm -= shrink;
        vector.normalise();
    }
    true
}
