//! Runs and derivatives over intervals that may need more than one explicit step.
//!
//! The compiled step goes first, over many intervals at once. It gives NaN wherever a switch is crossed or a root
//! leaves its domain. Those intervals, those with a timed event, and all those of an implicit scheme are walked.

use std::borrow::Cow;
use std::ops::Range;

use super::pieces::{Accuracy, Controller, Setback, Tapes, Walker};
use super::propagator::Propagator;
use super::recipe::Sizes;
use super::schemes::Scheme;
use crate::ad::{Kernel, Number};
use crate::error::{Error, Result};

/// The compiled step runs this far ahead at most, since what follows a NaN is wasted.
const MOST_AHEAD: usize = 256;

/// Some intervals, with all that they read.
pub(crate) struct Walk<'a, T: Number> {
    propagator: &'a Propagator,
    walker: Walker<'a, T>,
    walks_by_time: bool,
    /// Whether the compiled step may find that an interval needs more.
    is_watched: bool,
    rows: Rows<'a, T>,
}

struct Rows<'a, T: Number> {
    count: usize,
    sizes: Sizes,
    parameters: &'a [T],
    /// With the slopes of the tables.
    intervals: Cow<'a, [T]>,
    forcing: &'a [T],
    states: &'a [T],
}

impl<T: Number> Rows<'_, T> {
    /// The streams from this row on.
    fn from(&self, row: usize) -> [&[T]; 3] {
        [
            &self.intervals[row * self.sizes.interval_width()..],
            &self.forcing[row * self.sizes.forcing..],
            self.states.get(row * self.sizes.states..).unwrap_or_default(),
        ]
    }

    /// The inputs of one step, from this `state`.
    fn step_from<'b>(&'b self, row: usize, state: &'b [T]) -> [&'b [T]; 4] {
        let [interval, forcing, _] = self.from(row);
        let sizes = self.sizes;
        [
            &state[..sizes.states],
            self.parameters,
            &interval[..sizes.interval_width()],
            &forcing[..sizes.forcing],
        ]
    }

    fn step(&self, row: usize) -> [&[T]; 4] {
        self.step_from(row, self.from(row)[2])
    }
}

fn is_finite<T: Number>(values: &[T]) -> bool {
    values.iter().all(|value| value.value().is_finite())
}

impl Propagator {
    /// The first `count` rows of these streams, unless the kernels serve directly.
    #[inline]
    pub(crate) fn walk<'a, T: Number>(
        &'a self,
        count: usize,
        parameters: &'a [T],
        streams: [&'a [T]; 3],
    ) -> Option<Walk<'a, T>> {
        let tapes = self.recording.tapes.as_ref().filter(|_| !self.is_simple())?;
        Some(self.walk_on(tapes, count, parameters, streams))
    }

    fn walk_on<'a, T: Number>(
        &'a self,
        tapes: &'a Tapes,
        count: usize,
        parameters: &'a [T],
        [intervals, forcing, states]: [&'a [T]; 3],
    ) -> Walk<'a, T> {
        let sizes = self.sizes();
        let intervals = self.with_slopes(&intervals[..2 * count]);
        let parameters = &parameters[..sizes.parameters];
        Walk {
            propagator: self,
            walks_by_time: self.walks_by_time(),
            is_watched: tapes.needs_watching(),
            walker: Walker::new(tapes, self.accuracy.as_deref()),
            rows: Rows { count, sizes, parameters, intervals, forcing, states },
        }
    }

    /// Adds the slope of each table to each interval's start and length.
    pub(super) fn with_slopes<'a, T: Number>(&self, intervals: &'a [T]) -> Cow<'a, [T]> {
        if self.sizes().tables == 0 {
            return Cow::Borrowed(intervals);
        }
        let width = self.sizes().interval_width();
        let mut wide = vec![T::from(0.0); intervals.len() / 2 * width];
        for (row, interval) in wide.chunks_exact_mut(width).zip(intervals.as_chunks::<2>().0) {
            [row[0], row[1]] = *interval;
        }
        for (column, table) in (2..).zip(self.recipe().tables()) {
            let mut reader = table.reader();
            for row in wide.chunks_exact_mut(width) {
                row[column] = reader.slope(row[0].value(), row[1].value()).into();
            }
        }
        Cow::Owned(wide)
    }

    /// Whether the compiled step can be tried on any interval as it is. It gives NaN where it does not serve.
    #[inline]
    pub(crate) fn may_step_whole(&self) -> bool {
        self.is_simple() || (self.sizes().tables == 0 && !self.walks_by_time())
    }

    /// Whether some intervals must be walked, whatever their states.
    fn walks_by_time(&self) -> bool {
        self.scheme() == Some(Scheme::Rosenbrock) || self.recipe().events.times().next().is_some()
    }

    /// Whether an interval must be walked, whatever its state.
    pub(super) fn must_walk<T: Number>(&self, interval: &[T]) -> bool {
        let start = interval[0].value();
        self.scheme() == Some(Scheme::Rosenbrock)
            || !self.recipe().events.between(start, start + interval[1].value()).is_empty()
    }

    /// Why the step from this state, parameters, interval and forcing has no end, if there is more to say than that.
    pub(crate) fn failure(
        &self,
        [state, parameters, interval, forcing]: [&[f64]; 4],
    ) -> Option<Error> {
        let Walk { mut walker, rows, .. } = self.walk(1, parameters, [interval, forcing, state])?;
        walker.failure(rows.step(0), self.signature())
    }

    /// Refuses to start such a step outside the domain of a root.
    pub(crate) fn check_start(
        &self,
        [state, parameters, interval, forcing]: [&[f64]; 4],
    ) -> Result<()> {
        let walk = self.walk(1, parameters, [interval, forcing, state]);
        let error =
            walk.and_then(|mut own| own.walker.bad_start(own.rows.step(0), self.signature()));
        error.map_or(Ok(()), Err)
    }

    /// Runs from `state` over some intervals in pieces of this `accuracy`, up to the `most` cuts.
    pub(crate) fn resolve(
        &self,
        accuracy: &Accuracy,
        most: usize,
        state: &[f64],
        parameters: &[f64],
        [intervals, forcing]: [&[f64]; 2],
    ) -> Resolved {
        let own;
        let tapes = match &self.recording.tapes {
            Some(tapes) => tapes,
            None => {
                own = self.recording.walkable();
                &own
            }
        };
        let Walk { mut walker, rows, .. } =
            self.walk_on(tapes, intervals.len() / 2, parameters, [intervals, forcing, &[]]);
        // An implicit step's estimate is that of a step of one order less.
        let mut controller =
            Controller::new(self.scheme().map_or(5, |own| (own.order() + 1).min(5)));
        let mut found = Resolved {
            cuts: Vec::new(),
            reached: 0,
            setback: None,
            first: state.into(),
            lows: state.into(),
            highs: state.into(),
        };
        let mut state = state.to_vec();
        while found.reached < rows.count && found.setback.is_none() {
            let step = rows.step_from(found.reached, &state);
            match walker.resolve(step, accuracy, &mut controller, &mut found.cuts) {
                Ok(end) => state.copy_from_slice(end),
                Err(setback) => return Resolved { setback: Some(setback), ..found },
            }
            for passed in walker.passed() {
                for (index, &value) in passed.iter().enumerate() {
                    found.lows[index] = found.lows[index].min(value);
                    found.highs[index] = found.highs[index].max(value);
                }
            }
            found.reached += 1;
            found.setback = (found.cuts.len() > most).then_some(Setback::TooManyPieces);
        }
        found
    }
}

