//! Corrections that share a covariance and a spacing in time.
//!
//! A group has a *slot* for each stretch of time. In the augmented state it has a column per member, or two
//! if it is interpolated between knots: the even and the odd knot.

use std::ops::Range;
use std::sync::Arc;

use nalgebra::DMatrix;

use super::unknown::Role;
use crate::ad::Number;
use crate::dynamics::{Signature, TimeGrid};
use crate::problem::covariance::Covariance;

/// What a group has one slot for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Spacing {
    Step,
    /// Each interval, with a variance in proportion to its length.
    Interval,
    /// This many knots, from the window's start to the last observation.
    Knots(usize),
}

#[derive(Clone, Debug)]
pub(crate) struct Group {
    pub role: Role,
    pub names: Vec<String>,
    /// Each member's column in the forcing table.
    pub inputs: Vec<usize>,
    pub sd: Vec<f64>,
    /// The upper triangular matrix that makes the standardised members independent.
    pub whitening: DMatrix<f64>,
    pub spacing: Spacing,
    /// Whether the fit estimates the sd.
    pub is_estimated: bool,
    /// For each interval, the slot in force and the weight of the next.
    pub places: Arc<[(usize, f64)]>,
    /// The slots that are among the unknowns. Later ones are zero.
    pub free: Range<usize>,
    /// The values of the slots before those.
    pub earlier: Vec<f64>,
    /// The position among the unknowns, and in the augmented state, at which it begins.
    pub offset: usize,
    pub column: usize,
}

impl Group {
    /// One correction that is independent of the rest.
    pub(crate) fn lone(role: Role, name: String, input: usize, sd: f64, spacing: Spacing) -> Self {
        Self {
            role,
            names: vec![name],
            inputs: vec![input],
            sd: vec![sd],
            whitening: DMatrix::identity(1, 1),
            spacing,
            is_estimated: false,
            places: Arc::default(),
            free: 0..0,
            earlier: Vec::new(),
            offset: 0,
            column: 0,
        }
    }

    /// Some that share a covariance, each with its column in the forcing table.
    pub(crate) fn joint(
        role: Role,
        covariance: &Covariance,
        inputs: impl IntoIterator<Item = usize>,
        spacing: Spacing,
    ) -> Self {
        Self {
            names: covariance.names.clone(),
            inputs: inputs.into_iter().take(covariance.names.len()).collect(),
            sd: covariance.sd.clone(),
            whitening: covariance.whole_whitening(),
            ..Self::lone(role, String::new(), 0, 0.0, spacing)
        }
    }

    pub(crate) fn estimated_if(self, is_estimated: bool) -> Self {
        Self { is_estimated, ..self }
    }

    pub(super) fn is_interpolated(&self) -> bool {
        matches!(self.spacing, Spacing::Knots(2..))
    }

    /// The number of slots that the first `intervals` use.
    pub(super) fn slots_used(&self, intervals: usize) -> usize {
        intervals
            .checked_sub(1)
            .map_or(0, |last| self.places[last].0 + 1 + usize::from(self.is_interpolated()))
    }

    /// The state that a member of a group of model errors is added to.
    pub(crate) fn state(&self, member: usize, signature: &Signature) -> usize {
        signature.states().iter().position(|name| *name == self.names[member]).unwrap_or(0)
    }

    /// Its positions among the unknowns.
    pub(crate) fn unknowns(&self) -> Range<usize> {
        self.offset..self.offset + self.free.len() * self.inputs.len()
    }

    #[inline]
    pub(crate) fn position(&self, slot: usize, member: usize) -> Option<usize> {
        self.free
            .contains(&slot)
            .then(|| self.offset + (slot - self.free.start) * self.inputs.len() + member)
    }

    #[inline]
    pub(super) fn slot_value<T: Number>(&self, unknowns: &[T], slot: usize, member: usize) -> T {
        match self.position(slot, member) {
            Some(position) => unknowns[position],
            None => self
                .earlier
                .get(slot * self.inputs.len() + member)
                .map_or(0.0, |value| *value)
                .into(),
        }
    }

    /// What a member adds to its forcing over an interval.
    #[inline]
    pub(crate) fn value<T: Number>(&self, unknowns: &[T], interval: usize, member: usize) -> T {
        let (slot, weight) = self.places[interval];
        let here = self.slot_value(unknowns, slot, member);
        if weight == 0.0 {
            here
        } else {
            here * (1.0 - weight) + self.slot_value(unknowns, slot + 1, member) * weight
        }
    }

    pub(crate) fn column(&self, slot: usize, member: usize) -> usize {
        self.column + member + if self.is_interpolated() { slot % 2 * self.inputs.len() } else { 0 }
    }

    /// The slopes of that value in the augmented state, as columns and weights.
    #[inline]
    pub(crate) fn slopes(&self, interval: usize, member: usize) -> [(usize, f64); 2] {
        let (slot, weight) = self.places[interval];
        [(self.column(slot, member), 1.0 - weight), (self.column(slot + 1, member), weight)]
    }

    /// What a slot's variance is multiplied by, inverted.
    #[inline]
    pub(crate) fn variance_weight(&self, grid: &TimeGrid, slot: usize) -> f64 {
        if self.spacing == Spacing::Interval { 1.0 / grid.interval(slot).length } else { 1.0 }
    }

    /// Whether each interval that has an unknown has its own, and a lone one.
    pub(super) fn is_one_to_one(&self) -> bool {
        let last = self.free.end.checked_sub(1);
        self.inputs.len() == 1
            && self.free.start == 0
            && !matches!(self.spacing, Spacing::Knots(_))
            && last.is_some_and(|last| {
                self.places[last].0 == last
                    && self.places.get(last + 1).is_none_or(|next| next.0 > last)
            })
    }

    /// The weight of every square, if the group has one member and its slots are alike.
    pub(super) fn lone_precision(&self) -> Option<f64> {
        (self.sd.len() == 1 && self.spacing != Spacing::Interval).then(|| self.sd[0].powi(-2))
    }

    /// Calls `visit` with the sum of squares' entry for each pair of members that is not zero.
    pub(super) fn for_each_precision(&self, mut visit: impl FnMut(usize, usize, f64)) {
        for (i, j) in (0..self.sd.len()).flat_map(|i| (0..self.sd.len()).map(move |j| (i, j))) {
            let entry = self.whitening.column(i).dot(&self.whitening.column(j));
            if entry != 0.0 {
                visit(i, j, entry / self.sd[i] / self.sd[j]);
            }
        }
    }
}
