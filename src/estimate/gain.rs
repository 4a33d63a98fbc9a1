//! A gain that is fixed in time: the steady state of the Kalman filter, or a user's own.

use nalgebra::DMatrix;

use super::errors::Errors;
use super::filter::{Filter, Row};
use super::filtering::{self, Pass, Updates};
use super::sweep::Law;
use crate::error::{Error, Result, expect_length};
use crate::problem::{Problem, Reading};

const TOLERANCE: f64 = 1e-11;
/// The search for a steady state gives up after this many steps of the model.
const MOST_STEPS: usize = 2_000_000;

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

    pub(super) fn apply(
        &self,
        problem: &Problem,
        filter: &mut Filter<'_>,
        readings: &[Reading],
        rows: &[Row],
    ) {
        let [controls, states, width] = problem.augmented_sizes();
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
        rows.iter().zip(&gains).for_each(|(row, gain)| filter.shift(gain, -row.entries[width]));
    }
}

impl Problem {
    /// The gain that a Kalman filter settles on if the last cycle of the observations repeats for
    /// ever: the steps between their last two times, and the series observed at the last.
    ///
    /// The model is linearised about the guess, and its parameters are taken as known.
    pub fn steady_gain(&self) -> Result<Gain> {
        self.require_values()?;
        let (last, [controls, states, width]) = (self.last_node(), self.augmented_sizes());
        let first = self.readings.partition_point(|reading| reading.node < last);
        let Some(from) = first.checked_sub(1).map(|before| self.readings[before].node) else {
            return Err(Error::input("a steady gain needs observations at two times or more"));
        };
        let path = self.trajectory(&self.guess(), last)?;
        let (linear, spreads) = (self.linearise(&path)?, path.spreads());
        let laws = self.corrections.prior_laws(from..last, width);
        let mut errors = Errors::new([controls, states, width], &[]);
        (0..states).for_each(|state| {
            errors.push(&Vec::from_iter(
                (0..width).map(|i| if i == controls + state { spreads[state] } else { 0.0 }),
            ))
        });

        let covariance = |errors: &Errors| {
            let mut matrix = DMatrix::zeros(states, states);
            errors.state_covariance(matrix.as_mut_slice());
            matrix
        };
        let (count, mut previous) =
            (self.readings.len() - first, DMatrix::zeros(width, self.readings.len() - first));
        let mut largest = previous.clone();
        for cycle in 0..MOST_STEPS.div_ceil((last - from) * states) {
            for interval in from..last {
                let due = laws.iter().filter(|(birth, _)| birth.interval == interval);
                errors.bear(due.map(|(birth, row)| Law { birth, row }));
                errors.carry(linear.step(interval));
            }
            let (before, mut gain, mut own) =
                (covariance(&errors), DMatrix::zeros(width, count), DMatrix::zeros(width, 1));
            for column in 0..count {
                let slopes =
                    DMatrix::from_row_slice(1, width, &linear.reading(first + column)[..width]);
                errors.observe(slopes.as_slice(), 1.0, own.as_mut_slice());
                let mut innovation = -slopes * &gain;
                innovation[column] += 1.0;
                gain += &own * innovation;
            }
            if !before.sum().is_finite() {
                break;
            }
            largest = largest.sup(&gain.abs());
            let has_settled = |(row, largest): (f64, f64)| row <= TOLERANCE * largest;
            let change = &gain - &previous;
            if cycle > 0
                && change
                    .row_iter()
                    .zip(largest.row_iter())
                    .map(|(a, b)| (a.amax(), b.amax()))
                    .all(has_settled)
            {
                let matrix = self.in_series_units(
                    first,
                    gain.rows(controls, states).into(),
                    &path.parameters,
                );
                return Ok(Gain { matrix, covariances: Some([before, covariance(&errors)]) });
            }
            previous = gain;
        }
        Err(Error::run("the filter's gain does not settle").with_help("it needs a model error or forcing corrections, and every unstable state must be observed"))
    }

    /// From a gain per independent residual of the readings from `first` on, to one per unit of
    /// each series.
    fn in_series_units(
        &self,
        first: usize,
        gain: DMatrix<f64>,
        parameters: &[f64],
    ) -> DMatrix<f64> {
        let mut matrix = DMatrix::zeros(gain.nrows(), self.series.len());
        for (state, row) in gain.row_iter().enumerate() {
            let mut weights = [vec![0.0; first], row.iter().copied().collect()].concat();
            self.bundles.iter().for_each(|bundle| bundle.pull_back(&mut weights));
            for (reading, weight) in self.readings.iter().zip(weights).skip(first) {
                matrix[(state, reading.series)] +=
                    weight / (self.series[reading.series].level(parameters) * reading.weight);
            }
        }
        matrix
    }

    /// A predictor-corrector: a filter whose `gain` is fixed. Its covariances are the true errors
    /// of that gain, if the observations' errors are independent.
    pub fn predict_and_correct(&self, gain: &Gain) -> Result<Pass> {
        self.require_observed()?;
        expect_length("a column of the gain", gain.matrix.nrows(), self.state_count())?;
        expect_length("a row of the gain", gain.matrix.ncols(), self.series.len())?;
        Ok(filtering::run(self, Updates::Fixed(gain))?.pass)
    }

    /// The model run from its priors without the data, with the uncertainty that it gathers.
    pub fn predict(&self) -> Result<Pass> {
        Ok(filtering::run(self, Updates::None)?.pass)
    }
}
