//! Finding the unknowns that minimise the cost, and saying how far to trust them.

mod chi_square;
mod dead_end;
mod descent;
mod fit;
mod fitter;
mod gauss_newton;
mod line_search;
mod noise;
mod point;
mod reduced;
mod search;
mod spread;
mod sweep;
mod triangle;
mod warnings;

pub use chi_square::ChiSquare;
pub use fit::{Estimate, Fit};
pub use fitter::{Fitter, Method};
pub use search::{Progress, Stop};
