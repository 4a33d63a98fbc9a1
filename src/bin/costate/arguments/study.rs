//! The options that say which study to read, what to change in it, and where the results go.

use std::path::PathBuf;

use clap::Args;
use costate::StudyReader;

use crate::publish::Destination;

#[derive(Args)]
pub struct StudyArguments {
    /// The study file, or a folder that holds a study.toml
    pub study: PathBuf,
    #[command(flatten)]
    pub destination: Destination,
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

impl StudyArguments {
    /// What makes these changes to the study.
    pub fn reader(&self) -> StudyReader {
        let mut reader = StudyReader::new();
        for file in &self.data {
            reader = reader.data(file);
        }
        for (name, value) in &self.set {
            reader = reader.set(name, *value);
        }
        for (key, value) in &self.with {
            reader = reader.with(key, value);
        }
        for (column, sd) in &self.sd {
            reader = reader.sd(column, *sd);
        }
        if let Some(strength) = self.coupling {
            reader = reader.coupling(strength);
        }
        if let Some(bytes) = self.memory {
            reader = reader.memory(bytes);
        }
        reader
    }

    pub fn names_that_are_set(&self) -> Vec<String> {
        self.set.iter().map(|(name, _)| name.clone()).collect()
    }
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
    match number.trim().parse::<f64>() {
        Ok(number) if number * unit >= 1.0 => Ok((number * unit) as usize),
        _ => Err("write a size such as 500M or 4G".into()),
    }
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
