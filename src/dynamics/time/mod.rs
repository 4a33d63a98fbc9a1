//! Steps in time: the schemes, the nodes, the compiled step, and runs of it.

mod checkpoints;
mod nodes;
mod propagator;
mod reversal;
mod run;
mod scheme;
mod switches;

pub(crate) use checkpoints::Checkpoints;
pub use nodes::TimeGrid;
pub(crate) use propagator::nothing_coupled;
pub use propagator::{Jacobians, Propagator};
pub(crate) use reversal::Reversal;
pub use run::{Controls, Run};
pub(crate) use scheme::Push;
pub use scheme::Scheme;
