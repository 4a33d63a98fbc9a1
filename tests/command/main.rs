//! The `costate` command, as a user runs it.

mod exploring;
mod fitting;
mod manual;
mod smoothing;
mod support;
