//! Fitting a problem of fields, by the method that suits its size.

use std::borrow::Cow;

use super::{ChiSquare, Estimate, Fit, Fitter, Method, Stop, incremental, warnings};
use crate::error::{Error, Result};
use crate::problem::{FieldProblem, FieldRun, Role};
use crate::warning::{Warning, WarningKind};

/// Up to this many values in the state, the default fit is dense.
const FEW: usize = 100;
const MOST_RESTARTS: usize = 4;

/// The estimate of some fields, its uncertainty, and what to beware of.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct FieldFit {
    /// The length of a time step, which the fit may have shortened if it was automatic.
    pub step: f64,
    /// The optimiser.
    pub method: Method,
    /// Why it stopped.
    pub stop: Stop,
    /// Its iterations, which for incremental 4D-Var are the outer loops.
    pub iterations: usize,
    /// The iterations of all the inner loops.
    pub inner_iterations: usize,
    /// The cost at the estimate.
    pub cost: f64,
    /// The cost at the start and after each iteration.
    pub history: Vec<f64>,
    /// The controls at the estimate. A dense method leaves them empty.
    pub controls: Vec<f64>,
    /// The unknown parameters.
    pub estimates: Vec<Estimate>,
    /// The test of the misfit against the stated errors.
    pub chi_square: ChiSquare,
    /// The fitted fields, beside the observations.
    pub run: FieldRun,
    /// Whether the fields' sd are only approximate. They then come from a few draws, which leaves about
    /// 15% of noise in them, and they err on the high side.
    pub sd_is_approximate: bool,
    /// Reasons to distrust the fit.
    pub warnings: Vec<Warning>,
}

impl FieldProblem {
    /// Minimises the cost: by Gauss-Newton on the [dense](Self::dense) problem if the state has up to 100
    /// values, and otherwise by incremental 4D-Var.
    pub fn fit(&self) -> Result<FieldFit> {
        Fitter::new().fit_fields(self)
    }
}

impl Fitter {
    /// Fits a problem of fields. The default method chooses as [`FieldProblem::fit`] does. Every method
    /// but that and [`Method::Incremental`] is dense, and so is every choice of a start.
    pub fn fit_fields(&self, problem: &FieldProblem) -> Result<FieldFit> {
        if problem.outline.readings.is_empty() {
            return Err(Error::input("there are no observations to fit"));
        }
        // An automatic step was chosen along the guess, which may be far calmer than the fit.
        let (mut own, mut fit) = (Cow::Borrowed(problem), self.fit_once(problem)?);
        let mut error = own.step_error_along(&fit.run);
        for _ in 0..MOST_RESTARTS {
            let needs_more = fit.stop != Stop::Interrupted && own.is_unresolved(error);
            let Some(finer) = needs_more.then(|| own.with_half_step()).flatten() else { break };
            let Ok(better) = self.fit_once(&finer) else { break };
            (error, fit) = (finer.step_error_along(&better.run), better);
            own = Cow::Owned(finer);
        }
        if fit.warnings.iter().all(|warning| warning.kind() != WarningKind::CoarseStep) {
            fit.warnings.extend(own.coarse_step(error));
        }
        Ok(fit)
    }

    fn fit_once(&self, problem: &FieldProblem) -> Result<FieldFit> {
        let is_default =
            self.method == Method::GaussNewton && self.start.is_none() && self.gain.is_none();
        let is_small = || {
            problem.size() <= FEW && !problem.outline.estimates_noise() && problem.dense().is_ok()
        };
        if self.method != Method::Incremental && (!is_default || is_small()) {
            return Ok(FieldFit::of_dense(problem, &self.fit(problem.dense()?)?));
        }
        incremental::fit(
            problem,
            self.controls.clone().unwrap_or_else(|| problem.guess()),
            self.seed,
            &mut self.search(Method::Incremental),
        )
    }
}

impl FieldFit {
    /// Whether the optimiser reached a minimum or, under a coupling, settled.
    pub fn converged(&self) -> bool {
        self.stop.is_success()
    }

    fn of_dense(problem: &FieldProblem, fit: &Fit) -> Self {
        let (curves, cells, parameters) =
            (fit.curves(), problem.mesh().cells(), &fit.point.trajectory.parameters);
        let mut run = problem.empty_run(parameters.clone());
        for node in 0..curves.times.len() {
            let state = problem
                .layout
                .padded(&Vec::from_iter(curves.states.iter().map(|curve| curve.values[node])));
            problem.note(&mut run, node, &state);
            let sd = || {
                curves
                    .states
                    .chunks(cells)
                    .map(|field| {
                        field.iter().map(|curve| curve.sd[node].unwrap_or(f64::NAN)).collect()
                    })
                    .collect()
            };
            run.snapshots.sd.extend(problem.keeps(node).then(sd));
        }
        run.comparisons = problem.outline.comparisons_of(run.predicted.iter().copied(), parameters);
        Self {
            step: fit.step(),
            method: fit.method(),
            stop: fit.stop(),
            iterations: fit.iterations(),
            inner_iterations: 0,
            controls: Vec::new(),
            cost: fit.cost(),
            history: fit.history().into(),
            estimates: fit
                .estimates()
                .iter()
                .filter(|estimate| estimate.role == Role::Parameter)
                .cloned()
                .collect(),
            chi_square: fit.chi_square(),
            run,
            sd_is_approximate: false,
            warnings: fit
                .warnings()
                .iter()
                .filter(|warning| warning.kind() != WarningKind::CorrelatedResiduals)
                .cloned()
                .collect(),
        }
    }

    pub(super) fn with_warnings(mut self, problem: &FieldProblem) -> Self {
        self.warnings = self.run.warnings.clone();
        self.warnings.extend(warnings::of_minimum(
            &problem.outline,
            self.stop,
            &self.chi_square,
            &self.estimates,
        ));
        if self.run.snapshots.sd.is_empty() && self.stop != Stop::Interrupted {
            self.warnings.push(Warning::new(WarningKind::Undetermined, "the fields have no error bars, which need a prior on each unknown field and a tangent that stays finite".into()));
        }
        self
    }
}
