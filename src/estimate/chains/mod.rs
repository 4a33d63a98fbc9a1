//! Markov chains on the cost, which both annealing and the samplers run.

mod moves;
mod walker;
mod whitening;

pub(super) use moves::Chain;
pub(super) use walker::Walker;
pub(super) use whitening::Whitening;
