//! The initial values and parameters of a problem, with the priors of those that are unknown.

use std::sync::Arc;

use nalgebra::{DMatrix, DVector};

use super::derived::DerivedQuantity;
use super::unknown::{NamedUnknown, Unknown};
use crate::ad::Number;
use crate::dynamics::Signature;
use crate::problem::covariance::Correlated;
use crate::problem::quantity::{Quantity, Scope};

/// An unknown without a prior is spread by this share of its size.
const VAGUE: f64 = 0.3;

/// Where a state's initial value comes from.
#[derive(Clone, Debug)]
pub(crate) enum Initial {
    Known(f64),
    /// The unknown at this position.
    Unknown(usize),
    Derived(Quantity),
}

/// What does not vary in time. The *named* unknowns come first in every list of a problem's unknowns.
#[derive(Clone, Debug, Default)]
pub(crate) struct Unknowns {
    /// The unknown initial values, then the unknown parameters.
    pub named: Vec<NamedUnknown>,
    /// One for each state. A model of fields has none, and keeps its initial fields itself.
    pub initial: Vec<Initial>,
    /// The model's parameters and then the extra ones, each at its known value or guess.
    pub parameters: Vec<f64>,
    /// Which parameters are unknown.
    pub varied: Vec<usize>,
    /// The named unknowns whose priors are correlated.
    pub correlated: Arc<[Correlated]>,
    pub derived: Arc<[DerivedQuantity]>,
    /// Whether [`hold_parameters`](Self::hold_parameters) has fixed them, so that a sweep may leave them out.
    pub are_parameters_held: bool,
}

impl Unknowns {
    /// The position among the unknowns of the first unknown parameter.
    #[inline]
    pub(crate) fn first_parameter(&self) -> usize {
        self.named.len() - self.varied.len()
    }

    pub(crate) fn unknown_parameters(&self) -> &[NamedUnknown] {
        &self.named[self.first_parameter()..]
    }

    /// The positions of the unknown initial values that are not held.
    pub(crate) fn free_initial_values(&self) -> Vec<usize> {
        (0..self.first_parameter()).filter(|&position| !self.named[position].is_held()).collect()
    }

    /// Whether every named unknown has a prior.
    pub(crate) fn is_proper(&self) -> bool {
        self.named.iter().all(|named| named.unknown.prior.is_some())
    }

    /// Holds the unknown parameters where the `values` of the named unknowns have them.
    pub(crate) fn hold_parameters(&mut self, values: &[f64]) {
        let first = self.first_parameter();
        for (named, &value) in self.named.iter_mut().zip(values).skip(first) {
            named.hold(value);
        }
        self.are_parameters_held = true;
    }

    /// Every parameter, given the unknown ones.
    pub(crate) fn parameters_with(&self, unknown: impl IntoIterator<Item = f64>) -> Vec<f64> {
        let mut parameters = self.parameters.clone();
        for (&index, value) in self.varied.iter().zip(unknown) {
            parameters[index] = value;
        }
        parameters
    }

    /// Sets the unknown initial values to those of `state`.
    pub(crate) fn set_initial(&self, state: &[f64], values: &mut [f64]) {
        for (initial, &value) in self.initial.iter().zip(state) {
            if let Initial::Unknown(position) = *initial {
                values[position] = value;
            }
        }
    }

    /// Brings the named unknowns within their bounds.
    pub(crate) fn clamp(&self, values: &mut [f64]) {
        for (value, named) in values.iter_mut().zip(&self.named) {
            *value = named.clamp(*value);
        }
    }

    /// The centres of their priors.
    pub(crate) fn centres(&self) -> Vec<f64> {
        self.named.iter().map(|named| named.unknown.centre()).collect()
    }

    /// Writes each one's independent residual from its prior, or zero if it has none.
    pub(crate) fn prior_residuals<T: Number>(&self, values: &[T], residuals: &mut Vec<T>) {
        residuals.clear();
        residuals.extend(self.named.iter().zip(values).map(|(named, &value)| {
            named.unknown.prior.map_or(T::from(0.0), |prior| prior.residual(value).value)
        }));
        for group in self.correlated.iter() {
            group.whiten(residuals, 1);
        }
    }

    /// Adds the priors' part of the gradient of the cost.
    pub(crate) fn add_prior_gradient<T: Number>(
        &self,
        values: &[T],
        scratch: &mut Vec<T>,
        gradient: &mut [T],
    ) {
        self.prior_residuals(values, scratch);
        for group in self.correlated.iter() {
            group.pull_back(scratch);
        }
        for (position, named) in self.named.iter().enumerate() {
            if let Some(prior) = named.unknown.prior {
                gradient[position] += scratch[position] * prior.residual(values[position]).slope;
            }
        }
    }

    /// The independent residual of each prior, as its slopes in the named unknowns and then its value.
    pub(crate) fn prior_rows(&self, values: &[f64]) -> Vec<Vec<f64>> {
        let count = self.named.len();
        let mut rows = vec![0.0; count * (count + 1)];
        for (position, row) in rows.chunks_mut(count + 1).enumerate() {
            if let Some(prior) = self.named[position].unknown.prior {
                let residual = prior.residual(values[position]);
                row[position] = residual.slope;
                row[count] = residual.value;
            }
        }
        for group in self.correlated.iter() {
            group.whiten(&mut rows, count + 1);
        }
        let rows = rows.chunks(count + 1).zip(&self.named);
        rows.filter(|(_, named)| named.unknown.prior.is_some())
            .map(|(row, _)| row.to_vec())
            .collect()
    }

