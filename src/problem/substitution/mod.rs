//! The substitution form (Evensen 2009), in which the path itself is the unknown.

mod paths;
mod residuals;

pub(crate) use residuals::{Climatology, PathForm, REACH};
