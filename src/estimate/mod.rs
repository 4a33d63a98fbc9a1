//! Finding the unknowns that minimise the cost, and saying how far to trust them.

mod attempt;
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
mod shooting;
mod spread;
mod start;
mod sweep;
mod triangle;
mod warnings;

pub use attempt::Attempt;
pub use chi_square::ChiSquare;
pub use fit::{Estimate, Fit};
pub use fitter::{Fitter, Method};
pub use search::{Progress, Stop};
pub(crate) use spread::Errors;
pub use start::Start;
pub(crate) use sweep::Law;
