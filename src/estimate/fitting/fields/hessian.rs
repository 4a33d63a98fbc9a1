//! The Gauss-Newton Hessian of a problem of fields, as products: H = DᵀD + GᵀG.
//!
//! G gives each reading's residual from the controls, by a tangent run, and Gᵀ is an adjoint run. D is
//! diagonal, and comes from the priors. It is 1 for a field or a model error.

use std::sync::atomic::{AtomicBool, Ordering};

use crate::error::Result;
use crate::problem::{FieldObjective, FieldProblem, NamedUnknown};

/// About the objective's last linearisation, in controls whose parameters are scaled by their units.
pub(super) struct Hessian<'a> {
    pub objective: FieldObjective<'a>,
    /// What each unknown parameter is measured in; zero while it is held.
    pub units: Vec<f64>,
    /// How many products there have been.
    pub products: usize,
    pub interrupt: Option<&'a AtomicBool>,
}

/// The sd of its prior, or else its size.
pub(super) fn unit_of(named: &NamedUnknown) -> f64 {
    let guess = named.unknown.guess;
    named
        .unknown
        .prior
        .map_or(if guess == 0.0 { 1.0 } else { guess.abs() }, |prior| prior.sd_at(guess))
}

impl<'a> Hessian<'a> {
    pub(super) fn problem(&self) -> &'a FieldProblem {
        self.objective.dynamics.problem
    }

    pub(super) fn is_interrupted(&self) -> bool {
        self.interrupt.is_some_and(|flag| flag.load(Ordering::Relaxed))
    }

    /// How many pairs of vectors of controls fit in the memory that the checkpoints leave.
    pub(super) fn room(&self) -> usize {
        let size = self.problem().control_count().max(1);
        self.objective.dynamics.memory / (2 * size * size_of::<f64>())
    }

    /// A copy for another thread, if that would help and there is room.
    pub(super) fn twin(&self) -> Result<Option<Self>> {
        let own = &self.objective;
        if !own.dynamics.can_run_twice() {
            return Ok(None);
        }
        let mut objective = self.problem().coupled_objective(own.dynamics.strength)?;
        objective.dynamics.memory = own.dynamics.memory;
        objective.readings = own.readings.clone();
        objective.linearise(&own.dynamics.controls, &mut self.problem().guess())?;
        Ok(Some(Self {
            objective,
            units: self.units.clone(),
            products: 0,
            interrupt: self.interrupt,
        }))
    }

    pub(super) fn scale(&self, controls: &mut [f64]) {
        for (value, unit) in
            controls[self.problem().parameter_controls()].iter_mut().zip(&self.units)
        {
            *value *= unit;
        }
    }

    /// G times a `direction`.
    pub(super) fn responses(&mut self, direction: &[f64]) -> Result<Vec<f64>> {
        let mut change = direction.to_vec();
        self.scale(&mut change);
        self.objective.tangent(&change)
    }

    /// Gᵀ times some `weights`.
    pub(super) fn slopes(&mut self, weights: &[f64]) -> Vec<f64> {
        let mut slopes = self.objective.adjoint(weights);
        self.scale(&mut slopes);
        slopes
    }

    /// The diagonal of D.
    pub(super) fn prior_slopes(&self) -> Vec<f64> {
        let mut slopes = self.problem().guess();
        let controls = &self.objective.dynamics.controls;
        self.problem().for_each_prior(controls, |control, _, slope| slopes[control] = slope);
        self.scale(&mut slopes);
        slopes
    }

    pub(super) fn product(&mut self, direction: &[f64]) -> Result<Vec<f64>> {
        let responses = self.responses(direction)?;
        let mut product = self.slopes(&responses);
        for ((sum, slope), change) in product.iter_mut().zip(self.prior_slopes()).zip(direction) {
            *sum += slope * slope * change;
        }
        self.products += 1;
        Ok(product)
    }
}
