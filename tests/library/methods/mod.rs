//! Each method of estimation, against an independent answer.

mod coupling;
mod cycling;
mod fitting;
mod sampling;
mod smoothing;
pub mod starts;
mod substitution;
mod tracking;
mod uncertainty;
