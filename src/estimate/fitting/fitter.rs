//! The settings of a fit.

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use nalgebra::DMatrix;

use super::optimisers::Annealing;
use super::search::Search;
use super::starts::Start;
use crate::estimate::results::{Observer, Progress};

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
        Self { observer: Observer::new(observer), ..self }
    }
}
