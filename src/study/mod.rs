//! Study files: a model, its unknowns and its data, described in TOML.

mod data;
mod document;
mod draft;
mod equations;
mod read;
mod reader;
mod sections;
mod text;
mod units;

use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use crate::ad::Traced;
use crate::dynamics::Inputs;
use crate::error::{Error, Place, Result, Subject};
use crate::estimate::cycling::Cycler;
use crate::estimate::tracking::Tracker;
use crate::problem::{FieldProblem, FieldQuantity, Observations, Problem};
use crate::warning::Warning;
pub use data::Clock;
use document::Passage;
use equations::Scope;
pub use reader::StudyReader;
use sections::Source;
#[cfg(feature = "output")]
pub(crate) use units::{Units, conventional};

/// A study file, read and checked.
///
/// ```no_run
/// let study = costate::Study::read("study.toml")?;
/// let fit = study.problem()?.fit()?;
/// # Ok::<(), costate::Error>(())
/// ```
#[derive(Clone, Debug)]
pub struct Study {
    title: Option<String>,
    problem: AnyProblem,
    tracker: Option<Tracker>,
    cycler: Cycler,
    clock: Option<Clock>,
    #[cfg(feature = "output")]
    pub(crate) units: Units,
    warnings: Vec<Warning>,
    passed_over: usize,
    files: Vec<PathBuf>,
    places: Places,
    scope: Arc<Scope>,
}

#[derive(Clone, Debug)]
enum AnyProblem {
    States(Box<Problem>),
    Fields(Box<FieldProblem>),
}

impl AnyProblem {
    fn dense(&self) -> Result<&Problem> {
        match self {
            Self::States(problem) => Ok(problem),
            Self::Fields(problem) => problem.dense(),
        }
    }
}

/// Where each part of a problem was written.
#[derive(Clone, Debug, Default)]
struct Places {
    in_study: HashMap<Subject, Place>,
    sources: Vec<Source>,
}

impl Places {
    fn locate(&self, error: Error) -> Error {
        let place = match error.subject() {
            Some(&Subject::Reading(series, row)) => {
                self.sources.iter().find_map(|source| source.place(series, row))
            }
            Some(subject) => self.in_study.get(subject).cloned(),
            None => None,
        };
        match place {
            Some(place) if error.place().is_none() => error.at(place),
            _ => error,
        }
    }
}

impl Study {
    /// Reads a study and its data. [`StudyReader`] can change it on the way.
    pub fn read(path: impl AsRef<Path>) -> Result<Self> {
        StudyReader::new().read(path)
    }

    /// The study's `title`.
    pub fn title(&self) -> Option<&str> {
        self.title.as_deref()
    }

    /// The problem that the study describes. For a model with a grid it is the
    /// [dense](FieldProblem::dense) one, which is an error if the grid is large.
    pub fn problem(&self) -> Result<&Problem> {
        self.problem.dense()
    }

    /// The problem, if the model has a grid.
    pub fn fields(&self) -> Option<&FieldProblem> {
        match &self.problem {
            AnyProblem::Fields(problem) => Some(problem),
            AnyProblem::States(_) => None,
        }
    }

    /// The control that `[control]` describes.
    pub fn tracker(&self) -> Option<&Tracker> {
        self.tracker.as_ref()
    }

    /// The settings that `[cycle]` gives, or else the defaults.
    pub fn cycler(&self) -> Cycler {
        self.cycler.clone()
    }

    /// How the model's time stands to dates, if the study has any.
    pub fn clock(&self) -> Option<&Clock> {
        self.clock.as_ref()
    }

    /// What is doubtful in the files.
    pub fn warnings(&self) -> &[Warning] {
        &self.warnings
    }

    /// How many lines below the tables' headers were passed over: units, footers, and rows that are comments or empty.
    pub fn lines_passed_over(&self) -> usize {
        self.passed_over
    }

    /// The files that were read.
    pub fn files(&self) -> &[PathBuf] {
        &self.files
    }

    /// An expression in the study's names, as a closure for [`Problem::sensitivity`].
    pub fn quantity(
        &self,
        expression: &str,
    ) -> Result<impl for<'a> Fn(&Inputs<'a, Traced<'a>>) -> Traced<'a> + use<>> {
        if self.fields().is_some() {
            return Err(Error::input(
                "an expression of a whole state needs a model without a grid",
            ));
        }
        Ok(self.scope.formula(self.scope.parse_passage(&Passage::whole("expression", expression))?))
    }

    /// The same for a model with a grid, in which `sum(…)`, `mean(…)` and cells such as `h[3,7]` make one number of
    /// the fields.
    pub fn field_quantity(&self, expression: &str) -> Result<FieldQuantity> {
        if self.fields().is_none() {
            return Err(Error::input("an expression of fields needs a model with a grid"));
        }
        self.scope.quantity(&Passage::whole("expression", expression))
    }

    /// Adds the line of the study to an error that its problem gave later, where there is one.
    pub fn locate(&self, error: Error) -> Error {
        self.places.locate(error)
    }

    /// Lays out what [`Simulation::observations`](crate::results::Simulation::observations) gave as CSV, a text for
    /// each `[[data]]` table. [`StudyReader::data`] reads them in place of the study's own.
    pub fn tables(&self, observations: &[Observations]) -> Result<Vec<String>> {
        self.places.sources.iter().map(|source| source.to_csv(observations, self.clock())).collect()
    }
}
