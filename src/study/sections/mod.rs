//! The sections of a study, each turned into calls on a builder.

pub(crate) mod control;
pub(crate) mod cycle;
mod events;
mod fields;
mod grid;
mod model;
mod observations;
mod window;

pub(super) use model::AnyBuilder;
pub(super) use observations::Source;
pub(super) use window::Window;
