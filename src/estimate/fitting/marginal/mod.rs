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
//! whose curvature gives the error bars. Where the path is far from Gaussian, `omission` corrects L's slope.
//!
//! L is always that of the forward form, since the centred differences of
//! the substitution form have a spurious mode that would enter the determinant.

mod conditional;
mod kalman;
mod likelihood;
mod omission;
mod quadratic;
mod refine;
mod responses;
mod search;
mod structure;

pub(crate) use conditional::Conditional;
pub(super) use likelihood::Tilt;
pub(super) use refine::{is_affordable, refine};
pub(crate) use responses::{MovedPaths, Responses};
pub(super) use search::least_cost;
pub(super) use structure::{Structure, noise_scales};
