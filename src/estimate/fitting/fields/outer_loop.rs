//! Fitting a problem of fields, by the method that suits its size.

use std::borrow::Cow;

use super::fit::FieldFit;
use crate::error::{Error, Result};
use crate::estimate::fitting::fitter::{Fitter, Method};
use crate::estimate::results::Stop;
use crate::problem::FieldProblem;

/// Up to this many values in the state, the default fit is dense.
const FEW: usize = 100;

const MOST_RESTARTS: usize = 4;
/// If halving the steps moves the fitted values by this many standard deviations, automatic ones are refined,
const RESTART: f64 = 0.3;
/// and past this the fit warns. A new fit would absorb some of that.
const COARSE: f64 = 1.0;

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
        for restarts in 0.. {
            // A dense fit sees to its own steps.
            if fit.method != Method::Incremental || fit.stop == Stop::Interrupted {
                break;
            }
            let error = own.step_error_along(&fit.run);
            let effect = own.effect_on_readings(&fit.controls, &fit.run);
            let needs_more = own.is_unresolved(error)
                || effect > RESTART
                || own.is_near_instability(&fit.controls);
            // Controls to start from are those of the steps as they are.
            let may_restart =
                restarts < MOST_RESTARTS && !(own.has_model_errors() && self.controls.is_some());
            let finer =
                (needs_more && may_restart).then(|| own.with_better_steps(&fit.controls)).flatten();
            let Some((Ok(better), finer)) = finer.map(|finer| (self.fit_once(&finer), finer))
            else {
                let coarse = (effect > COARSE).then(|| own.timeline.coarse_fit(effect));
                fit.warnings.extend(
                    coarse
                        .or_else(|| own.coarse_step(error))
                        .or_else(|| own.coarse_noise(&fit.controls)),
                );
                break;
            };
            fit = better;
            own = Cow::Owned(finer);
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
            return FieldFit::of_dense(problem, &self.fit(problem.dense()?)?);
        }
        FieldFit::by_incremental(problem, self)
    }
}
