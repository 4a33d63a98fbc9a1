//! A stretch of the window as a problem of its own.

use std::ops::Range;
use std::sync::Arc;

use super::observations::Reading;
use super::unknowns::Role;
use super::{Initial, Problem};

/// A part of a problem, and how its unknowns stand in the whole.
pub(crate) struct Segment {
    pub problem: Problem,
    /// Where each run of its unknowns comes from.
    origins: Vec<Range<usize>>,
}

impl Segment {
    /// Its share of the `whole` problem's unknowns.
    pub(crate) fn share_of(&self, whole: &[f64]) -> Vec<f64> {
        self.origins.iter().flat_map(|origin| &whole[origin.clone()]).copied().collect()
    }

    pub(crate) fn write_back(&self, own: &[f64], whole: &mut [f64]) {
        self.origins
            .iter()
            .cloned()
            .flatten()
            .zip(own)
            .for_each(|(position, value)| whole[position] = *value);
    }

    /// Holds the unknowns of this role at their values in `whole`.
    pub(crate) fn holding(mut self, role: Role, whole: &[f64]) -> Self {
        for (slot, &value) in
            self.problem.slots.iter_mut().zip(whole).filter(|(slot, _)| slot.role == role)
        {
            (slot.unknown.min, slot.unknown.max) = (value, value);
        }
        self
    }

    /// Starts it from a known state.
    pub(crate) fn starting_at(mut self, state: &[f64], whole: &[f64]) -> Self {
        self.problem.initial = state.iter().copied().map(Initial::Known).collect();
        self.holding(Role::Initial, whole)
    }
}

impl Problem {
    /// The problem over some `intervals`, with some of the `readings`, the last of which must lie
    /// at their end. Corrections that began earlier keep their values in `unknowns`.
    pub(crate) fn segment(
        &self,
        intervals: Range<usize>,
        readings: Range<usize>,
        unknowns: &[f64],
    ) -> Segment {
        let (grid, width) = (Arc::new(self.grid.part(intervals.clone())), self.forcing.len());
        let (corrections, origins) =
            self.corrections.within(intervals.clone(), &grid, unknowns, self.slots.len());
        let rows = |table: &[f64], width: usize| {
            table.get(intervals.start * width..intervals.end * width).unwrap_or_default().into()
        };
        let mut problem = Self {
            propagator: self.propagator.clone(),
            parameters: self.parameters.clone(),
            varied: self.varied.clone(),
            initial: self.initial.clone(),
            slots: self.slots.clone(),
            joint_priors: Arc::clone(&self.joint_priors),
            forcing: self.forcing.clone(),
            corrections,
            series: self.series.clone(),
            joint_series: Arc::clone(&self.joint_series),
            readings: Vec::new(),
            bundles: Arc::default(),
            invariants: Vec::new(),
            smoothing: None,
            coupling: None,
            path_form: None,
            window: (grid.times()[0], grid.times()[grid.len()]),
            forcing_times: rows(&self.forcing_times, 1),
            forcing_table: rows(&self.forcing_table, width),
            grid,
            ..*self
        };
        let moved = self.readings[readings]
            .iter()
            .map(|reading| Reading { node: reading.node - intervals.start, ..*reading });
        problem.set_readings(moved.collect());
        Segment { problem, origins: std::iter::once(0..self.slots.len()).chain(origins).collect() }
    }
}
