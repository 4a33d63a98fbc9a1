//! Fitting a problem of fields, with products of its Hessian in place of the matrix.

mod deflation;
mod draws;
mod fit;
mod hessian;
mod incremental;
mod likelihood;
mod outer_loop;

pub use fit::FieldFit;
