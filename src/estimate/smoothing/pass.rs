//! What a filter or a smoother passes through.

use nalgebra::DMatrix;

use super::budget::{Budget, Ledger};
use super::filter::Innovation;
use crate::error::{Error, Result};
use crate::problem::{Curves, Problem, Trajectory};

/// The most numbers that the covariances through one window may take: 4 GB.
const MAX_ENTRIES: usize = 1 << 29;

/// An estimate through time, with its covariances and its budgets.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Pass {
    /// The states, forcings, observed quantities and invariants.
    pub curves: Curves,
    /// How each invariant changed.
    pub budgets: Vec<Budget>,
    pub(crate) covariances: Vec<f64>,
}

impl Pass {
    /// The covariance of the state at one of the curves' times. What a diffuse unknown adds is left
    /// out; the curves' sd is `None` there.
    pub fn covariance(&self, node: usize) -> Option<DMatrix<f64>> {
        let states = self.curves.states.len();
        let entries = self.covariances.chunks_exact(states * states).nth(node)?;
        Some(DMatrix::from_column_slice(states, states, entries))
    }

    pub(super) fn room_for_covariances(problem: &Problem) -> Result<Vec<f64>> {
        let states = problem.state_count();
        let nodes = problem.times().len();
        match states * states * nodes {
            entries @ ..=MAX_ENTRIES => Ok(vec![0.0; entries]),
            _ => Err(Error::input(format!(
                "the covariances of {states} states at {nodes} times exceed 4 GB"
            ))
            .with_help("use a longer step or a shorter window")),
        }
    }
}

pub(crate) struct Filtered {
    pub pass: Pass,
    pub ledger: Ledger,
    /// One for each of the problem's readings, if the updates are optimal.
    pub innovations: Vec<Innovation>,
    pub log_likelihood: f64,
}

/// What a smoother finds.
pub(crate) struct Smoothed {
    pub path: Trajectory<f64>,
    pub curves: Curves,
    pub covariances: Vec<f64>,
    /// The sd of each unknown initial value and parameter.
    pub sd: Vec<Option<f64>>,
}
