//! The test of whether the misfit is as small as the stated errors imply.

use statrs::distribution::{ChiSquared, ContinuousCDF};

use crate::estimate::linearised::Iterate;
use crate::problem::Problem;

/// The significance level of the test.
const LEVEL: f64 = 0.05;

/// The one-sided chi-square test of a fit, at the 5% level.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct ChiSquare {
    /// Σ (residual / sd)² over the observations, priors, forcing corrections and model errors.
    /// It leaves out the smoothing of the substitution form.
    pub statistic: f64,
    /// The degrees of freedom: the terms in that sum, less the unknowns that they determine.
    pub dof: usize,
    /// The chance of so large a statistic if the model and the errors are right. It is `None`
    /// with no degrees of freedom.
    pub p_value: Option<f64>,
    /// Whether a noise level was fitted to these residuals, which makes the test easy to pass.
    pub noise_was_fitted: bool,
}

impl ChiSquare {
    pub(crate) fn of(problem: &Problem, iterate: &Iterate) -> Self {
        let rank =
            iterate.directions(problem).iter().filter(|direction| direction.sd.is_some()).count();
        let spare = problem.form.spare_residuals(problem);
        // The priors alone have full rank, though a wild run may hide that.
        let priors =
            problem.unknowns.named.iter().filter(|named| named.unknown.prior.is_some()).count();
        let dof = (problem.readings.len() + iterate.linear.direct.len() + spare)
            .saturating_sub(rank.max(priors));
        let has_parameter = problem.readings.first_with_unknown_sd().is_some();
        Self::new(
            iterate.cost.squares - iterate.cost.smoothing,
            dof,
            has_parameter || problem.estimates_noise(),
        )
    }

    pub(crate) fn new(statistic: f64, dof: usize, noise_was_fitted: bool) -> Self {
        let p_value = ChiSquared::new(dof as f64).ok().map(|law| law.sf(statistic));
        Self { statistic, dof, p_value, noise_was_fitted }
    }

    /// Whether the test does not reject the fit. With no degrees of freedom it cannot.
    pub fn passed(&self) -> bool {
        self.p_value.is_none_or(|p| p >= LEVEL)
    }
}
