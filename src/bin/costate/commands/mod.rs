//! The commands, and what those that read a study share.

pub mod check;
pub mod diagnose;
pub mod fit;
pub mod models;
pub mod new;
pub mod redraw;
pub mod sample;
pub mod scan;
pub mod sensitivity;
pub mod simulate;
pub mod smooth;
pub mod stability;
pub mod track;

mod estimates;
mod fields;
mod noise_levels;
mod overview;
mod restart;
mod settings;

use std::path::PathBuf;

use clap::Args;
use costate::{Fit, Problem, Role, Study, StudyReader, Warning};
use serde_json::Value;

use overview::Overview;

use crate::failure::Failure;
use crate::output;
use crate::progress::Activity;
use crate::publish::{Destination, Outcome};
use crate::report::Block;

/// The copy of the study that goes with its results.
const RECORD: &str = "study-used.toml";

#[derive(Args, Clone)]
pub struct StudyArguments {
    /// What the command draws its random numbers from.
    #[arg(skip)]
    own_seed: Option<u64>,
    /// The study file, or a folder that holds a study.toml
    study: PathBuf,
    #[command(flatten)]
    destination: Destination,
    /// Replace the value or guess of a parameter or initial state
    #[arg(long, value_name = "NAME=VALUE", value_parser = assignment)]
    set: Vec<(String, f64)>,
    /// Replace the sd of an observed column
    #[arg(long, value_name = "COLUMN=SD", value_parser = assignment)]
    sd: Vec<(String, f64)>,
    /// Read this file in place of the study's data; give one for each table, in order
    #[arg(long, value_name = "FILE")]
    data: Vec<PathBuf>,
    /// Replace the strength of the study's coupling
    #[arg(long, value_name = "STRENGTH")]
    coupling: Option<f64>,
    /// For a model with a grid: the most memory to use, such as 500M or 4G [default: 1G]
    #[arg(long, value_name = "SIZE", value_parser = bytes)]
    memory: Option<usize>,
}

/// A bare number is in megabytes.
fn bytes(text: &str) -> Result<usize, String> {
    let (number, unit) = text.split_at(text.trim_end_matches(char::is_alphabetic).len());
    let unit = match unit.to_lowercase().trim_end_matches(['b', 'i']) {
        "k" => 1e3,
        "m" => 1e6,
        "" if unit.is_empty() => 1e6,
        "g" => 1e9,
        "t" => 1e12,
        _ => f64::NAN,
    };
    number
        .trim()
        .parse::<f64>()
        .ok()
        .map(|number| number * unit)
        .filter(|bytes| *bytes >= 1.0)
        .map(|bytes| bytes as usize)
        .ok_or("write a size such as 500M or 4G".into())
}

fn assignment(text: &str) -> Result<(String, f64), String> {
    let (name, value) = text.rsplit_once('=').ok_or("write a name, `=` and a number")?;
    let value = value.trim().parse().map_err(|_| format!("`{value}` is not a number"))?;
    Ok((name.trim().into(), value))
}

/// What a command found about a study.
pub struct Finding {
    /// With the command's own keys of the summary, and its own blocks.
    pub outcome: Outcome,
    pub warnings: Vec<String>,
    /// The step that was used.
    pub step: f64,
}

impl StudyArguments {
    pub fn seeded(&self, seed: impl Into<Option<u64>>) -> Self {
        Self { own_seed: seed.into(), ..self.clone() }
    }

    /// Reads the study, runs `command` on it and reports. If the run fails outright, the summary
    /// holds the keys of `on_failure`.
    pub fn run(
        &self,
        name: &'static str,
        on_failure: Value,
        command: impl FnOnce(&Study, &Activity) -> Result<Finding, Failure>,
    ) -> Result<(), Failure> {
        let activity = Activity::start(name);
        let study = self.read()?;
        let (mut folder, overview) = (self.destination.open(study.files())?, Overview::of(&study)?);
        let (provenance, text) = (
            crate::provenance::of(study.files(), self.own_seed),
            std::fs::read(&study.files()[0]).unwrap_or_default(),
        );
        let Finding { mut outcome, warnings, step } = match command(&study, &activity) {
            Ok(finding) => finding,
            Err(failure) => {
                drop(activity);
                if let Some(message) = failure.of_run().filter(|_| self.destination.json) {
                    let mut summary = overview.summary(name, overview.step, on_failure, &[]);
                    summary["error"] = message.into();
                    output::print(&format!("{summary:#}\n"))?;
                }
                return Err(failure.located_in(&study));
            }
        };
        let warnings = [texts(study.warnings()), warnings].concat();
        outcome.summary = overview.summary(name, step, outcome.summary, &warnings);
        outcome.blocks.insert(0, Block::Text(overview.describe(step)));
        outcome.blocks.extend(warnings.into_iter().map(Block::Warning));
        let title = study.title().map_or_else(|| self.study.display().to_string(), String::from);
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
        self.destination.publish(&title, outcome, folder, activity)
    }

    fn read(&self) -> costate::Result<Study> {
        let mut reader = self.data.iter().fold(StudyReader::new(), StudyReader::data);
        reader = self.set.iter().fold(reader, |reader, (name, value)| reader.set(name, *value));
        reader = self.memory.into_iter().fold(
            self.coupling.into_iter().fold(reader, StudyReader::coupling),
            StudyReader::memory,
        );
        reader = self.sd.iter().fold(reader, |reader, (name, sd)| reader.sd(name, *sd));
        reader.read(if self.study.is_dir() {
            self.study.join("study.toml")
        } else {
            self.study.clone()
        })
    }
}

/// The key of a summary under which unknowns of this role stand.
fn group(role: Role) -> &'static str {
    match role {
        Role::Initial => "initial",
        Role::Parameter => "parameters",
        Role::Forcing => "forcing",
        Role::Noise => "noise",
        _ => "model_error",
    }
}

/// How a table names an unknown.
fn label(role: Role, name: &str) -> String {
    match role {
        Role::Initial => format!("initial {name}"),
        Role::Noise => format!("sd of {name}"),
        _ => name.into(),
    }
}

fn texts<'a>(warnings: impl IntoIterator<Item = &'a Warning>) -> Vec<String> {
    warnings.into_iter().map(ToString::to_string).collect()
}

/// The problem and the unknowns of a fit, or else of the study's guess.
fn about<'a>(study: &'a Study, fit: Option<&'a Fit>) -> costate::Result<(&'a Problem, Vec<f64>)> {
    Ok(match fit {
        Some(fit) => (fit.problem(), fit.unknowns().to_vec()),
        None => (study.problem()?, study.problem()?.guess()),
    })
}
