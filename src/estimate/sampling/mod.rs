//! Drawing from the posterior.

mod mixing;
mod nuts;
mod posterior;
mod record;
mod sampler;

pub use posterior::{Marginal, Posterior};
pub use sampler::{Method, Sampler};
