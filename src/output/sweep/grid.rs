//! The runs of a sweep.

use std::path::PathBuf;

use crate::output::task::Task;
use crate::{Error, Result, StudyReader};

const MOST_RUNS: usize = 1_000_000;

/// Something that a sweep varies.
#[derive(Clone, Debug)]
pub struct Axis {
    pub(super) name: String,
    pub(super) values: Vec<String>,
}

impl Axis {
    /// The name and the values label the results. Values that read as numbers can be plotted along.
    pub fn new(name: impl Into<String>, values: impl IntoIterator<Item = impl ToString>) -> Self {
        let values = values.into_iter().map(|value| value.to_string()).collect();
        Self { name: name.into(), values }
    }
}

/// Where in a sweep a run lies.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Point {
    /// For each axis, which of its values to take.
    pub indices: Vec<usize>,
    /// The seed to draw with, counted from 0.
    pub seed: u64,
}

/// What to do at one point of a sweep.
#[derive(Clone, Debug)]
pub struct Run {
    pub(in crate::output) reader: StudyReader,
    pub(in crate::output) task: Task,
    /// What stands for those two in a journal, if not their own description.
    pub(in crate::output) identity: Option<String>,
}

impl Run {
    /// Reads the sweep's study with `reader`, and does the task on it.
    pub fn new(reader: StudyReader, task: Task) -> Self {
        Self { reader, task, identity: None }
    }

    /// Words that differ wherever the settings do.
    pub(super) fn identity(&self) -> String {
        self.identity.clone().unwrap_or_else(|| format!("{:?} {:?}", self.reader, self.task))
    }
}

/// A grid of settings and seeds for one study.
#[derive(Clone, Debug)]
#[must_use]
pub struct Sweep {
    pub(super) study: PathBuf,
    pub(super) axes: Vec<Axis>,
    pub(super) seeds: usize,
    pub(super) measures: Vec<String>,
    pub(super) journal: Option<PathBuf>,
}

impl Sweep {
    /// Every combination of the axes' values, each with this many seeds. The last axis changes fastest.
    /// The `study` is a file, or a folder that holds a `study.toml`.
    pub fn new(
        study: impl Into<PathBuf>,
        axes: impl IntoIterator<Item = Axis>,
        seeds: usize,
    ) -> Result<Self> {
        let axes = Vec::from_iter(axes);
        match axes.iter().fold(seeds, |runs, axis| runs.saturating_mul(axis.values.len())) {
            0 => Err(Error::input("a sweep needs a seed, and a value on each axis")),
            1..=MOST_RUNS => {
                Ok(Self { study: study.into(), axes, seeds, measures: Vec::new(), journal: None })
            }
            _ => Err(Error::input(format!("a sweep may have up to {MOST_RUNS} runs"))),
        }
    }

    /// Adds a key of the task's summary to show and plot, such as `rmse.analysis`. With none, its main
    /// one is shown. The saved tables hold every key.
    pub fn measure(mut self, key: impl Into<String>) -> Self {
        self.measures.push(key.into());
        self
    }

    /// Adds each finished run to `runs.jsonl` in this folder, and skips the runs that are there already.
    /// A change in a run's settings, the study, its data or the release of Costate makes it a new run.
    pub fn journal(self, folder: impl Into<PathBuf>) -> Self {
        Self { journal: Some(folder.into()), ..self }
    }

    pub(super) fn expect_distinct_axes(&self) -> Result<()> {
        for (index, Axis { name, .. }) in self.axes.iter().enumerate() {
            if self.axes[..index].iter().any(|earlier| earlier.name == *name) {
                return Err(Error::input(format!("`{name}` is varied twice")));
            }
        }
        Ok(())
    }

    pub(super) fn settings(&self) -> usize {
        self.axes.iter().map(|axis| axis.values.len()).product()
    }

    /// Runs are numbered by setting, and within that by seed.
    pub(super) fn point(&self, run: usize) -> Point {
        Point { indices: self.indices(run / self.seeds), seed: (run % self.seeds) as u64 }
    }

    fn indices(&self, mut setting: usize) -> Vec<usize> {
        let mut indices = vec![0; self.axes.len()];
        for (index, axis) in indices.iter_mut().zip(&self.axes).rev() {
            *index = setting % axis.values.len();
            setting /= axis.values.len();
        }
        indices
    }

    pub(super) fn names(&self) -> impl Iterator<Item = &str> {
        self.axes.iter().map(|axis| &*axis.name)
    }

    /// The value of each axis.
    pub(super) fn values(&self, setting: usize) -> Vec<&str> {
        let axes = self.axes.iter().zip(self.indices(setting));
        axes.map(|(axis, index)| &*axis.values[index]).collect()
    }
}
