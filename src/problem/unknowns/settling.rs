//! Finding a steady state, with a grid or without.
//!
//! It is where an implicit run from the guesses comes to rest, over ever longer intervals. So it is the one that the
//! model would reach, even among several, and it keeps whatever the model conserves. Its derivatives are those of
//! that run.

use crate::dynamics::Timeline;
use crate::error::{Error, Subject};

/// The first interval is this share of the window, and each is [`GROWTH`] times the last.
const FIRST_SHARE: f64 = 1e-3;
const GROWTH: f64 = 4.0;
const MOST_INTERVALS: usize = 48;
/// The run has come to rest when an interval changes no state by more than this share of its size,
const AT_REST: f64 = 1e-11;
/// or by more than this, if that is the round-off, which grows with the interval.
const ROUND_OFF: f64 = 1e-6;
/// It goes on for at least this many windows, in case something slow is still to come,
const FEWEST_WINDOWS: f64 = 10.0;
/// and if round-off allows for this many if a guess was at rest already, since its slopes were not.
const FEWEST_IF_UNMOVED: f64 = 1e4;

#[derive(Debug)]
pub(crate) struct Settling {
    /// The states or the fields that are to be steady.
    steady: Vec<usize>,
    /// The number of values that each has.
    width: usize,
    span: f64,
    /// Just before the start: where the time is held.
    pub time: f64,
}

impl Settling {
    pub(crate) fn new(steady: Vec<usize>, width: usize, timeline: &Timeline) -> Self {
        let span = if timeline.span() > 0.0 { timeline.span() } else { 1.0 };
        Self { steady, width, span, time: timeline.start - 1e-12 * (timeline.start.abs() + span) }
    }

    /// Runs until at rest, or gives the state that does not come to rest. `advance` goes on for some length of time and
    /// gives the values then, and `fastest` gives the largest rate in the model at some values.
    pub(crate) fn run(
        &self,
        guess: &[f64],
        mut advance: impl FnMut(f64) -> Vec<f64>,
        fastest: impl Fn(&[f64]) -> f64,
    ) -> Result<(), usize> {
        let zeros = vec![0.0; guess.len()];
        let mut sizes = self.distances(guess, &zeros);
        let mut before = guess.to_vec();
        let mut length = FIRST_SHARE * self.span;
        let mut restless = 0;
        for _ in 0..MOST_INTERVALS {
            let after = advance(length);
            if !after.iter().all(|value| value.is_finite()) {
                break;
            }
            for (size, reached) in sizes.iter_mut().zip(self.distances(&after, &zeros)) {
                *size = size.max(reached).max(f64::MIN_POSITIVE);
            }
            let changes = |from: &[f64]| {
                self.distances(&after, from)
                    .into_iter()
                    .zip(&sizes)
                    .map(|(change, size)| change / size)
            };
            let (index, change) =
                changes(&before).enumerate().max_by(|a, b| a.1.total_cmp(&b.1)).unwrap_or_default();
            restless = index;
            let is_at_rest = change <= AT_REST;
            let has_moved = changes(guess).all(|change| change > 1e-3);
            let is_long = has_moved || length >= FEWEST_IF_UNMOVED * self.span;
            let is_round_off =
                || change <= ROUND_OFF.min(10.0 * f64::EPSILON * fastest(&after) * length);
            if length >= FEWEST_WINDOWS * self.span
                && if is_at_rest { is_long } else { is_round_off() }
            {
                return Ok(());
            }
            before = after;
            length *= GROWTH;
        }
        Err(self.steady[restless])
    }

    /// For each steady state or field, the largest difference between two sets of values.
    fn distances(&self, values: &[f64], others: &[f64]) -> Vec<f64> {
        let distance = |own: &usize| {
            let pairs = values.iter().zip(others).skip(own * self.width).take(self.width);
            pairs.fold(0.0, |largest, (a, b)| (a - b).abs().max(largest))
        };
        self.steady.iter().map(distance).collect()
    }
}

pub(crate) fn no_steady_state(name: &str) -> Error {
    Error::run(format!("the model reaches no steady state from its guesses: `{name}` does not come to rest"))
        .with_help("it may grow without end or oscillate. Try other guesses or parameters, or give an initial value")
        .about(Subject::Initial(name.into()))
}
