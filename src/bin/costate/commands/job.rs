//! A command on a study, ready to run: for the user, or as one run of a sweep.

use std::path::PathBuf;

use costate::Study;
use serde_json::Value;

use super::overview::Overview;
use super::{Finding, StudyArguments, texts};
use crate::failure::Failure;
use crate::output;
use crate::progress::Activity;
use crate::publish::Outcome;
use crate::report::Block;

/// The copy of the study that goes with its results.
const RECORD: &str = "study-used.toml";

type Command<'a> = Box<dyn FnOnce(&Study, &Activity) -> Result<Finding, Failure> + 'a>;

pub struct Job<'a> {
    pub(super) arguments: StudyArguments,
    pub(super) name: &'static str,
    pub(super) on_failure: Value,
    pub(super) command: Command<'a>,
}

/// A finding, with what every summary says.
fn outcome(name: &str, study: &Study, overview: &Overview<'_>, finding: Finding) -> Outcome {
    let Finding { mut outcome, warnings, step } = finding;
    let warnings = [texts(study.warnings()), warnings].concat();
    outcome.summary = overview.summary(name, step, outcome.summary, &warnings);
    outcome.blocks.insert(0, Block::Text(overview.describe(step)));
    outcome.blocks.extend(warnings.into_iter().map(Block::Warning));
    outcome
}

impl Job<'_> {
    /// The study's file, and those of its data.
    pub fn files(&self) -> Result<Vec<PathBuf>, Failure> {
        Ok(self.arguments.read()?.files().to_vec())
    }

    /// Runs without a word.
    pub fn outcome(self) -> Result<Outcome, Failure> {
        let study = self.arguments.read()?;
        let finding = (self.command)(&study, &Activity::hidden())?;
        Ok(outcome(self.name, &study, &Overview::of(&study)?, finding))
    }

    /// Runs, and reports.
    pub fn publish(self) -> Result<(), Failure> {
        let Self { arguments, name, on_failure, command } = self;
        let activity = Activity::start(name);
        let study = arguments.read()?;
        let (mut folder, overview) =
            (arguments.destination.open(study.files())?, Overview::of(&study)?);
        let (provenance, text) = (
            crate::provenance::of(study.files(), arguments.own_seed),
            std::fs::read(&study.files()[0]).unwrap_or_default(),
        );
        let mut outcome = match command(&study, &activity) {
            Ok(finding) => outcome(name, &study, &overview, finding),
            Err(failure) => {
                drop(activity);
                if let Some(message) = failure.of_run().filter(|_| arguments.destination.json) {
                    let mut summary = overview.summary(name, overview.step, on_failure, &[]);
                    summary["error"] = message.into();
                    output::print(&format!("{summary:#}\n"))?;
                }
                return Err(failure.located_in(&study));
            }
        };
        let title =
            study.title().map_or_else(|| arguments.study.display().to_string(), String::from);
        if let Some(folder) = &mut folder {
            folder.clock = study.clock().copied();
            folder.attributes = vec![
                ("title", title.clone()),
                ("source", format!("Costate {}", env!("CARGO_PKG_VERSION"))),
                ("provenance", provenance.to_string()),
            ];
            folder
                .attributes
                .extend(outcome.failure.clone().map(|failure| ("unfinished", failure)));
            // A study that is run from its own record is that record.
            if !study.files()[0].ends_with(RECORD) {
                folder.write(RECORD, |file| file.write_all(&text))?;
            }
        }
        outcome.summary["provenance"] = provenance;
        arguments.destination.publish(&title, outcome, folder, activity)
    }
}
