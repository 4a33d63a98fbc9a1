//! `costate simulate`.

use clap::Args;
use costate::diagnosis::Truncation;
use costate::results::Curve;
use serde_json::{Value, json};

use super::{Finding, Job, StudyArguments, texts};
use crate::numbers::{counted, significant};
use crate::output::Folder;
use crate::publish::Outcome;
use crate::report::{self, Block};

#[derive(Args)]
pub struct Arguments {
    #[command(flatten)]
    study: StudyArguments,
    /// Draw synthetic observations at the data's times, and write them to the folder of --out
    #[arg(long, value_name = "N", requires = "out")]
    seed: Option<u64>,
    /// Estimate the covariance and autocorrelation of the time scheme's error, from an accurate run
    #[arg(long)]
    truncation: bool,
}

pub fn job(arguments: &Arguments) -> Job<'_> {
    arguments.study.seeded(arguments.seed).job("simulate", json!({}), |study, _| {
        if let Some(problem) = study.fields().filter(|_| !arguments.truncation) {
            return super::fields::simulate(study, problem, arguments.seed);
        }
        let problem = study.problem()?;
        let mut simulation = problem.simulate(&problem.guess())?;
        let mut blocks =
            vec![Block::Verdict(true, "A free run from the known values and the guesses.".into())];
        let mut files = Vec::new();
        if let Some(seed) = arguments.seed {
            simulation = simulation.observe(seed)?;
            files =
                drawn(study, &simulation.observations(), problem.counts().used, seed, &mut blocks)?;
        }
        let (curves, comparisons) = (simulation.curves(), simulation.comparisons());
        let mut summary = json!({ "seed": arguments.seed, "final": {} });
        let mut rows = Vec::new();
        for Curve { name, values, .. } in &curves.states {
            let (first, last) = (values[0], values[values.len() - 1]);
            let [low, high] =
                [f64::min, f64::max].map(|pick| values.iter().copied().fold(first, pick));
            summary["final"][name] = last.into();
            rows.push(
                std::iter::once(name.clone())
                    .chain([first, last, low, high].map(|value| significant(value, 6)))
                    .collect(),
            );
        }
        blocks.push(Block::table(["State", "first", "last", "lowest", "highest"], rows));
        let truncation =
            arguments.truncation.then(|| problem.truncation(&problem.guess())).transpose()?;
        let states = problem.signature().states().to_vec();
        blocks.extend(truncation.iter().flat_map(|found| describe(found, &states, &mut summary)));
        let files = Box::new(move |folder: &mut Folder| {
            files.iter().try_for_each(|(name, text)| folder.write_text(name, text))?;
            let mut figures = report::of_run(folder, &curves, &comparisons)?;
            figures.extend(truncation.map(|found| report::of_truncation(&found, &states)));
            Ok(figures)
        });
        let outcome = Outcome { summary, blocks, files, failure: None };
        Ok(Finding { outcome, warnings: texts(simulation.warnings()), step: problem.step() })
    })
}

fn describe(found: &Truncation, states: &[String], summary: &mut Value) -> [Block; 2] {
    let (covariance, lags) = (
        found.covariance(),
        Vec::from_iter((0..=report::LAGS).map(|lag| found.autocorrelation(lag))),
    );
    let mut rows = Vec::new();
    for (state, (name, row)) in states.iter().zip(covariance.row_iter()).enumerate() {
        summary["truncation"]["covariance"][name] =
            Value::from_iter(states.iter().zip(row.iter().copied()));
        summary["truncation"]["autocorrelation"][name] =
            lags.iter().map(|lag| lag[state]).collect();
        let cells = row.iter().chain([&lags[1][state]]).map(|entry| significant(*entry, 4));
        rows.push(std::iter::once(name.clone()).chain(cells).collect());
    }
    let header = std::iter::once("Covariance")
        .chain(states.iter().map(String::as_str))
        .chain(["correlation a step later"]);
    [
        Block::Text(
            "An accurate run leaves this error in the discrete equations, as a rate.".into(),
        ),
        Block::table(header, rows),
    ]
}

/// The name and text of each table of synthetic observations.
pub fn drawn(
    study: &costate::Study,
    series: &[costate::Observations],
    count: usize,
    seed: u64,
    blocks: &mut Vec<Block>,
) -> costate::Result<Vec<(String, String)>> {
    blocks.push(Block::Text(format!(
        "Drew {} with seed {seed}. `costate fit` reads them with --data.",
        counted(count, "synthetic observation")
    )));
    let name = |index: usize| {
        if index == 0 {
            "observations.csv".into()
        } else {
            format!("observations-{}.csv", index + 1)
        }
    };
    Ok((0..).map(name).zip(study.tables(series)?).collect())
}
