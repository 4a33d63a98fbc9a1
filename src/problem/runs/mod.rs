//! Runs of a model without a grid: from the unknowns to the states, and what is read off them.

mod bounds;
mod curves;
mod members;
mod simulate;
mod through_data;
mod trajectory;
mod truncation;

pub(crate) use bounds::StateBounds;
pub(crate) use curves::input_curves;
pub use curves::{Curve, Curves};
pub(crate) use members::{StateSystem, drawn_forcing};
pub use simulate::Simulation;
pub(super) use through_data::guess_model_errors;
pub(crate) use through_data::path_through_data;
pub(crate) use trajectory::Trajectory;
pub use truncation::Truncation;
