//! The two forms of a problem, and all in which their costs differ.

use std::borrow::Cow;
use std::sync::Arc;

use super::adjoint::{Adjoint, AfterStep};
use super::jacobians::step_jacobians;
use super::linearisation::Linearisation;
use crate::ad::Number;
use crate::error::{Error, Result};
use crate::problem::Problem;
use crate::problem::runs::Trajectory;
use crate::problem::substitution::{ModelSquares, PathResiduals};

/// What the unknowns after the named ones are.
#[derive(Clone, Debug)]
pub(crate) enum Form {
    /// Corrections, with which the model is run.
    Forward,
    /// The state at each later node. Nothing is integrated.
    Substitution(Arc<PathResiduals>),
}

impl Form {
    #[inline]
    pub(crate) fn later_unknowns(&self, problem: &Problem) -> usize {
        match self {
            Self::Forward => problem.corrections.count(),
            Self::Substitution(_) => problem.last_node() * problem.state_count(),
        }
    }

    /// How many more residuals the model has than there are later unknowns. A centred difference at
    /// every node leaves one over.
    pub(crate) fn spare_residuals(&self, problem: &Problem) -> usize {
        match self {
            Self::Substitution(_) if problem.scheme().is_some() => problem.state_count(),
            _ => 0,
        }
    }

    /// Whether a sweep can do without the columns of parameters that are held.
    pub(super) fn can_drop_parameters(&self) -> bool {
        matches!(self, Self::Forward)
    }

    /// Adds the corrections among the `unknowns` to a forcing table.
    #[inline]
    pub(crate) fn add_corrections<T: Number>(
        &self,
        problem: &Problem,
        unknowns: &[T],
        table: &mut [T],
    ) {
        if let Self::Forward = self {
            problem.corrections.add_to(unknowns, table, problem.forcing.len());
        }
    }

    /// Fills the states after the first, in a trajectory that has been prepared.
    #[inline]
    pub(crate) fn fill_states<T: Number>(&self, problem: &Problem, trajectory: &mut Trajectory<T>) {
        match self {
            Self::Forward => trajectory.advance(problem, 0..trajectory.last_node()),
            Self::Substitution(_) => {
                let later = &trajectory.unknowns[problem.unknowns.named.len()..];
                trajectory.states[problem.state_count()..].copy_from_slice(later);
            }
        }
    }

    /// The unknowns that give any `path`, in a form that has such.
    pub(crate) fn unknowns_of_path(
        &self,
        problem: &Problem,
        path: &Trajectory<f64>,
    ) -> Option<Vec<f64>> {
        match self {
            Self::Forward => None,
            Self::Substitution(_) => Some(path.as_unknowns(problem)),
        }
    }

    /// The unknowns that give the run from these unknowns of the forward form.
    pub(crate) fn unknowns_of_run(&self, problem: &Problem, unknowns: &[f64]) -> Result<Vec<f64>> {
        match self {
            Self::Forward => Ok(unknowns.to_vec()),
            Self::Substitution(_) => {
                let run = Trajectory::of(&self.forward(problem), unknowns, problem.last_node())?;
                Ok(run.as_unknowns(problem))
            }
        }
    }

    /// The problem as users see it, whose later unknowns are corrections.
    pub(crate) fn forward<'a>(&self, problem: &'a Problem) -> Cow<'a, Problem> {
        match self {
            Self::Forward => Cow::Borrowed(problem),
            Self::Substitution(_) => Cow::Owned(Problem { form: Self::Forward, ..problem.clone() }),
        }
    }

    #[inline]
    pub(crate) fn squares<T: Number>(
        &self,
        problem: &Problem,
        trajectory: &mut Trajectory<T>,
    ) -> ModelSquares<T> {
        match self {
            Self::Forward => ModelSquares {
                errors: problem.corrections.squares(&trajectory.unknowns, &problem.timeline),
                smoothing: T::from(0.0),
            },
            Self::Substitution(residuals) => residuals.squares(problem, trajectory),
        }
    }

    /// The sum of the squared residuals of a `group` that is one state's model error.
    pub(crate) fn model_error_squares(
        &self,
        problem: &Problem,
        path: &Trajectory<f64>,
        group: usize,
    ) -> f64 {
        let group = &problem.corrections.groups[group];
        let squares: f64 = match self {
            Self::Forward => {
                let errors = path.unknowns[group.unknowns()].iter().enumerate();
                errors
                    .map(|(interval, error)| {
                        error * error / problem.timeline.interval(interval).length
                    })
                    .sum()
            }
            Self::Substitution(residuals) => residuals.defect_squares(
                path,
                group.state(0, problem.signature()),
                problem.state_count(),
            ),
        };
        squares / group.sd[0].powi(2)
    }

    /// A trajectory's forcing table, with the model errors in it.
    pub(crate) fn forcing_with_errors<'a>(
        &self,
        problem: &Problem,
        path: &'a Trajectory<f64>,
    ) -> Cow<'a, [f64]> {
        match self {
            Self::Forward => Cow::Borrowed(&path.forcing),
            Self::Substitution(residuals) => {
                Cow::Owned(residuals.forcing_with_errors(problem, path))
            }
        }
    }

    #[inline]
    pub(crate) fn pull_back<T: Number>(
        &self,
        problem: &Problem,
        adjoint: &mut Adjoint<T>,
        trajectory: &mut Trajectory<T>,
        after_step: Option<AfterStep<'_, T>>,
        gradient: &mut [T],
    ) {
        match self {
            Self::Forward => adjoint.run_back(problem, trajectory, after_step, gradient),
            Self::Substitution(residuals) => {
                adjoint.gather(problem, residuals, trajectory, gradient)
            }
        }
    }

    /// The Jacobian of the model in the augmented state, wherever it is evaluated.
    pub(crate) fn jacobians(&self, problem: &Problem, trajectory: &Trajectory<f64>) -> Vec<f64> {
        match self {
            Self::Forward => step_jacobians(problem, trajectory),
            Self::Substitution(residuals) => residuals.jacobians(problem, trajectory),
        }
    }

    /// Zeroes the slopes that are not finite if they have no effect, and otherwise refuses them.
    pub(super) fn mend_infinite_slopes(
        &self,
        problem: &Problem,
        linear: &mut Linearisation,
    ) -> Result<()> {
        match self {
            Self::Forward => linear.drop_unreachable(problem),
            Self::Substitution(_) => Err(Error::run("a slope is not finite along the path")
                .with_help(
                    "the path may sit where the model has no derivative, as sqrt has none at 0",
                )),
        }
    }
}
