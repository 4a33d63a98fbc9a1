//! The finished runs of a sweep, a line each, kept as they come so that it can resume.

use std::collections::HashMap;
use std::fs::{File, OpenOptions};
use std::io::Write;
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::failure::Failure;
use crate::publish::Outcome;

/// Keys of a summary that are no result, or that differ from one run of the same thing to the next. The second
/// part of a path is never one, since it may be a user's own name.
const PASSED_OVER: [&str; 13] = [
    "format",
    "seed",
    "observations",
    "clock",
    "correlation",
    "guess",
    "step_is_automatic",
    "unfinished",
    "twin",
    "solve_seconds",
    "seconds_per_gradient",
    "warm_up",
    "count",
];

#[derive(Clone, Default, Deserialize, Serialize)]
pub struct Row {
    key: String,
    pub error: Option<String>,
    pub warnings: Vec<String>,
    /// Each number of the summary, by its path.
    pub values: Vec<(String, f64)>,
}

fn flatten(value: &Value, path: &str, values: &mut Vec<(String, f64)>) {
    for (key, value) in
        value.as_object().into_iter().flatten().filter(|(key, _)| {
            path.matches('.').count() == 1 || !PASSED_OVER.contains(&key.as_str())
        })
    {
        values.extend(
            value
                .as_f64()
                .or(value.as_bool().map(f64::from))
                .map(|number| (format!("{path}{key}"), number)),
        );
        flatten(value, &format!("{path}{key}."), values);
    }
}

impl Row {
    pub fn of(key: &str, outcome: Result<Outcome, Failure>) -> Self {
        let mut row = Self { key: key.into(), ..Self::default() };
        match outcome {
            Ok(Outcome { summary, failure, .. }) => {
                flatten(&summary, "", &mut row.values);
                (row.error, row.warnings) =
                    (failure, Vec::deserialize(&summary["warnings"]).unwrap_or_default());
            }
            Err(failure) => row.error = Some(failure.message().into()),
        }
        row
    }

    pub fn get(&self, key: &str) -> Option<f64> {
        self.values.iter().find(|(own, _)| own == key).map(|(_, value)| *value)
    }
}

pub struct Journal {
    path: Option<PathBuf>,
    file: Option<File>,
    rows: HashMap<String, Row>,
}

impl Journal {
    /// A line that a kill cut short is passed over.
    pub fn read(folder: Option<&Path>) -> Self {
        let path = folder.map(|folder| folder.join("runs.jsonl"));
        let bytes = path.as_ref().and_then(|path| std::fs::read(path).ok()).unwrap_or_default();
        let rows = bytes
            .split(|byte| *byte == b'\n')
            .filter_map(|line| serde_json::from_slice::<Row>(line).ok());
        Self { path, file: None, rows: rows.map(|row| (row.key.clone(), row)).collect() }
    }

    pub fn find(&self, key: &str) -> Option<Row> {
        self.rows.get(key).cloned()
    }

    /// Each line starts with its own line break, so that none joins a broken one.
    pub fn add(&mut self, line: &[u8]) -> Result<Row, Failure> {
        if let Some(path) = &self.path {
            let file = self
                .file
                .take()
                .map_or_else(|| OpenOptions::new().create(true).append(true).open(path), Ok);
            file.and_then(|file| self.file.insert(file).write_all(&[b"\n", line].concat()))
                .map_err(|error| {
                    Failure::run(format!("cannot write `{}`: {error}", path.display()))
                })?;
        }
        serde_json::from_slice(line)
            .map_err(|error| Failure::run(format!("a run's result came back damaged: {error}")))
    }
}
