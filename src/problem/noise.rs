//! The noise levels of a problem that are left to be estimated.

use super::Problem;
use super::observations::Level;

/// What a noise level is the sd of.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum NoiseSource {
    Series(usize),
    /// This group of corrections.
    ModelError(usize),
}

impl Problem {
    /// Those of the series that have readings, then those of the model errors.
    pub(crate) fn noise_sources(&self) -> Vec<NoiseSource> {
        let Self { readings, corrections, .. } = self;
        let series = (0..readings.series.len()).filter(|&index| {
            matches!(readings.series[index].level, Level::Estimated(_))
                && readings.has_series(index)
        });
        let groups =
            (0..corrections.groups.len()).filter(|&index| corrections.groups[index].is_estimated);
        series.map(NoiseSource::Series).chain(groups.map(NoiseSource::ModelError)).collect()
    }

    pub(crate) fn noise_level(&self, source: NoiseSource) -> f64 {
        match source {
            NoiseSource::Series(index) => {
                self.readings.series[index].level(&self.unknowns.parameters)
            }
            NoiseSource::ModelError(index) => self.corrections.groups[index].sd[0],
        }
    }

    pub(crate) fn set_noise_level(&mut self, source: NoiseSource, level: f64) {
        match source {
            NoiseSource::Series(index) => {
                self.readings.series[index].level = Level::Estimated(level);
            }
            NoiseSource::ModelError(index) => self.corrections.groups[index].sd[0] = level,
        }
    }

    /// Takes the estimated levels of `other`, which has the same series and corrections.
    pub(crate) fn adopt_noise_levels(&mut self, other: &Self) {
        for source in self.noise_sources() {
            self.set_noise_level(source, other.noise_level(source));
        }
    }

    /// The name of the series or state. Where both have a level, the state's is `NAME_model_error`.
    pub(crate) fn noise_name(&self, source: NoiseSource) -> String {
        match source {
            NoiseSource::Series(index) => self.readings.series[index].name.clone(),
            NoiseSource::ModelError(index) => {
                let state = &self.corrections.groups[index].names[0];
                let suffix = if self.estimated_sd(state).is_some() { "_model_error" } else { "" };
                format!("{state}{suffix}")
            }
        }
    }

    /// Whether the named unknown at this position is the sd of a series.
    pub(crate) fn is_noise_parameter(&self, position: usize) -> bool {
        let first = self.unknowns.first_parameter();
        self.readings.series.iter().any(|series| {
            matches!(series.level, Level::Unknown { varied, .. } if first + varied == position)
        })
    }
}
