//! All in which the linearised problems of the two forms differ. Each method hands over to `feedback`
//! for the forward form, and to `band` for the substitution form.
//!
//! Either factor has a *row* for each later unknown, which gives it from those before it.

use super::backward_sweep::{BackwardSweep, Target};
use super::band::Band;
use super::covariance_root::CovarianceRoot;
use super::feedback::SchemeError;
use super::iterate::{Iterate, Step};
use super::{band, feedback};
use crate::error::Result;
use crate::problem::{Adjoint, Augmented, Form, Linearisation, Problem, REACH, Trajectory};

impl BackwardSweep {
    /// Factors the problem about a path that misses the model's steps by `gaps`.
    pub(crate) fn of(
        problem: &Problem,
        path: &Trajectory<f64>,
        linear: &Linearisation,
        gaps: &[f64],
    ) -> Result<Self> {
        match &problem.form {
            Form::Forward => {
                Self::new(problem, linear, Target { unknowns: Some(&path.unknowns), gaps })
            }
            Form::Substitution(residuals) => band::sweep(problem, residuals, path, linear),
        }
    }
}

impl Iterate {
    /// The trajectory after `step`.
    pub(crate) fn roll_out(&self, problem: &Problem, step: &Step) -> Trajectory<f64> {
        let mut after = Trajectory::default();
        self.steer(problem, &step.values, &mut after, |_, residual| -step.share * residual);
        after
    }

    /// Writes the trajectory from new `values` of the named unknowns, with the later ones following their
    /// rows. `target` gives what each row is to come to, from its position and its residual.
    pub(crate) fn steer(
        &self,
        problem: &Problem,
        values: &[f64],
        after: &mut Trajectory<f64>,
        target: impl Fn(usize, f64) -> f64,
    ) {
        let before = &self.trajectory;
        let mut unknowns = before.unknowns.clone();
        unknowns[..values.len()].copy_from_slice(values);
        after.prepare(problem, &unknowns, before.last_node());
        let mut change = vec![0.0; self.linear.controls];
        change.extend(after.state(0).iter().zip(before.state(0)).map(|(new, old)| new - old));
        change.extend(
            problem.unknowns.varied.iter().map(|&i| after.parameters[i] - before.parameters[i]),
        );
        change.truncate(self.linear.width);
        match problem.form {
            Form::Forward => feedback::steer(problem, self, change, after, target),
            Form::Substitution(_) => band::steer(self, &change, after, target),
        }
    }

    /// The adjoint of [`steer`](Self::steer) and the cost. It writes the slopes in the rows' targets, and
    /// those in the named unknowns at the start of `gradient`.
    pub(crate) fn steer_back(
        &self,
        problem: &Problem,
        after: &mut Trajectory<f64>,
        adjoint: &mut Adjoint<f64>,
        gradient: &mut [f64],
        by_rows: &mut [f64],
    ) {
        match problem.form {
            Form::Forward => feedback::steer_back(problem, self, after, adjoint, gradient, by_rows),
            Form::Substitution(_) => {
                band::steer_back(problem, self, after, adjoint, gradient, by_rows)
            }
        }
    }

    /// The size of a change in each later unknown that moves the residuals by about 1.
    pub(crate) fn later_scales(&self, problem: &Problem) -> Vec<f64> {
        match problem.form {
            Form::Forward => problem.corrections.prior_sd(&problem.timeline).collect(),
            Form::Substitution(_) => {
                Band::of(self).column_lengths().into_iter().map(f64::recip).collect()
            }
        }
    }

    /// For each correction among the later unknowns: its sd given all before it, over its prior sd.
    pub(crate) fn narrowing(&self, problem: &Problem) -> Vec<f64> {
        match problem.form {
            Form::Forward => feedback::narrowing(problem, self),
            Form::Substitution(_) => Vec::new(),
        }
    }

    /// Half the log-determinant of the Hessian in the later unknowns, over that of their prior: the
    /// logarithm of the factor by which the data narrow them.
    pub(crate) fn log_determinant(&self, problem: &Problem) -> f64 {
        match problem.form {
            Form::Forward => self.narrowing(problem).iter().map(|share| -share.abs().ln()).sum(),
            Form::Substitution(_) => band::log_determinant(problem, self),
        }
    }

    /// The variables that [`carry_errors`](Self::carry_errors) needs: the augmented state, and perhaps more.
    pub(super) fn carried_variables(&self, problem: &Problem) -> Augmented {
        let augmented = problem.augmented();
        match problem.form {
            Form::Forward => augmented,
            Form::Substitution(_) => {
                Augmented { width: augmented.width + REACH * augmented.states, ..augmented }
            }
        }
    }

    /// Carries the `errors` of the estimate from the start, and shows `visit` those at each node.
    pub(super) fn carry_errors(
        &self,
        problem: &Problem,
        errors: &mut CovarianceRoot,
        visit: impl FnMut(usize, &CovarianceRoot),
    ) {
        match &problem.form {
            Form::Forward => feedback::carry_errors(problem, self, errors, visit),
            Form::Substitution(residuals) => {
                band::carry_errors(problem, residuals, self, errors, visit)
            }
        }
    }

    /// How far the error of the time scheme, or of the centred difference, moves the fit.
    pub(crate) fn scheme_error(&self, problem: &Problem) -> SchemeError {
        match &problem.form {
            _ if problem.scheme().is_none() => SchemeError::uniform(0.0),
            Form::Forward => feedback::scheme_error(problem, self),
            Form::Substitution(residuals) => {
                // The model error is there to cover some of it.
                let squares = residuals.truncation_squares(problem, &self.trajectory);
                SchemeError::uniform(if squares > self.cost.squares { squares.sqrt() } else { 0.0 })
            }
        }
    }
}
