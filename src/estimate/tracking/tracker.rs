//! Pontryagin tracking (Lakshmivarahan, Lewis and Phan 2013).
//!
//! A control is a model error that enters through a matrix, with the inverse of its weight as its
//! covariance. So the one sweep solves the two-point boundary problem, and a fit iterates it.

use nalgebra::{DMatrix, DVector};

use crate::error::{Error, Result};
use crate::estimate::fitting::{Fit, Fitter};
use crate::estimate::linearised::BackwardSweep;
use crate::problem::{Covariance, Problem, steered};

/// Finds the control that makes a model track its observations.
///
/// Each step becomes x ↦ M(x) + B u, and adds ½ uᵀC u to the cost. The control takes the place of
/// the problem's forcing corrections and model errors. Its other unknowns are fitted too.
///
/// ```
/// use costate::models::Pendulum;
/// use costate::tracking::Tracker;
/// use costate::{Observations, Problem};
///
/// let problem = Problem::builder(Pendulum::new())
///     .step(0.1)
///     .start(0.0)
///     .initial("omega", 0.0)
///     .initial("theta", 0.0)
///     .observe(Observations::new("theta", [1.0, 2.0], [0.5, 1.0]).sd(0.01))
///     .build()?;
/// let tracking = Tracker::new(1.0).track(&problem)?;
/// assert!((tracking.fit().curves().states[1].values[20] - 1.0).abs() < 1e-3);
/// # Ok::<(), costate::Error>(())
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct Tracker {
    matrix: Option<DMatrix<f64>>,
    weight: DMatrix<f64>,
    fitter: Fitter,
}

/// The optimal control, and the run that it steers.
#[derive(Clone, Debug)]
pub struct Tracking {
    pub(crate) fit: Fit,
    pub(crate) matrix: DMatrix<f64>,
    weight: DMatrix<f64>,
}

/// The optimal control of one step, as a law: u = −K x + G g.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct ControlLaw {
    /// K, with a row per control and a column per state.
    pub feedback: DMatrix<f64>,
    /// G, of the same shape.
    pub feed_forward: DMatrix<f64>,
    /// g, the pull of the later observations on each state.
    pub pull: Vec<f64>,
}

impl Tracker {
    /// A control on every state, each with this weight: B = I, and C = `weight` × I.
    pub fn new(weight: f64) -> Self {
        Self { matrix: None, weight: DMatrix::from_element(1, 1, weight), fitter: Fitter::new() }
    }

    /// Sets B, with a row per state and a column per control.
    pub fn matrix(self, matrix: DMatrix<f64>) -> Self {
        Self { matrix: Some(matrix), ..self }
    }

    /// Sets C, which must be symmetric and positive definite. A lone entry is every control's weight.
    pub fn weight(self, weight: DMatrix<f64>) -> Self {
        Self { weight, ..self }
    }

    /// Sets how a nonlinear problem is iterated.
    pub fn fitter(self, fitter: Fitter) -> Self {
        Self { fitter, ..self }
    }

    /// Finds the optimal control.
    pub fn track(&self, problem: &Problem) -> Result<Tracking> {
        let ([matrix, weight], covariance) = self.checked(problem)?;
        Ok(Tracking {
            fit: self.fitter.fit(&steered(problem, &matrix, &covariance)?)?,
            matrix,
            weight,
        })
    }

    /// B and C in full, and the covariance of the controls per unit time.
    pub(crate) fn checked(&self, problem: &Problem) -> Result<([DMatrix<f64>; 2], Covariance)> {
        let states = problem.signature().states();
        let matrix =
            self.matrix.clone().unwrap_or_else(|| DMatrix::identity(states.len(), states.len()));
        let count = matrix.ncols();
        if matrix.nrows() != states.len()
            || count == 0
            || !matrix.iter().all(|entry| entry.is_finite())
        {
            return Err(Error::input(format!(
                "the control matrix needs a row of finite numbers for each state: `{}`",
                states.join("`, `")
            )));
        }
        let weight = if self.weight.len() == 1 {
            DMatrix::<f64>::identity(count, count) * self.weight[0]
        } else {
            self.weight.clone()
        };
        if weight.shape() != (count, count) {
            return Err(Error::input(format!(
                "the weight must be one number, or have a row and a column for each of the {count} controls"
            )));
        }
        let name = |control: usize| {
            if self.matrix.is_some() {
                format!("u{}", control + 1)
            } else {
                format!("u_{}", states[control])
            }
        };
        let names = || (0..count).map(name);
        let inverse =
            Covariance::new(names(), weight.clone()).ok().and_then(|_| weight.clone().cholesky());
        let covariance = inverse
            .and_then(|factor| Covariance::new(names(), factor.inverse() / problem.step()).ok());
        let covariance = covariance.ok_or_else(|| {
            Error::input(
                "the weight of the controls must be finite, symmetric and positive definite",
            )
        })?;
        Ok(([matrix, weight], covariance))
    }
}

impl Tracking {
    /// The steered run, with its cost, its warnings and, as [`Fit::costates`], the costates. The
    /// controls stand in its curves as the model errors.
    pub fn fit(&self) -> &Fit {
        &self.fit
    }

    /// The optimal control, with a row per control and a column per step.
    pub fn controls(&self) -> DMatrix<f64> {
        let forcing = &self.fit.iterate.trajectory.forcing;
        let width = self.fit.problem().forcing.len();
        let count = self.matrix.ncols();
        DMatrix::from_column_slice(width, forcing.len() / width, forcing)
            .rows(width - count, count)
            .into()
    }

    /// The law of each step. For a nonlinear model it holds near the optimal run.
    pub fn laws(&self) -> Result<Vec<ControlLaw>> {
        let problem = self.fit.problem();
        let iterate = &self.fit.iterate;
        let controls = self.controls();
        let input = &self.matrix;
        let linear = &iterate.linear;
        let states = problem.state_count();
        let mut laws = Vec::new();
        let mut nodes = (0..=linear.intervals()).rev();
        BackwardSweep::costs_to_go(problem, linear, iterate.unknowns(), |factor, residuals| {
            let Some(step) = nodes.next().and_then(|node| node.checked_sub(1)) else { return };
            let jacobian = DMatrix::from_row_slice(states, linear.width, linear.step(step))
                .columns(linear.controls, states)
                .into_owned();
            let curvature = factor.tr_mul(&factor);
            let costate = factor.tr_mul(&residuals);
            let weight = &self.weight * (problem.step() / problem.timeline.interval(step).length);
            let feed_forward =
                (weight + input.tr_mul(&curvature) * input).lu().solve(&input.transpose());
            let reached = &jacobian * DVector::from_column_slice(iterate.trajectory.state(step))
                + input * controls.column(step);
            laws.push(feed_forward.map(|feed_forward| ControlLaw {
                feedback: &feed_forward * &curvature * jacobian,
                feed_forward,
                pull: (curvature * reached - costate).data.into(),
            }));
        })?;
        let finite = |law: Option<ControlLaw>| law.filter(|law| law.feedback.sum().is_finite());
        let laws: Option<_> = laws.into_iter().rev().map(finite).collect();
        laws.ok_or_else(|| {
            Error::run("the control's gains overflow")
                .with_help("an unstable state may be out of the control's reach")
        })
    }
}
