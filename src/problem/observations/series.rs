//! Observed series, and how a prediction is compared with them.

use crate::ad::{Number, Traced};
use crate::dynamics::{Cell, Inputs};
use crate::error::{Error, Result, Subject, expect_length, plain};
use crate::problem::quantity::{CellFormula, Formula, Quantity, Scope};

/// A series of observations of one quantity.
///
/// Times may be in any order and may repeat. A NaN value is a gap. Unless told otherwise, the
/// series observes the state of the same name, with Gaussian errors whose sd the fit estimates.
///
/// ```
/// use costate::{Observations, Scalar};
///
/// let speed = Observations::new("speed", [0.5, 1.0, 2.0], [1.9, f64::NAN, 1.2])
///     .of(|at| at.state[0].hypot(at.state[1]))
///     .sd(0.1);
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct Observations {
    name: String,
    pub(crate) times: Vec<f64>,
    values: Option<Vec<f64>>,
    pub(crate) target: Target,
    noise: Noise,
    is_lognormal: bool,
    period: Option<f64>,
    pub(crate) positions: Option<Vec<[f64; 2]>>,
}

#[derive(Clone, Debug)]
pub(crate) enum Target {
    State(String),
    Cell(CellFormula),
    Formula(Formula),
}

#[derive(Clone, Debug)]
enum Noise {
    Same(f64),
    Each(Vec<f64>),
    Parameter(String),
    Estimated,
}

impl Observations {
    /// The `values` observed at `times`.
    pub fn new(
        name: impl Into<String>,
        times: impl Into<Vec<f64>>,
        values: impl Into<Vec<f64>>,
    ) -> Self {
        Self { values: Some(values.into()), ..Self::planned(name, times) }
    }

    /// Observations that are yet to be made, for [`Problem::simulate`](crate::Problem::simulate).
    pub fn planned(name: impl Into<String>, times: impl Into<Vec<f64>>) -> Self {
        let name = name.into();
        Self {
            target: Target::State(name.clone()),
            name,
            times: times.into(),
            values: None,
            noise: Noise::Estimated,
            is_lognormal: false,
            period: None,
            positions: None,
        }
    }

    /// Observes the state of this name.
    pub fn of_state(self, name: impl Into<String>) -> Self {
        Self { target: Target::State(name.into()), ..self }
    }

    /// Observes any function of the state, the parameters and the time.
    pub fn of(
        self,
        formula: impl for<'a> Fn(&Inputs<'a, Traced<'a>>) -> Traced<'a> + Send + Sync + 'static,
    ) -> Self {
        Self { target: Target::Formula(Formula::new(formula)), ..self }
    }

    /// For a model of fields: where each value was observed, in cells along each axis. Between cells
    /// the observed quantity is interpolated linearly.
    pub fn at<const AXES: usize>(self, positions: impl IntoIterator<Item = [f64; AXES]>) -> Self {
        let whole =
            |position: [f64; AXES]| [0, 1].map(|axis| position.get(axis).copied().unwrap_or(0.0));
        Self { positions: Some(positions.into_iter().map(whole).collect()), ..self }
    }

