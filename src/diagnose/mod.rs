//! Tests of a model's derivatives.

mod check;
mod check_cost;
mod check_run;
mod taylor;

pub use check::{Check, Test, TestKind, check_model};
