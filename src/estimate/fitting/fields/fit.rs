//! The result of a fit of fields.

use std::sync::Arc;

use super::draws::{FieldSd, Solver};
use super::incremental::{self, Minimum};
use super::likelihood;
use crate::dynamics::Steps;
use crate::error::Result;
use crate::estimate::fitting::fit::Fit;
use crate::estimate::fitting::fitter::{Fitter, Method};
use crate::estimate::fitting::profile::Profile;
use crate::estimate::results::{ChiSquare, Derived, Estimate, Stop, warnings};
use crate::linalg::unit_vector;
use crate::problem::Chosen;
use crate::problem::{FieldObjective, FieldProblem, FieldRun, Level, Role};
use crate::warning::{Warning, WarningKind};

/// Error bars that are less accurate than this share are warned of.
const ROUGH: f64 = 0.25;

/// The estimate of some fields, its uncertainty, and what to beware of.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct FieldFit {
    /// The length of a time step, which the fit may have shortened if it was automatic.
    pub step: f64,
    /// The scheme, and the number and lengths of the steps.
    pub steps: Steps,
    pub(crate) chosen: Chosen,
    /// With the steps and the noise levels that the fit settled on.
    pub(crate) problem: Arc<FieldProblem>,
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
    /// Whether the fields' sd are only approximate, as they are when they come from draws.
    pub sd_is_approximate: bool,
    /// If so, the relative error that 95% of them are within.
    pub sd_accuracy: Option<f64>,
    /// The derived quantities.
    pub derived: Vec<Derived>,
    /// Whether the parameters maximise the marginal likelihood, as [`Fit::is_marginal`] tells.
    pub is_marginal: bool,
    /// As [`Fit::log_likelihood`] gives it. Incremental 4D-Var has none if it was interrupted, or if there are
    /// corrections and an unknown field has no prior.
    pub log_likelihood: Option<f64>,
    /// Its standard error, which is 0 unless it comes from random probes.
    pub log_likelihood_error: f64,
    /// Reasons to distrust the fit.
    pub warnings: Vec<Warning>,
}

impl FieldFit {
    /// Whether the optimiser reached a minimum or, under a coupling, settled.
    pub fn converged(&self) -> bool {
        self.stop.is_success()
    }

    pub(super) fn of_dense(problem: &FieldProblem, fit: &Fit) -> Result<Self> {
        let chosen =
            Chosen { timeline: fit.problem().timeline.clone(), scheme: fit.problem().scheme() };
        let problem = &problem.with_timeline(chosen.timeline.clone())?;
        let curves = fit.curves();
        let cells = problem.mesh().cells();
        let parameters = &fit.iterate.trajectory.parameters;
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
        run.comparisons = problem.readings.comparisons(run.predicted.iter().copied(), parameters);
        Ok(Self {
            steps: fit.problem().steps(),
            chosen,
            problem: problem.clone().into(),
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
            sd_accuracy: None,
            derived: fit.derived().into(),
            is_marginal: fit.is_marginal(),
            log_likelihood: Some(fit.log_likelihood()),
            log_likelihood_error: 0.0,
            warnings: fit
                .warnings()
                .iter()
                .filter(|warning| warning.kind() != WarningKind::CorrelatedResiduals)
                .cloned()
                .collect(),
        })
    }

