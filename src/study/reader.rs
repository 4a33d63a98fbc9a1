//! From a study's text to its problem.

use std::collections::HashSet;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::document::{self, Entry};
use super::equations::Scope;
use super::sections::Description;
use super::window::Window;
use super::{Kind, Places, Study, text};
use crate::dynamics::Mesh;
use crate::error::{Error, Place, Result, plain};
use crate::warning::{Warning, WarningKind};

/// The version of the study format that this release reads.
const FORMAT: usize = 1;
const KEYS: [&str; 15] = [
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
    "coupling",
    "control",
    "cycle",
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
    changes: Vec<(String, String)>,
    pub(super) coupling: Option<f64>,
    pub(super) memory: Option<usize>,
}

/// A study on its way to becoming a problem.
pub(super) struct Reading<'a> {
    pub options: &'a StudyReader,
    pub directory: &'a Path,
    pub scope: Arc<Scope>,
    pub mesh: Option<Mesh>,
    pub window: Window,
    pub warnings: Vec<Warning>,
    pub passed_over: usize,
    /// Each forcing that was read from a table, its first and last time, and its gaps.
    pub forcing_spans: Vec<(String, [f64; 2], usize)>,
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

    /// Reads a study file, and the data files that it names.
    pub fn read(&self, path: impl AsRef<Path>) -> Result<Study> {
        let path = path.as_ref();
        let text = text::decode(path, &text::bytes(path)?, None)?;
        let mut study =
            self.study(&path.display().to_string(), &text, path.parent().unwrap_or(Path::new("")))?;
        study.files.insert(0, path.into());
        Ok(study)
    }

    /// Reads a study from its text. The data files that it names are sought from `directory`.
    pub fn parse(&self, text: &str, directory: impl AsRef<Path>) -> Result<Study> {
        self.study("study", &text::normalise(text), directory.as_ref())
    }

    fn study(&self, name: &str, text: &str, directory: &Path) -> Result<Study> {
        let parts = document::with_changes(&text::tidy_toml(text), &self.changes);
        let file = &Place::new(name, &document::joined(&parts));
        let document = document::parse(file, &parts)?;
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
            mesh: None,
            window: Window::default(),
            warnings: Vec::new(),
            passed_over: 0,
            forcing_spans: Vec::new(),
            parameter_names: Vec::new(),
            used_parameters: HashSet::new(),
            files: Vec::new(),
            places: Places::default(),
        };
        if self.coupling.is_some() && root.get("coupling").is_none() {
            return Err(Error::input(
                "the study has no [coupling] whose strength could be replaced",
            ));
        }
        let problem = match reading.describe(&root, &model)? {
            Description::States(builder) => builder.build().map(Box::new).map(Kind::States),
            Description::Fields(builder) => builder.build().map(Box::new).map(Kind::Fields),
        };
        let problem = problem.map_err(|error| reading.places.locate(error))?;
        let tracker = root.get("control").map(|entry| {
            let tracker = super::control::tracker(&entry)?;
            tracker
                .checked(problem.dense()?)
                .map(|_| tracker)
                .map_err(|error| error.at(entry.key_place()))
        });
        let times = match &problem {
            Kind::States(problem) => problem.times(),
            Kind::Fields(problem) => problem.times(),
        };
        for (name, [first, last], gaps) in &reading.forcing_spans {
            let mut warn =
                |message| reading.warnings.push(Warning::new(WarningKind::SuspectData, message));
            if *first > times[1.min(times.len() - 1)]
                || *last < times[times.len().saturating_sub(2)]
            {
                warn(format!(
                    "the forcing `{name}` is given from t = {} to {}, and keeps its first and last value beyond that",
                    plain(*first),
                    plain(*last)
                ));
            }
            if *gaps > 0 {
                warn(format!(
                    "the forcing `{name}` lacks {gaps} of its values, which are interpolated"
                ));
            }
        }
        Ok(Study {
            clock: reading.window.clock,
            warnings: reading.warnings,
            passed_over: reading.passed_over,
            title: root.get("title").map(|title| title.text().map(String::from)).transpose()?,
            tracker: tracker.transpose()?,
            cycler: root
                .get("cycle")
                .as_ref()
                .map(super::cycle::cycler)
                .transpose()?
                .unwrap_or_default(),
            problem,
            files: reading.files,
            places: reading.places,
            scope: reading.scope,
        })
    }
}
