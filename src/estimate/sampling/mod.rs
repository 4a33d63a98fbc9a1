//! Drawing from the posterior.

mod mixing;
mod modes;
mod nuts;
mod posterior;
mod record;
mod sampler;

pub use modes::Mode;
pub use posterior::{Marginal, Posterior};
pub use sampler::{Method, Sampler};
