//! What a run gives: its summary, its text, its report and its files.

use std::fmt;
use std::path::{Path, PathBuf};

use super::commands::Details;
use super::files::stored::{self, FORMAT, PAGE, REPORT, SUMMARY};
use super::files::{Folder, Frame};
use super::loaded::{LoadedStudy, RECORD};
use super::provenance::VERSION;
use super::report::{self, Block, Page};
use super::summary::Summary;
use crate::Result;
use crate::results::Clock;

/// The results of a task or a sweep. Its tables and plots are made only when they are asked for.
pub struct Outcome {
    summary: Summary,
    presentation: Presentation,
    /// The files that the run read, which saving never replaces.
    inputs: Vec<PathBuf>,
    /// The text of the study, to save beside the results.
    record: Option<Vec<u8>>,
    frame: Frame,
    /// What the last saving wrote, and what else it found in the folder.
    notes: Vec<Block>,
}

/// What is shown and written beside the summary.
pub struct Presentation {
    pub title: String,
    /// What both the terminal and the report show, before the warnings.
    pub blocks: Vec<Block>,
    pub details: Box<dyn Details>,
    pub failure: Option<String>,
}

impl Outcome {
    pub(super) fn new(summary: Summary, mut presentation: Presentation) -> Self {
        presentation.blocks.extend(summary.warnings.iter().cloned().map(Block::Warning));
        Self {
            summary,
            presentation,
            inputs: Vec::new(),
            record: None,
            frame: Frame::default(),
            notes: Vec::new(),
        }
    }

    /// For a run that read these files.
    pub(super) fn with_inputs(self, inputs: Vec<PathBuf>) -> Self {
        Self { inputs, ..self }
    }

    /// For a run of this study.
    pub(super) fn with_study(self, loaded: &LoadedStudy) -> Self {
        let study = loaded.study();
        Self {
            inputs: study.files().into(),
            record: loaded.record(),
            frame: Frame { clock: study.clock().copied(), units: study.units.clone() },
            ..self
        }
    }

    /// The numbers and the warnings.
    pub fn summary(&self) -> &Summary {
        &self.summary
    }

    /// Why the results fall short, as when a fit did not converge or a check failed. The command
    /// then exits with status 1.
    pub fn failure(&self) -> Option<&str> {
        self.presentation.failure.as_deref()
    }

    /// What the command prints. Once the outcome is saved, it ends with what was written.
    pub fn text(&self) -> String {
        let Presentation { title, blocks, .. } = &self.presentation;
        report::text(title, &[&blocks[..], &self.notes].concat())
    }

    /// The report, as one web page that needs no other file.
    pub fn html(&self) -> String {
        self.page().html()
    }

    /// Writes the summary, the tables and the report to a folder, and makes that if need be. The
    /// summary then lists the [`files`](Summary::files).
    ///
    /// No file is replaced until all the new ones are written, and none that the study reads ever is. An
    /// interrupted fit does not replace finished results: it goes to `unfinished` within their folder.
    pub fn save(&mut self, folder: impl AsRef<Path>) -> Result<()> {
        let folder = folder.as_ref();
        let is_unfinished = self.summary.results.is_unfinished();
        let path =
            &if is_unfinished { stored::place_for_unfinished(folder) } else { folder.into() };
        let earlier = stored::listed_files(path);
        let written = self.write(Folder::create(path, &self.inputs)?)?;

        self.notes =
            vec![Block::Text(format!("Wrote {} to {}", written.join(", "), path.display()))];
        if path == folder {
            stored::tidy_unfinished(folder, self.summary.results.has_estimates(), &self.inputs);
        } else {
            let folder = folder.display();
            self.notes.push(Block::Text(format!("The finished results in {folder} stay. `--from {folder}` goes on from this estimate.")));
        }
        let is_stale = |name: &String| !written.contains(name) && path.join(name).exists();
        let stale = Vec::from_iter(earlier.into_iter().filter(is_stale));
        if !stale.is_empty() {
            let names = stale.join(", ");
            let warning = format!("the folder also holds files of an earlier run: {names}");
            self.notes.push(Block::Warning(warning));
        }
        Ok(())
    }

    /// Gives the names of the files.
    fn write(&mut self, mut folder: Folder) -> Result<Vec<String>> {
        folder.frame = self.frame.clone();
        folder.attributes = self.attributes();
        if let Some(text) = &self.record {
            folder.write(RECORD, |file| file.write_all(text))?;
        }
        self.presentation.details.write(&mut folder)?;
        let page = self.page();
        folder.write_text(REPORT, &page.html())?;
        folder.write(PAGE, |file| Ok(serde_json::to_writer(file, &page)?))?;
        self.summary.files = Some(folder.names());
        folder.write_text(SUMMARY, &self.summary.to_json())?;
        folder.commit()
    }

    /// What a NetCDF file says of its origin.
    fn attributes(&self) -> Vec<(&'static str, String)> {
        let mut attributes = vec![
            ("title", self.presentation.title.clone()),
            ("source", format!("Costate {VERSION}")),
            (
                "history",
                format!("costate {}", self.summary.provenance.arguments.join(" "))
                    .trim_end()
                    .into(),
            ),
            ("provenance", serde_json::to_string(&self.summary.provenance).unwrap_or_default()),
        ];
        if let Some(failure) = self.failure() {
            attributes.push(("unfinished", failure.into()));
        }
        attributes
    }

    fn page(&self) -> Page {
        let Presentation { title, blocks, details, .. } = &self.presentation;
        let time_label =
            |clock: Clock| format!("t, in {}s since {}", clock.unit(), clock.date(0.0));
        Page {
            format: FORMAT,
            title: title.clone(),
            time_label: self.frame.clock.map(time_label),
            blocks: blocks.clone(),
            figures: details.figures(),
        }
    }
}

impl fmt::Debug for Outcome {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Outcome")
            .field("summary", &self.summary)
            .field("failure", &self.failure())
            .finish_non_exhaustive()
    }
}
