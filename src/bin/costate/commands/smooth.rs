//! `costate smooth`.

use std::time::Instant;

use clap::Args;
use costate::Problem;
use costate::diagnosis::Resolution;
use costate::smoothing::{Gain, Smoothing};
use serde_json::{Value, json};

use super::{Finding, Job, StudyArguments, estimates, noise_levels, texts};
use crate::failure::Failure;
use crate::numbers::{counted, duration, significant};
use crate::output::Folder;
use crate::publish::Outcome;
use crate::report::{self, Block, Colour, Figures, Plot, passes};
use crate::tables;

#[derive(Args)]
pub struct Arguments {
    #[command(flatten)]
    study: StudyArguments,
    /// Also find the steady-state gain, and run a predictor-corrector with it
    #[arg(long)]
    fixed_gain: bool,
    /// Also find which parts of the state the observations cannot see
    #[arg(long)]
    resolution: bool,
    /// Also write the response to a unit innovation in the observation nearest to TIME
    #[arg(long, value_name = "COLUMN@TIME", value_parser = reading, requires = "out")]
    green: Option<(String, f64)>,
}

fn reading(text: &str) -> Result<(String, f64), String> {
    let (name, time) = text.rsplit_once('@').ok_or("write a column, `@` and a time")?;
    let number = time.trim().parse().ok().filter(|time: &f64| time.is_finite());
    Ok((name.trim().into(), number.ok_or_else(|| format!("`{time}` is not a number"))?))
}

pub fn job(arguments: &Arguments) -> Job<'_> {
    arguments.study.job("smooth", json!({ "log_likelihood": null }), |study, _| {
        let start = Instant::now();
        let found = study.problem()?.smooth()?;
        let (mut summary, mut blocks) = describe(&found, start.elapsed().as_secs_f64());
        let (mut warnings, step) = (texts(&found.warnings), found.problem.step());
        let mut others = Vec::new();
        if !found.filter.budgets.is_empty() {
            match found.problem.predict() {
                Ok(pass) => others.push(("prediction", pass)),
                Err(error) => warnings.push(format!("there is no prediction: {error}")),
            }
            let named = [("filter", &found.filter), ("smoother", &found.smoother)];
            let all = others.iter().map(|(name, pass)| (*name, pass)).chain(named);
            blocks.push(estimates::budgets(all.map(|(name, pass)| (name, &pass.budgets[..])), &mut summary));
        }
        if arguments.fixed_gain {
            let gain = found.problem.steady_gain()?;
            blocks.push(steady_gain(&found, &gain, &mut summary));
            others.push(("fixed_gain", found.problem.predict_and_correct(&gain)?));
        }
        if arguments.resolution {
            blocks.extend(resolution(&found.problem, &mut summary)?);
        }
        let green = arguments.green.as_ref().map(|(name, time)| found.green_function(name, *time));
        let green = green.transpose()?;

        let files = Box::new(move |folder: &mut Folder| {
            let mut figures = report::of_run(folder, &found.smoother.curves, &found.comparisons)?;
            figures.retain(|section| !["States", "Invariants"].contains(&&*section.heading));
            let named = [("filter", &found.filter), ("smoother", &found.smoother)];
            let all = Vec::from_iter(others.iter().map(|(name, pass)| (*name, pass)).chain(named));
            figures.extend(passes::compare(folder, &all)?);
            figures.push(passes::innovations(folder, &found.innovations, &Vec::from_iter(found.comparisons.iter().map(|series| series.name.clone())))?);
            if let Some(green) = green {
                let (names, times) = (found.problem.signature().states(), found.problem.times());
                let rows = names.iter().zip(green.row_iter());
                let columns = Vec::from_iter(rows.map(|(name, row)| (name.clone(), row.iter().copied().collect::<Vec<_>>())));
                tables::write_columns(folder, "green.csv", times, &columns)?;
                let plots = columns.into_iter().map(|(name, values)| {
                    let line = times.iter().copied().zip(values).collect();
                    Plot::new(&name, "t").short().guides(&[0.0]).line(Colour::Model, line)
                });
                let caption = "The response to a unit innovation. The model carries it forward, and the smoother back.";
                figures.push(Figures::new("Green function", caption, plots));
            }
            Ok(figures)
        });
        Ok(Finding { outcome: Outcome { summary, blocks, files, failure: None }, warnings, step })
    })
}

