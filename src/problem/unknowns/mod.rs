//! What a fit is to find: initial values, parameters, and corrections that vary in time.

mod corrections;
mod derived;
mod forcing;
mod group;
mod opening;
mod priors;
mod settling;
mod unknown;

pub(crate) use corrections::Correction;
pub(super) use corrections::Corrections;
pub(crate) use derived::DerivedQuantity;
pub use forcing::Forcing;
pub(super) use forcing::{ForcingTerm, Prescribed};
pub(super) use group::Group;
pub(crate) use group::Spacing;
pub(crate) use opening::Opening;
pub(super) use priors::Initial;
pub(crate) use priors::Unknowns;
pub(super) use settling::{Settling, no_steady_state};
pub(crate) use unknown::NamedUnknown;
pub(super) use unknown::Residual;
pub use unknown::{Role, Unknown, Value};
