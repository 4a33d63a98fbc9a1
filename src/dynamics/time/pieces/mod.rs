//! An interval that takes more than one plain step.
//!
//! It is crossed in *pieces*. Each holds every switch on one side, so that the scheme sees smooth rates, and ends
//! where a switch is crossed, where an event is due, or where an implicit step would err too much. Each run finds its
//! own pieces, so an optimiser's trial, a member of an ensemble and a draw of a chain are all as accurate as the
//! path that the steps were chosen along.

mod chain;
mod control;
mod layers;
mod plan;
mod rates;
mod tapes;
mod walker;

pub(crate) use control::{Accuracy, Controller};
pub(crate) use layers::Layers;
pub(crate) use plan::{PARTING, Setback, parted_share};
pub(super) use rates::Rates;
pub(super) use tapes::Tapes;
pub(crate) use walker::Walker;
