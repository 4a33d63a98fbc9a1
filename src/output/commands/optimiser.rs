//! How to fit, for every command that may.

use super::About;
use crate::fitting::{Annealing, Fitter, Method, Start, Stop};
use crate::output::monitor::{Monitor, Status};
use crate::results::{Warning, WarningKind};
use crate::{Error, Fit, Problem, Result};

/// How to fit. [`Fitter`] says more of each setting.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct OptimiserSettings {
    /// The optimiser.
    pub method: Method,
    /// Try this start and no other.
    pub start: Option<Start>,
    /// Give up a start after this many iterations.
    pub max_iterations: Option<usize>,
    /// Fit by nudging toward the data, with penalised gains that start at this rate.
    pub nudge: Option<f64>,
    /// Minimise the cost over the path and the parameters together, in place of the marginal likelihood.
    pub joint: bool,
    /// How to cool. It is an error to change it for a method other than [`Method::Anneal`].
    pub annealing: Annealing,
    /// The seed of whatever is drawn at random.
    pub seed: u64,
}

impl OptimiserSettings {
    pub(super) fn fitter(&self, monitor: &Monitor) -> Result<Fitter> {
        let monitor = monitor.clone();
        let mut fitter =
            Fitter::new().method(self.method).seed(self.seed).on_progress(move |now| {
                let cost = Some(now.cost);
                monitor.report(&Status {
                    done: now.iteration,
                    limit: now.limit,
                    unit: "iterations",
                    cost,
                });
            });
        if self.method == Method::Anneal {
            fitter = fitter.annealing(self.annealing);
        } else if self.annealing != Annealing::new() {
            return Err(Error::input("the options of annealing need `--method anneal`"));
        }
        if let Some(start) = self.start {
            fitter = fitter.start(start);
        }
        if let Some(limit) = self.max_iterations {
            fitter = fitter.max_iterations(limit);
        }
        if let Some(gain) = self.nudge {
            fitter = fitter.nudging(gain);
        }
        Ok(if self.joint { fitter.joint() } else { fitter })
    }

    /// A fit of the problem if it is to be `fitted`, and otherwise its guess.
    pub(super) fn fit_or_guess<'a>(
        &self,
        fitted: bool,
        problem: &'a Problem,
        monitor: &Monitor,
    ) -> Result<FitOrGuess<'a>> {
        let fit = if fitted { Some(self.fitter(monitor)?.fit(problem)?) } else { None };
        Ok(FitOrGuess { fit, unfitted: problem })
    }
}

/// Where a command holds the unknowns.
pub struct FitOrGuess<'a> {
    pub fit: Option<Fit>,
    unfitted: &'a Problem,
}

impl FitOrGuess<'_> {
    pub fn about(&self) -> About {
        if self.fit.is_some() { About::Fit } else { About::Guess }
    }

    /// A fit may have changed the step and the noise levels.
    pub fn problem(&self) -> &Problem {
        self.fit.as_ref().map_or(self.unfitted, Fit::problem)
    }

    pub fn unknowns(&self) -> Vec<f64> {
        self.fit.as_ref().map_or_else(|| self.unfitted.guess(), |fit| fit.unknowns().to_vec())
    }

    pub fn warnings(&self) -> Vec<Warning> {
        self.fit.as_ref().map_or_else(|| step_warnings(self.unfitted), |fit| fit.warnings().into())
    }
}

/// Whether the steps matter to the run from the guess.
pub fn step_warnings(problem: &Problem) -> Vec<Warning> {
    problem.simulate(&problem.guess()).map(|run| of_steps(run.warnings())).unwrap_or_default()
}

/// Those of some `warnings` that are about the steps, or about switches that those pass over.
pub fn of_steps(warnings: &[Warning]) -> Vec<Warning> {
    warnings
        .iter()
        .filter(|warning| matches!(warning.kind(), WarningKind::CoarseStep | WarningKind::Switch))
        .cloned()
        .collect()
}

/// The first words of the verdict on a fit.
pub fn convergence(converged: bool) -> &'static str {
    if converged { "Converged" } else { "Did not converge" }
}

/// Why a fit falls short, if it does.
pub fn failure(converged: bool, stop: Stop) -> Option<String> {
    (!converged).then(|| format!("the fit did not converge: {stop}"))
}
