//! The times at which a run has a state.

use std::ops::Range;

use crate::error::{Error, Result, Subject, plain};

/// The most steps in one window.
const MAX_STEPS: usize = 20_000_000;

/// The times of a run. Its *nodes* bound its *intervals*, and the model takes one step over each.
#[derive(Clone, Debug, PartialEq)]
pub struct TimeGrid {
    times: Vec<f64>,
    /// The start and length of each interval, as the kernels read them.
    intervals: Vec<f64>,
    /// The first interval of each whole step, then the number of intervals. A step has several
    /// intervals when observations split it.
    steps: Vec<usize>,
}

/// The time from one node to the next.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Interval {
    pub start: f64,
    pub length: f64,
}

impl TimeGrid {
    /// `count` steps of length `step`, from `start`.
    pub fn uniform(start: f64, step: f64, count: usize) -> Result<Self> {
        Self::through(start, step, start + step * count as f64, &[], false)
    }

    /// Steps at `start + k·step` up to `end`, split at each of the sorted `marks`.
    ///
    /// A grid for a map is never split, and stops at the last whole step.
    pub(crate) fn through(
        start: f64,
        step: f64,
        end: f64,
        marks: &[f64],
        is_map: bool,
    ) -> Result<Self> {
        check_step(start, step, end)?;
        let slack = Self::slack(step, start.abs().max(end.abs()), is_map);
        let mut grid = Self { times: vec![start], intervals: Vec::new(), steps: Vec::new() };
        let mut marks = marks.iter().copied().chain([end]).peekable();
        // Counting in whole units makes the third step of 0.3 fall on 0.9, where a switch expects it.
        let is_whole = |per_unit: &f64| {
            [start, step, end.ceil()]
                .iter()
                .all(|x| (x * per_unit).round() / per_unit == *x && (x * per_unit).abs() < 1e15)
        };
        let per_unit =
            (0..10).map(|digits| 10_f64.powi(digits)).chain([(1.0 / step).round()]).find(is_whole);
        let (first, stride, per_unit) = per_unit.map_or((start, step, 1.0), |per_unit| {
            ((start * per_unit).round(), (step * per_unit).round(), per_unit)
        });
        let time_of = |k: usize| (first + k as f64 * stride) / per_unit;
        for k in 0.. {
            let from = time_of(k);
            let to = time_of(k + 1);
            if from >= end - slack || (is_map && to > end + slack) {
                break;
            }
            grid.steps.push(grid.len());
            let mut reached = from;
            while let Some(mark) = marks.next_if(|&mark| mark < to - slack) {
                // Times that are spaced by powers of ten can be far closer near the start than any step.
                let near = Self::slack(step.min(mark - start), start.abs().max(mark.abs()), is_map);
                if mark > reached + near && !is_map {
                    grid.push(reached, mark - reached, mark);
                    reached = mark;
                }
            }
            if let Some(&mark) = marks.peek() {
                // A node that a mark falls on takes the mark's time, without the round-off.
                let time = if mark <= to + slack { mark } else { to };
                grid.push(reached, if reached == from { step } else { to - reached }, time);
            }
        }
        grid.steps.push(grid.len());
        Ok(grid)
    }

    /// The grid with these increasing `times`, each interval a step of its own.
    pub(crate) fn with_nodes(times: Vec<f64>) -> Self {
        let intervals = times.windows(2).flat_map(|pair| [pair[0], pair[1] - pair[0]]).collect();
        Self { steps: (0..times.len()).collect(), intervals, times }
    }

    /// The shortest step that the round-off in the times allows.
    pub(crate) fn shortest_step(start: f64, end: f64) -> f64 {
        64.0 * f64::EPSILON * start.abs().max(end.abs())
    }

    /// How close two times must be to count as one.
    pub(crate) fn slack(step: f64, magnitude: f64, is_map: bool) -> f64 {
        let share = if is_map { 1e-6 } else { 1e-9 };
        share * step + 4.0 * f64::EPSILON * magnitude
    }

    fn push(&mut self, start: f64, length: f64, end: f64) {
        self.intervals.extend([start, length]);
        self.times.push(end);
    }

