//! What one number of a run depends on.

mod candidates;
mod quantity;
mod sensitivity;

pub(crate) use candidates::Candidates;
pub use quantity::FieldQuantity;
pub(crate) use quantity::Weights;
pub use sensitivity::{FieldSensitivity, When};
