//! The least-squares problem about one iterate, solved in time linear in the window.

mod backward_sweep;
mod band;
mod covariance_root;
mod iterate;
mod schur;
mod uncertainty;

pub(crate) use backward_sweep::Feedback;
pub(super) use backward_sweep::{BackwardSweep, Target};
pub(super) use band::Band;
pub(crate) use covariance_root::CovarianceRoot;
pub(super) use iterate::{Iterate, Step};
pub(super) use schur::{Direction, SchurComplement};
pub(super) use uncertainty::{Uncertainty, Variance, curves_with_bands};
