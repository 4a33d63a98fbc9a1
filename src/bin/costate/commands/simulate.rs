//! `costate simulate`.

use clap::Args;
use costate::Curve;
use serde_json::json;

use super::{Finding, StudyArguments, texts};
use crate::failure::Failure;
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
}

pub fn run(arguments: &Arguments) -> Result<(), Failure> {
    arguments.study.run("simulate", json!({}), |study, _| {
        let problem = study.problem();
        let mut simulation = problem.simulate(&problem.guess())?;
        let mut blocks =
            vec![Block::Verdict(true, "A free run from the known values and the guesses.".into())];
        let mut files = Vec::new();
        if let Some(seed) = arguments.seed {
            simulation = simulation.observe(seed)?;
            for (index, table) in study.tables(&simulation.observations())?.into_iter().enumerate()
            {
                let suffix = if index == 0 { String::new() } else { format!("-{}", index + 1) };
                files.push((format!("observations{suffix}.csv"), table));
            }
            let drawn = counted(problem.counts().used, "synthetic observation");
            blocks.push(Block::Text(format!(
                "Drew {drawn} with seed {seed}. `costate fit` reads them with --data."
            )));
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
        let files = Box::new(move |folder: &mut Folder| {
            files.iter().try_for_each(|(name, text)| folder.write_text(name, text))?;
            report::of_run(folder, &curves, &comparisons)
        });
        let outcome = Outcome { summary, blocks, files, failure: None };
        Ok(Finding { outcome, warnings: texts(simulation.warnings()), step: problem.step() })
    })
}
