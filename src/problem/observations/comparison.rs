//! Each series beside a model's predictions of it.

use super::readings::Readings;
use super::series::{Level, Series};

/// A series of observations beside the model, in order of time and without gaps.
#[derive(Clone, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct Comparison {
    /// The name of the series.
    pub name: String,
    /// When each value was observed.
    pub times: Vec<f64>,
    /// What was observed.
    pub observed: Vec<f64>,
    /// What the model gives.
    pub predicted: Vec<f64>,
    /// The standard deviation of each error; of its logarithm, if the errors are lognormal.
    pub sd: Vec<f64>,
    /// Observed minus predicted, in standard deviations.
    pub residuals: Vec<f64>,
    /// Whether the errors are lognormal.
    pub is_lognormal: bool,
    /// The period to which misfits are wrapped.
    pub period: Option<f64>,
    /// Whether the sd was left to the fit to estimate.
    pub sd_is_estimated: bool,
}

impl Readings {
    /// Given the prediction for each reading, and every parameter.
    pub(crate) fn comparisons(
        &self,
        predicted: impl Iterator<Item = f64>,
        parameters: &[f64],
    ) -> Vec<Comparison> {
        let empty = |series: &Series| {
            let column = || Vec::with_capacity(series.source.times.len());
            Comparison {
                name: series.name.clone(),
                times: column(),
                observed: column(),
                predicted: column(),
                sd: column(),
                residuals: column(),
                is_lognormal: series.is_lognormal,
                period: series.period,
                sd_is_estimated: matches!(series.level, Level::Estimated(_)),
            }
        };
        let mut comparisons = Vec::from_iter(self.series.iter().map(empty));
        for (reading, predicted) in self.iter().zip(predicted) {
            if reading.value.is_nan() {
                continue;
            }
            let series = &self.series[reading.series];
            let comparison = &mut comparisons[reading.series];
            comparison.times.push(reading.time);
            comparison.observed.push(reading.value);
            comparison.predicted.push(predicted);
            comparison.sd.push(series.level(parameters) * reading.weight);
            comparison.residuals.push(-series.residual(reading, predicted, parameters));
        }
        comparisons
    }
}
