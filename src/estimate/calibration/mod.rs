//! Testing a fit's estimates and error bars on twins of it.

mod calibrator;
mod coverage;

pub use calibrator::{Calibration, Calibrator};
pub use coverage::Coverage;
