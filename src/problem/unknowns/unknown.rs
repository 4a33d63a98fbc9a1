//! Initial values and parameters: known, or unknown with a prior and bounds.

use std::fmt;

use crate::ad::Number;
use crate::error::{Error, Result, plain};

/// What an unknown stands for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Role {
    /// A state's value at the start of the window.
    Initial,
    /// A parameter.
    Parameter,
    /// The correction to a forcing, over one step or at one knot.
    Forcing,
    /// What is added to a state after one step.
    ModelError,
    /// The sd of a series or of a model error, where a sampler draws it.
    Noise,
    /// A function of the parameters.
    Derived,
}

/// An initial value or parameter that the fit is to find.
///
/// ```
/// use costate::Unknown;
///
/// let rate = Unknown::guess(0.5).prior(1.0, 0.5).min(0.0);
/// ```
#[derive(Clone, Copy, Debug, PartialEq)]
#[must_use]
pub struct Unknown {
    pub(crate) guess: f64,
    pub(crate) prior: Option<Prior>,
    pub(crate) min: f64,
    pub(crate) max: f64,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Prior {
    mean: f64,
    sd: f64,
    is_lognormal: bool,
}

impl Unknown {
    /// An unknown with this first guess, no prior and no bounds.
    pub fn guess(guess: f64) -> Self {
        Self { guess, prior: None, min: f64::NEG_INFINITY, max: f64::INFINITY }
    }

    /// Adds a Gaussian prior.
    pub fn prior(self, mean: f64, sd: f64) -> Self {
        Self { prior: Some(Prior { mean, sd, is_lognormal: false }), ..self }
    }

    /// Adds a prior under which the logarithm is Gaussian, with mean ln(`median`) and that `sd`.
    pub fn lognormal_prior(self, median: f64, sd: f64) -> Self {
        Self { prior: Some(Prior { mean: median, sd, is_lognormal: true }), ..self }
    }

    /// Adds a lower bound.
    pub fn min(self, min: f64) -> Self {
        Self { min, ..self }
    }

    /// Adds an upper bound.
    pub fn max(self, max: f64) -> Self {
        Self { max, ..self }
    }

    pub(crate) fn is_lognormal(&self) -> bool {
        self.prior.is_some_and(|prior| prior.is_lognormal)
    }

    /// The centre of its prior, or else its guess.
    pub(crate) fn centre(&self) -> f64 {
        self.prior.map_or(self.guess, |prior| prior.mean)
    }

    /// With this sd for its prior, which is centred on the guess if there was none.
    pub(crate) fn with_prior_sd(self, sd: f64) -> Self {
        let prior = self.prior.unwrap_or(Prior { mean: self.guess, sd, is_lognormal: false });
        Self { prior: Some(Prior { sd, ..prior }), ..self }
    }

    fn fault(&self) -> Option<String> {
        let [guess, min, max] = [self.guess, self.min, self.max].map(plain);
        if !self.guess.is_finite() {
            return Some(format!("the guess must be a finite number, not {guess}"));
        }
        if self.min >= self.max || self.min.is_nan() || self.max.is_nan() {
            return Some(format!("`min` ({min}) must be below `max` ({max})"));
        }
        if self.guess < self.min {
            return Some(format!("the guess, {guess}, is below the lower bound, {min}"));
        }
        if self.guess > self.max {
            return Some(format!("the guess, {guess}, is above the upper bound, {max}"));
        }
        let Prior { mean, sd, is_lognormal } = self.prior?;
        if !(sd.is_finite() && sd > 0.0) {
            Some(format!("the prior's sd must be a positive number, not {}", plain(sd)))
        } else if !mean.is_finite() {
            Some(format!("the prior's mean must be a finite number, not {}", plain(mean)))
        } else if is_lognormal && (mean <= 0.0 || self.guess <= 0.0) {
            Some("a lognormal prior needs a positive guess and a positive mean".into())
        } else {
            None
        }
    }
}

/// A departure in standard deviations, and its slope in what departs.
#[derive(Clone, Copy, Default)]
pub(crate) struct Residual<T> {
    pub value: T,
    pub slope: T,
}

impl Prior {
    /// The departure from the prior in standard deviations, and its slope in `value`.
    pub(crate) fn residual<T: Number>(&self, value: T) -> Residual<T> {
        if self.is_lognormal {
            Residual {
                value: (value.ln() - self.mean.ln()) / self.sd,
                slope: 1.0 / (value * self.sd),
            }
        } else {
            Residual { value: (value - self.mean) / self.sd, slope: T::from(1.0 / self.sd) }
        }
    }

