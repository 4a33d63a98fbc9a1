//! A window of time, and the steps that are laid over it.

use std::ops::{Deref, Range};
use std::sync::Arc;

use super::nodes::TimeGrid;
use crate::error::{Result, plain};
use crate::warning::{Warning, WarningKind};

/// An automatic step divides the window into at least this many.
pub(crate) const FEWEST_STEPS: usize = 200;
/// And into at most this many.
pub(crate) const MOST_AUTOMATIC_STEPS: usize = 1 << 20;

/// A problem's window and its step. It dereferences to their nodes.
#[derive(Clone, Debug)]
pub(crate) struct Timeline {
    pub start: f64,
    pub end: f64,
    pub step: f64,
    /// Whether Costate chooses the step.
    pub is_automatic: bool,
    /// Whether the model is a map, whose steps cannot be split.
    pub is_map: bool,
    nodes: Arc<TimeGrid>,
}

impl Deref for Timeline {
    type Target = TimeGrid;

    #[inline]
    fn deref(&self) -> &TimeGrid {
        &self.nodes
    }
}

impl Timeline {
    /// A window whose steps are yet to be laid. Without a `step`, a map's is 1 and a rate's is automatic.
    pub(crate) fn new(window: Range<f64>, step: Option<f64>, is_map: bool) -> Result<Self> {
        Ok(Self {
            start: window.start,
            end: window.end,
            step: step.unwrap_or(1.0),
            is_automatic: step.is_none() && !is_map,
            is_map,
            nodes: Arc::new(TimeGrid::uniform(0.0, 1.0, 0)?),
        })
    }

    /// The same window in steps of this length, split at each of the sorted `marks`.
    pub(crate) fn with_step(&self, step: f64, marks: &[f64]) -> Result<Self> {
        let nodes = TimeGrid::through(self.start, step, self.end, marks, self.is_map)?;
        Ok(Self { step, nodes: Arc::new(nodes), ..*self })
    }

    /// Some of the intervals, each as a step of its own.
    pub(crate) fn segment(&self, intervals: Range<usize>) -> Self {
        let start = self.times()[intervals.start];
        let end = self.times()[intervals.end];
        Self { start, end, nodes: Arc::new(self.nodes.part(intervals)), ..*self }
    }

    pub(crate) fn span(&self) -> f64 {
        self.end - self.start
    }

    /// How close two times must be to count as one.
    pub(crate) fn slack(&self) -> f64 {
        TimeGrid::slack(self.step, self.start.abs().max(self.end.abs()), self.is_map)
    }

    /// The shortest step that the round-off in the times allows.
    pub(crate) fn shortest_step(&self) -> f64 {
        TimeGrid::shortest_step(self.start, self.end)
    }

    /// For each interval, the start of the step that it is a part of.
    pub(crate) fn step_starts(&self) -> impl Iterator<Item = f64> {
        (0..self.step_count()).flat_map(|step| {
            let intervals = self.intervals_of(step);
            std::iter::repeat_n(self.interval(intervals.start).start, intervals.len())
        })
    }

    /// The longest automatic step that makes the `fewest` steps. It divides the usual spacing of the
    /// sorted `marks`, so that regular ones fall on it.
    pub(crate) fn longest_step(&self, marks: &[f64], fewest: f64) -> f64 {
        let span = self.span();
        if span == 0.0 {
            return self.start.abs().max(1.0);
        }
        let gaps = marks.windows(2).map(|pair| pair[1] - pair[0]);
        let mut gaps = Vec::from_iter(gaps.filter(|gap| *gap > span / MOST_AUTOMATIC_STEPS as f64));
        gaps.sort_by(f64::total_cmp);
        let mut step = gaps.get(gaps.len() / 2).copied().unwrap_or(span);
        // Differences of times carry round-off, which would build up along the window.
        let whole = span / (span / step).round();
        if (whole / step - 1.0).abs() < 1e-6 {
            step = whole;
        }
        while span / step < fewest && step / 2.0 >= self.shortest_step() {
            step /= 2.0;
        }
        step
    }

    /// The warning that the step is too long, which has this `effect`.
    pub(crate) fn coarse_step(&self, effect: &str) -> Warning {
        let step = plain(self.step);
        let cure = if self.is_automatic { "Set a shorter `step` yourself" } else { "Shorten it" };
        let message = format!("the step, {step}, is too coarse: {effect}. {cure}");
        Warning::new(WarningKind::CoarseStep, message)
    }
}
