//! The result of a fit of fields.

use super::fit::Fit;
use super::fitter::Method;
use crate::estimate::results::{ChiSquare, Estimate, Stop, warnings};
use crate::problem::{FieldProblem, FieldRun, Role};
use crate::warning::{Warning, WarningKind};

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

impl FieldFit {
    /// Whether the optimiser reached a minimum or, under a coupling, settled.
    pub fn converged(&self) -> bool {
        self.stop.is_success()
    }

    pub(super) fn of_dense(problem: &FieldProblem, fit: &Fit) -> Self {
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
            &problem.unknowns,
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