fn describe(found: &Smoothing, seconds: f64) -> (Value, Vec<Block>) {
    let mut summary = json!({
        "log_likelihood": found.log_likelihood,
        "initial": {},
        "parameters": {},
        "estimated_sd": {},
        "chi2": estimates::chi_square_keys(&found.chi_square),
        "innovations": {},
        "invariants": {},
        "solve_seconds": seconds,
    });
    let verdict = format!(
        "Filtered and smoothed in {}. The log-likelihood is {}.",
        duration(seconds),
        significant(found.log_likelihood, 8)
    );
    let mut blocks =
        vec![Block::Verdict(true, verdict), Block::Text(estimates::chi_square(&found.chi_square))];
    blocks.extend(estimates::report(&found.estimates, &mut summary));
    blocks.extend(noise_levels::report(&found.problem, &found.comparisons, &mut summary));

    let mut rows = Vec::new();
    for (index, series) in found.comparisons.iter().enumerate() {
        let own =
            Vec::from_iter(passes::normalised(&found.innovations, index).map(|(_, value)| value));
        let [mean, square] = [1, 2]
            .map(|power| own.iter().map(|value| value.powi(power)).sum::<f64>() / own.len() as f64);
        summary["innovations"][&series.name] =
            json!({ "count": own.len(), "mean": mean, "mean_square": square });
        if !own.is_empty() {
            rows.push(vec![
                series.name.clone(),
                own.len().to_string(),
                if mean.abs() < 1e3 { format!("{mean:.3}") } else { significant(mean, 3) },
                significant(square, 3),
            ]);
        }
    }
    blocks.push(Block::table(["Innovations ÷ their sd", "count", "mean", "mean square"], rows));
    (summary, blocks)
}

fn steady_gain(found: &Smoothing, gain: &Gain, summary: &mut Value) -> Block {
    let series = || found.comparisons.iter().map(|series| &*series.name);
    let mut rows = Vec::new();
    for (state, row) in found.problem.signature().states().iter().zip(gain.matrix.row_iter()) {
        series()
            .zip(row.iter())
            .for_each(|(name, entry)| summary["steady_gain"][state][name] = (*entry).into());
        rows.push(
            std::iter::once(state.clone())
                .chain(row.iter().map(|entry| significant(*entry, 4)))
                .collect(),
        );
    }
    Block::table(std::iter::once("Steady gain").chain(series()), rows)
}

fn resolution(problem: &Problem, summary: &mut Value) -> Result<[Block; 2], Failure> {
    let (states, guess) = (problem.signature().states(), problem.guess());
    let both =
        [("direct", problem.direct_resolution(&guess)?), ("window", problem.resolution(&guess)?)];
    for (key, found) in &both {
        let named = |values: Vec<f64>| Value::from_iter(states.iter().cloned().zip(values));
        summary["resolution"][key] = json!({
            "rank": found.rank,
            "diagonal": named(found.matrix.diagonal().as_slice().to_vec()),
            "null_space": Value::from_iter(found.null_space.column_iter().map(|column| named(column.as_slice().to_vec()))),
        });
    }
    let text = format!(
        "Of {} in the state, the observations see {} directly, and {} with the model's help. A resolution of 0 means unseen, and 1 wholly seen.",
        counted(states.len(), "direction"),
        both[0].1.rank,
        both[1].1.rank
    );
    let cell =
        |found: &Resolution, state: usize| format!("{:.3}", found.matrix[(state, state)].abs());
    let rows = states
        .iter()
        .enumerate()
        .map(|(state, name)| vec![name.clone(), cell(&both[0].1, state), cell(&both[1].1, state)]);
    Ok([Block::Text(text), Block::table(["Resolution", "direct", "over the window"], rows)])
}
