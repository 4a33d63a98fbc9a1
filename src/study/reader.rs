//! The changes that a reader makes to a study.

use std::path::PathBuf;

/// Reads studies, with changes that leave the file as it is.
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct StudyReader {
    pub(crate) values: Vec<(String, f64)>,
    pub(crate) sd: Vec<(String, f64)>,
    pub(crate) data: Vec<PathBuf>,
    pub(crate) changes: Vec<(String, String)>,
    pub(crate) coupling: Option<f64>,
    pub(crate) memory: Option<usize>,
}

impl StudyReader {
    /// A reader that changes nothing.
    pub fn new() -> Self {
        Self::default()
    }

    /// Replaces the value or the guess of a parameter or an initial state. A prior stays where it was.
    pub fn set(mut self, name: impl Into<String>, value: f64) -> Self {
        self.values.push((name.into(), value));
        self
    }

    /// Replaces or adds any key, such as `model.step`. A `value` that is not TOML is taken as text. A key under
    /// `data` is set in every table.
    pub fn with(mut self, key: impl Into<String>, value: impl Into<String>) -> Self {
        self.changes.push((key.into(), value.into()));
        self
    }

    /// Replaces the sd of a series.
    pub fn sd(mut self, series: impl Into<String>, sd: f64) -> Self {
        self.sd.push((series.into(), sd));
        self
    }

    /// Reads the next `[[data]]` table from this file, which must have a header. Give a file for
    /// every table or for none.
    pub fn data(mut self, path: impl Into<PathBuf>) -> Self {
        self.data.push(path.into());
        self
    }

    /// Replaces the strength of the study's coupling.
    pub fn coupling(self, strength: f64) -> Self {
        Self { coupling: Some(strength), ..self }
    }

    /// Sets the [limit on memory](crate::fields::FieldProblemBuilder::memory) for a model of fields, in bytes.
    pub fn memory(self, bytes: usize) -> Self {
        Self { memory: Some(bytes), ..self }
    }
}
