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
//! The items at the top of the crate describe a problem and fit it. Each further task has a module.
//!
//! | To | Start at |
//! |---|---|
//! | Write a model | [`Model`], [`Scalar`], [`models`] |
//! | Describe what to estimate | [`Problem::builder`], or [`Study`] for a study file |
//! | Fit it | [`Problem::fit`], [`Fit`], [`fitting::Fitter`] |
//! | Test the derivatives | [`derivatives::check_model`], [`Problem::check`] |
//! | Get steps, Jacobians, and tangent and adjoint runs | [`derivatives::Propagator`] |
//! | Use an optimiser of your own | [`Problem::objective`], [`Problem::hessian_vector`] |
//! | Get Lagrange multipliers | [`Fit::costates`], [`Problem::sensitivity`] |
//! | Work with fields on a grid | [`fields::Stencil`], [`fields::FieldProblem`] |
//! | Fit through chaos with damped derivatives | [`fitting::Coupling`], [`Problem::stability`] |
//! | Test the error bars on twins | [`calibration::Calibrator`] |
//! | Draw from the posterior | [`sampling::Sampler`] |
//! | Filter and smooth | [`Problem::smooth`], [`Problem::filter`] |
//! | Assimilate a long record | [`cycling::Cycler`] |
//! | Find the terms that a model lacks | [`tracking::Tracker`] |
//! | Ask why a fit fails | [`Problem::diagnose`], [`Problem::scan`] |
//! | Draw synthetic observations | [`Problem::simulate`] |
//! | Run a study as the command does, with its files and report | `output`, with the feature of that name |
//!
//! The default feature `jit` compiles each recorded step to machine code. Without it an
//! interpreter gives the same results, more slowly. The default feature `cli` builds the command.

// Each module uses only those above it.
mod error;

mod warning;

mod random;

mod linalg;

mod ad;

mod dynamics;

mod problem;

mod estimate;

mod diagnose;

#[path = "../models/mod.rs"]
pub mod models;

mod study;

#[cfg(feature = "output")]
pub mod output;

pub use ad::{Condition, Scalar, Traced};
pub use dynamics::{Event, Inputs, Model, Scheme, Signature};
pub use error::{Error, ErrorKind, Place, Result};
pub use estimate::fitting::Fit;
pub use nalgebra::DMatrix;
pub use problem::{Covariance, Forcing, Observations, Problem, ProblemBuilder, Unknown, Value};
pub use study::{Study, StudyReader};

/// What the methods have in common in their results.
pub mod results {
    pub use crate::dynamics::Steps;
    pub use crate::estimate::results::{ChiSquare, Derived, Estimate, Interval};
    pub use crate::problem::{Comparison, Counts, Curve, Curves, Role, Simulation};
    pub use crate::study::Clock;
    pub use crate::warning::{Warning, WarningKind};
}

/// Steps, tangent and adjoint runs, gradients and sensitivities on their own, and the tests of them.
pub mod derivatives {
    pub use crate::diagnose::{Check, Test, TestKind, check_model};
    pub use crate::dynamics::{Controls, Jacobians, Propagator, Run, TimeGrid};
    pub use crate::problem::{Objective, Path, Sensitivity};
}

/// Models on a grid, written for one cell.
pub mod fields {
    pub use crate::dynamics::{Cell, Coordinate, Edge, Mesh, Stencil};
    pub use crate::estimate::fitting::{FieldFit, Impact, Placement, Share, Site};
    pub use crate::problem::{
        Field, FieldEvent, FieldForcing, FieldObjective, FieldProblem, FieldProblemBuilder,
        FieldQuantity, FieldRun, FieldSensitivity, Snapshots, When,
    };
}

/// Fits with other optimisers, starts and couplings.
pub mod fitting {
    pub use crate::dynamics::Coupling;
    pub use crate::estimate::fitting::{Annealing, Attempt, Fitter, Method, Start};
    pub use crate::estimate::results::{Progress, Stop};
}

/// Testing a fit's estimates and error bars on twins of it.
pub mod calibration {
    pub use crate::estimate::calibration::{Calibration, Calibrator, Coverage};
}

/// Drawing from the posterior.
pub mod sampling {
    pub use crate::estimate::sampling::{Marginal, Method, Mode, Posterior, Sampler};
}

/// The Kalman filter and smoother, and the budgets of invariants.
pub mod smoothing {
    pub use crate::estimate::smoothing::{Budget, Filter, Gain, Innovation, Pass, Smoothing};
}

/// Assimilating a long record window after window, by ensembles or variationally.
pub mod cycling {
    pub use crate::estimate::cycling::{Background, Cycler, Cycling, History, Method};
}

/// Steering a model through its data, and finding the terms that it lacks.
pub mod tracking {
    pub use crate::estimate::tracking::{
        ControlLaw, MissingTerms, Pattern, Terms, Tracker, Tracking,
    };
}

/// Why a fit fails: what the data see, what the controls reach, and how changes grow.
pub mod diagnosis {
    pub use crate::diagnose::{CouplingSearch, Diagnosis, Modes, Resolution, Spectrum, Stability};
    pub use crate::problem::Truncation;
}

#[cfg(doctest)]
#[doc = include_str!("../docs/derivatives.md")]
struct Manual;

#[cfg(doctest)]
#[doc = include_str!("../README.md")]
struct Readme;
