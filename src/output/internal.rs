//! **Not part of the public interface.** What the `costate` command needs beyond it: for its
//! reproductions of papers, `new` and `models`, its journals of sweeps, and the ranks of MPI.
//! Any release may change or remove any of it.

pub use super::dealing::{Dealer, Done, Queue, Work};
pub use super::files::Folder;
pub use super::files::stored::FORMAT;
pub use super::numbers::{counted, evenly, median, significant};
pub use super::report::curves::{convergence, of_truncation, with_curve};
pub use super::report::{Block, Colour, Figures, Landscape, Map, Plot, pairs};

use super::outcome::{Outcome, Presentation};
use super::provenance::Provenance;
use super::summary::{self, Results, Summary};
use super::sweep::Run;
use super::{LoadedStudy, Runner, Task};
use crate::Error;

/// An error for which the input is at fault.
pub fn bad_input(message: impl Into<String>, help: Option<&str>) -> Error {
    help.into_iter().fold(Error::input(message), Error::with_help)
}

/// An error for which it is not.
pub fn failed_run(message: impl Into<String>) -> Error {
    Error::run(message)
}

/// The runner, with the chains of a sample and the runs of a sweep dealt out by `dealer`.
pub fn dealing_with(mut runner: Runner, dealer: Dealer) -> Runner {
    runner.monitor.dealer = Some(dealer);
    runner
}

/// The run, known to a journal by these words in place of its settings.
pub fn identified_by(run: Run, identity: String) -> Run {
    Run { identity: Some(identity), ..run }
}

/// The JSON that stands for the summary of a run that failed outright.
pub fn failure_json(study: &LoadedStudy, task: &Task, error: &Error) -> String {
    summary::of_failure(task.name(), study.study(), task.unreached(), error.message())
}

/// The results of a command that runs no study.
pub struct Standalone {
    /// The command's name.
    pub command: &'static str,
    /// The heading of the report.
    pub title: String,
    /// The command's own keys of the summary.
    pub keys: serde_json::Value,
    /// Its sentences and tables.
    pub blocks: Vec<Block>,
    /// Its plots.
    pub figures: Vec<Figures>,
    /// Why it falls short, if it does.
    pub failure: Option<String>,
}

impl Standalone {
    /// As an outcome, with the runner's arguments for its provenance.
    pub fn outcome(self, runner: &Runner) -> Outcome {
        let Self { command, title, keys, blocks, figures, failure } = self;
        let provenance = Provenance::new(&runner.arguments, None, None, &[]);
        let summary = Summary::new(command, Results::Other(keys), Vec::new(), provenance);
        Outcome::new(summary, Presentation { title, blocks, details: Box::new(figures), failure })
    }
}
