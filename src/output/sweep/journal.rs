//! The finished runs of a sweep, a line each, kept as they come so that it can resume.

use std::collections::HashMap;
use std::fs::{File, OpenOptions};
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::output::files::cannot_write;
use crate::{Error, Result};

/// Keys of a summary that are no result, or that differ from one run of the same thing to the next. The second
/// part of a path is never one, since it may be a user's own name.
const PASSED_OVER: [&str; 14] = [
    "format",
    "seed",
    "observations",
    "clock",
    "correlation",
    "guess",
    "step_is_automatic",
    "steps",
    "unfinished",
    "twin",
    "solve_seconds",
    "seconds_per_gradient",
    "warm_up",
    "count",
];

/// What a sweep keeps of one run.
#[derive(Clone, Default, Deserialize, Serialize)]
pub struct Row {
    /// A checksum of all that the run depends on.
    pub key: String,
    pub error: Option<String>,
    pub warnings: Vec<String>,
    /// Each number of the summary, by its path.
    pub values: Vec<(String, f64)>,
}

impl Row {
    /// Adds the numbers in part of a summary. The `path` to that part is empty, or ends in a dot.
    pub fn add_numbers(&mut self, part: &Value, path: &str) {
        let may_be_a_name = path.matches('.').count() == 1;
        for (key, value) in part.as_object().into_iter().flatten() {
            if !may_be_a_name && PASSED_OVER.contains(&key.as_str()) {
                continue;
            }
            match value.as_f64().or(value.as_bool().map(f64::from)) {
                Some(number) => self.values.push((format!("{path}{key}"), number)),
                None => self.add_numbers(value, &format!("{path}{key}.")),
            }
        }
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

    pub fn add(&mut self, line: &[u8]) -> Result<Row> {
        if let Some(path) = &self.path {
            append(&mut self.file, path, line).map_err(|error| cannot_write(path, &error))?;
        }
        serde_json::from_slice(line)
            .map_err(|error| Error::run(format!("a run's result came back damaged: {error}")))
    }
}

/// Opens the file on first use. Each line starts with its own line break, so that none joins a broken one.
fn append(file: &mut Option<File>, path: &Path, line: &[u8]) -> io::Result<()> {
    let file = match file {
        Some(file) => file,
        None => file.insert(OpenOptions::new().create(true).append(true).open(path)?),
    };
    file.write_all(&[b"\n", line].concat())
}
