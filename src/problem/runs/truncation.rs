//! The error of the time scheme along an accurate run, as an estimate of the model error.

use nalgebra::DMatrix;

use super::trajectory::Trajectory;
use crate::dynamics::{Interval, Scheme};
use crate::error::{Error, Result};
use crate::problem::Problem;
use crate::problem::steps::forcing_of_parts;
use crate::problem::substitution::PathResiduals;

/// An accurate run takes this many steps of a high order for each of the problem's.
const SUBSTEPS: usize = 16;

/// What the discrete equations leave over when an accurate solution is put into them, as a rate.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Truncation {
    /// The time of each column.
    pub times: Vec<f64>,
    /// The accurate solution, with a row per state.
    pub states: DMatrix<f64>,
    /// The errors, with a row per state.
    pub errors: DMatrix<f64>,
}

impl Problem {
    /// The error of the time scheme or, in the substitution form, of the centred difference, along
    /// an accurate run from `unknowns` (Evensen 2009).
    pub fn truncation(&self, unknowns: &[f64]) -> Result<Truncation> {
        let last = self.timeline.len();
        let states = self.state_count();
        let width = self.forcing.len();
        if self.scheme().is_none() || last == 0 {
            return Err(Error::input(
                "only a model of rates, over a window of some length, has a truncation error",
            ));
        }
        let mut run: Trajectory<f64> = Trajectory::of(self, unknowns, 0)?;
        let is_stiff = self.scheme() == Some(Scheme::Rosenbrock);
        let accurate = self.propagator.with_scheme(if is_stiff {
            self.scheme()
        } else {
            Some(Scheme::Rk4)
        })?;
        let mut state = run.states.clone();
        let mut passed = vec![0.0; SUBSTEPS * states];
        let mut scratch = Vec::new();
        for interval in 0..last {
            let Interval { start, length } = self.timeline.interval(interval);
            let rows: [[f64; 2]; SUBSTEPS] = std::array::from_fn(|k| {
                [start + k as f64 * length / SUBSTEPS as f64, length / SUBSTEPS as f64]
            });
            let forcing = &mut run.forcing[interval * width..][..width];
            forcing[self.signature().forcing().len()..].fill(0.0);
            let forcing = if self.timeline.is_continuous {
                forcing_of_parts(self, &run, interval, &rows)
            } else {
                forcing.repeat(SUBSTEPS)
            };
            accurate.forward(
                SUBSTEPS,
                &mut state,
                &run.parameters,
                [rows.as_flattened(), &forcing],
                &mut passed,
                &mut scratch,
            );
            run.states.extend(&state);
        }
        run.check(self)?;
        let errors: Vec<f64> = if self.is_substituted() {
            let form = PathResiduals::new(self, last, &[], None)?;
            form.find_defects(self, &mut run);

            run.defects
        } else {
            let gaps = run.gaps(self).into_iter().enumerate();
            gaps.map(|(index, gap)| -gap / self.timeline.interval(index / states).length).collect()
        };
        let count = errors.len() / states;
        Ok(Truncation {
            times: self.times()[..count].to_vec(),
            states: DMatrix::from_column_slice(states, count, &run.states[..errors.len()]),
            errors: DMatrix::from_vec(states, count, errors),
        })
    }
}

impl Truncation {
    /// The mean products of the errors.
    pub fn covariance(&self) -> DMatrix<f64> {
        &self.errors * self.errors.transpose() / self.errors.ncols() as f64
    }

    /// The correlation of each state's error with itself `lag` steps later. It is 0 for a state
    /// that has no error.
    pub fn autocorrelation(&self, lag: usize) -> Vec<f64> {
        let of_state = |state: usize| {
            let row = self.errors.row(state);
            let products: f64 = row.iter().zip(row.iter().skip(lag)).map(|(a, b)| a * b).sum();
            products / row.norm_squared().max(f64::MIN_POSITIVE)
        };
        (0..self.errors.nrows()).map(of_state).collect()
    }
}
