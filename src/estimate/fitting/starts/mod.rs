//! The places from which a fit can start.

mod analysis;
mod ensemble;
mod first_iterate;
mod shooting;
mod start;

pub(crate) use shooting::{linear_change, moved};
pub use start::Start;
