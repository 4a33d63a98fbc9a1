//! The Kalman filter and smoother, and the budgets of invariants.

mod budget;
mod covariance_form;
mod filter;
mod filter_pass;
mod gain;
mod outcome;
mod parameters;
mod pass;
mod smoother;
mod steady_gain;
mod steps;
#[cfg(test)]
mod tests;

pub use budget::Budget;
pub(super) use budget::Ledger;
pub use filter::{Filter, Innovation};
pub use gain::Gain;
pub use outcome::Smoothing;
pub use pass::Pass;
