//! Inputs that vary in time.

use super::Spacing;
use super::quantity::{Formula, Quantity, Scope};
use crate::ad::Traced;
use crate::dynamics::Inputs;
use crate::error::{Error, Result, plain};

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
}

impl Forcing {
    /// A known forcing.
    pub fn new(
        formula: impl for<'a> Fn(&Inputs<'a, Traced<'a>>) -> Traced<'a> + Send + Sync + 'static,
    ) -> Self {
        Self { formula: Formula::new(formula), sd: None, spacing: Spacing::Step }
    }

    /// A known forcing that never changes.
    pub fn constant(value: f64) -> Self {
        Self::new(move |_| value.into())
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

    pub(super) fn record(&self, name: &str, scope: &Scope<'_>) -> Result<ForcingTerm> {
        if let Some(sd) = self.sd.filter(|sd| !(sd.is_finite() && *sd > 0.0)) {
            let message = format!("`{name}`: the sd must be a positive number, not {}", plain(sd));
            return Err(Error::input(message).with_help("leave it out for a known forcing"));
        }
        if self.spacing == Spacing::Knots(0) {
            return Err(Error::input(format!("`{name}` needs at least one knot")));
        }
        let what = format!("the forcing `{name}`");
        Ok(ForcingTerm {
            prescribed: Quantity::record(&self.formula, scope, &what, false)?,
            sd: self.sd,
            spacing: self.spacing,
        })
    }
}

/// A forcing within a problem.
#[derive(Clone, Debug)]
pub(crate) struct ForcingTerm {
    pub prescribed: Quantity,
    pub sd: Option<f64>,
    pub spacing: Spacing,
}
