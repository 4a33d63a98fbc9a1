//! Models, time schemes, and runs with their tangents and adjoints.

mod coupling;
mod formula;
mod model;
mod nudging;
mod space;
mod time;

pub use coupling::Coupling;
pub(super) use coupling::Links;
pub(super) use formula::{Formula, Known, TimeSeries};
pub(super) use model::{AnyModel, Evaluate, Recorded};
pub use model::{Inputs, Model, Signature};
pub(super) use space::{
    AnyStencil, Carried, CarriedForcing, CarriedFormula, CellSum, CellTape, FieldStep, Jumps,
    Layout, MAX_REACH, MOST_AXES, Measure, Move, Offset, Position, Setting, Stepping, Workspace,
    along_all_axes, in_cell,
};
pub use space::{Cell, Coordinate, Edge, Mesh, Stencil};
pub(super) use time::{
    Accuracy, Checkpoints, Controller, Events, FEWEST_STEPS, InputRole, Interval, Landmarks,
    LaneStep, Layers, MOST_AUTOMATIC_STEPS, PARTING, Push, Recipe, Resolved, Reversal, Setback,
    Sizes, TOLERANCE, Timeline, nothing_coupled, parted_share,
};
pub use time::{Controls, Event, Jacobians, Propagator, Run, Scheme, Steps, TimeGrid};
