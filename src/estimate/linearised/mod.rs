//! The least-squares problem about one iterate, solved in time linear in the window.

mod backward_sweep;
mod band;
mod covariance_root;
mod directions;
mod feedback;
mod forms;
mod iterate;
mod schur;
mod uncertainty;

pub(crate) use backward_sweep::Feedback;
pub(super) use backward_sweep::{BackwardSweep, Target};
pub(crate) use covariance_root::CovarianceRoot;
pub(super) use directions::{Direction, Variance, sd_of_unknown};
pub(super) use feedback::{COARSE, LinearChange, SchemeError};
pub(super) use iterate::{Iterate, Step};
pub(super) use schur::{Limits, SchurComplement};
pub(super) use uncertainty::{Bands, Uncertainty, curves_with_bands};
