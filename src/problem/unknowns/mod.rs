//! What a fit is to find: initial values, parameters, and corrections that vary in time.

mod corrections;
mod forcing;
mod unknown;

pub(crate) use corrections::{Correction, Spacing};
pub(super) use corrections::{Corrections, Group};
pub use forcing::Forcing;
pub(super) use forcing::ForcingTerm;
pub(crate) use unknown::NamedUnknown;
pub use unknown::{Role, Unknown, Value};
