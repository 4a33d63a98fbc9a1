//! The ways to take in one window after another.

mod background;
pub(super) mod ensemble;
pub(super) mod extended;
mod local;
pub(super) mod transform;
pub(super) mod variational;
