//! The commands that work on a study, a module each.
//!
//! Each has its settings, its keys of the summary, a function `run` that gives a [`Finding`], and the
//! [`Details`] that it can write and plot.

pub mod calibrate;
pub mod check;
pub mod cycle;
pub mod diagnose;
pub mod fit;
pub mod optimiser;
pub mod questions;
pub mod sample;
pub mod scan;
pub mod simulate;
pub mod smooth;
pub mod stability;
pub mod track;

mod runs;

use std::fmt;

use serde::Serialize;

use super::files::Folder;
use super::report::{Block, Figures};
use crate::Result;
use crate::results::Steps;
use crate::results::Warning;

/// What a command found about a study.
pub struct Finding<S> {
    /// The command's own keys of the summary.
    pub summary: S,
    /// What both the terminal and the report show.
    pub blocks: Vec<Block>,
    pub details: Box<dyn Details>,
    /// Why the command is to exit with status 1, after it has reported.
    pub failure: Option<String>,
    pub warnings: Vec<String>,
    /// The step that was used.
    pub steps: Steps,
}

impl<S> Finding<S> {
    pub fn map<T>(self, convert: impl FnOnce(S) -> T) -> Finding<T> {
        let Self { summary, blocks, details, failure, warnings, steps } = self;
        Finding { summary: convert(summary), blocks, details, failure, warnings, steps }
    }
}

/// The part of a result that is too large for its summary. It costs nothing until it is asked for.
pub trait Details: Send + Sync {
    /// Writes the tables and the NetCDF files.
    fn write(&self, folder: &mut Folder) -> Result<()>;

    /// The plots of the report.
    fn figures(&self) -> Vec<Figures>;
}

/// Plots with no tables.
impl Details for Vec<Figures> {
    fn write(&self, _: &mut Folder) -> Result<()> {
        Ok(())
    }

    fn figures(&self) -> Vec<Figures> {
        self.clone()
    }
}

/// Where the unknowns were held.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum About {
    /// At a fit.
    Fit,
    /// At the study's guess.
    Guess,
}

impl fmt::Display for About {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Fit => "fit",
            Self::Guess => "guess",
        })
    }
}

/// The value of a key that is one number or a list of them, by what it describes.
#[derive(Clone, Debug, Serialize)]
#[serde(untagged)]
#[non_exhaustive]
pub enum Numbers {
    /// For a state or a parameter.
    One(f64),
    /// For the cells of a field, with the first axis changing fastest, or for the corrections to a
    /// forcing or a model.
    List(Vec<f64>),
}

pub fn texts<'a>(warnings: impl IntoIterator<Item = &'a Warning>) -> Vec<String> {
    warnings.into_iter().map(ToString::to_string).collect()
}
