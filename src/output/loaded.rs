//! A study, with where it came from.

use std::path::{Path, PathBuf};

use super::provenance::Provenance;
use crate::{Result, Study, StudyReader};

/// The copy of the study that goes with its results.
pub const RECORD: &str = "study-used.toml";

/// A [`Study`] with its text and its origin, which its results record.
#[derive(Clone, Debug)]
pub struct LoadedStudy {
    study: Study,
    text: Vec<u8>,
    /// The file or folder, as it was given. The study's file is then the first of its files.
    path: Option<PathBuf>,
}

impl LoadedStudy {
    /// Reads a study file, or the `study.toml` in a folder, with the changes that `reader` makes.
    pub fn read(path: impl AsRef<Path>, reader: &StudyReader) -> Result<Self> {
        let path = path.as_ref();
        let file = if path.is_dir() { path.join("study.toml") } else { path.into() };
        let study = reader.read(&file)?;
        let text = std::fs::read(&file).unwrap_or_default();
        Ok(Self { study, text, path: Some(path.into()) })
    }

    /// Reads a study from its text. The data files that it names are sought from `directory`.
    pub fn parse(text: &str, directory: impl AsRef<Path>, reader: &StudyReader) -> Result<Self> {
        Ok(Self { study: reader.parse(text, directory)?, text: text.into(), path: None })
    }

    /// The study itself.
    pub fn study(&self) -> &Study {
        &self.study
    }

    /// The heading of a report.
    pub(super) fn title(&self) -> String {
        match (self.study.title(), &self.path) {
            (Some(title), _) => title.into(),
            (None, Some(path)) => path.display().to_string(),
            (None, None) => "A study".into(),
        }
    }

    fn file(&self) -> Option<&PathBuf> {
        self.path.as_ref().and(self.study.files().first())
    }

    /// The text to save as the [`RECORD`]. A study that is run from its own record is that record.
    pub(super) fn record(&self) -> Option<Vec<u8>> {
        let is_record = self.file().is_some_and(|file| file.ends_with(RECORD));
        (!is_record).then(|| self.text.clone())
    }

    pub(super) fn provenance(&self, arguments: &[String], seed: Option<u64>) -> Provenance {
        let first_data = usize::from(self.file().is_some());
        Provenance::new(arguments, seed, self.file(), &self.study.files()[first_data..])
    }
}
