//! The commands, and what those that read a study share.

pub mod check;
pub mod diagnose;
pub mod fit;
pub mod models;
pub mod new;
pub mod sample;
pub mod scan;
pub mod sensitivity;
pub mod simulate;
pub mod smooth;
pub mod track;

mod estimates;
mod noise_levels;
mod settings;

use std::path::PathBuf;

use clap::Args;
use costate::{Fit, Problem, Role, Study, StudyReader, Warning};
use serde_json::{Value, json};

use crate::failure::Failure;
use crate::numbers::{counted, significant};
use crate::output;
use crate::progress::Activity;
use crate::publish::{Destination, FORMAT, Outcome};
use crate::report::Block;

#[derive(Args)]
pub struct StudyArguments {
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
        let folder = self.destination.open(study.files())?;
        let Finding { mut outcome, warnings, step } = match command(&study, &activity) {
            Ok(finding) => finding,
            Err(failure) => {
                drop(activity);
                if let Some(message) = failure.of_run().filter(|_| self.destination.json) {
                    let mut summary =
                        summary(name, &study, study.problem().step(), on_failure, &[]);
                    summary["error"] = message.into();
                    output::print(&format!("{summary:#}\n"))?;
                }
                return Err(failure.located_in(&study));
            }
        };
        outcome.summary = summary(name, &study, step, outcome.summary, &warnings);
        outcome.blocks.insert(0, Block::Text(describe(&study, step)));
        outcome.blocks.extend(warnings.into_iter().map(Block::Warning));
        let title = study.title().map_or_else(|| self.study.display().to_string(), String::from);
        self.destination.publish(&title, outcome, folder, activity)
    }

    fn read(&self) -> costate::Result<Study> {
        let mut reader = self.data.iter().fold(StudyReader::new(), StudyReader::data);
        reader = self.set.iter().fold(reader, |reader, (name, value)| reader.set(name, *value));
        reader = self.sd.iter().fold(reader, |reader, (name, sd)| reader.sd(name, *sd));
        reader.read(if self.study.is_dir() {
            self.study.join("study.toml")
        } else {
            self.study.clone()
        })
    }
}

/// The keys that every summary has, around the command's `own`.
fn summary(command: &str, study: &Study, step: f64, own: Value, warnings: &[String]) -> Value {
    let (problem, counts) = (study.problem(), study.problem().counts());
    let mut summary = json!({ "format": FORMAT, "command": command, "title": study.title() });
    let last = json!({
        "step": step,
        "step_is_automatic": problem.step_is_automatic(),
        "scheme": problem.scheme().map(|scheme| scheme.to_string()),
        "observations": { "used": counts.used, "missing": counts.missing, "outside": counts.outside },
        "warnings": warnings,
    });
    for (key, value) in [own, last].iter().filter_map(Value::as_object).flatten() {
        summary[key] = value.clone();
    }
    summary
}

fn describe(study: &Study, step: f64) -> String {
    let (problem, counts) = (study.problem(), study.problem().counts());
    let mut parts = vec![
        counted(problem.signature().states().len(), "state"),
        counted(problem.unknowns().count(), "unknown"),
    ];
    let unused = [(counts.missing, "missing"), (counts.outside, "outside the window")];
    let unused: Vec<_> = unused
        .iter()
        .filter(|(count, _)| *count > 0)
        .map(|(count, why)| format!("{count} {why}"))
        .collect();
    parts.push(
        counted(counts.used, "observation")
            + &if unused.is_empty() {
                String::new()
            } else {
                format!(" (and {})", unused.join(", "))
            },
    );
    let [start, end] = [problem.times().first(), problem.times().last()]
        .map(|time| significant(time.copied().unwrap_or(0.0), 10));
    let scheme = problem.scheme().map_or("a map".into(), |scheme| scheme.to_string());
    let chosen = if problem.step_is_automatic() { " (chosen automatically)" } else { "" };
    format!(
        "{}. From t = {start} to {end}, by {scheme} with a step of {}{chosen}.",
        parts.join(", "),
        significant(step, 6)
    )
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
fn about<'a>(study: &'a Study, fit: Option<&'a Fit>) -> (&'a Problem, Vec<f64>) {
    fit.map_or_else(
        || (study.problem(), study.problem().guess()),
        |fit| (fit.problem(), fit.unknowns().to_vec()),
    )
}
