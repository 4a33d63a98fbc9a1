//! The outer loop of a fit: try starts until one is accepted.

use std::borrow::Cow;

use super::attempt::{Attempt, Reached};
use super::fit::Fit;
use super::fitter::{Estimator, Fitter, Method};
use super::marginal::{self, Structure};
use super::restart::for_restart;
use super::starts::Start;
use crate::error::{Error, ErrorKind, Result};
use crate::estimate::results::{Stop, warnings};
use crate::problem::{NamedUnknown, Problem, in_substitution_form, nudged};

/// How often a fit may begin again with a shorter step.
const MOST_RESTARTS: usize = 2;
const REFIT_ITERATIONS: usize = 60;

impl Problem {
    /// Minimises the cost by damped Gauss-Newton, from one [`Start`] after another until a fit is
    /// accepted. Under a model error or forcing corrections, the parameters then go on to the maximum of
    /// their marginal likelihood.
    ///
    /// A fit that does not converge is still returned: ask [`Fit::converged`].
    pub fn fit(&self) -> Result<Fit> {
        Fitter::new().fit(self)
    }
}

impl Fitter {
    /// Minimises the cost. If no start is accepted the best is returned, and if none can even be
    /// run, that is an error.
    pub fn fit(&self, problem: &Problem) -> Result<Fit> {
        let (best, attempts) = self.reach(problem)?;
        let mut fit = Fit::new(best, self, attempts);
        if fit.problem.coupling.is_some() {
            fit.problem.propagator = problem.propagator.clone();
        }
        Ok(fit)
    }

    pub(crate) fn reach(&self, problem: &Problem) -> Result<(Reached, Vec<Attempt>)> {
        let (mut best, mut attempts) = self.reach_on_steps(problem)?;
        for _ in 0..MOST_RESTARTS {
            let finer = for_restart(problem, &best).map(|finer| self.reach_on_steps(&finer));
            let Some(Ok(finer)) = finer else { break };
            (best, attempts) = finer;
        }
        Ok((best, attempts))
    }

    /// From the steps that the problem has.
    fn reach_on_steps(&self, problem: &Problem) -> Result<(Reached, Vec<Attempt>)> {
        let (joint, mut attempts) = self.reach_jointly(problem)?;
        let start = joint.start;
        let kept = attempts.iter_mut().find(|attempt| attempt.start == start);
        Ok((self.marginalise(joint, problem, kept)?, attempts))
    }

    /// Goes on to the marginal estimate of the `given` problem if there is one, as part of the same `attempt`.
    pub(crate) fn marginalise(
        &self,
        mut joint: Reached,
        given: &Problem,
        attempt: Option<&mut Attempt>,
    ) -> Result<Reached> {
        let reason = match self.estimator(&joint.problem) {
            Estimator::Plain => return Ok(joint),
            _ if joint.responses.is_some() => return Ok(joint),
            Estimator::Joint(reason) => reason,
            Estimator::Marginal
                if joint.stop == Stop::Interrupted || self.search(self.method).is_spent() =>
            {
                "since the fit stopped early"
            }
            Estimator::Marginal => {
                for (named, given) in
                    joint.problem.unknowns.named.iter_mut().zip(&given.unknowns.named)
                {
                    named.unknown.min = given.unknown.min;
                    named.unknown.max = given.unknown.max;
                }
                let mut search = self.search(self.method);
                search.history.clone_from(&joint.history);
                let reached = marginal::refine(joint, &mut search)?;
                if let Some(attempt) = attempt {
                    attempt.iterations += search.iterations;
                    attempt.cost = Some(reached.iterate.cost.total());
                }
                return Ok(reached);
            }
        };
        let is_unbiased = Structure::of(&joint.problem, &joint.iterate.trajectory).is_constant;
        joint.warnings.extend((!is_unbiased).then(|| warnings::joint_bias(reason)));
        Ok(joint)
    }

    fn reach_jointly(&self, problem: &Problem) -> Result<(Reached, Vec<Attempt>)> {
        problem.readings.require_values()?;
        if problem.readings.is_empty() {
            return Err(Error::input("there are no observations to fit"));
        }
        if self.method == Method::Incremental {
            return Err(Error::input("incremental 4D-Var is for a model of fields")
                .with_help("Gauss-Newton solves the same inner problem directly"));
        } else if let Some(gain) = self.gain {
            return self.try_starts(&nudged(problem, gain)?);
        } else if problem.is_substituted() {
            return self.try_starts(&in_substitution_form(problem)?);
        } else if let Some(strength) =
            problem.coupling_strength().filter(|_| self.method == Method::GaussNewton)
        {
            let mut slave = problem.clone();
            slave.propagator = problem.coupled_step(strength)?;
            return self.try_starts(&slave);
        }
        self.try_starts(problem)
    }

