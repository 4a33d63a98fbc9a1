//! The commands, and what those that read a study share.

pub mod check;
pub mod cycle;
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
pub mod sweep;
pub mod track;

mod estimates;
mod fields;
mod job;
mod noise_levels;
mod overview;
mod restart;
mod settings;

use std::path::PathBuf;

use clap::{Args, Subcommand};
use costate::results::{Role, Warning};
use costate::{Fit, Problem, Study, StudyReader};
use serde_json::Value;

pub use job::Job;

use crate::failure::Failure;
use crate::progress::Activity;
use crate::publish::{Destination, Outcome};

/// The commands that work on one study.
#[derive(Subcommand)]
pub enum StudyCommand {
    /// Find the initial state, parameters and forcing that fit the data
    Fit(fit::Arguments),
    /// Draw from the posterior, by Markov chains
    Sample(sample::Arguments),
    /// Run the Kalman filter and the smoother, and close the budgets
    Smooth(smooth::Arguments),
    /// Assimilate a long record window after window, by an ensemble or a variational method
    Cycle(cycle::Arguments),
    /// Steer the model through the data, and find the terms that it seems to lack
    Track(track::Arguments),
    /// Test the derivatives at the guess
    Check(check::Arguments),
    /// Run the model from the guess, and draw synthetic observations
    Simulate(simulate::Arguments),
    /// Say whether these controls can fit these data, and if not, what to change
    Diagnose(diagnose::Arguments),
    /// Find how small changes grow, and how strong a coupling must be to stop them
    Stability(stability::Arguments),
    /// Map the cost along one or two unknowns
    Scan(scan::Arguments),
    /// Show how the cost, or any quantity, depends on the state and forcing through time
    Sensitivity(sensitivity::Arguments),
}

impl StudyCommand {
    pub fn job(&self) -> Job<'_> {
        match self {
            Self::Fit(arguments) => fit::job(arguments),
            Self::Sample(arguments) => sample::job(arguments),
            Self::Smooth(arguments) => smooth::job(arguments),
            Self::Cycle(arguments) => cycle::job(arguments),
            Self::Track(arguments) => track::job(arguments),
            Self::Check(arguments) => check::job(arguments),
            Self::Simulate(arguments) => simulate::job(arguments),
            Self::Diagnose(arguments) => diagnose::job(arguments),
            Self::Stability(arguments) => stability::job(arguments),
            Self::Scan(arguments) => scan::job(arguments),
            Self::Sensitivity(arguments) => sensitivity::job(arguments),
        }
    }
}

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
    /// Replace or add any key of the study, such as model.step=0.01
    #[arg(long, value_name = "KEY=VALUE", value_parser = change)]
    with: Vec<(String, String)>,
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

fn change(text: &str) -> Result<(String, String), String> {
    let (key, value) = text.split_once('=').ok_or("write a key, `=` and a value")?;
    Ok((key.trim().into(), value.trim().into()))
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

    /// The work of running `command` on the study. If that fails outright, the summary holds the keys of
    /// `on_failure`.
    pub fn job<'a>(
        &self,
        name: &'static str,
        on_failure: Value,
        command: impl FnOnce(&Study, &Activity) -> Result<Finding, Failure> + 'a,
    ) -> Job<'a> {
        Job { arguments: self.clone(), name, on_failure, command: Box::new(command) }
    }

    fn read(&self) -> costate::Result<Study> {
        let mut reader = self.data.iter().fold(StudyReader::new(), StudyReader::data);
        reader = self.set.iter().fold(reader, |reader, (name, value)| reader.set(name, *value));
        reader = self.memory.into_iter().fold(
            self.coupling.into_iter().fold(reader, StudyReader::coupling),
            StudyReader::memory,
        );
        reader = self.with.iter().fold(reader, |reader, (key, value)| reader.with(key, value));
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
