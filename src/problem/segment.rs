//! A stretch of the window as a problem of its own.

use std::ops::Range;

use super::Problem;
use super::cost::Form;
use super::observations::Reading;
use super::unknowns::{Initial, Role};

/// A part of a problem, and how its unknowns stand in the whole.
pub(crate) struct Segment {
    pub problem: Problem,
    /// Where each run of its unknowns comes from.
    origins: Vec<Range<usize>>,
}

impl Segment {
    /// The problem over some `intervals`, with some of the `readings`, the last of which must lie
    /// at their end. Corrections that began earlier keep their values in `unknowns`.
    pub(crate) fn of(
        whole: &Problem,
        intervals: Range<usize>,
        readings: Range<usize>,
        unknowns: &[f64],
    ) -> Self {
        let timeline = whole.timeline.segment(intervals.clone());
        let named = whole.unknowns.named.len();
        let (corrections, origins) =
            whole.corrections.within(intervals.clone(), &timeline, unknowns, named);
        let moved =
            |reading: &Reading| Reading { node: reading.node - intervals.start, ..*reading };
        let readings =
            whole.readings.with_list(whole.readings[readings].iter().map(moved).collect());
        let problem = Problem {
            corrections,
            forcing: whole.forcing.segment(intervals),
            invariants: Vec::new(),
            smoothing: None,
            coupling: None,
            form: Form::Forward,
            ..whole.with_parts(timeline, readings)
        };
        Self { problem, origins: std::iter::once(0..named).chain(origins).collect() }
    }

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
        for (named, &value) in self
            .problem
            .unknowns
            .named
            .iter_mut()
            .zip(whole)
            .filter(|(named, _)| named.role == role)
        {
            named.hold(value);
        }
        self
    }

    /// Starts it from a known state.
    pub(crate) fn starting_at(mut self, state: &[f64], whole: &[f64]) -> Self {
        self.problem.unknowns.initial = state.iter().copied().map(Initial::Known).collect();
        self.problem.opening = None;
        self.holding(Role::Initial, whole)
    }
}
