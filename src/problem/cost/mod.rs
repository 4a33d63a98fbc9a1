//! The cost J of a trajectory, with its gradient and its linearisation.

mod linearisation;
mod objective;
mod sensitivity;
mod tangents;

pub(crate) use linearisation::Linearisation;
pub use objective::Objective;
pub(crate) use objective::{Adjoint, Cost};
pub use sensitivity::{Path, Sensitivity};
