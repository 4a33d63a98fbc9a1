//! A problem as a cycle sees it: runs from any state over any stretch of the window, with or without a grid.

use std::ops::Range;

use nalgebra::DMatrix;

use super::observations::Readings;
use super::runs::StateBounds;
use super::unknowns::{Corrections, Unknowns};
use crate::dynamics::{Signature, Timeline};
use crate::error::Result;

/// The parts that problems with a grid and without have in common.
#[derive(Clone, Copy)]
pub(crate) struct Parts<'a> {
    pub signature: &'a Signature,
    pub timeline: &'a Timeline,
    pub unknowns: &'a Unknowns,
    pub corrections: &'a Corrections,
    pub readings: &'a Readings,
}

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

/// Some values of the state that a series with a period observes.
pub(crate) struct Angle {
    pub values: Range<usize>,
    pub period: f64,
}

/// A *member* is an augmented state: the corrections in force, the state and the unknown parameters. An
/// *ensemble* has a row for each member.
pub(crate) trait System {
    /// The number of values in the state.
    fn states(&self) -> usize;

    fn scored(&self) -> Scored {
        Scored { rows: self.states(), live: self.states() }
    }

    /// The names of the fields that those values make up, if there is a grid.
    fn field_names(&self) -> Option<&[String]> {
        None
    }

    fn bounds(&self) -> &StateBounds;

    fn angles(&self) -> Vec<Angle>;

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

    /// Runs each member on, with a row of `normals` or with no noise, and within the bounds. Gives a column for each reading.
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

/// The values of a state that a cycle is scored by. Parameters that are fields are not.
pub(crate) struct Scored {
    /// They are the first so many,
    pub rows: usize,
    /// and this many of them are not land.
    pub live: usize,
}
