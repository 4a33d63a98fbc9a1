//! Minimising the cost: the settings, the starts, the optimisers and the result.

mod attempt;
mod error_bars;
mod fields;
mod fit;
mod fitter;
mod marginal;
pub(crate) mod noise_levels;
mod optimisers;
mod outer_loop;
mod profile;
mod restart;
mod search;
mod starts;
mod stepping;

pub use attempt::Attempt;
pub(super) use attempt::Reached;
pub use fields::{FieldFit, Impact, Placement, Share, Site};
pub use fit::Fit;
pub use fitter::{Fitter, Method};
pub(super) use noise_levels::NoiseSearch;
pub use optimisers::Annealing;
pub use starts::Start;
