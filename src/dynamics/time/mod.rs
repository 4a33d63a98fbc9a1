//! Steps in time: the schemes, the nodes, the compiled step, and runs of it.

mod checkpoints;
mod nodes;
mod propagator;
mod reversal;
mod run;
mod scheme;
mod step_derivatives;
mod stepper;
mod switches;
mod timeline;

pub(crate) use checkpoints::Checkpoints;
pub(crate) use nodes::Interval;
pub use nodes::TimeGrid;
pub use propagator::{Jacobians, Propagator};
pub(crate) use propagator::{Sizes, nothing_coupled};
pub(crate) use reversal::Reversal;
pub use run::{Controls, Run};
pub use scheme::Scheme;
pub(super) use scheme::Tableau;
pub(crate) use stepper::Push;
pub(crate) use timeline::{FEWEST_STEPS, MOST_AUTOMATIC_STEPS, Timeline};
