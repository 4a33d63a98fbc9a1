//! Parameters and forcings that are fields.

mod carrying;
mod forcing;
mod series;

pub(super) use carrying::{FieldInputs, Frame};
pub use forcing::FieldForcing;
