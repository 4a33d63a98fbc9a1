//! Finding the unknowns that minimise the cost, and saying how far to trust them.

pub(crate) mod calibration;
mod chains;
pub(crate) mod cycling;
pub(crate) mod fitting;
pub(crate) mod linearised;
pub(crate) mod results;
pub(crate) mod sampling;
pub(crate) mod smoothing;
pub(crate) mod tracking;
