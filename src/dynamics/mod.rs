//! Models, time schemes, and runs with their tangents and adjoints.

mod checkpoints;
mod coupling;
mod field_step;
mod grid;
mod mesh;
mod model;
mod nudging;
mod passes;
mod propagator;
mod reversal;
mod run;
mod scheme;
mod script;
mod stencil;
mod strips;
mod switches;

pub(crate) use checkpoints::Checkpoints;
pub use coupling::Coupling;
pub(crate) use coupling::Links;
pub(crate) use field_step::{FieldStep, Workspace};
pub use grid::TimeGrid;
pub(crate) use mesh::Layout;
pub use mesh::{Edge, Mesh};
pub(crate) use model::{AnyModel, Evaluate};
pub use model::{Inputs, Model, Signature};
pub(crate) use propagator::nothing_coupled;
pub use propagator::{Jacobians, Propagator};
pub(crate) use reversal::Reversal;
pub use run::{Controls, Run};
pub(crate) use scheme::Push;
pub use scheme::Scheme;
pub(crate) use scheme::Stepper;
pub(crate) use stencil::{AnyStencil, CellTape, MAX_REACH, Setting, in_cell};
pub use stencil::{Cell, Stencil};
