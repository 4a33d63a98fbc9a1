//! Bending a step to follow a curved valley.
//!
//! What the residuals miss their linear prediction by, at the step's end, is half their second derivative along it.
//! A second solve with the same Jacobian cancels that. Once, it is the geodesic acceleration of Transtrum and Sethna
//! (2012). Repeated, it follows the valley to a higher order.

use nalgebra::DVector;

use crate::estimate::linearised::{Iterate, SchurComplement, Step};
use crate::problem::{Problem, Trajectory};

/// A bend may be this share of the step, past which the series that it comes from means nothing.
const LARGEST: f64 = 0.75;

pub(super) struct Bend {
    straight: DVector<f64>,
    /// How costly a unit change in each unknown is taken to be.
    stiffness: DVector<f64>,
    damping: f64,
}

impl Bend {
    /// For a `straight` step that was taken with this `damping`.
    pub(super) fn new(problem: &Problem, iterate: &Iterate, damping: f64, straight: &Step) -> Self {
        Self {
            straight: straight.change.clone(),
            stiffness: iterate.stiffness(problem).into(),
            damping,
        }
    }

    /// The bent step, given the `trajectory` that the last `step` led to.
    pub(super) fn after(
        &self,
        problem: &Problem,
        iterate: &mut Iterate,
        step: &Step,
        trajectory: &Trajectory<f64>,
    ) -> Option<Step> {
        let reached = iterate.projected_residuals(problem, trajectory, &step.change)?;
        let own = &iterate.sweep.schur;
        let miss = reached - &own.matrix * &step.change - &own.residual;
        let weights = &self.stiffness * self.damping.sqrt();
        let bend = iterate.bounded_change(
            problem,
            &SchurComplement::of(own.matrix.clone(), miss),
            weights.as_slice(),
            &self.straight,
        );
        let length = |change: &DVector<f64>| change.component_mul(&self.stiffness).norm();
        (length(&bend) <= LARGEST * length(&self.straight))
            .then(|| iterate.step_by(problem, &self.straight + bend, 1.0))
    }
}