    /// The time of each node.
    pub fn times(&self) -> &[f64] {
        &self.times
    }

    /// The number of intervals.
    pub(crate) fn len(&self) -> usize {
        self.times.len() - 1
    }

    /// Start and length, in pairs, from that interval on.
    pub(crate) fn rows(&self, interval: usize) -> &[f64] {
        &self.intervals[2 * interval..]
    }

    pub(crate) fn interval(&self, interval: usize) -> Interval {
        Interval { start: self.intervals[2 * interval], length: self.intervals[2 * interval + 1] }
    }

    /// The number of whole steps.
    pub(crate) fn step_count(&self) -> usize {
        self.steps.len() - 1
    }

    /// The number of steps that begin before `node`.
    pub(crate) fn steps_before(&self, node: usize) -> usize {
        self.steps.partition_point(|&first| first < node)
    }

    /// The intervals that make up a step.
    pub(crate) fn intervals_of(&self, step: usize) -> Range<usize> {
        self.steps[step]..self.steps[step + 1]
    }

    /// The node nearest to `time`.
    pub(crate) fn nearest(&self, time: f64) -> usize {
        let after = self.times.partition_point(|&node| node < time).min(self.len());
        let before = after.saturating_sub(1);
        if time - self.times[before] < self.times[after] - time { before } else { after }
    }

    /// The grid of some of the intervals, each as a step of its own.
    pub(crate) fn part(&self, intervals: Range<usize>) -> Self {
        Self {
            times: self.times[intervals.start..=intervals.end].to_vec(),
            intervals: self.intervals[2 * intervals.start..2 * intervals.end].to_vec(),
            steps: (0..=intervals.len()).collect(),
        }
    }
}

fn check_step(start: f64, step: f64, end: f64) -> Result<()> {
    let refuse = |message: String| Error::input(message).about(Subject::Step);
    if !(step.is_finite() && step > 0.0) {
        return Err(refuse(format!("the step must be a positive number, not {}", plain(step))));
    }
    if !(start.is_finite() && end.is_finite()) {
        return Err(Error::input("the window must have a finite start and end"));
    }
    let count = (end - start) / step;
    if count > MAX_STEPS as f64 {
        let step = plain(step);
        let count = plain(count.ceil());
        let message = format!("a step of {step} takes {count} steps; the limit is {MAX_STEPS}");
        return Err(refuse(message).with_help("use a longer step or a shorter window"));
    }
    if step < TimeGrid::shortest_step(start, end) {
        let step = plain(step);
        let end = plain(end);
        return Err(refuse(format!("a step of {step} is lost in the round-off of t = {end}"))
            .with_help("count time from a nearer origin"));
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn marks_split_steps_and_the_end_cuts_the_last() {
        let grid = TimeGrid::through(0.0, 0.5, 1.25, &[0.0, 0.125, 0.125, 1.0], false).unwrap();
        assert_eq!(grid.times(), [0.0, 0.125, 0.5, 1.0, 1.25]);
        assert_eq!(grid.rows(0), [0.0, 0.125, 0.125, 0.375, 0.5, 0.5, 1.0, 0.25]);
        assert_eq!((grid.step_count(), grid.intervals_of(0)), (3, 0..2));
    }

    #[test]
    fn round_off_makes_no_extra_node() {
        let grid = TimeGrid::through(1900.0, 0.1, 1900.7, &[1900.3], false).unwrap();
        assert_eq!(grid.len(), 7);
        assert_eq!(grid.times()[grid.nearest(1900.3)], 1900.3);
    }

    #[test]
    fn steps_fall_on_the_times_that_a_user_would_type() {
        assert_eq!(
            TimeGrid::uniform(0.0, 0.3, 5).unwrap().interval(3),
            Interval { start: 0.9, length: 0.3 }
        );
        assert_eq!(TimeGrid::uniform(0.0, 1.0 / 49.0, 60).unwrap().interval(49).start, 1.0);
    }

    #[test]
    fn a_map_keeps_to_whole_steps() {
        let grid = TimeGrid::through(0.0, 1.0, 2.5, &[], true).unwrap();
        assert_eq!(grid.times(), [0.0, 1.0, 2.0]);
    }
}
