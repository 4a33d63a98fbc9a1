//! Choosing the steps of some fields, and judging them along a run.

mod choice;
mod controlled;
mod errors;
mod switches;

pub(super) use controlled::ControlledRun;
