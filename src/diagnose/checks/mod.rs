//! Tests of the derivatives.

mod cost;
mod field;
mod model;
mod report;
mod run;
mod taylor;

pub use model::check_model;
pub use report::{Check, Test, TestKind};
pub(super) use run::{random_weights, usual_size};
