//! A series within a problem: its errors, and how a prediction is compared with a reading.

use std::sync::Arc;

use super::given::{Noise, Observations};
use crate::ad::Number;
use crate::error::{Error, Result, Subject, expect_length, plain};
use crate::problem::unknowns::Unknowns;

/// Where a series' noise level comes from.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Level {
    Known(f64),
    /// The fit estimates it, and this is its present value.
    Estimated(f64),
    /// An unknown parameter, by its position among all parameters and among the unknown ones.
    Unknown {
        parameter: usize,
        varied: usize,
    },
}

/// A series within a problem.
#[derive(Clone, Debug)]
pub(crate) struct Series {
    pub name: String,

    pub level: Level,
    /// The size of the values, which sets the round-off in a misfit.
    pub magnitude: f64,
    pub is_lognormal: bool,
    pub is_planned: bool,
    pub period: Option<f64>,
    pub(crate) source: Arc<Observations>,
}

/// One observed value.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Reading {
    pub series: usize,
    /// Its position in the series as given.
    pub position: usize,
    pub node: usize,
    pub time: f64,
    pub value: f64,
    /// Its sd, as a multiple of the series' level.
    pub weight: f64,
}

/// How large some values are, in the units of their sd.
struct Scale {
    magnitude: f64,
    /// A noise level to start from: their spread or, if less, their roughness. It errs on the high side.
    noise: f64,
}

impl Scale {
    fn of(values: &[f64], is_lognormal: bool) -> Self {
        let scaled = || values.iter().map(|&y| if is_lognormal { y.ln() } else { y });
        let largest = scaled().fold(0.0, |largest, y| y.abs().max(largest));
        let magnitude = if is_lognormal { 1.0 + largest } else { largest };
        let count = values.len() as f64;
        let mean = scaled().sum::<f64>() / count;
        let spread = (scaled().map(|y| (y - mean).powi(2)).sum::<f64>() / count).sqrt();
        let triples = scaled().zip(scaled().skip(1)).zip(scaled().skip(2));
        let bends: f64 = triples.map(|((a, b), c)| (a - 2.0 * b + c).powi(2)).sum();
        let roughness = (bends / (6.0 * (count - 2.0))).sqrt();
        let spread = if roughness > 1e-3 * spread { spread.min(roughness) } else { spread };
        let fallback = if magnitude > 0.0 { magnitude } else { 1.0 };
        Self { magnitude, noise: if spread > 1e-12 * magnitude { spread } else { fallback } }
    }
}

impl Series {
    /// Checks a series' errors, given its `values` in the window and the name of every parameter.
    pub(crate) fn new(
        given: &Observations,
        values: &[f64],
        unknowns: &Unknowns,
        parameters: &[String],
    ) -> Result<Self> {
        let name = given.name();
        let positive = |what: &str, value: f64| {
            if value.is_finite() && value > 0.0 {
                return Ok(value);
            }
            let value = plain(value);
            Err(Error::input(format!("`{name}`: {what} must be a positive number, not {value}")))
        };
        if let Some(period) = given.period {
            positive("the period", period)?;
            if given.is_lognormal {
                return Err(Error::input(format!(
                    "`{name}`: lognormal errors cannot have a period"
                )));
            }
        }
        let scale = Scale::of(values, given.is_lognormal);
        let level = match &given.noise {
            Noise::Same(0.0) => Level::Known(0.0),
            Noise::Same(sd) => Level::Known(positive("the sd", *sd)?),
            Noise::Each(_) => Level::Known(1.0),
            Noise::Estimated => Level::Estimated(scale.noise),
            Noise::Parameter(sd) => {
                let index = parameters.iter().position(|known| known == sd);
                let index = index.ok_or_else(|| Error::unknown("parameter", sd, parameters))?;
                let value = positive(&format!("the sd, `{sd}`,"), unknowns.parameters[index])?;
                match unknowns.varied.iter().position(|&varied| varied == index) {
                    Some(varied) => Level::Unknown { parameter: index, varied },
                    None => Level::Known(value),
                }
            }
        };
        Ok(Self {
            name: name.into(),
            level,
            magnitude: scale.magnitude,
            is_lognormal: given.is_lognormal,
            is_planned: given.values.is_none(),
            period: given.period,
            source: Arc::new(given.clone()),
        })
    }

