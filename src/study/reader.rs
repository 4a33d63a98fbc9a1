//! From a study's text to its problem.

use std::collections::HashSet;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::document::{self, Entry};
use super::equations::Scope;
use super::{Places, Study, text};
use crate::error::{Error, Place, Result};

/// The version of the study format that this release reads.
const FORMAT: usize = 1;
const KEYS: [&str; 13] = [
    "format",
    "title",
    "model",
    "window",
    "initial",
    "parameters",
    "forcing",
    "model_error",
    "covariance",
    "substitution",
    "control",
    "invariants",
    "data",
];

/// Reads studies, with changes that leave the file as it is.
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct StudyReader {
    pub(super) values: Vec<(String, f64)>,
    pub(super) sd: Vec<(String, f64)>,
    pub(super) data: Vec<PathBuf>,
}

/// A study on its way to becoming a problem.
pub(super) struct Reading<'a> {
    pub options: &'a StudyReader,
    pub directory: &'a Path,
    pub scope: Arc<Scope>,
    pub parameter_names: Vec<String>,
    /// The parameters that an expression or an sd has used.
    pub used_parameters: HashSet<usize>,
    pub files: Vec<PathBuf>,
    pub places: Places,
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

    /// Reads a study file, and the data files that it names.
    pub fn read(&self, path: impl AsRef<Path>) -> Result<Study> {
        let path = path.as_ref();
        let file = Place::new(&path.display().to_string(), &text::read(path)?);
        let mut study = self.study(&file, path.parent().unwrap_or(Path::new("")))?;
        study.files.insert(0, path.into());
        Ok(study)
    }

    /// Reads a study from its text. The data files that it names are sought from `directory`.
    pub fn parse(&self, text: &str, directory: impl AsRef<Path>) -> Result<Study> {
        self.study(&Place::new("study", &text::normalise(text)), directory.as_ref())
    }

    fn study(&self, file: &Place, directory: &Path) -> Result<Study> {
        let document = document::parse(file)?;
        let root = Entry::root(&document, file);
        // A newer format may have keys that are unknown here, so its version is looked at first.
        if let Some(format) = root.entries()?.into_iter().find(|entry| entry.key == "format")
            && format.count()? != FORMAT
        {
            let error = format.refuse(format!("this release reads studies of format {FORMAT}"));
            return Err(error.with_help("install a newer release of Costate"));
        }
        let root = root.section(&KEYS)?;
        let model = root.get("model").ok_or_else(|| {
            let error = Error::input("the study has no [model] section").at(file.clone());
            error.with_help("`costate new DIR` writes a study to start from")
        })?;

        let mut reading = Reading {
            options: self,
            directory,
            scope: Arc::default(),
            parameter_names: Vec::new(),
            used_parameters: HashSet::new(),
            files: Vec::new(),
            places: Places::default(),
        };
        let builder = reading.describe(&root, &model)?;
        let problem = builder.build().map_err(|error| reading.places.locate(error))?;
        let tracker = root.get("control").map(|entry| {
            let tracker = super::control::tracker(&entry)?;
            tracker.checked(&problem).map(|_| tracker).map_err(|error| error.at(entry.key_place()))
        });
        Ok(Study {
            title: root.get("title").map(|title| title.text().map(String::from)).transpose()?,
            tracker: tracker.transpose()?,
            problem,
            files: reading.files,
            places: reading.places,
            scope: reading.scope,
        })
    }
}
