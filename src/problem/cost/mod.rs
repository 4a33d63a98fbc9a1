//! The cost J of a trajectory, with its gradient and its linearisation.

mod adjoint;
mod form;
mod jacobians;
mod linearisation;
mod objective;
mod sensitivity;
mod tangents;
mod value;

pub(crate) use adjoint::Adjoint;
pub(crate) use form::Form;
pub(crate) use jacobians::{augment, has_plain_jacobians, start_jacobian};
pub(crate) use linearisation::Linearisation;
pub use objective::Objective;
pub(crate) use objective::dual_cost;
pub use sensitivity::{Path, Sensitivity};
pub(crate) use value::Cost;
