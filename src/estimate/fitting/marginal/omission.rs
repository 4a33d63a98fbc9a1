//! What the Laplace approximation leaves out of the log-likelihood, and how far that moves its maximum.
//!
//! The omission is ln E exp(−D), where D is the cost at a draw from the Gaussian, less what that Gaussian expects.
//! Its first two cumulants come from pairs of opposite draws. Every path gets the same normals, so that the
//! differences between paths are smooth.

use std::ops::Range;

use nalgebra::{DMatrix, DVector};
use rayon::prelude::*;

use super::conditional::Conditional;
use crate::linalg::long_dot;
use crate::problem::{Cost, Trajectory};
use crate::random::Normals;

/// The pairs are doubled from the fewest until each shift is known well enough.
const FEWEST_PAIRS: usize = 12;
const MOST_PAIRS: usize = 192;
/// A shift of under this many sd is not worth making.
const NEGLIGIBLE: f64 = 0.2;
/// The standard error that is good enough for one that is.
const PRECISION: f64 = 0.07;
/// Past this shift the expansion is no guide.
const MOST_SHIFT: f64 = 3.0;

pub(super) struct Omission {
    /// How much it rises along each probe.
    pub rises: DVector<f64>,
    /// For each parameter.
    pub shifts: Vec<Shift>,
}

/// How far the omission moves an estimate, in its sd.
#[derive(Clone, Copy)]
pub(super) struct Shift {
    pub size: f64,
    /// The standard error of that.
    pub error: f64,
}

impl Shift {
    pub(super) fn is_surely_above(self, limit: f64) -> bool {
        self.size - 2.0 * self.error > limit
    }

    fn is_known(self) -> bool {
        self.error < PRECISION || self.size + 2.0 * self.error < NEGLIGIBLE
    }
}

/// The mean of D over a pair of opposite draws, and half its difference.
#[derive(Clone, Copy)]
struct Pair {
    even: f64,
    odd: f64,
}

fn draw(Conditional { problem, iterate }: &Conditional, pairs: Range<usize>) -> Option<Vec<Pair>> {
    let initial = problem.unknowns.first_parameter();
    let rows = iterate.sweep.rows.len() / (iterate.sweep.width + 1);
    let factor = iterate.sweep.schur.matrix.view((0, 0), (initial, initial));
    let is_isolated = factor.diagonal().iter().all(|pivot| pivot.is_normal());
    let mut run = Trajectory::default();
    let pair = |pair: usize| {
        let mut stream = Normals::new(0, pair as u64);
        let of_rows = Vec::from_iter((0..rows).map(|_| stream.next()));
        let of_initial =
            DVector::from_fn(initial, |_, _| if is_isolated { stream.next() } else { 0.0 });
        let change = factor.solve_upper_triangular(&of_initial).unwrap_or(DVector::zeros(initial));
        let expected =
            iterate.cost.total() + 0.5 * (long_dot(&of_rows, &of_rows) + of_initial.norm_squared());
        let [up, down] = [1.0, -1.0].map(|sign| {
            let mut values = iterate.unknowns()[..problem.unknowns.named.len()].to_vec();
            for (value, change) in values.iter_mut().zip(&change) {
                *value += sign * change;
            }
            iterate.steer(problem, &values, &mut run, |row, _| sign * of_rows[row]);
            Some(Cost::along(problem, &mut run).ok()?.total() - expected)
        });
        Some(Pair { even: 0.5 * (up? + down?), odd: 0.5 * (up? - down?) })
    };
    pairs.map(pair).collect()
}

/// Each pair's estimate of the omission.
fn estimates(pairs: &[Pair]) -> DVector<f64> {
    let mean = pairs.iter().map(|pair| pair.even).sum::<f64>() / pairs.len() as f64;
    let each =
        pairs.iter().map(|Pair { even, odd }| 0.5 * (odd * odd + (even - mean).powi(2)) - even);
    DVector::from_iterator(pairs.len(), each)
}

impl Omission {
    /// The `paths` are those at the estimate and then at the end of each probe. A column of `weights` has the
    /// multiples of the probes that move a parameter by its sd, and the other variables as they are correlated
    /// with it. Along such a move, a slope of the log-likelihood is the shift of its maximum.
    ///
    /// There is none if the model cannot be run for a draw.
    pub(super) fn measure(paths: &[Conditional], weights: &DMatrix<f64>) -> Option<Self> {
        let mut drawn = vec![Vec::new(); paths.len()];
        let mut count = FEWEST_PAIRS;
        loop {
            let more = |(path, pairs): (&Conditional, &mut Vec<Pair>)| {
                draw(path, pairs.len()..count).map(|more| pairs.extend(more))
            };
            paths.par_iter().zip(&mut drawn).try_for_each(more)?;
            let here = estimates(&drawn[0]);
            let rises = DMatrix::from_columns(&Vec::from_iter(
                drawn[1..].iter().map(|pairs| estimates(pairs) - &here),
            ));
            let shift = |each: nalgebra::DVectorView<'_, f64>| Shift {
                size: each.mean().abs(),
                error: (each.variance() / (count - 1) as f64).sqrt(),
            };
            let shifts = Vec::from_iter((&rises * weights).column_iter().map(shift));
            if count >= MOST_PAIRS || shifts.iter().all(|shift| shift.is_known()) {
                return Some(Self { rises: rises.row_mean_tr(), shifts });
            }
            count *= 2;
        }
    }

    /// Whether it matters, and is known well enough and is small enough for two cumulants to serve.
    pub(super) fn is_worth_adding(&self) -> bool {
        let is_tame = |shift: &Shift| shift.error < 3.0 * PRECISION && shift.size < MOST_SHIFT;
        self.shifts.iter().any(|shift| shift.size > NEGLIGIBLE.max(2.0 * shift.error))
            && self.shifts.iter().all(is_tame)
    }
}
