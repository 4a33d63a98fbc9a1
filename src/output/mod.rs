//! Running a study as the `costate` command does: with typed settings, for a typed summary, result
//! files and a report.
//!
//! A [`Runner`] does a [`Task`] on a [`LoadedStudy`], and gives an [`Outcome`].
//!
//! ```
//! use costate::StudyReader;
//! use costate::output::settings::FitSettings;
//! use costate::output::summary::Results;
//! use costate::output::{LoadedStudy, Runner, Task};
//!
//! let study = LoadedStudy::read("examples/nile", &StudyReader::new())?;
//! let mut settings = FitSettings::default();
//! settings.optimiser.max_iterations = Some(200);
//! let mut outcome = Runner::new().run(&study, &Task::Fit(settings))?;
//!
//! assert_eq!(outcome.failure(), None);
//! if let Results::Fit(fit) = &outcome.summary().results {
//!     println!("The cost is {}.", fit.cost);
//! }
//! # let folder = tempfile::tempdir().unwrap();
//! outcome.save(&folder)?;
//! # Ok::<(), costate::Error>(())
//! ```
//!
//! An [`Error`](crate::Error) has the command's message, and its [kind](crate::Error::kind) tells
//! bad input from a run that failed outright. A run that has results but falls short, as a fit that
//! does not converge, gives an outcome with a [failure](Outcome::failure).
//!
//! This module needs the feature `output`.

// Each module uses only those above it.
mod numbers;

mod named;

mod report;

mod files;

mod provenance;

mod estimates;

mod overview;

mod dealing;

mod monitor;

mod commands;

pub mod summary;

mod task;

mod loaded;

mod outcome;

pub mod sweep;

mod runner;

#[doc(hidden)]
pub mod internal;

pub use files::stored::redraw;
pub use loaded::LoadedStudy;
pub use monitor::Status;
pub use outcome::Outcome;
pub use runner::Runner;
pub use task::Task;

/// The settings of each [`Task`]. They are the options of the command of the same name, with the
/// same defaults. Start from `default()`, and set the fields that are to differ.
pub mod settings {
    pub use super::commands::calibrate::CalibrateSettings;
    pub use super::commands::check::CheckSettings;
    pub use super::commands::cycle::CycleSettings;
    pub use super::commands::diagnose::DiagnoseSettings;
    pub use super::commands::fit::FitSettings;
    pub use super::commands::optimiser::OptimiserSettings;
    pub use super::commands::questions::Quantity;
    pub use super::commands::questions::impact::ImpactSettings;
    pub use super::commands::questions::place::PlaceSettings;
    pub use super::commands::questions::sensitivity::SensitivitySettings;
    pub use super::commands::sample::SampleSettings;
    pub use super::commands::scan::{ScanAxis, ScanSettings};
    pub use super::commands::simulate::SimulateSettings;
    pub use super::commands::smooth::{Impulse, SmoothSettings};
    pub use super::commands::stability::StabilitySettings;
    pub use super::commands::track::TrackSettings;
}

#[cfg(doctest)]
#[doc = include_str!("../../docs/results.md")]
struct Manual;
