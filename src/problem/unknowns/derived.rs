//! Functions of the parameters that results report beside them.

use crate::error::{Error, Result, Subject};
use crate::problem::quantity::{Formula, Quantity, Scope};

#[derive(Clone, Debug)]
pub(crate) struct DerivedQuantity {
    pub name: String,
    quantity: Quantity,
}

impl DerivedQuantity {
    pub(crate) fn record(name: &str, formula: &Formula, scope: &Scope<'_>) -> Result<Self> {
        let what = format!("the derived quantity `{name}`");
        let refuse = |error: Error| {
            error
                .with_help(
                    "it may depend only on parameters; a function of the state is an invariant",
                )
                .about(Subject::Derived(name.into()))
        };
        let quantity = Quantity::record(formula, scope, &what, false).map_err(refuse)?;
        if quantity.reads_time {
            return Err(refuse(Error::input(format!("{what} depends on the time"))));
        }
        Ok(Self { name: name.into(), quantity })
    }

    /// Given every parameter.
    pub(crate) fn value(&self, parameters: &[f64]) -> f64 {
        self.quantity.value(&[], parameters, 0.0, &mut Vec::new())
    }

    /// Its slope in each unknown parameter.
    pub(crate) fn slopes(&self, parameters: &[f64]) -> Vec<f64> {
        let mut row = Vec::new();
        let (_, slopes) = self.quantity.slopes(&[], parameters, 0.0, &mut row, &mut Vec::new());
        slopes.to_vec()
    }
}
