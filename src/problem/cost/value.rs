//! The cost of a trajectory.

use crate::ad::Number;
use crate::error::{Error, Result, plain};
use crate::problem::Problem;
use crate::problem::observations::Level;
use crate::problem::runs::Trajectory;
use crate::problem::substitution::ModelSquares;

/// The cost, in its parts.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Cost<T> {
    /// Σ (residual / sd)².
    pub squares: T,
    /// The part of that which is the substitution form's smoothing.
    pub smoothing: T,
    /// Σ ln sd, over the observations whose sd is an unknown parameter.
    pub logarithms: T,
}

impl<T: Number> Cost<T> {
    /// The cost of a trajectory, which keeps the residuals, or an error that says why it is not finite.
    pub(crate) fn along(problem: &Problem, trajectory: &mut Trajectory<T>) -> Result<Self> {
        trajectory.check(problem)?;
        let readings = &problem.readings;
        let mut scratch = std::mem::take(&mut trajectory.scratch);
        let mut residuals = std::mem::take(&mut trajectory.residuals);
        let parameters = &trajectory.parameters;
        trajectory.levels.clear();
        trajectory.levels.extend(readings.series.iter().map(|series| match series.level {
            Level::Unknown { parameter, .. } => parameters[parameter].ln(),
            _ => T::from(0.0),
        }));
        let mut logarithms = T::from(0.0);
        residuals.clear();
        for reading in readings.iter() {
            let predicted = trajectory.prediction(problem, reading, &mut scratch);
            let residual = readings.series[reading.series].residual(reading, predicted, parameters);
            logarithms += trajectory.levels[reading.series];
            if !(residual * residual + logarithms).value().is_finite() {
                return Err(readings.bad_prediction(reading, predicted.value()));
            }
            residuals.push(residual);
        }
        readings.whiten(&mut residuals, 1);

        problem.unknowns.prior_residuals(&trajectory.unknowns, &mut scratch);
        if let Some(position) = scratch.iter().rposition(|residual| !residual.value().is_finite()) {
            let named = &problem.unknowns.named[position];
            let value = plain(trajectory.unknowns[position].value());
            return Err(Error::run(format!("the prior on {named} rules out the value {value}")));
        }
        let squares =
            residuals.iter().chain(&scratch).map(|&residual| residual * residual).sum::<T>();
        trajectory.scratch = scratch;
        trajectory.residuals = residuals;

        let ModelSquares { errors, smoothing } = problem.form.squares(problem, trajectory);
        let squares = squares + errors + smoothing;
        if !squares.value().is_finite() {
            return Err(Error::run("the cost is not finite"));
        }
        Ok(Self { squares, smoothing, logarithms })
    }

    pub(crate) fn total(&self) -> T {
        0.5 * self.squares + self.logarithms
    }
}
