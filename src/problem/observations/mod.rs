//! What was observed, and how a prediction is compared with it. Nothing here knows the model.

mod comparison;
mod given;
mod readings;
mod series;
mod synthetic;

pub use comparison::Comparison;
pub(crate) use given::LeftOut;
pub use given::Observations;
pub(super) use given::Target;
pub use readings::Counts;
pub(super) use readings::JointSeries;
pub(crate) use readings::Readings;
pub(super) use series::Series;
pub(crate) use series::{Level, Reading};
