//! What was observed, and how a prediction is compared with it. Nothing here knows the model.

mod series;

pub use series::Observations;
pub(super) use series::Target;
pub(crate) use series::{Level, Reading, Series};
