//! Free runs, and synthetic observations for twin experiments.

use rand::SeedableRng;
use rand::rngs::ChaCha8Rng;
use rand_distr::{Distribution, StandardNormal};

use super::curves::{Comparison, Curves};
use super::trajectory::Trajectory;
use crate::error::{Error, Result, Subject};
use crate::problem::Problem;
use crate::problem::observations::{Level, Observations};
use crate::warning::Warning;

/// A free run of a problem's model, from which observations can be drawn.
#[derive(Clone, Debug)]
pub struct Simulation {
    problem: Problem,
    trajectory: Trajectory<f64>,
    warnings: Vec<Warning>,
}

impl Problem {
    /// Runs the model from `unknowns`, such as [`guess`](Self::guess) gives.
    ///
    /// It is an error if the run does not stay finite up to the last observation or, when there is
    /// none, up to the window's end. A forecast that fails is cut short, with a warning.
    pub fn simulate(&self, unknowns: &[f64]) -> Result<Simulation> {
        let mut trajectory = self.trajectory(unknowns, self.needed_nodes())?;
        let mut warnings = self.warnings();
        warnings.extend(self.coarse_run(&trajectory));
        warnings
            .extend(self.forecast(&mut trajectory).as_ref().err().map(Warning::forecast_cut_short));
        Ok(Simulation { problem: self.clone(), trajectory, warnings })
    }
}

impl Simulation {
    /// The states, forcings and observed quantities through the window.
    pub fn curves(&self) -> Curves {
        self.problem.curves(&self.trajectory)
    }

    /// The observations beside the run.
    pub fn comparisons(&self) -> Vec<Comparison> {
        self.problem.comparisons(&self.trajectory)
    }

    /// What to beware of.
    pub fn warnings(&self) -> &[Warning] {
        &self.warnings
    }

    /// The same run with synthetic observations: its own values at the observed times, plus errors.
    ///
    /// A seed always gives the same errors. Each series draws from its own stream, so adding one
    /// leaves the earlier ones unchanged.
    pub fn observe(&self, seed: u64) -> Result<Self> {
        let predicted =
            |reading| self.problem.compare(reading, &self.trajectory, &mut Vec::new()).0;
        let predicted = Vec::from_iter(self.problem.readings.iter().map(predicted));
        Ok(Self {
            problem: self.problem.observing(&predicted, &self.trajectory.parameters, seed)?,
            ..self.clone()
        })
    }

    /// The series, ready for another problem. Times outside the window have become gaps.
    pub fn observations(&self) -> Vec<Observations> {
        self.problem.observations()
    }
}

impl Problem {
    /// The same problem, with the `exact` value of each reading plus an error as its observations.
    pub(crate) fn observing(&self, exact: &[f64], parameters: &[f64], seed: u64) -> Result<Self> {
        let (mut twin, mut errors) = (self.clone(), Vec::new());
        for (index, series) in self.series.iter().enumerate() {
            if matches!(series.level, Level::Estimated(_)) {
                let message = format!("`{}` has no noise level to draw errors from", series.name);
                return Err(Error::input(message)
                    .with_help("give its sd as a number")
                    .about(Subject::Series(index)));
            }
            let mut generator = ChaCha8Rng::seed_from_u64(seed);
            generator.set_stream(index as u64);
            errors.push(
                StandardNormal
                    .sample_iter(generator)
                    .take(series.source.times.len())
                    .collect::<Vec<f64>>(),
            );
        }
        let mut errors: Vec<_> =
            self.readings.iter().map(|reading| errors[reading.series][reading.position]).collect();
        self.bundles.iter().for_each(|bundle| bundle.correlate(&mut errors));
        for ((reading, error), &exact) in twin.readings.iter_mut().zip(errors).zip(exact) {
            let series = &self.series[reading.series];
            let error = series.level(parameters) * reading.weight * error;
            reading.value = if series.is_lognormal { exact * error.exp() } else { exact + error };
            if !reading.value.is_finite() || (series.is_lognormal && reading.value <= 0.0) {
                return Err(self.bad_prediction(reading, exact));
            }
        }
        twin.series.iter_mut().for_each(|series| series.is_planned = false);
        Ok(twin)
    }

    /// The series with their present values.
    pub(crate) fn observations(&self) -> Vec<Observations> {
        let mut values: Vec<_> =
            self.series.iter().map(|series| vec![f64::NAN; series.source.times.len()]).collect();
        for reading in &self.readings {
            values[reading.series][reading.position] = reading.value;
        }
        self.series
            .iter()
            .zip(values)
            .map(|(series, values)| series.source.with_values(values))
            .collect()
    }
}
