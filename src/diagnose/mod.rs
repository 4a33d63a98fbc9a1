//! Tests of the derivatives, and of what a problem's controls and observations can do.

mod checks;
mod diagnosis;
mod graded;
mod lyapunov;
mod resolution;
mod scan;
mod spectra;
mod stability;

pub use checks::{Check, Test, TestKind, check_model};
pub use diagnosis::Diagnosis;
pub use resolution::Resolution;
pub use spectra::Spectrum;
pub use stability::{CouplingSearch, Modes, Stability};
