//! The outer loop of a fit: try starts until one is accepted.

use std::borrow::Cow;

use super::attempt::{Attempt, Reached};
use super::fit::Fit;
use super::fitter::{Fitter, Method};
use super::starts::Start;
use crate::error::{Error, ErrorKind, Result};
use crate::estimate::results::Stop;
use crate::problem::{Problem, in_substitution_form, nudged, resolving_step};

/// How often a fit may begin again with a shorter step.
const MOST_RESTARTS: usize = 2;

impl Problem {
    /// Minimises the cost by damped Gauss-Newton, from one [`Start`] after another until a fit is
    /// accepted.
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
        let mut fit = Fit::new(best, self.method, attempts);
        if fit.problem.coupling.is_some() {
            fit.problem.propagator = problem.propagator.clone();
        }
        Ok(fit)
    }

    pub(crate) fn reach(&self, problem: &Problem) -> Result<(Reached, Vec<Attempt>)> {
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
        let (mut best, mut attempts) = self.try_starts(problem)?;
        // An automatic step was chosen along the guess, which may be far calmer than the fit.
        for _ in 0..MOST_RESTARTS {
            let Reached { problem: own, iterate, step_error, .. } = &best;
            let step = resolving_step(own, &iterate.trajectory)
                .filter(|_| *step_error > 0.1 && best.stop != Stop::Interrupted);
            let Some(Ok(finer)) = step.map(|step| self.try_starts(&problem.with_step(step)?))
            else {
                break;
            };
            (best, attempts) = finer;
        }
        Ok((best, attempts))
    }

    fn try_starts(&self, problem: &Problem) -> Result<(Reached, Vec<Attempt>)> {
        let mut moved = Cow::Borrowed(problem);
        for (name, value) in self.guesses.iter().filter(|(_, value)| value.is_finite()) {
            for named in
                moved.to_mut().unknowns.named.iter_mut().filter(|named| named.name == *name)
            {
                named.unknown.guess = named.clamp(*value);
            }
        }
        let problem = &*moved;
        let mut attempts = Vec::new();
        let mut best = Err::<Reached, _>(Error::run("no start was tried"));
        for start in self.starts(problem) {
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
            let is_kept = match (&reached, &best) {
                (Ok(reached), Ok(best)) => {
                    reached.beats(best) || (is_accepted && !best.beats(reached))
                }
                // Of all the errors, the one at the guess says most.
                (_, Err(_)) => reached.is_ok() || attempts.is_empty() || start == Start::Guess,
                (Err(_), Ok(_)) => false,
            };
            attempts.push(Attempt { start, iterations: search.iterations, cost, objection });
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
