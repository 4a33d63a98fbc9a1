//! Fitting a problem of fields, by the method that suits its size.

use std::borrow::Cow;

use super::fit::FieldFit;
use crate::error::{Error, Result};
use crate::estimate::fitting::fitter::{Fitter, Method};
use crate::estimate::results::Stop;
use crate::problem::FieldProblem;
use crate::warning::WarningKind;

/// Up to this many values in the state, the default fit is dense.
const FEW: usize = 100;

const MOST_RESTARTS: usize = 4;

impl FieldProblem {
    /// Minimises the cost: by Gauss-Newton on the [dense](Self::dense) problem if the state has up to 100
    /// values, and otherwise by incremental 4D-Var.
    pub fn fit(&self) -> Result<FieldFit> {
        Fitter::new().fit_fields(self)
    }
}

impl Fitter {
    /// Fits a problem of fields. The default method chooses as [`FieldProblem::fit`] does. Every method
    /// but that and [`Method::Incremental`] is dense, and so is every choice of a start.
    pub fn fit_fields(&self, problem: &FieldProblem) -> Result<FieldFit> {
        if problem.readings.is_empty() {
            return Err(Error::input("there are no observations to fit"));
        }
        // An automatic step was chosen along the guess, which may be far calmer than the fit.
        let mut own = Cow::Borrowed(problem);
        let mut fit = self.fit_once(problem)?;
        let mut error = own.step_error_along(&fit.run);
        for _ in 0..MOST_RESTARTS {
            let needs_more = fit.stop != Stop::Interrupted && own.is_unresolved(error);
            let Some(finer) = needs_more.then(|| own.with_half_step()).flatten() else { break };
            let Ok(better) = self.fit_once(&finer) else { break };
            error = finer.step_error_along(&better.run);
            fit = better;
            own = Cow::Owned(finer);
        }
        if fit.warnings.iter().all(|warning| warning.kind() != WarningKind::CoarseStep) {
            fit.warnings.extend(own.coarse_step(error));
        }
        Ok(fit)
    }

    fn fit_once(&self, problem: &FieldProblem) -> Result<FieldFit> {
        let is_default =
            self.method == Method::GaussNewton && self.start.is_none() && self.gain.is_none();
        let is_small = || {
            problem.size() <= FEW && !problem.readings.estimates_noise() && problem.dense().is_ok()
        };
        if self.method != Method::Incremental && (!is_default || is_small()) {
            return Ok(FieldFit::of_dense(problem, &self.fit(problem.dense()?)?));
        }
        FieldFit::by_incremental(problem, self)
    }
}
