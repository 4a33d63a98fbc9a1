//! Doing those runs of a sweep that its journal does not hold.

use std::path::PathBuf;
use std::time::Instant;

use super::details;
use super::grid::{Point, Run, Sweep};
use super::journal::{Journal, Row};
use super::statistics::Comparison;
use crate::output::dealing::{self, Queue};
use crate::output::files::Folder;
use crate::output::loaded::LoadedStudy;
use crate::output::monitor::Monitor;
use crate::output::outcome::{Outcome, Presentation};
use crate::output::overview::Overview;
use crate::output::provenance::{self, Provenance, VERSION};
use crate::output::summary::{Keys, Results, Summary};
use crate::{Error, Result};

/// What to do at each point.
type Plan<'a> = &'a (dyn Fn(&Point) -> Result<Run> + Sync);

pub fn all_runs(
    sweep: &Sweep,
    plan: Plan<'_>,
    monitor: &Monitor,
    arguments: &[String],
) -> Result<Outcome> {
    let began = Instant::now();
    sweep.expect_distinct_axes()?;
    let command = plan(&sweep.point(0))?.task.name();
    let Survey { files, keys } = survey(sweep, plan)?;
    if let Some(folder) = &sweep.journal {
        Folder::create(folder, &files)?;
    }
    let provenance = Provenance::new(arguments, None, files.first(), &files[1..]);

    let mut journal = Journal::read(sweep.journal.as_deref());
    let mut rows = Vec::from_iter(keys.iter().map(|key| journal.find(key)));
    let pending = Vec::from_iter((0..rows.len()).filter(|&run| rows[run].is_none()));
    let resumed = rows.len() - pending.len();
    let queue = Queue::new(&pending);

    let work = |run: usize| {
        if monitor.is_interrupted() {
            queue.close();
        }
        let row = result(sweep, plan, run)
            .unwrap_or_else(|error| Row { error: Some(error.message().into()), ..Row::default() });
        serde_json::to_vec(&Row { key: keys[run].clone(), ..row }).unwrap_or_default()
    };
    let mut finished = resumed;
    let mut done = |run: usize, line: Vec<u8>| {
        rows[run] = Some(journal.add(&line)?);
        finished += 1;
        monitor.count(finished, rows.len(), "runs");
        Ok(())
    };
    let dealer = monitor.dealer.unwrap_or(dealing::among_threads);
    dealer(&queue, &work, &mut done)?;
    let rows: Option<Vec<Row>> = rows.into_iter().collect();
    let rows = rows.ok_or_else(|| Error::run("the sweep was interrupted"))?;

    let comparison = Comparison::new(sweep.clone(), rows);
    let own = comparison.summary(command, resumed, began.elapsed().as_secs_f64());
    let blocks = details::blocks(&comparison, &own);
    let summary = Summary::new("sweep", Results::Sweep(own), comparison.warnings(), provenance);
    let presentation = Presentation {
        title: format!("A sweep of {command} over {}", sweep.study.display()),
        blocks,
        failure: comparison.failure(),
        details: Box::new(comparison),
    };
    Ok(Outcome::new(summary, presentation).with_inputs(files))
}

/// What the runs depend on.
struct Survey {
    /// Every file that any of them reads, with the study first.
    files: Vec<PathBuf>,
    /// For each run, a checksum of its settings, its files and the release.
    keys: Vec<String>,
}

/// It is an error if the plan fails at any point, or if the study can be read at none.
fn survey(sweep: &Sweep, plan: Plan<'_>) -> Result<Survey> {
    let mut survey = Survey { files: Vec::new(), keys: Vec::new() };
    let mut first_error = None;
    for setting in 0..sweep.settings() {
        let first_run = setting * sweep.seeds;
        let files = match LoadedStudy::read(&sweep.study, &plan(&sweep.point(first_run))?.reader) {
            Ok(loaded) => loaded.study().files().to_vec(),
            Err(error) => {
                first_error.get_or_insert(error);
                Vec::new()
            }
        };
        let checksums = Vec::from_iter(files.iter().map(|file| provenance::fingerprint(file)));
        for run in first_run..first_run + sweep.seeds {
            let identity = plan(&sweep.point(run))?.identity();
            let inputs = format!("{VERSION} {checksums:?} {identity}");
            survey.keys.push(provenance::digest(inputs.as_bytes()));
        }
        let new = Vec::from_iter(files.into_iter().filter(|file| !survey.files.contains(file)));
        survey.files.extend(new);
    }
    match first_error {
        Some(error) if survey.files.is_empty() => Err(error),
        _ => Ok(survey),
    }
}

/// Does one run, with no report of its progress. The row still lacks its key.
fn result(sweep: &Sweep, plan: Plan<'_>, run: usize) -> Result<Row> {
    let Run { reader, task, .. } = plan(&sweep.point(run))?;
    let loaded = LoadedStudy::read(&sweep.study, &reader)?;
    let finding = task.find(loaded.study(), &Monitor::default())?;
    let study = Overview::of(loaded.study())?.summary(finding.steps);
    let summary = Keys::new(task.name(), Some(&study), &finding.summary, &[]);
    let mut row = Row { error: finding.failure, warnings: finding.warnings, ..Row::default() };
    row.add_numbers(&serde_json::to_value(summary).unwrap_or_default(), "");
    Ok(row)
}
