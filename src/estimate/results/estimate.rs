//! One number with its error bar.

use crate::problem::{NamedUnknown, Role, Unknowns};

/// The fitted value of an initial state or a parameter.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Estimate {
    /// Whether it is an initial value or a parameter.
    pub role: Role,
    /// The name of the state or parameter.
    pub name: String,
    /// Where the fit started.
    pub guess: f64,
    /// Where it ended.
    pub value: f64,
    /// The standard deviation, which takes no account of bounds. It is `None` if the data cannot
    /// determine the value.
    pub sd: Option<f64>,
    /// Whether the value lies on one of its bounds.
    pub is_at_bound: bool,
    /// The 95% interval from the cost's profile, if [one was asked for](crate::fitting::Fitter::profile).
    pub interval: Option<Interval>,
}

/// Where the cost, minimised over the other unknowns, has risen by 1.9207, or else a bound.
///
/// An end is infinite if the cost never rises so far.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct Interval {
    /// The lower end.
    pub low: f64,
    /// The upper end.
    pub high: f64,
}

/// A function of the parameters, at their estimates.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Derived {
    /// Its name.
    pub name: String,
    /// Its value.
    pub value: f64,
    /// Its standard deviation, to first order. It is `None` if the data cannot determine the value.
    pub sd: Option<f64>,
}

impl Derived {
    /// Given every parameter, and the sd of a quantity that has some slopes in the unknown ones.
    pub(crate) fn all(
        unknowns: &Unknowns,
        parameters: &[f64],
        mut sd_along: impl FnMut(&[f64]) -> Option<f64>,
    ) -> Vec<Self> {
        let each = unknowns.derived.iter().map(|quantity| {
            let value = quantity.value(parameters);
            let slopes = quantity.slopes(parameters);
            let is_finite = slopes.iter().chain([&value]).all(|number| number.is_finite());
            let sd = if is_finite { sd_along(&slopes) } else { None };
            Self { name: quantity.name.clone(), value, sd }
        });
        each.collect()
    }
}

impl Estimate {
    pub(crate) fn of(named: &NamedUnknown, value: f64, sd: Option<f64>) -> Self {
        let is_at_bound = value <= named.unknown.min || value >= named.unknown.max;
        Self {
            role: named.role,
            name: named.name.clone(),
            guess: named.unknown.guess,
            value,
            sd,
            is_at_bound,
            interval: None,
        }
    }
}