    pub(crate) fn level<T: Number>(&self, parameters: &[T]) -> T {
        match self.level {
            Level::Known(level) | Level::Estimated(level) => level.into(),
            Level::Unknown { parameter, .. } => parameters[parameter],
        }
    }

    /// The value, or for an angle that turn of it which lies nearest to `reference`.
    pub(crate) fn nearest_turn(&self, value: f64, reference: f64) -> f64 {
        self.period.map_or(value, |period| value + period * ((reference - value) / period).round())
    }

    pub(crate) fn is_exact(&self, reading: &Reading) -> bool {
        reading.weight == 0.0 || matches!(self.level, Level::Known(0.0))
    }

    /// Whether every value has the same sd, and that is known or already estimated.
    pub(crate) fn has_one_sd(&self) -> bool {
        !matches!(self.source.noise, Noise::Each(_))
            && (!self.is_planned || matches!(self.level, Level::Known(_)))
    }

    /// Prediction minus observation, in the units of the sd.
    #[inline]
    pub(crate) fn misfit<T: Number>(&self, reading: &Reading, predicted: T) -> T {
        if self.is_lognormal {
            (predicted / reading.value).ln()
        } else {
            predicted - self.nearest_turn(reading.value, predicted.value())
        }
    }

    #[inline]
    pub(crate) fn misfit_slope<T: Number>(&self, predicted: T) -> T {
        if self.is_lognormal { 1.0 / predicted } else { 1.0.into() }
    }

    /// The misfit in standard deviations.
    #[inline]
    pub(crate) fn residual<T: Number>(
        &self,
        reading: &Reading,
        predicted: T,
        parameters: &[T],
    ) -> T {
        self.misfit(reading, predicted) / (self.level(parameters) * reading.weight)
    }

    /// The slope of the residual in the prediction.
    #[inline]
    pub(crate) fn slope<T: Number>(&self, reading: &Reading, predicted: T, parameters: &[T]) -> T {
        self.misfit_slope(predicted) / (self.level(parameters) * reading.weight)
    }
}

impl Observations {
    /// Checks the series, the `index`th of its problem, and lists the values that are not gaps.
    pub(crate) fn readings(&self, index: usize) -> Result<Vec<Reading>> {
        let name = self.name();
        let count = self.times.len();
        if let Some(values) = &self.values {
            expect_length(&format!("the values of `{name}`"), values.len(), count)?;
        }
        if let Noise::Each(sd) = &self.noise {
            expect_length(&format!("the sd of `{name}`"), sd.len(), count)?;
        }
        let mut readings = Vec::with_capacity(count);
        for (position, &time) in self.times.iter().enumerate() {
            let value = self.values.as_ref().map_or(f64::NAN, |values| values[position]);
            let weight = if let Noise::Each(sd) = &self.noise { sd[position] } else { 1.0 };
            let place = self.positions.as_ref().and_then(|all| all.get(position));
            let is_adrift =
                time.is_nan() || place.is_some_and(|place| place.iter().any(|own| own.is_nan()));
            let fault = if time.is_infinite() {
                "a time must be a finite number".into()
            } else if is_adrift || (value.is_nan() && self.values.is_some()) {
                continue;
            } else if value.is_infinite() {
                "a value must be finite".into()
            } else if self.is_lognormal && value <= 0.0 {
                format!("lognormal errors need positive values, not {}", plain(value))
            } else if weight.is_nan() {
                "the value has no sd".into()
            } else if !(weight.is_finite() && weight >= 0.0) {
                format!("the sd must be a positive number, not {}", plain(weight))
            } else {
                readings.push(Reading { series: index, position, node: 0, time, value, weight });
                continue;
            };
            let message = format!("`{name}` at t = {}: {fault}", plain(time));
            return Err(Error::input(message).about(Subject::Reading(index, position)));
        }
        Ok(readings)
    }
}
