//! Steering a model through its data, and finding the terms that it lacks.

mod missing_terms;
mod tracker;

pub use missing_terms::{MissingTerms, Pattern, Terms};
pub use tracker::{ControlLaw, Tracker, Tracking};
