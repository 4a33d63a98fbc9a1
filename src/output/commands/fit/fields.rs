//! `fit`, for a model with a grid.

use std::time::Instant;

use serde::Serialize;

use super::{failure, stop_key};
use crate::Result;
use crate::fields::{FieldFit, FieldProblem, Mesh};
use crate::fitting::{Fitter, Method};
use crate::output::commands::runs::GridRun;
use crate::output::commands::{Details, Finding, optimiser, texts};
use crate::output::estimates::{self, ChiSquareSummary, DerivedSummary, EstimateSummary};
use crate::output::files::Folder;
use crate::output::named::Named;
use crate::output::numbers::{counted, duration, significant, with_sd};
use crate::output::report::{Block, Figures, curves, fields};
use crate::results::Role;

/// The keys of `fit`, for a model with a grid.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct FieldFitSummary {
    /// The optimiser.
    pub method: String,
    /// Whether it reached a minimum.
    pub converged: bool,
    /// Why it stopped, such as `converged` or `iteration-limit`.
    pub stop: String,
    /// Whether it was interrupted.
    pub unfinished: bool,
    /// The accepted steps; for incremental 4D-Var, the outer iterations.
    pub iterations: usize,
    /// The inner iterations of incremental 4D-Var.
    pub inner_iterations: usize,
    /// The final cost.
    pub cost: f64,
    /// The logarithm of the density of the data, with any model errors integrated out.
    pub log_likelihood: Option<f64>,
    /// Its standard error, which is 0 unless it comes from random probes.
    pub log_likelihood_error: f64,
    /// Whether the parameters maximise the marginal likelihood.
    pub marginal: bool,
    /// Each field at the start.
    pub initial: Named<FieldEstimate>,
    /// The unknown parameters that are one number.
    #[serde(skip)]
    pub parameters: Named<EstimateSummary>,
    /// The unknown parameters that are fields. In JSON they too are under `parameters`.
    #[serde(skip)]
    pub parameter_fields: Named<FieldEstimate>,
    #[serde(rename = "parameters")]
    all_parameters: Named<ParameterEstimate>,
    /// The derived quantities.
    pub derived: Named<DerivedSummary>,
    /// Whether the error bars of the fields come from draws.
    pub sd_is_approximate: bool,
    /// If so, the relative error that 95% of them are within.
    pub sd_accuracy: Option<f64>,
    /// The estimated noise of a series.
    pub estimated_sd: Named<f64>,
    /// The test of the misfit.
    pub chi2: ChiSquareSummary,
    /// The time that the fit took.
    pub solve_seconds: f64,
}

/// A field, with the first axis changing fastest.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct FieldEstimate {
    /// The estimate in each cell.
    pub value: Vec<f64>,
    /// Its standard deviation, if the method gives any.
    pub sd: Option<Vec<f64>>,
}

#[derive(Clone, Debug, Serialize)]
#[serde(untagged)]
enum ParameterEstimate {
    Number(EstimateSummary),
    Field(FieldEstimate),
}

pub fn run(problem: &FieldProblem, fitter: &Fitter) -> Result<Finding<FieldFitSummary>> {
    let began = Instant::now();
    let fit = fitter.fit_fields(problem)?;
    let names = problem.field_names();
    let unfinished = fitter.is_interrupted();
    let summary = summary(&fit, problem, began.elapsed().as_secs_f64(), unfinished);
    let blocks = blocks(&fit, problem.mesh(), names, summary.solve_seconds);
    let failure = failure(fit.converged(), fit.stop, unfinished);
    let mut run = GridRun::new(problem, fit.run);
    run.controls = fit.controls;
    let details = Box::new(FittedFields { run, history: fit.history });
    Ok(Finding {
        summary,
        blocks,
        details,
        failure,
        warnings: texts(&fit.warnings),
        steps: fit.steps,
    })
}

/// The name and the sd of each series whose noise was estimated.
fn noise_levels(fit: &FieldFit) -> impl Iterator<Item = (&String, f64)> {
    let estimated = fit.run.comparisons.iter().filter(|series| series.sd_is_estimated);
    estimated.filter_map(|series| Some((&series.name, *series.sd.first()?)))
}

