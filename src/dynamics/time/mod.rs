//! Steps in time: the schemes, the nodes, the compiled step, and runs of it.

mod checkpoints;
mod event;
mod landmarks;
mod lanes;
mod nodes;
mod pieces;
mod propagator;
mod recipe;
mod reversal;
mod run;
mod schemes;
mod step_derivatives;
mod timeline;
mod walking;

pub(crate) use checkpoints::Checkpoints;
pub use event::Event;
pub(crate) use event::Events;
pub(crate) use landmarks::{Landmarks, Role as InputRole};
pub(crate) use lanes::LaneStep;
pub(crate) use nodes::Interval;
pub use nodes::TimeGrid;
pub(crate) use pieces::{Accuracy, Controller, Layers, PARTING, Setback, parted_share};
pub(crate) use propagator::nothing_coupled;
pub use propagator::{Jacobians, Propagator};
pub(crate) use recipe::{Recipe, Sizes};
pub(crate) use reversal::Reversal;
pub use run::{Controls, Run};
pub(crate) use schemes::Push;
pub use schemes::Scheme;
pub(super) use schemes::{Tableau, rosenbrock};
pub use timeline::Steps;
pub(crate) use timeline::{FEWEST_STEPS, MOST_AUTOMATIC_STEPS, TOLERANCE, Timeline};
pub(crate) use walking::Resolved;
