//! `costate fit`.

use std::time::Instant;

use clap::{Args, ValueEnum};
use costate::{Estimate, Fit, Fitter, Method, Stop};
use serde_json::{Value, json};

use super::{Outcome, StudyArguments, group, label};
use crate::failure::Failure;
use crate::numbers::{counted, duration, significant, with_sd};
use crate::report::{self, Block};

/// Correlations are shown as a table for up to this many unknowns.
const MOST_CORRELATED: usize = 12;

#[derive(Args)]
pub struct Arguments {
    #[command(flatten)]
    study: StudyArguments,
    /// The optimiser
    #[arg(long, value_enum, default_value = "gauss-newton")]
    method: Choice,
    /// Give up after this many iterations [default: 500, 10000 or 100000, by method]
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

pub fn run(arguments: &Arguments) -> Result<(), Failure> {
    let mut fitter = Fitter::new().method(match arguments.method {
        Choice::GaussNewton => Method::GaussNewton,
        Choice::Lbfgs => Method::Lbfgs,
        Choice::GradientDescent => Method::GradientDescent,
    });
    fitter = arguments.max_iterations.into_iter().fold(fitter, Fitter::max_iterations);
    arguments.study.run("fit", json!({ "converged": false }), |study, activity| {
        let report = activity.reporter();
        let fitter = fitter.on_progress(move |now| {
            report(now.iteration, now.limit, &|| {
                format!("iterations, cost {}", significant(now.cost, 8))
            });
        });
        let start = Instant::now();
        let fit = fitter.fit(study.problem())?;
        let seconds = start.elapsed().as_secs_f64();
        Ok(Outcome {
            summary: summary(&fit, seconds),
            blocks: blocks(&fit, seconds),
            warnings: fit.warnings().iter().map(ToString::to_string).collect(),
            step: fit.step(),
            curves: fit.curves().clone(),
            comparisons: fit.comparisons().to_vec(),
            figures: Vec::from_iter(report::convergence(fit.history())),
            files: Vec::new(),
            failure: (!fit.converged())
                .then(|| format!("the fit did not converge: {}", fit.stop())),
        })
    })
}

fn noise_levels(fit: &Fit) -> impl Iterator<Item = (&String, f64)> {
    fit.comparisons()
        .iter()
        .filter_map(|series| Some((&series.name, fit.estimated_sd(&series.name)?)))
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
    for (name, sd) in noise_levels(fit) {
        summary["estimated_sd"][name] = sd.into();
    }
    summary
}

fn blocks(fit: &Fit, seconds: f64) -> Vec<Block> {
    let verdict = format!(
        "{} after {} of {} ({}): {}. The cost is {}.",
        if fit.converged() { "Converged" } else { "Did not converge" },
        counted(fit.iterations(), "iteration"),
        fit.method(),
        duration(seconds),
        fit.stop(),
        significant(fit.cost(), 7),
    );
    let mut blocks = vec![Block::Verdict(fit.converged(), verdict), Block::Text(chi_square(fit))];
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
        let rows = noise_levels(fit).map(|(name, sd)| vec![name.clone(), significant(sd, 4)]);
        blocks.push(Block::table(["Noise in", "estimated sd"], rows));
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

fn chi_square(fit: &Fit) -> String {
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
