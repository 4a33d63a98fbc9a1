//! Minimising the cost: the settings, the starts, the optimisers and the result.

mod attempt;
mod field_fit;
mod field_outer_loop;
mod fit;
mod fitter;
mod incremental;
pub(crate) mod noise_levels;
mod optimisers;
mod outer_loop;
mod search;
mod starts;

pub use attempt::Attempt;
pub use field_fit::FieldFit;
pub use fit::Fit;
pub use fitter::{Fitter, Method};
pub(super) use noise_levels::NoiseSearch;
pub use optimisers::Annealing;
pub use starts::Start;
