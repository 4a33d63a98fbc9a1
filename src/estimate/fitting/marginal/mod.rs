//! Parameters under a model error or forcing corrections, by their marginal likelihood.
//!
//! The joint minimum of J favours parameters that let the path bend, and more data do not cure that. So the
//! corrections and the initial values are integrated out, in the Laplace approximation (Kristensen and others
//! 2016). What is left to minimise, over the parameters and the noise levels, is
//!
//! L = min J + ½ log det H + Σ ln sd,
//!
//! with the minimum and the Gauss-Newton Hessian H taken over what is integrated out. For a model that is
//! linear in its state, that is exactly the Kalman filter's likelihood.
//!
//! The joint fit finds the basin, since it survives chaos. From there `search` minimises the L of `likelihood`,
//! whose curvature gives the error bars. L is always that of the forward form, since the centred differences of
//! the substitution form have a spurious mode that would enter the determinant.

mod conditional;
mod doubts;
mod likelihood;
mod quadratic;
mod refine;
mod responses;
mod search;

pub(crate) use conditional::Conditional;
pub(super) use refine::{is_affordable, is_joint_unbiased, refine};
pub(crate) use responses::Responses;
pub(super) use search::least_cost;
