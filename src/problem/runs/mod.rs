//! Runs of a model without a grid: from the unknowns to the states, and what is read off them.

mod curves;
mod members;
mod simulate;
mod step_error;
mod through_data;
mod trajectory;
mod truncation;

pub use curves::{Comparison, Curve, Curves};
pub use simulate::Simulation;
pub(crate) use trajectory::Trajectory;
pub use truncation::Truncation;
