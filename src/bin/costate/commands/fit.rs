//! `costate fit`.

use std::time::Instant;

use clap::Args;
use costate::Fit;
use costate::fitting::{Attempt, Stop};
use costate::results::Estimate;
use serde_json::{Value, json};

use super::settings::Settings;
use super::{Finding, Job, StudyArguments, estimates, noise_levels, texts};
use crate::numbers::{counted, duration, significant};
use crate::publish::Outcome;
use crate::report::{self, Block};

/// Correlations are shown as a table for up to this many unknowns.
const MOST_CORRELATED: usize = 12;

#[derive(Args)]
pub struct Arguments {
    #[command(flatten)]
    study: StudyArguments,
    #[command(flatten)]
    settings: Settings,
    /// Start from the results in this folder
    #[arg(long, value_name = "DIR", help_heading = "Fitting")]
    from: Option<std::path::PathBuf>,
}

pub fn job(arguments: &Arguments) -> Job<'_> {
    arguments.study.seeded(arguments.settings.search.seed).job(
        "fit",
        json!({ "converged": false }),
        |study, activity| {
            let mut fitter =
                arguments.settings.fitter(activity)?.interrupt(crate::interrupt::flag());
            if let Some(folder) = &arguments.from {
                fitter = super::restart::from(folder, study, &arguments.study.set, fitter)?;
            }
            if let Some(problem) = study.fields() {
                return super::fields::fit(problem, &fitter);
            }
            let start = Instant::now();
            let fit = fitter.fit(study.problem()?)?;
            let seconds = start.elapsed().as_secs_f64();
            let mut summary = summary(&fit, seconds);
            let (blocks, failure) = (blocks(&fit, seconds, &mut summary), failure(&fit));
            let (warnings, step) = (texts(fit.warnings()), fit.step());
            let files = Box::new(move |folder: &mut _| {
                let mut figures = report::of_run(folder, fit.curves(), fit.comparisons())?;
                // They are not finite only where the model has no slope, and the fit stands without them.
                if let Ok(costates) = fit.costates() {
                    figures.push(report::of_sensitivity(folder, "the cost", &costates)?);
                }
                figures.push(report::convergence(fit.history()));
                Ok(figures)
            });
            Ok(Finding { outcome: Outcome { summary, blocks, files, failure }, warnings, step })
        },
    )
}

pub fn failure(fit: &Fit) -> Option<String> {
    (!fit.converged()).then(|| format!("the fit did not converge: {}", fit.stop()))
}

pub fn stop_key(stop: Stop) -> &'static str {
    match stop {
        Stop::Converged => "converged",
        Stop::Settled => "settled",
        Stop::Interrupted => "interrupted",
        Stop::IterationLimit => "iteration-limit",
        Stop::NotFinite => "not-finite",
        Stop::NoiseUnsettled => "noise-unsettled",
        _ => "stalled",
    }
}

fn summary(fit: &Fit, seconds: f64) -> Value {
    let mut summary = json!({
        "method": fit.method().to_string(),
        "form": if fit.problem().is_substituted() { "substitution" } else { "forward" },
        "converged": fit.converged(),
        "stop": stop_key(fit.stop()),
        "unfinished": fit.stop() == Stop::Interrupted,
        "start": fit.start().to_string(),
        "attempts": Value::from_iter(fit.attempts().iter().map(|attempt| json!({
            "start": attempt.start.to_string(),
            "iterations": attempt.iterations,
            "cost": attempt.cost,
            "objection": attempt.objection,
        }))),
        "iterations": fit.iterations(),
        "cost": fit.cost(),
        "initial": {},
        "parameters": {},
        "correlation": {},
        "estimated_sd": {},
        "chi2": estimates::chi_square_keys(&fit.chi_square()),
    "solve_seconds": seconds,
    });
    for Estimate { name, .. } in fit.estimates() {
        for other in fit.estimates() {
            summary["correlation"][name][&other.name] = fit.correlation(name, &other.name).into();
        }
    }
    summary
}

fn blocks(fit: &Fit, seconds: f64, summary: &mut Value) -> Vec<Block> {
    let verdict = format!(
        "{} after {} of {} from the `{}` start ({}): {}. The cost is {}.",
        if fit.converged() { "Converged" } else { "Did not converge" },
        counted(fit.iterations(), "iteration"),
        fit.method(),
        fit.start(),
        duration(seconds),
        fit.stop(),
        significant(fit.cost(), 7),
    );
    let mut blocks = vec![
        Block::Verdict(fit.converged(), verdict),
        Block::Text(estimates::chi_square(&fit.chi_square())),
    ];
    if fit.attempts().len() > 1 {
        let attempts =
            fit.attempts().iter().map(|Attempt { start, iterations, cost, objection, .. }| {
                let reached = cost.map_or("failed".into(), |cost| match iterations {
                    0 => format!("began at {}", significant(cost, 7)),
                    _ => format!(
                        "reached {} in {}",
                        significant(cost, 7),
                        counted(*iterations, "iteration")
                    ),
                });
                format!("`{start}` {reached}: {}.", objection.as_deref().unwrap_or("accepted"))
            });
        blocks.push(Block::List("Starts tried".into(), attempts.collect()));
    }
    let estimates = fit.estimates();
    blocks.extend(estimates::report(estimates, summary));
    blocks.extend(noise_levels::report(fit.problem(), fit.comparisons(), summary));
    if (2..=MOST_CORRELATED).contains(&estimates.len()) {
        let rows = estimates.iter().enumerate().skip(1).map(|(row, estimate)| {
            let correlations =
                estimates[..row].iter().map(|other| fit.correlation(&estimate.name, &other.name));
            let cells = correlations.map(|correlation| {
                correlation
                    .map_or("–".into(), |value| format!("{value:.2}").replace("-0.00", "0.00"))
            });
            std::iter::once(estimate.name.clone()).chain(cells).collect()
        });
        let names = estimates[..estimates.len() - 1].iter().map(|estimate| &*estimate.name);
        blocks.push(Block::table(std::iter::once("Correlation").chain(names), rows));
    }
    blocks
}
