//! The commands, and what those that read a study share.

pub mod check;
pub mod fit;
pub mod models;
pub mod new;
pub mod simulate;

use std::path::PathBuf;

use clap::Args;
use costate::{Comparison, Curves, ErrorKind, Role, Study, StudyReader};
use serde_json::{Value, json};

use crate::failure::Failure;
use crate::numbers::{counted, significant};
use crate::output::{self, Folder};
use crate::progress::Activity;
use crate::report::{self, Block, Figures};
use crate::tables;

/// The version of the summary and of the files beside it.
pub const FORMAT: u32 = 1;

#[derive(Args)]
pub struct StudyArguments {
    /// The study file, or a folder that holds a study.toml
    study: PathBuf,
    /// Write summary.json, CSV tables and report.html to this folder
    #[arg(long, value_name = "DIR")]
    out: Option<PathBuf>,
    /// Print the summary as JSON, and nothing else
    #[arg(long)]
    json: bool,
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

/// What a command found.
pub struct Outcome {
    /// The command's own keys of the summary.
    pub summary: Value,
    /// What is shown both on the terminal and in the report.
    pub blocks: Vec<Block>,
    pub warnings: Vec<String>,
    /// The step that was used.
    pub step: f64,
    pub curves: Curves,
    pub comparisons: Vec<Comparison>,
    /// Plots beyond those of the curves.
    pub figures: Vec<Figures>,
    /// Further files, by name.
    pub files: Vec<(String, String)>,
    /// Why the command is to exit with status 1, after it has reported.
    pub failure: Option<String>,
}

impl StudyArguments {
    /// Reads the study, runs `command` on it and reports. If the run fails outright, the summary
    /// holds the keys of `on_failure`.
    pub fn run(
        &self,
        name: &'static str,
        on_failure: Value,
        command: impl FnOnce(&Study, &Activity) -> costate::Result<Outcome>,
    ) -> Result<(), Failure> {
        let activity = Activity::start(name);
        let study = self.read()?;
        let folder =
            self.out.as_deref().map(|path| Folder::create(path, study.files())).transpose()?;
        let outcome = match command(&study, &activity).map_err(|error| study.locate(error)) {
            Ok(outcome) => outcome,
            Err(error) => {
                drop(activity);
                if self.json && error.kind() == ErrorKind::Run {
                    let mut summary =
                        summary(name, &study, study.problem().step(), on_failure, &[]);
                    summary["error"] = error.message().into();
                    output::print(&format!("{summary:#}\n"))?;
                }
                return Err(error.into());
            }
        };

        let summary = format!(
            "{:#}\n",
            summary(name, &study, outcome.step, outcome.summary.clone(), &outcome.warnings)
        );
        let title = study.title().map_or_else(|| self.study.display().to_string(), String::from);
        let mut blocks = vec![Block::Text(describe(&study, outcome.step))];
        blocks.extend(outcome.blocks.iter().cloned());
        blocks.extend(outcome.warnings.iter().cloned().map(Block::Warning));
        let written = folder.map(|mut folder| {
            tables::write(&mut folder, &outcome.curves, &outcome.comparisons)?;
            outcome.files.iter().try_for_each(|(name, text)| folder.write_text(name, text))?;
            let mut figures = report::figures(&outcome.curves, &outcome.comparisons);
            figures.extend(outcome.figures);
            folder.write_text("report.html", &report::html(&title, &blocks, &figures))?;
            folder.write_text("summary.json", &summary)?;
            folder.commit()
        });
        drop(activity);

        // The summary is printed even if the files could not be written.
        if let (Some(path), Some(Ok(names))) = (&self.out, &written) {
            blocks.push(Block::Text(format!("Wrote {} to {}", names.join(", "), path.display())));
        }
        output::print(&if self.json { summary } else { report::text(&title, &blocks) })?;
        written.transpose()?;
        outcome.failure.map_or(Ok(()), |message| Err(Failure::run(message)))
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
        _ => "forcing",
    }
}

/// How a table names an unknown.
fn label(role: Role, name: &str) -> String {
    if role == Role::Initial { format!("initial {name}") } else { name.into() }
}
