//! State estimation with derivatives that nobody wrote by hand.
//!
//! Write a model's equations once, as a [`Model`], and bring observations. Costate derives the
//! tangent-linear and adjoint models, finds the initial state, parameters and forcing that fit,
//! and says how far to trust them.
//!
//! ```
//! use costate::{Inputs, Model, Observations, Problem, Scalar, Signature, Unknown};
//!
//! struct Cooling;
//!
//! impl Model for Cooling {
//!     fn signature(&self) -> Signature {
//!         Signature::rate(["temperature"]).with_parameters(["rate", "room"])
//!     }
//!
//!     fn evaluate<S: Scalar>(&self, at: &Inputs<S>, rate: &mut [S]) {
//!         rate[0] = -at.parameters[0] * (at.state[0] - at.parameters[1]);
//!     }
//! }
//!
//! let (minutes, readings) = ([0.0, 5.0, 10.0, 20.0, 40.0], [90.2, 74.3, 62.7, 45.6, 29.6]);
//! let fit = Problem::builder(Cooling)
//!     .initial("temperature", Unknown::guess(80.0))
//!     .parameter("rate", Unknown::guess(0.1).min(0.0))
//!     .parameter("room", 20.0)
//!     .observe(Observations::new("temperature", minutes, readings).sd(0.3))
//!     .build()?
//!     .fit()?;
//!
//! let rate = fit.estimate("rate").unwrap();
//! assert!(fit.converged() && fit.chi_square().passed());
//! assert!((rate.value - 0.05).abs() < 2.0 * rate.sd.unwrap());
//! # Ok::<(), costate::Error>(())
//! ```
//!
//! | To | Start at |
//! |---|---|
//! | Write a model | [`Model`], [`Scalar`], [`models`] |
//! | Test its derivatives | [`check_model`], [`Problem::check`] |
//! | Get steps, Jacobians, and tangent and adjoint runs | [`Propagator`], [`Run`] |
//! | Describe what to estimate | [`Problem::builder`], or [`Study`] for a study file |
//! | Fit it | [`Problem::fit`], [`Fitter`], [`Fit`] |
//! | Work with fields on a grid | [`Stencil`], [`FieldProblem`] |
//! | Fit through chaos with damped derivatives | [`Coupling`], [`Problem::stability`] |
//! | Draw from the posterior | [`Sampler`] |
//! | Filter and smooth | [`Problem::smooth`], [`Problem::filter`] |
//! | Assimilate a long record, by ensembles or in windows | [`Cycler`] |
//! | Find the terms that a model lacks | [`Tracker`] |
//! | Ask why a fit fails | [`Problem::diagnose`], [`Problem::scan`] |
//! | Get Lagrange multipliers | [`Fit::costates`], [`Problem::sensitivity`] |
//! | Use an optimiser of your own | [`Objective`], [`Problem::hessian_vector`] |
//! | Run a twin experiment | [`Problem::simulate`] |
//!
//! The default feature `jit` compiles each recorded step to machine code. Without it an
//! interpreter gives the same results, more slowly. The default feature `cli` builds the command.

// Each module uses only those above it.
mod error;

mod warning;

mod ad;

mod dynamics;

mod problem;

mod estimate;

mod diagnose;

#[path = "../models/mod.rs"]
pub mod models;

mod study;

pub use nalgebra::DMatrix;

pub use ad::{Condition, Scalar, Traced};
pub use diagnose::{
    Check, CouplingSearch, Diagnosis, Modes, Resolution, Spectrum, Stability, Test, TestKind,
    check_model,
};
pub use dynamics::{
    Cell, Controls, Coupling, Edge, Inputs, Jacobians, Mesh, Model, Propagator, Run, Scheme,
    Signature, Stencil, TimeGrid,
};
pub use error::{Error, ErrorKind, Place, Result};
pub use estimate::{
    Algorithm, Annealing, Assimilation, Attempt, Background, Budget, ChiSquare, ControlLaw, Cycler,
    Cycling, Estimate, FieldFit, Filter, Fit, Fitter, Gain, History, Innovation, Marginal, Method,
    MissingTerms, Pass, Pattern, Posterior, Progress, Sampler, Smoothing, Start, Stop, Terms,
    Tracker, Tracking,
};
pub use problem::{
    Comparison, Counts, Covariance, Curve, Curves, Field, FieldObjective, FieldProblem,
    FieldProblemBuilder, FieldRun, Forcing, Objective, Observations, Path, Problem, ProblemBuilder,
    Role, Sensitivity, Simulation, Snapshots, Truncation, Unknown, Value,
};
pub use study::{Clock, Study, StudyReader};
pub use warning::{Warning, WarningKind};

#[cfg(doctest)]
#[doc = include_str!("../docs/derivatives.md")]
struct Manual;