/// A run under error control.
pub(crate) struct Resolved {
    /// The times at which its intervals were cut.
    pub cuts: Vec<f64>,
    /// How many intervals it finished, and what stopped it in the next.
    pub reached: usize,
    pub setback: Option<Setback>,
    /// The state at the start, and the extremes of each in those intervals.
    pub first: Vec<f64>,
    pub lows: Vec<f64>,
    pub highs: Vec<f64>,
}

impl<T: Number> Walk<'_, T> {
    fn must_walk(&self, row: usize) -> bool {
        self.walks_by_time && self.propagator.must_walk(self.rows.from(row)[0])
    }

    pub(super) fn forward(mut self, state: &mut [T], path: &mut [T], scratch: &mut Vec<T>) {
        let Rows { count, parameters, .. } = self.rows;
        let states = self.rows.sizes.states;
        let state = &mut state[..states];
        let mut carry = state.to_vec();
        let mut ahead = 16;
        let mut row = 0;
        while row < count {
            let tried =
                (row..count.min(row + ahead)).take_while(|&row| !self.must_walk(row)).count();
            let later = &mut path[row * states..];
            if tried > 0 {
                carry.copy_from_slice(state);
                let kernel = self.propagator.recording.forward();
                kernel.run(tried, &mut carry, parameters, self.rows.from(row), later, scratch);
            }
            let mut done =
                later.chunks(states).take(tried).take_while(|end| is_finite(end)).count();
            ahead = if done == tried { MOST_AHEAD.min(2 * ahead) } else { done + 1 };
            if done > 0 {
                state.copy_from_slice(&later[(done - 1) * states..][..states]);
            }
            if done < tried || tried == 0 {
                let end = &mut later[done * states..][..states];
                end.copy_from_slice(self.walker.end(self.rows.step_from(row + done, state)));
                state.copy_from_slice(end);
                done += 1;
            }
            row += done;
        }
    }

    /// Writes the end of each interval that the compiled step serves for, and says which those are.
    fn try_separately(&self, ends: &mut [T]) -> Vec<bool> {
        let Rows { count, parameters, sizes, .. } = self.rows;
        let mut is_served = Vec::from_iter((0..count).map(|row| !self.must_walk(row)));
        if is_served.contains(&true) {
            let kernel = self.propagator.recording.separate();
            kernel.run(count, &mut [], parameters, self.rows.from(0), ends, &mut Vec::new());
            for (is_served, end) in is_served.iter_mut().zip(ends.chunks(sizes.states)) {
                *is_served &= is_finite(end);
            }
        }
        is_served
    }

    pub(super) fn separate_steps(mut self, ends: &mut [T]) {
        let is_served = self.try_separately(ends);
        let ends = ends.chunks_mut(self.rows.sizes.states).zip(is_served).enumerate();
        for (row, (end, _)) in ends.filter(|(_, (_, is_served))| !is_served) {
            end.copy_from_slice(self.walker.end(self.rows.step(row)));
        }
    }

    /// The rows in stretches, each with whether the compiled step serves for it.
    fn stretches(&self) -> Vec<(Range<usize>, bool)> {
        let Rows { count, sizes, .. } = self.rows;
        let is_served = if self.is_watched {
            self.try_separately(&mut vec![T::from(0.0); count * sizes.states])
        } else {
            (0..count).map(|row| !self.must_walk(row)).collect()
        };
        let mut first = 0;
        let stretch = |alike: &[bool]| {
            first += alike.len();
            (first - alike.len()..first, alike[0])
        };
        is_served.chunk_by(|a, b| a == b).map(stretch).collect()
    }

    fn run(&self, kernel: &Kernel, rows: &Range<usize>, carry: &mut [T], output: &mut [T]) {
        let output = &mut output[rows.start * kernel.width()..];
        kernel.run(
            rows.len(),
            carry,
            self.rows.parameters,
            self.rows.from(rows.start),
            output,
            &mut Vec::new(),
        );
    }

    pub(super) fn backward(mut self, costate: &mut [T], forcing_adjoint: &mut [T]) {
        let sizes = self.rows.sizes;
        for (rows, is_served) in self.stretches().into_iter().rev() {
            if is_served {
                self.run(self.propagator.adjoint(), &rows, costate, forcing_adjoint);
                continue;
            }
            for row in rows.rev() {
                let seed = |_, seed: &mut [T]| seed.copy_from_slice(&costate[..sizes.states]);
                let Some(adjoints) = self.walker.pull_back(self.rows.step(row), 1, seed).next()
                else {
                    return;
                };
                let (costate, sums) = costate.split_at_mut(sizes.states);
                costate.copy_from_slice(&adjoints[..sizes.states]);
                for (sum, parameter) in sums.iter_mut().zip(self.propagator.varied()) {
                    *sum += adjoints[sizes.states + parameter];
                }
                forcing_adjoint[row * sizes.forcing..][..sizes.forcing]
                    .copy_from_slice(&adjoints[sizes.forcing_inputs()]);
            }
        }
    }

    /// Writes the Jacobian of one interval.
    fn jacobian(&mut self, row: usize, jacobian: &mut [T]) {
        let sizes = self.rows.sizes;
        let unit = |state: usize, seed: &mut [T]| seed[state] = T::from(1.0);
        let pulled = self.walker.pull_back(self.rows.step(row), sizes.states, unit);
        for (adjoints, slopes) in pulled.zip(jacobian.chunks_mut(self.propagator.jacobian_width()))
        {
            let varied = self.propagator.varied().iter().map(|parameter| sizes.states + parameter);
            for (slope, input) in
                slopes.iter_mut().zip(sizes.forcing_inputs().chain(0..sizes.states).chain(varied))
            {
                *slope = adjoints[input];
            }
        }
    }

    pub(super) fn jacobian_rows(mut self, jacobians: &mut [T]) {
        let size = self.rows.sizes.states * self.propagator.jacobian_width();
        for (rows, is_served) in self.stretches() {
            if is_served {
                self.run(self.propagator.jacobian(), &rows, &mut [], jacobians);
            } else {
                rows.for_each(|row| self.jacobian(row, &mut jacobians[row * size..]));
            }
        }
    }

    pub(super) fn carry(mut self, change: &mut [T]) {
        let Sizes { states, forcing, .. } = self.rows.sizes;
        let width = self.propagator.jacobian_width();
        let mut jacobian = vec![T::from(0.0); states * width];
        for (rows, is_served) in self.stretches() {
            if is_served {
                self.run(self.propagator.tangent(), &rows, change, &mut []);
                continue;
            }
            for row in rows {
                self.jacobian(row, &mut jacobian);
                let along = |slopes: &[T]| {
                    slopes[forcing..].iter().zip(&*change).map(|(&a, &b)| a.chain(b)).sum()
                };
                let next: Vec<T> = jacobian.chunks(width).map(along).collect();
                change.copy_from_slice(&next);
            }
        }
    }
}

impl Walk<'_, f64> {
    /// The rows in which a switch is crossed or an event happens.
    pub(crate) fn eventful_rows(mut self) -> Vec<usize> {
        let walked = self
            .stretches()
            .into_iter()
            .filter(|(_, is_served)| !is_served)
            .flat_map(|(rows, _)| rows);
        walked.filter(|&row| self.walker.is_eventful(self.rows.step(row))).collect()
    }

    /// Whether some implicit step is near to being cut into pieces for its errors, or past that.
    pub(crate) fn is_strained(&mut self) -> bool {
        (0..self.rows.count).any(|row| self.walker.is_strained(self.rows.step(row)))
    }
}
