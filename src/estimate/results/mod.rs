//! What the results of every method have in common.

mod chi_square;
mod estimate;
mod progress;
pub(crate) mod warnings;

pub use chi_square::ChiSquare;
pub use estimate::{Derived, Estimate, Interval};
pub(super) use progress::Observer;
pub use progress::{Progress, Stop};
