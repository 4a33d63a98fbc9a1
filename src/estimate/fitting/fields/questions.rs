//! What the questions about a fit of fields have in common.

use super::draws::Solver;
use super::fit::FieldFit;
use super::hessian::{Hessian, unit_of};
use crate::error::{Error, Result};
use crate::problem::{FieldQuantity, FieldSensitivity, When};
use crate::warning::{Warning, WarningKind};

impl FieldFit {
    /// The [sensitivity](crate::fields::FieldProblem::sensitivity) of a `quantity` of the fitted run. Like
    /// [`costates`](Self::costates), [`impact`](Self::impact) and [`place`](Self::place), it needs a fit by
    /// [incremental 4D-Var](crate::fitting::Method::Incremental) with no coupling.
    pub fn sensitivity(&self, quantity: &FieldQuantity, when: When) -> Result<FieldSensitivity> {
        self.problem.sensitivity(self.free_controls()?, quantity, when)
    }

    /// The sensitivity of the observations' part of the cost, at the fit.
    pub fn costates(&self) -> Result<FieldSensitivity> {
        self.problem.costates(self.free_controls()?)
    }

    /// The controls, if a free run from them is the fit.
    pub(super) fn free_controls(&self) -> Result<&[f64]> {
        if self.controls.len() != self.problem.control_count() {
            return Err(Error::input("with a grid, this needs a fit by incremental 4D-Var")
                .with_help("use the method `incremental`, with no choice of a start"));
        } else if self.problem.coupling_strength().is_some_and(|strength| strength != 0.0) {
            return Err(Error::input(
                "with a grid, this needs a fit that is a free run of the model",
            )
            .with_help("leave out the coupling"));
        }
        Ok(&self.controls)
    }

    /// The Hessian at the fit, with a share of the memory that leaves room for other runs.
    pub(super) fn hessian(&self) -> Result<Hessian<'_>> {
        let mut objective = self.problem.objective()?;
        objective.dynamics.memory /= 4;
        objective.linearise(self.free_controls()?, &mut self.problem.guess())?;
        let units = self.problem.unknowns.named.iter().map(unit_of).collect();
        Ok(Hessian { objective, units, products: 0, interrupt: None })
    }
}

pub(super) fn undetermined() -> Error {
    Error::run("the data and the priors do not determine this quantity")
        .with_help("give each unknown a prior")
}

/// That the solves stopped short, if they did.
pub(super) fn unconverged(solver: &Solver<'_, '_>) -> Option<Warning> {
    let message = "the solves with the Hessian did not converge, so these figures may be far off";
    (!solver.has_converged).then(|| Warning::new(WarningKind::ErrorBars, message.to_string()))
}
