//! Which directions in the state the observations can see.

use nalgebra::{DMatrix, DVector};

use super::spectra::Spectra;
use crate::error::Result;
use crate::problem::{Linearisation, Problem, Trajectory};

/// A direction is seen if its effect is at least this share of the largest direct effect.
const SEEN: f64 = 1e-8;

/// What the observations can see of the state, however small their errors.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Resolution {
    /// How many independent directions they see.
    pub rank: usize,
    /// The projection onto those directions. A state with 0 on the diagonal is not seen at all.
    pub matrix: DMatrix<f64>,
    /// Orthonormal columns that span what they do not see.
    pub null_space: DMatrix<f64>,
}

impl Problem {
    /// What the observations see of the initial state as the model carries it through the window,
    /// about the run from these `unknowns`.
    pub fn resolution(&self, unknowns: &[f64]) -> Result<Resolution> {
        resolve(self, unknowns, true)
    }

    /// What they see of the state without the model's help, as if all were made at one time.
    pub fn direct_resolution(&self, unknowns: &[f64]) -> Result<Resolution> {
        resolve(self, unknowns, false)
    }
}

fn resolve(problem: &Problem, unknowns: &[f64], through_model: bool) -> Result<Resolution> {
    problem.readings.require_values()?;
    let path = Trajectory::of(problem, unknowns, problem.last_node())?;
    let linear = Linearisation::about(problem, &path)?;
    let spreads = path.spreads();
    let states = problem.state_count();
    let spectra = Spectra::new(problem, &path, &linear, &spreads);
    let mut seen = spectra.seen_directions(false);
    let floor = seen.first().map_or(0.0, |(logarithm, _)| logarithm + SEEN.ln());
    if through_model {
        seen = spectra.seen_directions(true);
    }
    seen.retain(|(logarithm, _)| *logarithm > floor);

    // The rank is judged with each state against its spread, and the result is in its units.
    let mut basis = DMatrix::zeros(states, seen.len() + states);
    for (mut column, (_, direction)) in basis.column_iter_mut().zip(&seen) {
        column
            .copy_from(&direction.component_div(&DVector::from_column_slice(&spreads)).normalize());
    }
    basis.columns_mut(seen.len(), states).fill_with_identity();
    let basis = basis.qr().q();
    let rank = seen.len();
    let matrix = basis.columns(0, rank) * basis.columns(0, rank).transpose();
    Ok(Resolution { rank, matrix, null_space: basis.columns(rank, states - rank).into() })
}
