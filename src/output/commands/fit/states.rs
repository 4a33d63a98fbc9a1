//! `fit`, for a model without a grid.

use std::time::Instant;

use serde::Serialize;

use super::{failure, stop_key};
use crate::fitting::{Attempt, Fitter};
use crate::output::commands::{Details, Finding, optimiser, texts};
use crate::output::estimates::{
    self, ChiSquareSummary, DerivedSummary, EstimateSummary, NoiseLevels,
};
use crate::output::files::{self, Folder, tables};
use crate::output::named::Named;
use crate::output::numbers::{counted, duration, significant};
use crate::output::report::{Block, Figures, curves, row};
use crate::results::{Estimate, Role};
use crate::{Fit, Problem, Result};

/// Correlations are shown as a table for up to this many unknowns.
const MOST_CORRELATED: usize = 12;

/// The keys of `fit`, for a model without a grid.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct FitSummary {
    /// The optimiser.
    pub method: String,
    /// `forward` or `substitution`.
    pub form: String,
    /// Whether it reached a minimum.
    pub converged: bool,
    /// Why it stopped, such as `converged` or `iteration-limit`.
    pub stop: String,
    /// Whether it was interrupted.
    pub unfinished: bool,
    /// The start that was kept.
    pub start: String,
    /// Each start that was tried.
    pub attempts: Vec<AttemptSummary>,
    /// The accepted steps, from all starts.
    pub iterations: usize,
    /// The final cost.
    pub cost: f64,
    /// The logarithm of the density of the data, with any corrections integrated out.
    pub log_likelihood: f64,
    /// Whether the parameters maximise the marginal likelihood.
    pub marginal: bool,
    /// The unknown initial states.
    pub initial: Named<EstimateSummary>,
    /// The unknown parameters.
    pub parameters: Named<EstimateSummary>,
    /// The derived quantities.
    pub derived: Named<DerivedSummary>,
    /// Between the errors of two unknowns, unless either is undetermined.
    pub correlation: Named<Named<Option<f64>>>,
    /// The estimated noise of a series, or model error of a state.
    pub estimated_sd: Named<f64>,
    /// The test of the misfit.
    pub chi2: ChiSquareSummary,
    /// The time that the fit took, without the bands.
    pub solve_seconds: f64,
}

/// What came of one start.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct AttemptSummary {
    /// The start.
    pub start: String,
    /// Its accepted steps.
    pub iterations: usize,
    /// The cost that it reached, unless it failed.
    pub cost: Option<f64>,
    /// Why it was not accepted.
    pub objection: Option<String>,
}

pub fn run(problem: &Problem, fitter: &Fitter) -> Result<Finding<FitSummary>> {
    let began = Instant::now();
    let fit = fitter.fit(problem)?;
    let seconds = began.elapsed().as_secs_f64();
    let noise = NoiseLevels::of(fit.problem(), fit.comparisons());
    let unfinished = fitter.is_interrupted();
    let summary = summary(&fit, &noise, seconds, unfinished);
    Ok(Finding {
        blocks: blocks(&fit, &noise, &summary),
        summary,
        failure: failure(fit.converged(), fit.stop(), unfinished),
        warnings: texts(fit.warnings()),
        steps: fit.problem().steps(),
        details: Box::new(fit),
    })
}