    /// For a model of fields: observes any function of a cell and its neighbours.
    pub fn of_cell(
        self,
        formula: impl for<'a> Fn(&Cell<Traced<'a>>) -> Traced<'a> + Send + Sync + 'static,
    ) -> Self {
        Self { target: Target::Cell(CellFormula::new(formula)), ..self }
    }

    /// Some of the values, under another name.
    pub(crate) fn part(&self, name: String, rows: &[usize]) -> Self {
        let pick = |all: &Vec<f64>| Vec::from_iter(rows.iter().map(|&row| all[row]));
        let noise = match &self.noise {
            Noise::Each(sd) => Noise::Each(pick(sd)),
            other => other.clone(),
        };
        Self {
            name,
            times: pick(&self.times),
            values: self.values.as_ref().map(pick),
            target: self.target.clone(),
            noise,
            positions: None,
            ..*self
        }
    }

    /// Sets the standard deviation of every error. Only the filter and the smoother take zero.
    pub fn sd(self, sd: f64) -> Self {
        Self { noise: Noise::Same(sd), ..self }
    }

    /// Sets the standard deviation of each error in turn.
    pub fn sd_each(self, sd: impl Into<Vec<f64>>) -> Self {
        Self { noise: Noise::Each(sd.into()), ..self }
    }

    /// Takes the standard deviation from a parameter, known or unknown.
    pub fn sd_parameter(self, name: impl Into<String>) -> Self {
        Self { noise: Noise::Parameter(name.into()), ..self }
    }

    /// Makes the errors Gaussian in the logarithm, to which the sd then applies.
    pub fn lognormal(self) -> Self {
        Self { is_lognormal: true, ..self }
    }

    /// Wraps each misfit to within half this period, as suits an angle.
    pub fn period(self, period: f64) -> Self {
        Self { period: Some(period), ..self }
    }

    /// The name of the series.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// The times, as given.
    pub fn times(&self) -> &[f64] {
        &self.times
    }

    /// The values, as given; none if the observations are only planned.
    pub fn values(&self) -> &[f64] {
        self.values.as_deref().unwrap_or_default()
    }

    pub(crate) fn with_values(&self, values: Vec<f64>) -> Self {
        Self { values: Some(values), ..self.clone() }
    }

    /// Checks the series, the `index`th of its problem, and lists the values that are not gaps.
    pub(crate) fn readings(&self, index: usize) -> Result<Vec<Reading>> {
        let (name, count) = (&self.name, self.times.len());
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
            let fault = if !time.is_finite() {
                "a time must be a finite number".into()
            } else if value.is_nan() && self.values.is_some() {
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

    /// Records the series, given its `values` in the window and the problem's `parameters`.
    pub(crate) fn record(
        &self,
        scope: &Scope<'_>,
        parameters: &[(String, f64)],
        values: &[f64],
    ) -> Result<Series> {
        let name = &self.name;
        let positive = |what: &str, value: f64| match value.is_finite() && value > 0.0 {
            true => Ok(value),
            false => Err(Error::input(format!(
                "`{name}`: {what} must be a positive number, not {}",
                plain(value)
            ))),
        };
        if let Some(period) = self.period {
            positive("the period", period)?;
            if self.is_lognormal {
                return Err(Error::input(format!(
                    "`{name}`: lognormal errors cannot have a period"
                )));
            }
        }
        let no_grid =
            || Error::input(format!("`{name}` is observed in cells, but the model has no grid"));
        let formula = match &self.target {
            Target::Cell(_) => return Err(no_grid()),
            _ if self.positions.is_some() => return Err(no_grid()),
            Target::Formula(formula) => formula.clone(),
            Target::State(state) => match scope.states.iter().position(|known| known == state) {
                Some(index) => Formula::new(move |at| at.state[index]),
                None => return Err(Error::unknown("state", state, scope.states)),
            },
        };
        let (magnitude, spread) = self.sizes(values);
        let level = match &self.noise {
            Noise::Same(0.0) => Level::Known(0.0),
            Noise::Same(sd) => Level::Known(positive("the sd", *sd)?),
            Noise::Each(_) => Level::Known(1.0),
            Noise::Estimated => Level::Estimated(spread),
            Noise::Parameter(sd) => {
                let names = || parameters.iter().map(|(name, _)| name);
                let index = names().position(|known| known == sd);
                let index = index.ok_or_else(|| Error::unknown("parameter", sd, names()))?;
                let value = positive(&format!("the sd, `{sd}`,"), parameters[index].1)?;
                match scope.varied.iter().position(|&varied| varied == index) {
                    Some(varied) => Level::Unknown { parameter: index, varied },
                    None => Level::Known(value),
                }
            }
        };
        Ok(Series {
            name: name.clone(),
            quantity: Quantity::record(&formula, scope, &format!("the series `{name}`"), true)?,
            level,
            magnitude,
            is_lognormal: self.is_lognormal,
            is_planned: self.values.is_none(),
            period: self.period,
            source: std::sync::Arc::new(self.clone()),
        })
    }

    /// The size of the values, and a noise level to start from, in the units of the sd.
    ///
    /// That level is their spread or, if less, their roughness. It errs on the high side.
    fn sizes(&self, values: &[f64]) -> (f64, f64) {
        let scaled = || values.iter().map(|&y| if self.is_lognormal { y.ln() } else { y });
        let or = |size: f64, fallback: f64| if size > 0.0 { size } else { fallback };
        let largest = scaled().fold(0.0, |largest, y| y.abs().max(largest));
        let magnitude = if self.is_lognormal { 1.0 + largest } else { largest };
        let count = values.len() as f64;
        let mean = scaled().sum::<f64>() / count;
        let spread = (scaled().map(|y| (y - mean).powi(2)).sum::<f64>() / count).sqrt();
        let triples = scaled().zip(scaled().skip(1)).zip(scaled().skip(2));
        let bends: f64 = triples.map(|((a, b), c)| (a - 2.0 * b + c).powi(2)).sum();
        let roughness = (bends / (6.0 * (count - 2.0))).sqrt();
        let spread = if roughness > 1e-3 * spread { spread.min(roughness) } else { spread };
        (magnitude, if spread > 1e-12 * magnitude { spread } else { or(magnitude, 1.0) })
    }
}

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
    pub quantity: Quantity,
    pub level: Level,
    /// The size of the values, which sets the round-off in a misfit.
    pub magnitude: f64,
    pub is_lognormal: bool,
    pub is_planned: bool,
    pub period: Option<f64>,
    pub(crate) source: std::sync::Arc<Observations>,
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

impl Series {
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
        match self.is_lognormal {
            true => (predicted / reading.value).ln(),
            false => predicted - self.nearest_turn(reading.value, predicted.value()),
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
