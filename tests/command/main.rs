//! The `costate` command, as a user runs it.

mod cycling;
mod exploring;
mod fields;
mod fitting;
mod interface;
mod library;
mod manual;
mod results;
mod sampling;
#[cfg(target_os = "linux")]
mod signals;
mod smoothing;
mod support;
