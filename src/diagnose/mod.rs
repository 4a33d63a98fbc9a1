//! Tests of the derivatives, and of what a problem's controls and observations can do.

mod check;
mod check_cost;
mod check_field;
mod check_run;
mod diagnosis;
mod graded;
mod growth;
mod resolution;
mod scan;
mod spectra;
mod stability;
mod taylor;

pub use check::{Check, Test, TestKind, check_model};
pub use diagnosis::Diagnosis;
pub use growth::{CouplingSearch, Modes, Stability};
pub use resolution::Resolution;
pub use spectra::Spectrum;