    pub(super) fn by_incremental(problem: &FieldProblem, fitter: &Fitter) -> Result<Self> {
        let mut search = fitter.search(Method::Incremental);
        let start = fitter.controls.clone().unwrap_or_else(|| problem.guess());
        let Minimum { controls, cost, stop, mut hessian } =
            incremental::minimise(problem, start, fitter.seed, &mut search)?;
        let inner_iterations = hessian.products;
        let FieldObjective { dynamics, readings, .. } = &mut hessian.objective;
        let mut run = problem.run_of(dynamics, readings)?;
        let readings = readings.clone();
        let dof = problem.degrees_of_freedom();
        let chi_square = ChiSquare::new(2.0 * cost, dof, readings.estimates_noise());

        let is_finished = stop != Stop::Interrupted;
        let likelihood = is_finished
            .then(|| likelihood::log_likelihood(&mut hessian, fitter.seed).ok())
            .flatten()
            .flatten();
        let mut solver = Solver::new(&mut hessian);
        let has_draws = is_finished && fitter.draws != Some(0);
        let drawn = (has_draws && problem.has_field_priors())
            .then(|| solver.field_sd(run.snapshots.times.len(), fitter.draws, fitter.seed).ok()?)
            .flatten();
        let sd_accuracy = drawn.map(|FieldSd { sd, accuracy }| {
            run.snapshots.sd = sd;
            accuracy
        });
        let mut sd_along = |slopes: &[f64]| {
            solver.sd_along(slopes).ok().flatten().filter(|_| !fitter.is_interrupted())
        };
        let named = &problem.unknowns.named;
        let estimates =
            Vec::from_iter(problem.parameter_controls().enumerate().map(|(index, control)| {
                let value = named[index].clamp(named[index].unknown.guess + controls[control]);
                Estimate::of(&named[index], value, sd_along(&unit_vector(named.len(), index)))
            }));
        let derived = Derived::all(&problem.unknowns, &run.parameters, sd_along);

        let mut settled = problem.clone();
        settled.readings = readings;
        let mut fit = Self {
            step: problem.step(),
            steps: problem.steps(),
            chosen: problem.chosen(),
            problem: settled.into(),
            method: Method::Incremental,
            iterations: search.iterations,
            history: search.history.clone(),
            sd_is_approximate: sd_accuracy != Some(0.0),
            is_marginal: false,
            log_likelihood: likelihood.map(|found| found.value),
            log_likelihood_error: likelihood.map_or(0.0, |found| found.error),
            warnings: run.warnings.clone(),
            controls,
            stop,
            inner_iterations,
            cost,
            estimates,
            chi_square,
            run,
            sd_accuracy,
            derived,
        };
        fit.warnings.extend(problem.local_switch(&fit.run));
        fit.add_warnings(problem, has_draws && !fitter.is_interrupted(), solver.has_converged);
        if fitter.profiles && stop.is_success() {
            fit.add_intervals(fitter);
        }
        Ok(fit)
    }

    fn add_warnings(
        &mut self,
        problem: &FieldProblem,
        wants_error_bars: bool,
        has_converged: bool,
    ) {
        let Self { warnings: all, stop, chi_square, estimates, .. } = self;
        all.extend(warnings::of_minimum(&problem.unknowns, *stop, chi_square, estimates));
        all.extend(warnings::of_derived(&self.derived));
        if problem.has_corrections() && !estimates.is_empty() {
            all.push(warnings::joint_bias("since incremental 4D-Var has no other"));
        }
        let (kind, message) = match self.sd_accuracy {
            _ if !wants_error_bars => return,
            None => (
                WarningKind::Undetermined,
                "the fields have no error bars, which need a prior on each unknown field and a tangent that stays finite".into(),
            ),
            _ if !has_converged => (
                WarningKind::ErrorBars,
                "the solves for the error bars did not converge, so those of the fields may be far too wide and those of the parameters too narrow".into(),
            ),
            Some(accuracy) if accuracy > ROUGH => (
                WarningKind::ErrorBars,
                format!("the error bars of the fields are good only to {:.0}%. Take more draws", 100.0 * accuracy),
            ),
            Some(_) => return,
        };
        all.push(Warning::new(kind, message));
    }

    /// The noise levels stay as they were fitted.
    fn add_intervals(&mut self, fitter: &Fitter) {
        let refitter = fitter.for_refits();
        let problem = Arc::clone(&self.problem);
        let mut known = FieldProblem::clone(&problem);
        for series in &mut known.readings.series {
            series.level = Level::Known(series.level(&self.run.parameters));
        }
        for (index, control) in problem.parameter_controls().enumerate() {
            let named = &problem.unknowns.named[index];
            let least = |value: f64, near: &Vec<f64>| {
                let mut held = known.clone();
                held.unknowns.named[index].hold(value);
                let mut start = near.clone();
                start[control] = value - named.unknown.guess;
                let mut search = refitter.search(Method::Incremental);
                let found = incremental::minimise(&held, start, fitter.seed, &mut search).ok()?;
                Some((found.cost, found.controls))
            };
            let profile = Profile { named, estimate: &self.estimates[index], least };
            let (interval, warning) = profile.interval(&self.controls);
            self.estimates[index].interval = interval.filter(|_| !fitter.is_interrupted());
            self.warnings.extend(warning);
        }
    }
}
