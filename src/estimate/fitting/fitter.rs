//! The settings of a fit.

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use nalgebra::DMatrix;

use super::marginal;
use super::optimisers::Annealing;
use super::search::Search;
use super::starts::Start;
use crate::estimate::results::{Observer, Progress};
use crate::problem::Problem;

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

/// What a fit minimises.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Estimator {
    /// J, where there are no corrections to integrate out or no parameters to suffer from them.
    Plain,
    Marginal,
    /// J all the same, for this reason.
    Joint(&'static str),
}

/// Fits problems, with settings other than those of [`Problem::fit`].
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct Fitter {
    pub(crate) method: Method,
    pub(crate) start: Option<Start>,
    pub(crate) gain: Option<f64>,
    pub(crate) guesses: Vec<(String, f64)>,
    pub(crate) controls: Option<Vec<f64>>,
    pub(super) interrupt: Option<Arc<AtomicBool>>,
    pub(crate) path: Option<DMatrix<f64>>,
    pub(super) annealing: Annealing,
    pub(crate) seed: u64,
    max_iterations: Option<usize>,
    pub(super) is_joint: bool,
    pub(super) profiles: bool,
    pub(super) draws: Option<usize>,
    observer: Observer,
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

    /// Minimises J over the path and the parameters together.
    ///
    /// Under a model error or forcing corrections that estimate is biased. The default is then to maximise the
    /// marginal likelihood, with the corrections and the initial values integrated out.
    pub fn joint(self) -> Self {
        Self { is_joint: true, ..self }
    }

    /// Also finds the [`interval`](crate::results::Estimate::interval) of each unknown initial value and
    /// parameter, which takes about ten short fits for each.
    pub fn profile(self) -> Self {
        Self { profiles: true, ..self }
    }

    /// Sets how many draws give the error bars of fields in incremental 4D-Var. With 0 there are none. The
    /// default is 64, and up to 400 where they are cheap.
    pub fn draws(self, draws: usize) -> Self {
        Self { draws: Some(draws), ..self }
    }

    /// The same settings for fits that serve another result: with no progress, profiles or earlier results.
    pub(crate) fn for_refits(&self) -> Self {
        let start = self.start.filter(|start| *start != Start::Given);
        let observer = Observer::default();
        let guesses = Vec::new();
        Self {
            start,
            observer,
            guesses,
            profiles: false,

            controls: None,
            path: None,
            ..self.clone()
        }
    }

    /// The same, but with any profiles.
    pub(crate) fn for_twins(&self) -> Self {
        Self { profiles: self.profiles, ..self.for_refits() }
    }

    /// For the fit that twins take as their truth.
    pub(crate) fn for_truth(&self) -> Self {
        Self { is_joint: false, profiles: false, ..self.clone() }
    }

    pub(crate) fn is_interrupted(&self) -> bool {
        self.search(self.method).is_interrupted()
    }

    pub(crate) fn estimator(&self, problem: &Problem) -> Estimator {
        let has_both = !problem.corrections.is_empty() && !problem.unknowns.varied.is_empty();
        // The gains of nudging are a device, and no part of the model.
        if !has_both || self.gain.is_some() {
            Estimator::Plain
        } else if self.is_joint {
            Estimator::Joint("as was asked")
        } else if problem.coupling.is_some() {
            Estimator::Joint("since a coupling hides the true derivatives")
        } else if !marginal::is_affordable(problem) {
            Estimator::Joint("since the marginal one would take too long for so large a problem")
        } else {
            Estimator::Marginal
        }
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

    /// Seeds annealing, the ensemble start and the draws of a field's error bars. The default is 0.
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
        Self { observer: Observer::new(observer), ..self }
    }
}
