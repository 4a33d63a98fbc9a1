//! Running a task, or a sweep of them.

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use super::commands::Finding;
use super::loaded::LoadedStudy;
use super::monitor::{Monitor, Status};
use super::outcome::{Outcome, Presentation};
use super::overview::Overview;
use super::report::Block;
use super::summary::Summary;
use super::sweep::{self, Point, Run, Sweep};
use super::task::Task;
use crate::Result;

/// Runs tasks and sweeps. It prints nothing.
#[derive(Clone, Default)]
#[must_use]
pub struct Runner {
    pub(super) monitor: Monitor,
    pub(super) arguments: Vec<String>,
}

impl Runner {
    /// A runner that reports no progress, and cannot be interrupted.
    pub fn new() -> Self {
        Self::default()
    }

    /// Calls `observer` as the work goes on, often and from any thread.
    pub fn on_progress(mut self, observer: impl Fn(&Status) + Send + Sync + 'static) -> Self {
        self.monitor.observer = Some(Arc::new(observer));
        self
    }

    /// Once `flag` is set, [`Task::Fit`] stops with the best estimate so far, and a sweep ends with an
    /// error, once each thread has finished a last run. Other tasks may run to their end.
    pub fn interrupt(mut self, flag: Arc<AtomicBool>) -> Self {
        self.monitor.interrupt = Some(flag);
        self
    }

    /// Records these words in each result's provenance, as the command does its arguments.
    pub fn arguments(self, words: impl IntoIterator<Item = impl Into<String>>) -> Self {
        Self { arguments: words.into_iter().map(Into::into).collect(), ..self }
    }

    /// Does a task on a study. It writes nothing: [`Outcome::save`] does.
    pub fn run(&self, loaded: &LoadedStudy, task: &Task) -> Result<Outcome> {
        let study = loaded.study();
        let overview = Overview::of(study)?;
        // The files may change during a long run, so their checksums are taken first.
        let provenance = loaded.provenance(&self.arguments, task.seed());
        let finding = task.find(study, &self.monitor).map_err(|error| study.locate(error))?;
        let Finding { summary: results, mut blocks, details, failure, warnings, steps } = finding;

        let mut summary = Summary::new(task.name(), results, warnings, provenance);
        summary.study = Some(overview.summary(steps));
        blocks.insert(0, Block::Text(overview.describe(steps)));
        let presentation = Presentation { title: loaded.title(), blocks, details, failure };
        Ok(Outcome::new(summary, presentation).with_study(loaded))
    }

    /// Does the run that `plan` gives for each point of a sweep, in parallel. `plan` may be asked about
    /// a point more than once, and an error from it ends the sweep before any run begins.
    pub fn sweep(
        &self,
        sweep: &Sweep,
        plan: impl Fn(&Point) -> Result<Run> + Sync,
    ) -> Result<Outcome> {
        sweep::execute::all_runs(sweep, &plan, &self.monitor, &self.arguments)
    }
}

impl fmt::Debug for Runner {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Runner").field("arguments", &self.arguments).finish_non_exhaustive()
    }
}
