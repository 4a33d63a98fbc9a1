//! Which readings moved a quantity (Langland and Baker 2004).
//!
//! At a minimum the controls have moved from the prior's by the gain times the innovations of the problem as it is
//! linearised there. One solve with the Hessian and one tangent run give the quantity's gain for every reading.

use super::draws::Solver;
use super::fit::FieldFit;
use super::questions::{unconverged, undetermined};
use crate::error::{Result, plain};
use crate::linalg::long_dot;
use crate::problem::{FieldProblem, FieldQuantity, Reading, When};
use crate::warning::{Warning, WarningKind};

/// The relative error that is allowed in the variance. The shares have about its square root.
const TOLERANCE: f64 = 1e-9;
/// The shares may miss the change by this much of it, or of the quantity's sd, without a warning.
const NONLINEAR: f64 = 0.2;

/// How far the data moved a quantity, and which of them did.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Impact {
    /// The quantity at the fit.
    pub value: f64,
    /// Its standard deviation there.
    pub sd: f64,
    /// The quantity in a run from the centres of the priors, and from the guess of an unknown that has none.
    pub prior_value: f64,
    /// Each reading's part, in the order of time. If all is linear, they add up to the difference.
    pub shares: Vec<Share>,
    /// Reasons to distrust them.
    pub warnings: Vec<Warning>,
}

/// One reading's part in an [`Impact`].
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Share {
    /// The name of its series.
    pub series: String,
    /// When it was made.
    pub time: f64,
    /// Where, in cells along each axis.
    pub position: Vec<f64>,
    /// Its innovation times the quantity's gain.
    pub impact: f64,
}

/// The centres of the priors as controls, and how far the linearised priors put the `controls` from them.
fn departure(problem: &FieldProblem, controls: &[f64]) -> [Vec<f64>; 2] {
    let mut centres = problem.guess();
    let mut moved = controls.to_vec();
    problem.for_each_prior(controls, |control, residual, slope| {
        moved[control] = residual / slope;
        centres[control] = controls[control] - moved[control];
    });
    for (named, control) in problem.unknowns.named.iter().zip(problem.parameter_controls()) {
        centres[control] = named.clamp(named.unknown.centre()) - named.unknown.guess;
    }
    [centres, moved]
}

impl FieldFit {
    /// How far each reading moved a `quantity` from the value that the priors give it.
    pub fn impact(&self, quantity: &FieldQuantity, when: When) -> Result<Impact> {
        let problem = &*self.problem;
        let controls = self.free_controls()?;
        let [centres, moved] = departure(problem, controls);
        let (value, slopes) = problem.gradient_of(controls, quantity, when)?;
        let prior_value = problem.value_of(&centres, quantity, when)?;

        let mut hessian = self.hessian()?;
        let mut solver = Solver::new(&mut hessian);
        let covariances = solver.covariance_times(&slopes, TOLERANCE)?.ok_or_else(undetermined)?;
        let mut warnings = Vec::from_iter(unconverged(&solver));
        warnings.extend(problem.coarse_mean(controls, quantity, when));
        let sd = long_dot(&slopes, &covariances).sqrt();

        let objective = &mut hessian.objective;
        let gains = objective.tangent(&covariances[..controls.len()])?;
        let explained = objective.tangent(&moved)?;
        let innovations =
            explained.iter().zip(objective.residuals()).map(|(explained, left)| explained - left);
        let share = |((reading, gain), innovation): ((&Reading, f64), f64)| Share {
            series: problem.readings.series[reading.series].name.clone(),
            time: reading.time,
            position: problem.position_of(reading)[..problem.mesh().axes().len()].into(),
            impact: gain * innovation,
        };
        let shares = Vec::from_iter(problem.readings.iter().zip(gains).zip(innovations).map(share));

        let change = value - prior_value;
        let total: f64 = shares.iter().map(|share| share.impact).sum();
        if (total - change).abs() > NONLINEAR * change.abs().max(sd) {
            let message = format!(
                "the shares add up to {}, and the change is {}. They are linear about the fit, and the model, the \
                 quantity or a bound is far from linear between the fit and the prior",
                plain(total),
                plain(change)
            );
            warnings.push(Warning::new(WarningKind::Approximation, message));
        }
        Ok(Impact { value, sd, prior_value, shares, warnings })
    }
}
