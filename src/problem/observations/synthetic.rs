//! Drawing observations, for twin experiments.

use super::given::Observations;
use super::readings::Readings;
use super::series::{Level, Series};
use crate::error::{Error, Result, Subject};
use crate::random::Normals;

impl Readings {
    /// The same readings, each with its `exact` value plus an error. Each series draws from its own stream.
    pub(crate) fn drawn(&self, exact: &[f64], parameters: &[f64], seed: u64) -> Result<Self> {
        let mut streams = Vec::new();
        for (index, series) in self.series.iter().enumerate() {
            if matches!(series.level, Level::Estimated(_)) {
                let message = format!("`{}` has no noise level to draw errors from", series.name);
                return Err(Error::input(message)
                    .with_help("give its sd as a number")
                    .about(Subject::Series(index)));
            }
            let mut normals = Normals::new(seed, index as u64);
            streams.push(Vec::from_iter(series.source.times.iter().map(|_| normals.next())));
        }
        let mut errors =
            Vec::from_iter(self.iter().map(|reading| streams[reading.series][reading.position]));
        for group in self.correlated.iter() {
            group.correlate(&mut errors);
        }
        let mut twin = self.clone();
        for ((reading, error), &exact) in twin.list.iter_mut().zip(errors).zip(exact) {
            let is_lognormal = self.series[reading.series].is_lognormal;
            let error = self.sd(reading, parameters) * error;
            reading.value = if is_lognormal { exact * error.exp() } else { exact + error };
            if !reading.value.is_finite() || (is_lognormal && reading.value <= 0.0) {
                return Err(self.bad_prediction(reading, exact));
            }
        }
        for series in &mut twin.series {
            series.is_planned = false;
        }
        Ok(twin)
    }

    /// The same, but a level that is to be estimated is drawn at its value among the `fitted` readings.
    pub(crate) fn drawn_like(
        &self,
        fitted: &Self,
        exact: &[f64],
        parameters: &[f64],
        seed: u64,
    ) -> Result<Self> {
        let mut known = fitted.clone();
        for series in &mut known.series {
            series.level = Level::Known(series.level(parameters));
        }
        let drawn = known.drawn(exact, parameters, seed)?;
        let mut twin = self.clone();
        for (reading, drawn) in twin.list.iter_mut().zip(drawn.iter()) {
            reading.value = drawn.value;
        }
        Ok(twin)
    }

    /// The series as they were given, with their present values.
    pub(crate) fn observations(&self) -> Vec<Observations> {
        let gaps = |series: &Series| vec![f64::NAN; series.source.times.len()];
        let mut values = Vec::from_iter(self.series.iter().map(gaps));
        for reading in self.iter() {
            values[reading.series][reading.position] = reading.value;
        }
        self.series
            .iter()
            .zip(values)
            .map(|(series, values)| series.source.with_values(values))
            .collect()
    }
}
