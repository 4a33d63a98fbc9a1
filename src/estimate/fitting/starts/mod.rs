//! The places from which a fit can start.

mod analysis;
mod ensemble;
mod first_iterate;
mod shooting;
mod start;

pub use start::Start;