fn summary(fit: &Fit, noise: &NoiseLevels, seconds: f64, unfinished: bool) -> FitSummary {
    let attempt = |attempt: &Attempt| AttemptSummary {
        start: attempt.start.to_string(),
        iterations: attempt.iterations,
        cost: attempt.cost,
        objection: attempt.objection.clone(),
    };
    let names = || fit.estimates().iter().map(|estimate| &estimate.name);
    let correlations = |name| names().map(|other| (other, fit.correlation(name, other))).collect();
    FitSummary {
        method: fit.method().to_string(),
        form: if fit.problem().is_substituted() { "substitution" } else { "forward" }.into(),
        converged: fit.converged(),
        stop: stop_key(fit.stop()).into(),
        unfinished,
        start: fit.start().to_string(),
        attempts: fit.attempts().iter().map(attempt).collect(),
        iterations: fit.iterations(),
        cost: fit.cost(),
        log_likelihood: fit.log_likelihood(),
        marginal: fit.is_marginal(),
        derived: estimates::derived_summary(fit.derived()),
        initial: estimates::with_role(fit.estimates(), Role::Initial),
        parameters: estimates::with_role(fit.estimates(), Role::Parameter),
        correlation: names().map(|name| (name, correlations(name))).collect(),
        estimated_sd: noise.summary(),
        chi2: ChiSquareSummary::of(&fit.chi_square()),
        solve_seconds: seconds,
    }
}

fn blocks(fit: &Fit, noise: &NoiseLevels, summary: &FitSummary) -> Vec<Block> {
    let verdict = format!(
        "{} after {} of {} from the `{}` start ({}): {}. The cost is {}.",
        optimiser::convergence(fit.converged()),
        counted(fit.iterations(), "iteration"),
        fit.method(),
        fit.start(),
        duration(summary.solve_seconds),
        fit.stop(),
        significant(fit.cost(), 7),
    );
    let mut blocks = vec![
        Block::Verdict { is_good: fit.converged(), text: verdict },
        estimates::likelihood(summary.marginal, summary.log_likelihood),
        Block::Text(estimates::chi_square(&fit.chi_square())),
    ];
    if fit.attempts().len() > 1 {
        let items = fit.attempts().iter().map(describe_attempt).collect();
        blocks.push(Block::List { heading: "Starts tried".into(), items });
    }
    blocks.extend(estimates::table(fit.estimates()));
    blocks.extend(estimates::derived_table(fit.derived()));
    blocks.extend(noise.table());
    if (2..=MOST_CORRELATED).contains(&fit.estimates().len()) {
        blocks.push(correlation_table(fit));
    }
    blocks
}

fn describe_attempt(Attempt { start, iterations, cost, objection, .. }: &Attempt) -> String {
    let reached = match cost.map(|cost| significant(cost, 7)) {
        None => "failed".into(),
        Some(cost) if *iterations == 0 => format!("began at {cost}"),
        Some(cost) => format!("reached {cost} in {}", counted(*iterations, "iteration")),
    };
    format!("`{start}` {reached}: {}.", objection.as_deref().unwrap_or("accepted"))
}

/// The triangle below the diagonal.
fn correlation_table(fit: &Fit) -> Block {
    let all = fit.estimates();
    let cell =
        |first: &Estimate, second: &Estimate| match fit.correlation(&first.name, &second.name) {
            Some(value) => format!("{value:.2}").replace("-0.00", "0.00"),
            None => "–".into(),
        };
    let rows = all
        .iter()
        .enumerate()
        .skip(1)
        .map(|(index, own)| row(&own.name, all[..index].iter().map(|other| cell(own, other))));
    let names = all[..all.len() - 1].iter().map(|estimate| &*estimate.name);
    Block::table(std::iter::once("Correlation").chain(names), rows)
}

/// The costates are left out where the model has no finite slope, and the fit stands without them.
impl Details for Fit {
    fn write(&self, folder: &mut Folder) -> Result<()> {
        files::write_run(folder, self.curves(), self.comparisons())?;
        if let Ok(costates) = self.costates() {
            tables::write_sensitivity(folder, &costates)?;
        }
        Ok(())
    }

    fn figures(&self) -> Vec<Figures> {
        let mut figures = curves::of_run(self.curves(), self.comparisons());
        if let Ok(costates) = self.costates() {
            figures.push(curves::of_sensitivity("the cost", &costates));
        }
        figures.push(curves::convergence(self.history()));
        figures
    }
}