fn summary(
    fit: &FieldFit,
    problem: &FieldProblem,
    seconds: f64,
    unfinished: bool,
) -> FieldFitSummary {
    let snapshots = &fit.run.snapshots;
    let at_start = |field: usize| FieldEstimate {
        value: snapshots.values[0][field].clone(),
        sd: snapshots.sd.first().map(|sd| sd[field].clone()),
    };
    let states = problem.signature().states();
    let parameters = estimates::with_role(&fit.estimates, Role::Parameter);
    let unknown = problem.unknown_fields.iter().map(|own| own.field);
    let of_parameters = unknown.filter(|&field| problem.role_of(field) == Role::Parameter);
    let parameter_fields: Named<_> =
        of_parameters.map(|field| (problem.name_of(field), at_start(field))).collect();
    let numbers =
        parameters.iter().map(|(name, own)| (name, ParameterEstimate::Number(own.clone())));
    let fields =
        parameter_fields.iter().map(|(name, own)| (name, ParameterEstimate::Field(own.clone())));
    FieldFitSummary {
        all_parameters: numbers.chain(fields).collect(),
        method: fit.method.to_string(),
        converged: fit.converged(),
        stop: stop_key(fit.stop).into(),
        unfinished,
        iterations: fit.iterations,
        inner_iterations: fit.inner_iterations,
        cost: fit.cost,
        log_likelihood: fit.log_likelihood,
        log_likelihood_error: fit.log_likelihood_error,
        marginal: fit.is_marginal,
        derived: estimates::derived_summary(&fit.derived),
        sd_accuracy: fit.sd_accuracy,
        initial: Named::zip(states, (0..states.len()).map(at_start)),
        parameters,
        parameter_fields,
        sd_is_approximate: fit.sd_is_approximate,
        estimated_sd: noise_levels(fit).collect(),
        chi2: ChiSquareSummary::of(&fit.chi_square),
        solve_seconds: seconds,
    }
}

fn blocks(fit: &FieldFit, mesh: &Mesh, names: &[String], seconds: f64) -> Vec<Block> {
    let work = match fit.method {
        Method::Incremental => format!(
            "{} of incremental 4D-Var, with {} inner ones",
            counted(fit.iterations, "outer iteration"),
            fit.inner_iterations
        ),
        method => format!("{} of {method}", counted(fit.iterations, "iteration")),
    };
    let verdict = format!(
        "{} after {work} ({}): {}. The cost is {}.",
        optimiser::convergence(fit.converged()),
        duration(seconds),
        fit.stop,
        significant(fit.cost, 7)
    );
    let mut blocks = vec![
        Block::Verdict { is_good: fit.converged(), text: verdict },
        Block::Text(estimates::chi_square(&fit.chi_square)),
    ];
    blocks.extend(fit.log_likelihood.map(|value| match fit.log_likelihood_error {
        0.0 => estimates::likelihood(fit.is_marginal, value),
        error => Block::Text(format!(
            "The log-likelihood is {}.",
            with_sd(value, Some(error)).join(" ± ")
        )),
    }));
    if let Some(accuracy) = fit.sd_accuracy.filter(|_| fit.sd_is_approximate) {
        let accuracy = 100.0 * accuracy;
        blocks.push(Block::Text(format!(
            "The error bars of the fields come from draws, and 95% of them are good to {accuracy:.0}%."
        )));
    }
    for (name, sd) in noise_levels(fit) {
        let sd = significant(sd, 3);
        blocks.push(Block::Text(format!("The noise in `{name}` is estimated as {sd}.")));
    }
    blocks.extend(estimates::table(&fit.estimates));
    blocks.extend(estimates::derived_table(&fit.derived));
    blocks.push(fields::ranges(mesh, names, &fit.run.snapshots));
    blocks
}

struct FittedFields {
    run: GridRun,
    /// The cost at each iteration.
    history: Vec<f64>,
}

impl Details for FittedFields {
    fn write(&self, folder: &mut Folder) -> Result<()> {
        self.run.write(folder)
    }

    fn figures(&self) -> Vec<Figures> {
        let mut figures = self.run.figures();
        figures.push(curves::convergence(&self.history));
        figures
    }
}
