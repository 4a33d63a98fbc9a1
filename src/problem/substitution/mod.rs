//! The substitution form (Evensen 2009), in which the path itself is the unknown.

mod paths;
mod residuals;

pub(super) use paths::check_substitution;
pub(crate) use paths::{
    in_substitution_form, path_of, path_with, unknowns_following, with_residuals,
};
pub(super) use residuals::ModelSquares;
pub(crate) use residuals::{Climatology, PathResiduals, REACH};
