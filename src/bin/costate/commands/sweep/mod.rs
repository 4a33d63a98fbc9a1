//! `costate sweep`.

mod grid;
mod journal;
mod results;

use std::path::PathBuf;
use std::time::Instant;

use clap::Args;

use crate::failure::Failure;
use crate::progress::Activity;
use crate::publish::Destination;
use crate::{cluster, interrupt, provenance};
use grid::{Axis, Grid};
use journal::{Journal, Row};

#[derive(Args)]
pub struct Arguments {
    /// The command to run, such as cycle or fit
    command: String,
    /// The study file, or a folder that holds a study.toml
    study: PathBuf,
    /// An option of the command, a parameter, or a key of the study such as model.step, with its values
    #[arg(long, value_name = "NAME=A,B,… | NAME=FROM:TO:POINTS", value_parser = Axis::parse)]
    vary: Vec<Axis>,
    /// Options that go together, such as "--method letkf --members 7"; the cases make one more axis
    #[arg(long, value_name = "OPTIONS", allow_hyphen_values = true)]
    case: Vec<String>,
    /// Run each setting with this many seeds, from 0
    #[arg(long, value_name = "N", default_value = "1", value_parser = clap::value_parser!(u32).range(1..))]
    seeds: u32,
    /// A key of the command's summary to show and plot, such as rmse.analysis [default: its main one]
    #[arg(long, value_name = "KEY")]
    measure: Vec<String>,
    #[command(flatten)]
    destination: Destination,
    /// Options for every run
    #[arg(last = true, value_name = "OPTIONS")]
    options: Vec<String>,
}

pub fn run(arguments: &Arguments) -> Result<(), Failure> {
    let (activity, start, grid) = (Activity::start("sweep"), Instant::now(), Grid::new(arguments)?);
    let (files, keys) = grid.keys()?;
    let (folder, origin) = (arguments.destination.open(&files)?, provenance::of(&files, None));
    let mut journal = Journal::read(arguments.destination.out.as_deref());
    let mut rows = Vec::from_iter(keys.iter().map(|key| journal.find(key)));
    let (pending, report) =
        (Vec::from_iter((0..rows.len()).filter(|&run| rows[run].is_none())), activity.reporter());
    let mut done = rows.len() - pending.len();
    interrupt::end_at_once();
    let work = |run: usize| {
        serde_json::to_vec(&Row::of(
            &keys[run],
            grid.command(run).and_then(|command| command.job().outcome()),
        ))
        .unwrap_or_default()
    };
    cluster::deal(&pending, &work, &mut |run, line| {
        (rows[run], done) = (Some(journal.add(&line)?), done + 1);
        report(done, rows.len(), &|| "runs".into());
        Ok(())
    })?;
    let rows = Vec::from_iter(rows.into_iter().flatten());
    let mut outcome =
        results::outcome(&grid, rows, keys.len() - pending.len(), start.elapsed().as_secs_f64());
    outcome.summary["provenance"] = origin;
    arguments.destination.publish(
        &format!("A sweep of {} over {}", arguments.command, arguments.study.display()),
        outcome,
        folder,
        activity,
    )
}
