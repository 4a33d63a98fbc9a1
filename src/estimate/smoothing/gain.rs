//! A gain that is fixed in time: the steady state of the Kalman filter, or a user's own.

use nalgebra::DMatrix;

use super::filter::{Filter, Row};
use crate::problem::{Augmented, Problem, Reading};

/// How far each state moves per unit of each series' innovation.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Gain {
    /// A row per state, and a column for each of the problem's series.
    pub matrix: DMatrix<f64>,
    /// For a steady state, the covariance of the state just before and just after an update.
    pub covariances: Option<[DMatrix<f64>; 2]>,
}

impl Gain {
    /// A gain of your own.
    pub fn new(matrix: DMatrix<f64>) -> Self {
        Self { matrix, covariances: None }
    }

    pub(crate) fn apply(
        &self,
        problem: &Problem,
        filter: &mut Filter<'_>,
        readings: &[Reading],
        rows: &[Row],
    ) {
        let Augmented { controls, states, width } = problem.augmented();
        let column = |(reading, row): (&Reading, &Row)| {
            // Readings that repeat a series share its column.
            let repeats =
                readings.iter().filter(|other| other.series == reading.series).count() as f64;
            let mut gain = vec![0.0; width];
            gain[controls..][..states].copy_from_slice(
                (self.matrix.column(reading.series) / (row.unit * repeats)).as_slice(),
            );
            gain
        };
        let gains: Vec<_> = readings.iter().zip(rows).map(column).collect();
        filter.errors.correct(&Vec::from_iter(
            rows.iter().zip(&gains).map(|(row, gain)| (&row.entries[..width], row.sd, &gain[..])),
        ));
        let before = filter.mean.clone();
        for (row, gain) in rows.iter().zip(&gains) {
            filter.shift(gain, -row.entries[width]);
        }
        filter.keep_within_bounds(&before);
    }
}