    /// The same prior, centred this many sd from `value`.
    pub(crate) fn missing(self, value: f64, error: f64) -> Self {
        let offset = self.sd * error;
        Self { mean: if self.is_lognormal { value * offset.exp() } else { value + offset }, ..self }
    }

    /// Its sd in the units of the unknown, near this value.
    pub(crate) fn sd_at(&self, value: f64) -> f64 {
        1.0 / self.residual(value).slope
    }
}

/// A known number or an [`Unknown`]. Either converts into it.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub enum Value {
    /// A number that the fit leaves alone.
    Known(f64),
    /// A number that the fit is to find.
    Unknown(Unknown),
}

impl From<f64> for Value {
    fn from(value: f64) -> Self {
        Self::Known(value)
    }
}

impl From<Unknown> for Value {
    fn from(unknown: Unknown) -> Self {
        Self::Unknown(unknown)
    }
}

impl Value {
    pub(crate) fn validate(&self, name: &str) -> Result<()> {
        let fault = match self {
            Self::Known(value) if value.is_finite() => None,
            Self::Known(value) => Some(format!("the value must be a finite number, not {value}")),
            Self::Unknown(unknown) => unknown.fault(),
        };
        fault.map_or(Ok(()), |fault| Err(Error::input(format!("`{name}`: {fault}"))))
    }
}

/// An unknown that does not vary in time: an initial value or a parameter.
#[derive(Clone, Debug)]
pub(crate) struct NamedUnknown {
    pub role: Role,
    pub name: String,
    pub unknown: Unknown,
}

impl NamedUnknown {
    pub(crate) fn clamp(&self, value: f64) -> f64 {
        value.clamp(self.unknown.min, self.unknown.max)
    }

    /// The nearest value that its bounds allow, and under a lognormal prior a positive one.
    #[inline]
    pub(crate) fn allowed(&self, value: f64) -> f64 {
        if self.unknown.is_lognormal() && value <= 0.0 {
            return self.clamp((-value).min(1e-6 * self.unknown.centre()).max(f64::MIN_POSITIVE));
        }
        self.clamp(value)
    }

    /// Whether a bound or a lognormal prior rules out any value.
    pub(crate) fn is_limited(&self) -> bool {
        self.unknown.min.is_finite() || self.unknown.max.is_finite() || self.unknown.is_lognormal()
    }

    /// Lifts what limits it from below, for a negative `sign`, or else from above.
    pub(crate) fn release(&mut self, sign: f64) {
        if sign < 0.0 {
            self.unknown.min = f64::NEG_INFINITY;
            self.unknown.prior = None;
        } else {
            self.unknown.max = f64::INFINITY;
        }
    }

    pub(crate) fn is_held(&self) -> bool {
        self.unknown.min == self.unknown.max
    }

    /// Holds it at a value.
    pub(crate) fn hold(&mut self, value: f64) {
        self.unknown.min = value;
        self.unknown.max = value;
    }

    /// Whether a bound stops `value` from moving down a cost that has this `slope`.
    pub(crate) fn is_blocked(&self, value: f64, slope: f64) -> bool {
        (value <= self.unknown.min && slope > 0.0) || (value >= self.unknown.max && slope < 0.0)
    }
}

/// The name for a message.
impl fmt::Display for NamedUnknown {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let article = if self.role == Role::Initial { "the initial " } else { "" };
        write!(f, "{article}`{}`", self.name)
    }
}
