//! A window's predictions against its observations.

use std::ops::Range;

use nalgebra::DMatrix;

use super::angles;
use crate::error::Result;
use crate::problem::{Correlated, Parts, Reading};

/// Under lognormal errors a prediction counts as at least this share of the observation, since an analysis
/// can leave a member below zero.
const FLOOR: f64 = 1e-3;

pub(crate) struct Misfits<'a> {
    parts: Parts<'a>,
    pub readings: &'a [Reading],
    bundles: Vec<Correlated>,
}

impl<'a> Misfits<'a> {
    pub(crate) fn new(parts: Parts<'a>, readings: &Range<usize>) -> Self {
        Self {
            parts,
            readings: &parts.readings[readings.clone()],
            bundles: parts.readings.correlated_within(readings),
        }
    }

    pub(crate) fn sd(&self, reading: &Reading) -> f64 {
        self.parts.readings.sd(reading, &self.parts.unknowns.parameters)
    }

    fn floored(&self, reading: &Reading, predicted: f64) -> f64 {
        let least = FLOOR * reading.value;
        if self.parts.readings.series[reading.series].is_lognormal && predicted < least {
            least
        } else {
            predicted
        }
    }

    /// Each member's prediction minus each observation, in the observation's sd.
    pub(crate) fn of(&self, mut predicted: DMatrix<f64>) -> Result<DMatrix<f64>> {
        let members = predicted.nrows();
        for (reading, column) in
            self.readings.iter().zip(predicted.as_mut_slice().chunks_exact_mut(members))
        {
            let series = &self.parts.readings.series[reading.series];
            let sd = self.sd(reading);
            if let Some(period) = series.period {
                angles::gather(column, period);
            }
            let mean = column.iter().sum::<f64>() / members as f64;
            if !(mean / sd).powi(2).is_finite() {
                return Err(self.parts.readings.bad_prediction(reading, mean));
            }
            // All the members of an angle are compared with the same turn of it.
            let observed = series.nearest_turn(reading.value, mean);
            for value in column {
                *value = if series.is_lognormal {
                    series.misfit(reading, self.floored(reading, *value))
                } else {
                    *value - observed
                } / sd;
            }
        }
        Ok(predicted)
    }

    /// The slope of each of those in its prediction.
    pub(crate) fn slopes(&self, predicted: &[f64]) -> Vec<f64> {
        let slope = |(reading, &value): (&Reading, &f64)| {
            self.parts.readings.series[reading.series].misfit_slope(self.floored(reading, value))
                / self.sd(reading)
        };
        self.readings.iter().zip(predicted).map(slope).collect()
    }

    /// Makes the errors independent. Each reading has a value for each of some `members`.
    pub(crate) fn whiten(&self, values: &mut [f64], members: usize) {
        for bundle in self.bundles.iter() {
            bundle.whiten(values, members);
        }
    }

    pub(crate) fn pull_back(&self, values: &mut [f64]) {
        for bundle in self.bundles.iter() {
            bundle.pull_back(values);
        }
    }
}
