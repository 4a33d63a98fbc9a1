//! Choosing the steps of a model without a grid, and judging them along a path.

mod choice;
mod equal;
mod local_errors;
mod marks;
mod noise;
mod verdict;

pub(super) use choice::with_first_steps;
pub(crate) use choice::{is_outgrown, run_from, with_chosen_steps, with_steps_covering};
pub(crate) use equal::resolving_halvings;
pub(super) use equal::with_held_steps;
pub(super) use local_errors::forcing_of_parts;
pub(crate) use local_errors::local_errors;
pub(super) use marks::{Signals, with_marks};
pub(super) use noise::with_resolved_noise;
pub(crate) use noise::{coarse_noise, halvings_for_noise};
pub(crate) use verdict::{coarse_run, skipped_event};
