//! How small changes grow along a run.

use nalgebra::{DMatrix, DMatrixView};

use super::checks::{random_weights, usual_size};
use crate::ad::Dual;
use crate::dynamics::{Inputs, Run, Sizes};

/// Jacobians are computed for about this many numbers at a time.
const CHUNK: usize = 1 << 14;
/// The horizon is the median over this many directions.
const DIRECTIONS: usize = 9;

impl Run {
    /// The Lyapunov exponents over this run, per unit of time, largest first.
    ///
    /// They are the mean growth rates of a frame that is made orthogonal again after each step
    /// (Benettin and others 1980), so they settle only over a long run. A direction that a step
    /// wipes out has −∞. A run of no length has none.
    pub fn lyapunov_exponents(&self) -> Vec<f64> {
        let Sizes { states, forcing: forcings, .. } = self.propagator.sizes();
        let count = self.grid.len();
        if count == 0 {
            return Vec::new();
        }
        // States are measured against their size, so that units do not tilt the frame.
        let sizes: Vec<_> = self.states().row_iter().map(usual_size).collect();
        let ratios = DMatrix::from_fn(states, states, |from, to| sizes[from] / sizes[to]);
        let width = self.propagator.jacobian_width();
        let mut sums = vec![0.0; states];
        let mut frame = DMatrix::identity(states, states);
        let mut next = DMatrix::zeros(states, states);
        let chunk = CHUNK.div_ceil(states * width);
        let mut transposed = DMatrix::zeros(states, states);
        let mut rows = vec![0.0; chunk * states * width];
        for first in (0..count).step_by(chunk) {
            let steps = chunk.min(count - first);
            let streams = [
                self.grid.rows(first),
                &self.controls.forcing[first * forcings..],
                &self.states().as_slice()[first * states..],
            ];
            self.propagator.jacobian_rows(steps, &self.controls.parameters, streams, &mut rows);
            for step in rows.chunks(states * width).take(steps) {
                let slopes = DMatrixView::from_slice(step, width, states);
                transposed.zip_zip_apply(
                    &slopes.rows(forcings, states),
                    &ratios,
                    |entry, slope, ratio| *entry = slope * ratio,
                );
                // A point with an infinite slope says nothing of the growth around it.
                if transposed.sum().is_finite() {
                    transposed.tr_mul_to(&frame, &mut next);
                    orthonormalise(&mut next, &mut sums);
                    std::mem::swap(&mut frame, &mut next);
                }
            }
        }
        let span = self.times()[count] - self.times()[0];
        sums.sort_by(|a, b| b.total_cmp(a));
        sums.into_iter().map(|sum| sum / span).collect()
    }

    /// How long the tangent-linear model predicts the effect of a change in the initial state to
    /// within half of that effect; `None` if it does so throughout. `sizes` are those of the change.
    pub(super) fn linear_horizon(&self, sizes: &[f64]) -> Option<f64> {
        let mut weight = random_weights();
        let mut horizon = |_| {
            let change: Vec<_> = sizes.iter().map(|size| size * weight()).collect();
            self.breakdown(&change, sizes)
                .map_or(f64::INFINITY, |node| self.times()[node] - self.times()[0])
        };
        let mut horizons: [f64; DIRECTIONS] = std::array::from_fn(&mut horizon);
        horizons.sort_by(f64::total_cmp);
        Some(horizons[DIRECTIONS / 2]).filter(|horizon| horizon.is_finite())
    }

    /// The first node at which the tangent misses the true effect of `change`. One that is still
    /// right as it nears overflow counts as right throughout.
    fn breakdown(&self, change: &[f64], sizes: &[f64]) -> Option<usize> {
        let lift = |values: &[f64]| Vec::from_iter(values.iter().map(|&value| Dual::from(value)));
        let mut linear = self.propagator.stepper::<Dual>();
        let mut plain = self.propagator.stepper::<f64>();
        let mut moved: Vec<_> =
            self.state(0).iter().zip(change).map(|(state, change)| state + change).collect();
        let mut tangent = change.to_vec();
        let parameters = lift(&self.controls.parameters);
        for interval in 0..self.grid.len() {
            let (at, length) = self.inputs(interval);
            let state = Dual::zip(at.state, &tangent);
            let forcing = lift(at.forcing);
            let next =
                linear(&Inputs::new(&state, &forcing, &parameters, at.time.into()), length.into());
            tangent = next.iter().map(|value| value.tangent()).collect();
            moved = plain(&Inputs { state: &moved, ..at }, length);
            let size = |value: &dyn Fn(usize) -> f64| {
                (0..sizes.len()).map(|i| (value(i) / sizes[i]).abs()).sum::<f64>()
            };
            let miss = size(&|i| moved[i] - self.state(interval + 1)[i] - tangent[i]);
            // An effect that has died away to a thousandth no longer matters.
            let allowed = 0.5 * size(&|i| tangent[i]) + 1e-3;
            if allowed > 1e200 {
                return None;
            } else if miss.is_nan() || miss > allowed {
                return Some(interval + 1);
            }
        }
        None
    }
}

/// Gram-Schmidt, which adds the logarithm of each column's own length to `sums`.
fn orthonormalise(frame: &mut DMatrix<f64>, sums: &mut [f64]) {
    for (j, sum) in sums.iter_mut().enumerate() {
        for i in 0..j {
            let (earlier, mut column) = frame.columns_range_pair_mut(i, j);
            column.axpy(-earlier.dot(&column), &earlier, 1.0);
        }
        let length = frame.column(j).norm();
        *sum += length.ln();
        frame.column_mut(j).scale_mut(if length > 0.0 { 1.0 / length } else { 0.0 });
    }
}
