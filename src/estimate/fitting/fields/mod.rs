//! Fitting a problem of fields, with products of its Hessian in place of the matrix.

mod deflation;
mod draws;
mod fit;
mod hessian;
mod impact;
mod incremental;
mod likelihood;
mod outer_loop;
mod placing;
mod questions;

pub use fit::FieldFit;
pub use impact::{Impact, Share};
pub use placing::{Placement, Site};
