//! Models, time schemes, and runs with their tangents and adjoints.

mod grid;
mod model;
mod propagator;
mod run;
mod scheme;
mod switches;

pub use grid::TimeGrid;
pub(crate) use model::{AnyModel, Evaluate};
pub use model::{Inputs, Model, Signature};
pub use propagator::{Jacobians, Propagator};
pub use run::{Controls, Run};
pub(crate) use scheme::Push;
pub use scheme::Scheme;
pub(crate) use scheme::Stepper;
