//! What is known of a study while its sections are read.

use std::collections::HashSet;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::Places;
use super::data::Axis;
use super::equations::Scope;
use super::reader::StudyReader;
use super::sections::Window;
use super::units::Units;
use crate::dynamics::Mesh;
use crate::warning::Warning;

/// A study on its way to becoming a problem.
pub(crate) struct Draft<'a> {
    pub options: &'a StudyReader,
    pub directory: &'a Path,
    pub scope: Arc<Scope>,
    pub mesh: Option<Mesh>,
    /// For each axis, whether it is periodic because the study or its model says so.
    pub closed_axes: Vec<bool>,
    /// How the first table of data gives its positions.
    pub data_axes: Vec<Axis>,
    pub window: Window,
    pub units: Units,
    pub warnings: Vec<Warning>,
    pub passed_over: usize,
    pub forcing_spans: Vec<ForcingSpan>,
    /// The times of each event that has only known ones.
    pub event_times: Vec<Vec<f64>>,
    pub parameter_names: Vec<String>,
    /// The parameters that an expression or an sd has used.
    pub used_parameters: HashSet<usize>,
    pub files: Vec<PathBuf>,
    pub places: Places,
}

/// What a table gives of a forcing.
pub(crate) struct ForcingSpan {
    pub name: String,
    /// Its first and last time.
    pub first: f64,
    pub last: f64,
    pub gaps: usize,
}
