//! What a cycle found.

use nalgebra::DMatrix;

use super::settings::Method;
use crate::dynamics::Steps;
use crate::estimate::results::{Derived, Estimate};
use crate::estimate::smoothing::{Budget, Innovation};
use crate::problem::System;
use crate::warning::Warning;

/// An estimate at the end of each window.
///
/// Its matrices have a column for each time, and a row for each state, or each cell of each field, and then
/// for each unknown parameter.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct History {
    /// The estimate.
    pub mean: DMatrix<f64>,
    /// Its standard deviation, or NaN where the method gives none.
    pub sd: DMatrix<f64>,
    /// At each time, the root mean square of the state's sd.
    pub spread: Vec<f64>,
    /// At each time of a twin experiment, the root mean square of the state's error. Otherwise it is empty.
    pub error: Vec<f64>,
    /// The mean of the spread over the times that are scored.
    pub mean_spread: Option<f64>,
    /// The mean of the error over those times, which is the usual score of a method.
    pub mean_error: Option<f64>,
}

/// The outcome of a cycle.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Cycling {
    /// The method.
    pub method: Method,
    /// The steps, which may be finer than the problem's if they were automatic.
    pub steps: Steps,
    /// The number of windows.
    pub windows: usize,
    /// The ends of the windows: all of them or, if those have over four million values, evenly spread ones.
    pub times: Vec<f64>,
    /// Which of the times are scored: those after the burn-in whose windows have observations.
    pub scored: Vec<usize>,
    /// The time at which the burn-in ends.
    pub burn_in: f64,
    /// The estimate before a window's observations.
    pub forecast: History,
    /// The estimate after them.
    pub analysis: History,
    /// For a smoother: the estimate after the last window that reaches back to each time.
    pub smoothed: Option<History>,
    /// In a twin experiment: the truth, laid out as an estimate is.
    pub truth: Option<DMatrix<f64>>,
    /// The unknown parameters after the last window.
    pub parameters: Vec<Estimate>,
    /// The derived quantities, at those parameters.
    pub derived: Vec<Derived>,
    /// The names of the series.
    pub series: Vec<String>,
    /// Each observation against its forecast. 3D-Var and 4D-Var give no sd.
    pub innovations: Vec<Innovation>,
    /// The mean square of the innovations after the burn-in, in their own sd. It should be near 1.
    pub misfit: Option<f64>,
    /// The share of the windows after the burn-in in which the method had lost track.
    pub lost: f64,
    /// How often an observation after the burn-in had each rank among the members' forecasts of it, with its noise
    /// added to those. The counts should be even. The extended filter has twenty equally likely bins.
    pub ranks: Vec<usize>,
    /// How each invariant changed over each of the problem's steps, along runs from one analysis to the next.
    pub budgets: Vec<Budget>,
    /// Reasons to distrust the result.
    pub warnings: Vec<Warning>,
}

/// The root mean square of the first rows of each column.
pub(super) fn rms(matrix: &DMatrix<f64>, system: &dyn System) -> Vec<f64> {
    let scored = system.scored();
    let root = (scored.live as f64).sqrt();
    matrix.rows(0, scored.rows).column_iter().map(|column| column.norm() / root).collect()
}

pub(super) fn mean_over(values: &[f64], chosen: &[usize]) -> Option<f64> {
    Some(chosen.iter().map(|&index| values[index]).sum::<f64>() / chosen.len() as f64)
        .filter(|mean| mean.is_finite())
}
