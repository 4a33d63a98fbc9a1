//! Models, time schemes, and runs with their tangents and adjoints.

mod coupling;
mod model;
mod nudging;
mod space;
mod time;

pub use coupling::Coupling;
pub(super) use coupling::Links;
pub(super) use model::{AnyModel, Evaluate};
pub use model::{Inputs, Model, Signature};
pub(super) use space::{
    AnyStencil, CellTape, FieldStep, Layout, MAX_REACH, Setting, Workspace, in_cell,
};
pub use space::{Cell, Edge, Mesh, Stencil};
pub(super) use time::{
    Checkpoints, FEWEST_STEPS, Interval, MOST_AUTOMATIC_STEPS, Push, Reversal, Sizes, Timeline,
    nothing_coupled,
};
pub use time::{Controls, Jacobians, Propagator, Run, Scheme, TimeGrid};
