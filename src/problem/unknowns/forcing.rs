//! Inputs that vary in time.

use std::sync::Arc;

use super::corrections::Spacing;
use crate::ad::{Number, Traced};
use crate::dynamics::Inputs;
use crate::error::{Error, Result, expect_length, plain};
use crate::problem::quantity::{Formula, Quantity, Scope};

/// A forcing: a function of the time and the parameters, with or without unknown corrections.
///
/// Its value at the start of a step holds through that step.
///
/// ```
/// use costate::{Forcing, Scalar};
///
/// let drive = Forcing::new(|at| 1.5 * (2.0 / 3.0 * at.time).cos()).corrected(10.0);
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct Forcing {
    formula: Formula,
    sd: Option<f64>,
    spacing: Spacing,
    table: Option<Arc<[Vec<f64>; 2]>>,
}

impl Forcing {
    /// A known forcing.
    pub fn new(
        formula: impl for<'a> Fn(&Inputs<'a, Traced<'a>>) -> Traced<'a> + Send + Sync + 'static,
    ) -> Self {
        Self { formula: Formula::new(formula), sd: None, spacing: Spacing::Step, table: None }
    }

    /// A known forcing that never changes.
    pub fn constant(value: f64) -> Self {
        Self::new(move |_| value.into())
    }

    /// A known forcing that takes these `values` at increasing `times`, joined by straight lines and
    /// held beyond their ends.
    pub fn series(times: impl Into<Vec<f64>>, values: impl Into<Vec<f64>>) -> Self {
        Self { table: Some(Arc::new([times.into(), values.into()])), ..Self::constant(0.0) }
    }

    /// Adds one unknown correction per step, each with a Gaussian prior of mean 0 and this `sd`.
    pub fn corrected(self, sd: f64) -> Self {
        Self { sd: Some(sd), ..self }
    }

    /// Has `count` corrections in place of one per step, joined by straight lines.
    ///
    /// They are evenly spaced from the window's start to the last observation. One alone is a
    /// constant correction.
    pub fn knots(self, count: usize) -> Self {
        Self { spacing: Spacing::Knots(count), ..self }
    }

    pub(crate) fn record(&self, name: &str, scope: &Scope<'_>) -> Result<ForcingTerm> {
        if let Some(sd) = self.sd.filter(|sd| !(sd.is_finite() && *sd > 0.0)) {
            let message = format!("`{name}`: the sd must be a positive number, not {}", plain(sd));
            return Err(Error::input(message).with_help("leave it out for a known forcing"));
        }
        if self.spacing == Spacing::Knots(0) {
            return Err(Error::input(format!("`{name}` needs at least one knot")));
        }
        if let Some([times, values]) = self.table.as_deref() {
            expect_length(&format!("the values of `{name}`"), values.len(), times.len().max(1))?;
            if times.is_empty()
                || !times.is_sorted_by(|a, b| a < b)
                || !times.iter().chain(values).all(|number| number.is_finite())
            {
                return Err(Error::input(format!(
                    "`{name}` needs finite values at increasing times"
                )));
            }
        }
        let what = format!("the forcing `{name}`");
        Ok(ForcingTerm {
            prescribed: Quantity::record(&self.formula, scope, &what, false)?,
            sd: self.sd,
            spacing: self.spacing,
            table: self.table.clone(),
        })
    }
}

/// A forcing within a problem.
#[derive(Clone, Debug)]
pub(crate) struct ForcingTerm {
    pub prescribed: Quantity,
    pub sd: Option<f64>,
    pub spacing: Spacing,
    table: Option<Arc<[Vec<f64>; 2]>>,
}

impl ForcingTerm {
    /// Its values before corrections.
    pub(crate) fn values<T: Number>(&self, parameters: &[T], at: &[f64]) -> Vec<T> {
        let Some([times, values]) = self.table.as_deref() else {
            return self.prescribed.values(&[], parameters, at);
        };
        let value = |&time: &f64| match times.partition_point(|known| *known <= time) {
            0 => values[0],
            after if after == times.len() => values[after - 1],
            after => {
                values[after - 1]
                    + (values[after] - values[after - 1]) * (time - times[after - 1])
                        / (times[after] - times[after - 1])
            }
        };
        at.iter().map(value).map(T::from).collect()
    }
}
