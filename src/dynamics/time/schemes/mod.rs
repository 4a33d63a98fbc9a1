//! The time schemes, and one step of each.

mod explicit;
pub(crate) mod rosenbrock;
mod scheme;

pub(crate) use explicit::Push;
pub(super) use explicit::{Stages, Stepper, add_pushes};
pub use scheme::Scheme;
pub(crate) use scheme::Tableau;