    /// A short joint fit of a problem that has been `fitted`, from other `values` of the named unknowns. It
    /// keeps the step.
    pub(crate) fn refit(&self, fitted: &Problem, values: &[f64]) -> Option<Reached> {
        let mut problem = fitted.clone();
        problem.timeline.is_automatic = false;
        let mut fitter = self.clone().method(Method::GaussNewton).max_iterations(REFIT_ITERATIONS);
        fitter.start = fitter.starts(&problem).first().copied();
        for (named, &value) in problem.unknowns.named.iter().zip(values) {
            fitter = fitter.guess(&named.name, value);
        }
        let (mut reached, _) = fitter.try_starts(&problem).ok()?;
        reached.problem.unknowns = fitted.unknowns.clone();
        Some(reached)
    }

    /// The problem as the starts see it. Before a marginal fit, what only scales a noise stays at its guess.
    fn prepared<'a>(&self, problem: &'a Problem) -> Cow<'a, Problem> {
        let mut moved = Cow::Borrowed(problem);
        for (name, value) in self.guesses.iter().filter(|(_, value)| value.is_finite()) {
            for named in
                moved.to_mut().unknowns.named.iter_mut().filter(|named| named.name == *name)
            {
                named.unknown.guess = named.clamp(*value);
            }
        }
        if self.estimator(problem) == Estimator::Marginal {
            for position in marginal::noise_scales(&moved) {
                let named = &mut moved.to_mut().unknowns.named[position];
                named.hold(named.unknown.guess);
            }
        }
        moved
    }

    fn try_starts(&self, given: &Problem) -> Result<(Reached, Vec<Attempt>)> {
        let problem = &*self.prepared(given);
        let starts = self.starts(problem);
        // The joint estimate's bias can leave a pattern in the residuals by itself. So the first that is objected
        // to, while its noise is fitted, is judged by the marginal estimate that it leads to.
        let fits_noise =
            problem.estimates_noise() || problem.unknowns.named.iter().any(NamedUnknown::is_held);
        let mut has_appeal =
            starts.len() > 1 && fits_noise && self.estimator(problem) == Estimator::Marginal;
        let mut attempts = Vec::new();
        let mut best = Err::<Reached, _>(Error::run("no start was tried"));
        for start in starts {
            let mut search = self.search(self.method);
            let reached = Reached::from(start, self, problem, &mut search);
            let (cost, objection) = match &reached {
                Ok(reached) => {
                    (Some(reached.iterate.cost.total()), reached.objection().map(String::from))
                }
                Err(error) if error.kind() == ErrorKind::Input => return Err(error.clone()),
                Err(error) => (None, Some(error.message().into())),
            };
            let is_accepted = objection.is_none();
            let attempt = Attempt { start, iterations: search.iterations, cost, objection };
            if let Some(joint) = reached.as_ref().ok().filter(|_| has_appeal && !is_accepted) {
                has_appeal = false;
                let mut appeal = Attempt { objection: None, ..attempt.clone() };
                let marginal = self.marginalise(joint.clone(), given, Some(&mut appeal));
                if let Some(marginal) =
                    marginal.ok().filter(|own| own.responses.is_some() && own.objection().is_none())
                {
                    attempts.push(appeal);
                    return Ok((marginal, attempts));
                }
            }
            let is_kept = match (&reached, &best) {
                (Ok(reached), Ok(best)) => {
                    reached.beats(best) || (is_accepted && !best.beats(reached))
                }
                // Of all the errors, the one at the guess says most.
                (_, Err(_)) => reached.is_ok() || attempts.is_empty() || start == Start::Guess,
                (Err(_), Ok(_)) => false,
            };
            attempts.push(attempt);
            best = if is_kept { reached } else { best };
            if search.is_interrupted()
                && let Ok(best) = &mut best
                && !is_accepted
            {
                best.stop = Stop::Interrupted;
            }
            if is_accepted || search.is_interrupted() {
                break;
            }
        }
        Ok((best?, attempts))
    }

    /// With corrections to keep it on the data, a path through them is the quickest start and the
    /// least likely to end in a local minimum. Without, the guess usually serves.
    fn starts(&self, problem: &Problem) -> Vec<Start> {
        use Start::{Analysis, Continuation, Data, Ensemble, Growing, Guess, Improved};
        let mut starts = match (self.start, problem.corrections.is_empty()) {
            (Some(start), _) => return vec![start],
            _ if problem.unknown_count() == 0
                || problem.last_node() == 0
                || problem.coupling.is_some()
                || self.gain.is_some() =>
            {
                vec![Guess]
            }
            _ if problem.is_substituted() => vec![Analysis, Ensemble, Continuation, Data],
            (None, true) => vec![Guess, Data, Growing],
            (None, false) => vec![Data, Improved, Ensemble, Continuation, Guess, Growing],
        };
        // From these, Gauss-Newton would do all the work of another method.
        let minimises = |start: &Start| {
            *start == Continuation
                || ([Data, Ensemble].contains(start) && !problem.is_substituted())
        };
        starts.retain(|start| self.method == Method::GaussNewton || !minimises(start));
        starts.truncate(if self.method == Method::Anneal { 1 } else { usize::MAX });
        starts
    }
}
