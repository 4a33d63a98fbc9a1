//! What is known of a study while its sections are read.

use std::collections::HashSet;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::Places;
use super::equations::Scope;
use super::reader::StudyReader;
use super::sections::Window;
use crate::dynamics::Mesh;
use crate::warning::Warning;

/// A study on its way to becoming a problem.
pub(crate) struct Draft<'a> {
    pub options: &'a StudyReader,
    pub directory: &'a Path,
    pub scope: Arc<Scope>,
    pub mesh: Option<Mesh>,
    pub window: Window,
    pub warnings: Vec<Warning>,
    pub passed_over: usize,
    /// Each forcing that was read from a table, its first and last time, and its gaps.
    pub forcing_spans: Vec<(String, [f64; 2], usize)>,
    /// The times of each event that has only known ones.
    pub event_times: Vec<Vec<f64>>,
    pub parameter_names: Vec<String>,
    /// The parameters that an expression or an sd has used.
    pub used_parameters: HashSet<usize>,
    pub files: Vec<PathBuf>,
    pub places: Places,
}
