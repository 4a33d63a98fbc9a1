//! `costate fit`.

use std::time::Instant;

use clap::{Args, ValueEnum};
use costate::{Attempt, Estimate, Fit, Fitter, Method, Start, Stop};
use serde_json::{Value, json};

use super::{Finding, StudyArguments, group, label, texts};
use crate::failure::Failure;
use crate::numbers::{counted, duration, significant, with_sd};
use crate::progress::Activity;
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
}

/// How to fit.
#[derive(Args)]
#[command(next_help_heading = "Fitting")]
pub struct Settings {
    /// The optimiser
    #[arg(long, value_enum, default_value = "gauss-newton")]
    method: Choice,
    /// Try this start and no other [default: one after another, until a fit is accepted]
    #[arg(long, value_enum)]
    start: Option<Origin>,
    /// Give up a start after this many iterations [default: 500, 10000 or 100000, by method]
    #[arg(long, value_name = "N")]
    max_iterations: Option<usize>,
}

#[derive(Clone, Copy, ValueEnum)]
enum Choice {
    /// Gauss-Newton with damping
    #[value(alias = "gn")]
    GaussNewton,
    /// Limited-memory BFGS
    #[value(alias = "l-bfgs")]
    Lbfgs,
    /// Steepest descent, for comparison
    #[value(aliases = ["gradient", "descent", "gd"])]
    GradientDescent,
}

#[derive(Clone, Copy, ValueEnum)]
enum Origin {
    /// A run from the guess
    Guess,
    /// A path through the data, closed by multiple shooting
    Data,
    /// Gebbie and Hsieh's improved guess, one observation at a time
    Improved,
    /// A window that doubles from a short one
    Growing,
}

impl Settings {
    pub fn fitter(&self, activity: &Activity) -> Fitter {
        let report = activity.reporter();
        let fitter = Fitter::new().on_progress(move |now| {
            report(now.iteration, now.limit, &|| {
                format!("iterations, cost {}", significant(now.cost, 8))
            });
        });
        let fitter = fitter.method(match self.method {
            Choice::GaussNewton => Method::GaussNewton,
            Choice::Lbfgs => Method::Lbfgs,
            Choice::GradientDescent => Method::GradientDescent,
        });
        let start = self.start.map(|origin| match origin {
            Origin::Guess => Start::Guess,
            Origin::Data => Start::Data,
            Origin::Improved => Start::Improved,
            Origin::Growing => Start::Growing,
        });
        self.max_iterations
            .into_iter()
            .fold(start.into_iter().fold(fitter, Fitter::start), Fitter::max_iterations)
    }
}

pub fn run(arguments: &Arguments) -> Result<(), Failure> {
    arguments.study.run("fit", json!({ "converged": false }), |study, activity| {
        let start = Instant::now();
        let fit = arguments.settings.fitter(activity).fit(study.problem())?;
        let seconds = start.elapsed().as_secs_f64();
        let (summary, blocks, failure) =
            (summary(&fit, seconds), blocks(&fit, seconds), failure(&fit));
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
    })
}

pub fn failure(fit: &Fit) -> Option<String> {
    (!fit.converged()).then(|| format!("the fit did not converge: {}", fit.stop()))
}

/// The estimated noise of each series, then each estimated model error. Where a state has the name
/// of such a series, its model error goes by `NAME_model_error`.
fn noise_levels(fit: &Fit) -> impl Iterator<Item = (String, &'static str, f64)> {
    let series = fit.comparisons().iter().filter_map(|series| {
        Some((series.name.clone(), "observations", fit.estimated_sd(&series.name)?))
    });
    let states = fit.problem().signature().states().iter().filter_map(|state| {
        let suffix = if fit.estimated_sd(state).is_some() { "_model_error" } else { "" };
        Some((format!("{state}{suffix}"), "the model", fit.estimated_model_error(state)?))
    });
    series.chain(states)
}

fn summary(fit: &Fit, seconds: f64) -> Value {
    let test = fit.chi_square();
    let mut summary = json!({
        "method": fit.method().to_string(),
        "converged": fit.converged(),
        "stop": match fit.stop() {
            Stop::Converged => "converged",
            Stop::IterationLimit => "iteration-limit",
            Stop::NotFinite => "not-finite",
            Stop::NoiseUnsettled => "noise-unsettled",
            _ => "stalled",
        },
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
        "chi2": {
            "statistic": test.statistic,
            "dof": test.dof,
            "p_value": test.p_value,
            "passed": test.passed(),
            "noise_was_fitted": test.noise_was_fitted,
        },
        "solve_seconds": seconds,
    });
    for Estimate { role, name, guess, value, sd, is_at_bound, .. } in fit.estimates() {
        summary[group(*role)][name] =
            json!({ "value": value, "sd": sd, "guess": guess, "at_bound": is_at_bound });
        for other in fit.estimates() {
            summary["correlation"][name][&other.name] = fit.correlation(name, &other.name).into();
        }
    }
    for (name, _, sd) in noise_levels(fit) {
        summary["estimated_sd"][name] = sd.into();
    }
    summary
}

fn blocks(fit: &Fit, seconds: f64) -> Vec<Block> {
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
    let mut blocks = vec![Block::Verdict(fit.converged(), verdict), Block::Text(chi_square(fit))];
    if fit.attempts().len() > 1 {
        let attempts =
            fit.attempts().iter().map(|Attempt { start, iterations, cost, objection, .. }| {
                let reached = cost.map_or("failed".into(), |cost| {
                    format!(
                        "reached {} in {}",
                        significant(cost, 7),
                        counted(*iterations, "iteration")
                    )
                });
                format!("`{start}` {reached}: {}.", objection.as_deref().unwrap_or("accepted"))
            });
        blocks.push(Block::List("Starts tried", attempts.collect()));
    }
    let estimates = fit.estimates();
    if !estimates.is_empty() {
        let rows = estimates.iter().map(|estimate| {
            let [mut value, sd] = with_sd(estimate.value, estimate.sd);
            value += if estimate.is_at_bound { " (at bound)" } else { "" };
            vec![label(estimate.role, &estimate.name), value, sd, significant(estimate.guess, 6)]
        });
        blocks.push(Block::table(["Unknown", "value", "sd", "guess"], rows));
    }
    if noise_levels(fit).next().is_some() {
        let rows = noise_levels(fit)
            .map(|(name, source, sd)| vec![name, source.into(), significant(sd, 4)]);
        blocks.push(Block::table(["Noise", "in", "estimated sd"], rows));
    }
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

pub fn chi_square(fit: &Fit) -> String {
    let test = fit.chi_square();
    let Some(p) = test.p_value else {
        return "The unknowns use up every observation, so the misfit cannot be tested.".into();
    };
    let verdict = if !test.passed() {
        "the misfit is larger than the errors allow"
    } else if test.noise_was_fitted {
        "it passes, which says little when the noise is fitted too"
    } else if p > 0.999 {
        "the misfit is far below the stated errors, so the error bars may be too wide"
    } else {
        "the misfit agrees with the stated errors"
    };
    let p = match p {
        ..1e-6 => "< 1e-6".into(),
        0.99.. => "> 0.99".into(),
        _ => format!("= {}", significant(p, 2)),
    };
    format!(
        "Chi-square is {} on {} of freedom (p {p}): {verdict}.",
        significant(test.statistic, 4),
        counted(test.dof, "degree")
    )
}
