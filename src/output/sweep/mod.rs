//! Running a task over a grid of settings and seeds, and comparing the results.
//!
//! A *setting* has one value of each [`Axis`], and a *run* is a setting with a seed.
//! [`Runner::sweep`](super::Runner::sweep) asks a function of yours what to do at each [`Point`].
//!
//! ```
//! use costate::StudyReader;
//! use costate::output::settings::CycleSettings;
//! use costate::output::sweep::{Axis, Run, Sweep};
//! use costate::output::{Runner, Task};
//!
//! let members = [5, 20];
//! let sweep = Sweep::new("examples/nile", [Axis::new("members", members)], 3)?;
//! let outcome = Runner::new().sweep(&sweep, |point| {
//!     let mut settings = CycleSettings::default();
//!     settings.members = Some(members[point.indices[0]]);
//!     settings.seed = point.seed;
//!     Ok(Run::new(StudyReader::new(), Task::Cycle(settings)))
//! })?;
//! assert!(outcome.text().contains("2 settings with 3 seeds each"));
//! # Ok::<(), costate::Error>(())
//! ```

pub(super) mod execute;

mod details;
mod grid;
mod journal;
mod statistics;

pub use grid::{Axis, Point, Run, Sweep};
