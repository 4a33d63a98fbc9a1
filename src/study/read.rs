//! From a study's text to its problem.

use std::collections::HashSet;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::document::Entry;
use super::draft::{Draft, ForcingSpan};
use super::reader::StudyReader;
use super::sections::{AnyBuilder, Window, control, cycle};
use super::units::Units;
use super::{AnyProblem, Places, Study, document, text};
use crate::error::{Error, Place, Result, plain};
use crate::warning::{Warning, WarningKind};

/// The version of the study format that this release reads.
const FORMAT: usize = 1;

const KEYS: [&str; 17] = [
    "format",
    "title",
    "model",
    "window",
    "initial",
    "parameters",
    "derived",
    "forcing",
    "event",
    "model_error",
    "covariance",
    "substitution",
    "coupling",
    "control",
    "cycle",
    "invariants",
    "data",
];

impl StudyReader {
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

        let mut draft = Draft {
            options: self,
            directory,
            scope: Arc::default(),
            mesh: None,
            closed_axes: Vec::new(),
            data_axes: Vec::new(),
            window: Window::default(),
            units: Units::default(),
            warnings: Vec::new(),
            passed_over: 0,
            forcing_spans: Vec::new(),
            event_times: Vec::new(),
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
        let problem = match draft.describe(&root, &model)? {
            AnyBuilder::States(builder) => builder.build().map(Box::new).map(AnyProblem::States),
            AnyBuilder::Fields(builder) => builder.build().map(Box::new).map(AnyProblem::Fields),
        };
        let problem = problem.map_err(|error| draft.places.locate(error))?;
        let tracker = root.get("control").map(|entry| {
            let tracker = control::tracker(&entry)?;
            tracker
                .checked(problem.dense()?)
                .map(|_| tracker)
                .map_err(|error| error.at(entry.key_place()))
        });
        let times = match &problem {
            AnyProblem::States(problem) => problem.times(),
            AnyProblem::Fields(problem) => problem.times(),
        };
        for ForcingSpan { name, first, last, gaps } in &draft.forcing_spans {
            let mut warn =
                |message| draft.warnings.push(Warning::new(WarningKind::SuspectData, message));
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
        let window = times[0]..=times[times.len() - 1];
        for own in
            draft.event_times.iter().filter(|own| !own.iter().any(|time| window.contains(time)))
        {
            let message =
                format!("the event at t = {} never happens within the window", plain(own[0]));
            draft.warnings.push(Warning::new(WarningKind::UnusedData, message));
        }
        draft.warnings.extend(draft.units.conflicts());
        Ok(Study {
            #[cfg(feature = "output")]
            units: draft.units.with_time(draft.window.unit.map(|(name, _)| name)),
            clock: draft.window.clock,
            warnings: draft.warnings,
            passed_over: draft.passed_over,
            title: root.get("title").map(|title| title.text().map(String::from)).transpose()?,
            tracker: tracker.transpose()?,
            cycler: root.get("cycle").as_ref().map(cycle::cycler).transpose()?.unwrap_or_default(),
            problem,
            files: distinct(draft.files),
            places: draft.places,
            scope: draft.scope,
        })
    }
}

/// Each path once, in order.
fn distinct(mut paths: Vec<PathBuf>) -> Vec<PathBuf> {
    let mut seen = HashSet::new();
    paths.retain(|path| seen.insert(path.clone()));
    paths
}
