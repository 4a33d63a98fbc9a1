//! A forcing that is a field, as a user gives it.

use std::sync::Arc;

use super::series::FieldSeries;
use crate::ad::Traced;
use crate::dynamics::Cell;
use crate::problem::quantity::CellFormula;

/// What a [`Forcing`](crate::Forcing) is to a model of fields, where it differs from cell to cell.
///
/// ```
/// use costate::Scalar;
/// use costate::fields::FieldForcing;
///
/// let wind = FieldForcing::new(|at| -(0.1 * at.index[1]).cos()).corrected(0.3).length(5.0).knots(4);
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct FieldForcing {
    pub(super) formula: Option<CellFormula>,
    pub(super) series: Option<Arc<FieldSeries>>,
    pub(super) sd: Option<f64>,
    pub(super) length: f64,
    pub(super) knots: Option<usize>,
}

impl FieldForcing {
    const ZERO: Self = Self { formula: None, series: None, sd: None, length: 0.0, knots: None };

    /// A known forcing, as a function of the cell, the time and the known parameters.
    pub fn new(
        formula: impl for<'a> Fn(&Cell<Traced<'a>>) -> Traced<'a> + Send + Sync + 'static,
    ) -> Self {
        Self { formula: Some(CellFormula::new(formula)), ..Self::ZERO }
    }

    /// A known forcing that never changes, with a value for each cell.
    pub fn steady(values: impl Into<Vec<f64>>) -> Self {
        let values = values.into();
        Self::series([0.0], move |_| Ok(values.clone()))
    }

    /// A known forcing at increasing `times`, joined by straight lines and held beyond their ends. `read` gives the
    /// value in each cell at the time with that index. It is called as the fields are needed, and again if they do not
    /// all fit in memory.
    pub fn series(
        times: impl Into<Vec<f64>>,
        read: impl Fn(usize) -> Result<Vec<f64>, Box<dyn std::error::Error + Send + Sync>>
        + Send
        + Sync
        + 'static,
    ) -> Self {
        Self {
            series: Some(Arc::new(FieldSeries::new(times.into(), Box::new(read)))),
            ..Self::ZERO
        }
    }

    /// Adds an unknown correction for each step, with a Gaussian prior of mean 0 and this `sd` in each cell.
    pub fn corrected(self, sd: f64) -> Self {
        Self { sd: Some(sd), ..self }
    }

    /// Correlates a correction over this many cells, as in [`Field::length`](crate::fields::Field::length).
    pub fn length(self, length: f64) -> Self {
        Self { length, ..self }
    }

    /// Has `count` corrections in place of one per step, as in [`Forcing::knots`](crate::Forcing::knots).
    pub fn knots(self, count: usize) -> Self {
        Self { knots: Some(count), ..self }
    }
}