    /// Their independent errors under the priors, near these `values`, one in each column. An unknown
    /// without a prior errs by its own size or, if the `spreads` of the states are given, by its state's.
    pub(crate) fn prior_errors(&self, values: &[f64], spreads: Option<&[f64]>) -> DMatrix<f64> {
        let count = self.named.len();
        let size = |position: usize, _| {
            let Unknown { guess, prior, .. } = self.named[position].unknown;
            let is_own =
                |initial: &Initial| matches!(initial, Initial::Unknown(own) if *own == position);
            let spread = self.initial.iter().position(is_own).zip(spreads);
            let own_size = values[position].abs().max(guess.abs());
            match (prior, spread) {
                (Some(prior), _) => prior.sd_at(values[position]),
                (None, Some((state, spreads))) => spreads[state],
                (None, None) if own_size == 0.0 => 1.0,
                (None, None) => own_size,
            }
        };
        let sizes = DVector::from_fn(count, size);
        let mut errors = DMatrix::identity(count, count);
        for mut error in errors.column_iter_mut() {
            for group in self.correlated.iter() {
                group.correlate(error.as_mut_slice());
            }
            error.component_mul_assign(&sizes);
        }
        errors
    }

    /// Those errors about the centres of the priors.
    pub(crate) fn first_errors(&self) -> DMatrix<f64> {
        self.prior_errors(&self.centres(), None)
    }

    /// The centres of the priors and the errors about them, given the values of the unknowns that are held.
    pub(crate) fn prior_given_held(&self) -> (Vec<f64>, DMatrix<f64>) {
        let mut centres = DVector::from_vec(self.centres());
        let mut errors = self.first_errors();
        for (position, named) in self.named.iter().enumerate().filter(|(_, named)| named.is_held())
        {
            let own = errors.row(position).into_owned();
            let gain = &errors * own.transpose() / own.norm_squared();
            centres += &gain * (named.unknown.min - centres[position]);
            errors -= gain * own;
            errors.row_mut(position).fill(0.0);
        }
        self.clamp(centres.as_mut_slice());
        (centres.data.into(), errors)
    }

    /// Σ ln sd over the priors of the initial values, in the units of those `values`.
    pub(crate) fn initial_log_sd(&self, values: &[f64]) -> f64 {
        let initial = self.named.iter().zip(values).take(self.first_parameter());
        initial.filter_map(|(named, &value)| Some(named.unknown.prior?.sd_at(value).ln())).sum()
    }

    /// Minus the logarithm of the prior density of the initial values, given the parameters. It leaves out
    /// the factors of 2π.
    pub(crate) fn initial_prior_cost(&self, values: &[f64]) -> f64 {
        let first = self.first_parameter();
        let standardised = |position: usize| {
            let prior = self.named[position].unknown.prior;
            prior.map_or(0.0, |prior| prior.residual(values[position]).value)
        };
        let is_alone = |position: &usize| {
            self.correlated.iter().all(|group| !group.members.contains(position))
        };
        let alone =
            (0..first).filter(is_alone).map(|position| 0.5 * standardised(position).powi(2));
        let joint = self.correlated.iter().map(|group| {
            group.cost_of(standardised, |_| true)
                - group.cost_of(standardised, |position| position >= first)
        });
        alone.chain(joint).sum::<f64>() + self.initial_log_sd(values)
    }

    /// The same priors about other centres, drawn as if they were observations of the `truth`.
    pub(crate) fn recentred(&self, truth: &[f64], mut normal: impl FnMut() -> f64) -> Self {
        let mut errors = Vec::from_iter(self.named.iter().map(|_| normal()));
        for group in self.correlated.iter() {
            group.correlate(&mut errors);
        }
        let mut twin = self.clone();
        for ((named, &value), error) in twin.named.iter_mut().zip(truth).zip(errors) {
            named.unknown.prior = named.unknown.prior.map(|prior| prior.missing(value, error));
        }
        twin
    }

    /// The changes that some columns of `errors` make, for these `normals`.
    pub(crate) fn changes(&self, errors: &DMatrix<f64>, normals: &[f64]) -> DVector<f64> {
        let mut changes = errors * DVector::from_column_slice(normals);
        for (change, named) in changes.iter_mut().zip(&self.named) {
            if named.unknown.prior.is_none() {
                *change *= VAGUE;
            }
        }
        changes
    }

    /// A draw of the named unknowns.
    pub(crate) fn drawn(&self, errors: &DMatrix<f64>, normals: &[f64]) -> Vec<f64> {
        let value = |(named, change): (&NamedUnknown, &f64)| {
            let centre = named.unknown.centre();
            let is_lognormal = named.unknown.is_lognormal();
            named.clamp(if is_lognormal {
                centre * (change / centre).exp()
            } else {
                centre + change
            })
        };
        self.named.iter().zip(&self.changes(errors, normals)).map(value).collect()
    }

    /// What the formulas of a model with these names may read.
    pub(crate) fn scope<'a>(&'a self, signature: &'a Signature) -> Scope<'a> {
        Scope {
            states: signature.states(),
            forcing: signature.forcing(),
            parameters: self.parameters.len(),
            varied: &self.varied,
        }
    }
}
