//! One number with its error bar.

use crate::problem::{NamedUnknown, Role};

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
        }
    }
}
