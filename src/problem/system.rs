//! A problem as a cycle sees it: runs from any state over any stretch of the window, with or without a grid.

use std::ops::Range;

use nalgebra::{DMatrix, DVector};

use super::Problem;
use super::unknowns::NamedUnknown;
use crate::error::Result;

/// An unknown without a prior is spread by this share of its size.
const VAGUE: f64 = 0.3;

/// Some intervals, and the readings to predict on the way. Those may lie on its first node too.
#[derive(Clone)]
pub(crate) struct Stretch {
    pub intervals: Range<usize>,
    pub readings: Range<usize>,
}

impl Stretch {
    pub(crate) fn unobserved(intervals: Range<usize>) -> Self {
        Self { intervals, readings: 0..0 }
    }
}

/// A *member* is an augmented state: the corrections in force, the state and the unknown parameters. An
/// *ensemble* has a row for each member.
pub(crate) trait System {
    /// The number of values in the state.
    fn states(&self) -> usize;

    /// How many independent errors the initial state has.
    fn initial_errors(&self) -> usize;

    /// The member at the start, given standard normals for those errors and then for the unknown parameters.
    fn first(&mut self, normals: &[f64]) -> Result<Vec<f64>>;

    /// The change in the initial state for some values of its errors, and some changes in the unknown parameters.
    fn first_change(&mut self, errors: &[f64], parameters: &[f64]) -> Result<Vec<f64>>;

    /// The transpose of that, in the errors.
    fn gather(&mut self, slopes: &[f64]) -> Vec<f64>;

    /// How many standard normals a member takes over some intervals, for its corrections.
    fn noise(&self, intervals: Range<usize>) -> usize;

    /// Runs each member on, with a row of `normals` or with no noise. Gives a column for each reading.
    fn forecast(
        &mut self,
        ensemble: &mut DMatrix<f64>,
        stretch: &Stretch,
        normals: Option<&DMatrix<f64>>,
    ) -> DMatrix<f64>;

    /// Runs one member on without noise, and keeps what the tangent and adjoint need. Gives its predictions.
    fn linearise(&mut self, member: &mut [f64], stretch: &Stretch) -> Result<Vec<f64>>;

    /// Carries a change in that member along, and gives the change in each prediction.
    fn tangent(&mut self, change: &mut [f64]) -> Vec<f64>;

    /// The slopes of the weighted predictions in the member at the stretch's start.
    fn adjoint(&mut self, weights: &[f64]) -> Vec<f64>;
}

impl NamedUnknown {
    /// The nearest value that its bounds and its prior allow.
    pub(crate) fn allowed(&self, value: f64) -> f64 {
        self.clamp(if self.unknown.is_lognormal() {
            value.max(1e-6 * self.unknown.centre())
        } else {
            value
        })
    }
}

impl Problem {
    /// The unknowns at the centres of their priors.
    pub(crate) fn centres(&self) -> Vec<f64> {
        let mut unknowns = self.guess();
        self.slots
            .iter()
            .zip(&mut unknowns)
            .for_each(|(slot, value)| *value = slot.unknown.centre());
        unknowns
    }

    /// Independent errors of the unknown initial values and parameters about those centres, one in each column.
    pub(crate) fn first_errors(&self) -> Result<DMatrix<f64>> {
        let first = self.trajectory(&self.centres(), 0)?;
        Ok(self.prior_errors(&first, &first.spreads()))
    }

    /// The changes from `centres` that some columns of `errors` make, for these `normals`.
    pub(crate) fn changes(&self, errors: &DMatrix<f64>, normals: &[f64]) -> DVector<f64> {
        let mut changes = errors * DVector::from_column_slice(normals);
        changes
            .iter_mut()
            .zip(&self.slots)
            .filter(|(_, slot)| slot.unknown.prior.is_none())
            .for_each(|(change, _)| *change *= VAGUE);
        changes
    }

    /// A draw of the unknown initial values and parameters.
    pub(crate) fn drawn(&self, errors: &DMatrix<f64>, normals: &[f64]) -> Vec<f64> {
        let value = |(slot, change): (&NamedUnknown, &f64)| match slot.unknown.centre() {
            centre if slot.unknown.is_lognormal() => slot.clamp(centre * (change / centre).exp()),
            centre => slot.clamp(centre + change),
        };
        self.slots.iter().zip(&self.changes(errors, normals)).map(value).collect()
    }

    /// Every parameter, given the unknown ones.
    pub(crate) fn parameters_with(&self, unknown: impl IntoIterator<Item = f64>) -> Vec<f64> {
        let mut parameters = self.parameters.clone();
        self.varied.iter().zip(unknown).for_each(|(&index, value)| parameters[index] = value);
        parameters
    }
}
