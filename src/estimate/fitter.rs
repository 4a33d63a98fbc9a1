//! The settings of a fit, and its outer loop: try starts until one is accepted.

use std::borrow::Cow;
use std::fmt;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use nalgebra::DMatrix;

use super::attempt::Reached;
use super::search::{Progress, Search};
use super::{Annealing, Attempt, Fit, Start, Stop};
use crate::error::{Error, ErrorKind, Result};
use crate::problem::Problem;

/// How often a fit may begin again with a shorter step.
const MOST_RESTARTS: usize = 2;

/// The optimiser of a fit.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Method {
    /// Gauss-Newton with damping. It needs the fewest iterations by far.
    #[default]
    GaussNewton,
    /// Limited-memory BFGS on the adjoint's gradient.
    Lbfgs,
    /// Steepest descent on the adjoint's gradient. It is slow, and serves for comparison.
    GradientDescent,
    /// Simulated [annealing](Annealing), and then Gauss-Newton from the best point that it saw.
    Anneal,
    /// Incremental 4D-Var, which is matrix-free and takes only problems of fields.
    Incremental,
}

impl Method {
    fn default_limit(self) -> usize {
        match self {
            Self::GaussNewton | Self::Anneal => 500,
            Self::Incremental => 50,
            Self::Lbfgs => 10_000,
            Self::GradientDescent => 100_000,
        }
    }
}

/// The name that the command line uses.
impl fmt::Display for Method {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::GaussNewton => "gauss-newton",
            Self::Lbfgs => "lbfgs",
            Self::Anneal => "anneal",
            Self::Incremental => "incremental",
            Self::GradientDescent => "gradient-descent",
        })
    }
}

/// Fits problems, with settings other than those of [`Problem::fit`].
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct Fitter {
    pub(super) method: Method,
    pub(super) start: Option<Start>,
    pub(super) gain: Option<f64>,
    guesses: Vec<(String, f64)>,
    pub(super) controls: Option<Vec<f64>>,
    pub(super) interrupt: Option<Arc<AtomicBool>>,
    pub(super) path: Option<DMatrix<f64>>,
    pub(super) annealing: Annealing,
    pub(super) seed: u64,
    max_iterations: Option<usize>,
    observer: super::Observer,
}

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
    /// The default settings.
    pub fn new() -> Self {
        Self::default()
    }

    /// Chooses the optimiser.
    pub fn method(self, method: Method) -> Self {
        Self { method, ..self }
    }

    /// Tries this start and no other.
    pub fn start(self, start: Start) -> Self {
        Self { start: Some(start), ..self }
    }

    /// Starts from this path and no other. It has a row per state, and a column for each of the
    /// problem's times up to the last observation. It need not obey the model.
    pub fn path(self, path: DMatrix<f64>) -> Self {
        Self { path: Some(path), ..self.start(Start::Given) }
    }

    /// Chooses annealing as the optimiser, with these settings.
    pub fn annealing(self, annealing: Annealing) -> Self {
        Self { annealing, ..self.method(Method::Anneal) }
    }

    /// Fits by nudging (Abarbanel and others 2010). Each observed state is pulled toward its data, by a
    /// gain that starts at this rate in every step.
    ///
    /// The gains take the place of the problem's corrections, and have a prior of 0 with that same sd. If
    /// the model is right they end near 0.
    pub fn nudging(self, gain: f64) -> Self {
        Self { gain: Some(gain), ..self }
    }

    /// Starts an unknown initial value or parameter from this value, in place of its guess. Its prior stays
    /// where it is, and a name that is no unknown is passed over.
    pub fn guess(mut self, name: impl Into<String>, value: f64) -> Self {
        self.guesses.push((name.into(), value));
        self
    }

    /// Starts incremental 4D-Var from these controls, such as an earlier [`FieldFit`](crate::fields::FieldFit) has.
    pub fn controls(self, controls: Vec<f64>) -> Self {
        Self { controls: Some(controls), ..self }
    }

    /// Makes a fit stop with the best so far, soon after `flag` is set.
    pub fn interrupt(self, flag: Arc<AtomicBool>) -> Self {
        Self { interrupt: Some(flag), ..self }
    }

    pub(super) fn search(&self, method: Method) -> Search<'_> {
        let mut search = Search::new(
            self.max_iterations.unwrap_or(method.default_limit()),
            self.observer.callback(),
        );
        search.interrupt = self.interrupt.as_deref();
        search
    }

    /// Seeds annealing and the ensemble start. The default is 0.
    pub fn seed(self, seed: u64) -> Self {
        Self { seed, ..self }
    }

    /// Limits the iterations from each start. The default is 500 for Gauss-Newton, 10,000 for L-BFGS, 100,000
    /// for gradient descent, and 50 outer loops for incremental 4D-Var.
    pub fn max_iterations(self, limit: usize) -> Self {
        Self { max_iterations: Some(limit), ..self }
    }

    /// Calls `observer` after each iteration.
    pub fn on_progress(self, observer: impl Fn(&Progress) + Send + Sync + 'static) -> Self {
        Self { observer: super::Observer::new(observer), ..self }
    }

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

    pub(super) fn reach(&self, problem: &Problem) -> Result<(Reached, Vec<Attempt>)> {
        problem.require_values()?;
        if problem.readings.is_empty() {
            return Err(Error::input("there are no observations to fit"));
        }
        if self.method == Method::Incremental {
            return Err(Error::input("incremental 4D-Var is for a model of fields")
                .with_help("Gauss-Newton solves the same inner problem directly"));
        } else if let Some(gain) = self.gain {
            return self.try_starts(&problem.nudged(gain)?);
        } else if problem.is_substituted() {
            return self.try_starts(&problem.in_path_form()?);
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
            let Reached { problem: own, point, step_error, .. } = &best;
            let step = own
                .resolving_step(&point.trajectory)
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
            moved
                .to_mut()
                .slots
                .iter_mut()
                .filter(|slot| slot.name == *name)
                .for_each(|slot| slot.unknown.guess = slot.clamp(*value));
        }
        let problem = &*moved;
        let (mut attempts, mut best) =
            (Vec::new(), Err::<Reached, _>(Error::run("no start was tried")));
        for start in self.starts(problem) {
            let mut search = self.search(self.method);
            let reached = Reached::from(start, self, problem, &mut search);
            let (cost, objection) = match &reached {
                Ok(reached) => {
                    (Some(reached.point.cost.total()), reached.objection().map(String::from))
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
