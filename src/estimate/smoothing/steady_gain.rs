//! The steady state of the Kalman filter.

use nalgebra::DMatrix;

use super::gain::Gain;
use crate::error::{Error, Result};
use crate::estimate::linearised::{CovarianceRoot, Feedback};
use crate::problem::{Augmented, Linearisation, Problem, Trajectory};

const TOLERANCE: f64 = 1e-11;
/// The search for a steady state gives up after this many steps of the model.
const MOST_STEPS: usize = 2_000_000;

impl Problem {
    /// The gain that a Kalman filter settles on if the last cycle of the observations repeats for
    /// ever: the steps between their last two times, and the series observed at the last.
    ///
    /// The model is linearised about the guess, and its parameters are taken as known.
    pub fn steady_gain(&self) -> Result<Gain> {
        self.readings.require_values()?;
        let last = self.last_node();
        let Augmented { controls, states, width } = self.augmented();
        let first = self.readings.partition_point(|reading| reading.node < last);
        let Some(from) = first.checked_sub(1).map(|before| self.readings[before].node) else {
            return Err(Error::input("a steady gain needs observations at two times or more"));
        };
        let path = Trajectory::of(self, &self.guess(), last)?;
        let linear = Linearisation::about(self, &path)?;
        let spreads = path.spreads();
        let priors = self.corrections.prior_rows(from..last, width);
        let mut errors = CovarianceRoot::new(Augmented { controls, states, width }, &[]);
        for (state, &spread) in spreads.iter().enumerate() {
            let mut error = vec![0.0; width];
            error[controls + state] = spread;
            errors.push(&error);
        }

        let covariance = |errors: &CovarianceRoot| {
            let mut matrix = DMatrix::zeros(states, states);
            errors.state_covariance(matrix.as_mut_slice());
            matrix
        };
        let count = self.readings.len() - first;
        let mut previous = DMatrix::zeros(width, self.readings.len() - first);
        let mut largest = previous.clone();
        for cycle in 0..MOST_STEPS.div_ceil((last - from) * states) {
            for interval in from..last {
                let due = priors.iter().filter(|(correction, _)| correction.interval == interval);
                errors.add_corrections(due.map(|(correction, row)| Feedback { correction, row }));
                errors.carry(linear.step(interval));
            }
            let before = covariance(&errors);
            let mut gain = DMatrix::zeros(width, count);
            let mut own = DMatrix::zeros(width, 1);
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
                let matrix = in_series_units(
                    self,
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
}

/// From a gain per independent residual of the readings from `first` on, to one per unit of
/// each series.
fn in_series_units(
    problem: &Problem,
    first: usize,
    gain: DMatrix<f64>,
    parameters: &[f64],
) -> DMatrix<f64> {
    let mut matrix = DMatrix::zeros(gain.nrows(), problem.readings.series.len());
    for (state, row) in gain.row_iter().enumerate() {
        let mut weights = [vec![0.0; first], row.iter().copied().collect()].concat();
        problem.readings.pull_back(&mut weights);
        for (reading, weight) in problem.readings.iter().zip(weights).skip(first) {
            matrix[(state, reading.series)] += weight / (problem.readings.sd(reading, parameters));
        }
    }
    matrix
}
