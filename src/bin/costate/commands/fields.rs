//! `fit` and `simulate` for a model with a grid.

use std::time::Instant;

use costate::Study;
use costate::fields::{FieldProblem, FieldRun};
use costate::fitting::{Fitter, Method};
use serde_json::json;

use super::{Finding, estimates, fit::stop_key, simulate::drawn, texts};
use crate::failure::Failure;
use crate::numbers::{counted, duration, significant};
use crate::output::Folder;
use crate::publish::{Files, Outcome};
use crate::report::{self, Block, fields};

/// What writes the tables of a run, and plots it.
pub fn files(problem: &FieldProblem, run: FieldRun, controls: Vec<f64>) -> Files {
    let (mesh, names) = (problem.mesh().clone(), problem.signature().states().to_vec());
    Box::new(move |folder| fields::of_run(folder, &mesh, &names, &run, &controls))
}

pub fn fit(problem: &FieldProblem, fitter: &Fitter) -> Result<Finding, Failure> {
    let start = Instant::now();
    let fit = fitter.fit_fields(problem)?;
    let (seconds, snapshots, step) = (start.elapsed().as_secs_f64(), &fit.run.snapshots, fit.step);
    let mut summary = json!({
        "method": fit.method.to_string(),
        "converged": fit.converged(),
        "stop": stop_key(fit.stop),
        "unfinished": fit.stop == costate::fitting::Stop::Interrupted,
        "iterations": fit.iterations,
        "inner_iterations": fit.inner_iterations,
        "cost": fit.cost,
        "initial": {},
        "parameters": {},
        "sd_is_approximate": fit.sd_is_approximate,
        "estimated_sd": {},
        "chi2": estimates::chi_square_keys(&fit.chi_square),
        "solve_seconds": seconds,
    });
    for (field, name) in problem.signature().states().iter().enumerate() {
        summary["initial"][name] = json!({ "value": snapshots.values[0][field], "sd": snapshots.sd.first().map(|sd| &sd[field]) });
    }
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
        if fit.converged() { "Converged" } else { "Did not converge" },
        duration(seconds),
        fit.stop,
        significant(fit.cost, 7)
    );
    let mut blocks = vec![
        Block::Verdict(fit.converged(), verdict),
        Block::Text(estimates::chi_square(&fit.chi_square)),
    ];
    if fit.sd_is_approximate && !snapshots.sd.is_empty() {
        blocks.push(Block::Text("The error bars of the fields are approximate: they come from a few draws, and err on the high side.".into()));
    }
    for series in
        fit.run.comparisons.iter().filter(|series| series.sd_is_estimated && !series.sd.is_empty())
    {
        summary["estimated_sd"][&series.name] = series.sd[0].into();
        blocks.push(Block::Text(format!(
            "The noise in `{}` is estimated as {}.",
            series.name,
            significant(series.sd[0], 3)
        )));
    }
    blocks.extend(estimates::report(&fit.estimates, &mut summary));
    blocks.push(table(problem, &fit.run));
    let (failure, warnings) = (
        (!fit.converged()).then(|| format!("the fit did not converge: {}", fit.stop)),
        texts(&fit.warnings),
    );
    let (of_run, history) = (files(problem, fit.run, fit.controls), fit.history);
    let files = Box::new(move |folder: &mut Folder| {
        Ok(of_run(folder)?.into_iter().chain([report::convergence(&history)]).collect())
    });
    Ok(Finding { outcome: Outcome { summary, blocks, files, failure }, warnings, step })
}

pub fn simulate(
    study: &Study,
    problem: &FieldProblem,
    seed: Option<u64>,
) -> Result<Finding, Failure> {
    let run = problem.simulate(&problem.guess())?;
    let mut blocks =
        vec![Block::Verdict(true, "A free run from the known values and the guesses.".into())];
    let tables = seed
        .map(|seed| {
            drawn(study, &problem.observe(&run, seed)?, problem.counts().used, seed, &mut blocks)
        })
        .transpose()?;
    let last =
        problem.signature().states().iter().zip(run.snapshots.values.last().into_iter().flatten());
    let summary = json!({ "seed": seed, "final": serde_json::Value::from_iter(last.map(|(name, values)| (name, &values[..]))) });
    blocks.push(table(problem, &run));
    let (warnings, of_run) = (texts(&run.warnings), files(problem, run, Vec::new()));
    let files = Box::new(move |folder: &mut Folder| {
        tables.iter().flatten().try_for_each(|(name, text)| folder.write_text(name, text))?;
        of_run(folder)
    });
    Ok(Finding {
        outcome: Outcome { summary, blocks, files, failure: None },
        warnings,
        step: problem.step(),
    })
}

/// The range of each field at the start and at the end.
fn table(problem: &FieldProblem, run: &FieldRun) -> Block {
    let range = |values: &[f64]| {
        let [low, high] = [f64::min, f64::max]
            .map(|pick| significant(values.iter().copied().fold(values[0], pick), 4));
        format!("{low} to {high}")
    };
    let ends = [0, run.snapshots.values.len() - 1].map(|index| &run.snapshots.values[index]);
    let rows =
        problem.signature().states().iter().enumerate().map(|(field, name)| {
            vec![name.clone(), range(&ends[0][field]), range(&ends[1][field])]
        });
    Block::table(["Field", "at the start", "at the end"], rows)
}
