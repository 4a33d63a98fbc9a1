//! How large an error a piece may have, and how long the next one should be.

use crate::dynamics::time::nodes::Interval;

/// A piece that nothing has yet cut short may err this many times more than is allowed. So the steps that were
/// chosen along one path serve unchanged for those near it, and the cost is smooth there.
pub(super) const LENIENCE: f64 = 30.0;

/// A piece that is this many times shorter than the run so far must be more accurate in proportion, down to
/// what round-off allows.
const BRIEFEST: f64 = 1e3;
const LEAST_ERROR: f64 = 1e-12;

/// The errors that are allowed in one piece.
#[derive(Clone, Debug)]
pub(crate) struct Accuracy {
    /// As a share of a state's size.
    pub allowed: f64,
    /// A state's size is its magnitude plus its floor, but no more than its range.
    pub floors: Vec<f64>,
    pub ranges: Vec<f64>,
    /// If the slopes of the run are to be accurate too, the time at which it starts.
    pub start: Option<f64>,
    /// The most pieces in one interval.
    pub most_pieces: usize,
}

impl Accuracy {
    /// For a run of which nothing is known but its first `state`.
    pub(crate) fn pilot(state: &[f64], allowed: f64, most_pieces: usize) -> Self {
        let sizes = || state.iter().map(|value| value.abs());
        let least = sizes().filter(|size| size.is_normal()).reduce(f64::min).unwrap_or(1e-3);
        let floors = sizes().map(|size| (1e-3 * size).max(1e-6 * least)).collect();
        Self { allowed, floors, ranges: vec![f64::INFINITY; state.len()], start: None, most_pieces }
    }

    /// The largest of the `errors` of a piece from one state to another, over what is allowed.
    pub(crate) fn excess(&self, piece: Interval, errors: &[f64], from: &[f64], to: &[f64]) -> f64 {
        let share = |(state, error): (usize, &f64)| {
            let size = from[state].abs().max(to[state].abs()) + self.floors[state];
            let share = error.abs() / size.min(self.ranges[state]);
            if share.is_finite() { share } else { f64::INFINITY }
        };
        errors.iter().enumerate().map(share).fold(0.0, f64::max) / self.allowed_in(piece)
    }

    /// A change in an unknown shifts a sudden jump by an amount in proportion to the time so far. The error of a piece
    /// in the jump changes as it is shifted by its own length, and that rate of change is an error in the slopes.
    fn allowed_in(&self, piece: Interval) -> f64 {
        let share = self
            .start
            .map_or(1.0, |start| BRIEFEST * piece.length / (piece.start + piece.length - start));
        (self.allowed * share).max(LEAST_ERROR).min(self.allowed)
    }
}

/// The length of the next piece, from the errors of those so far.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Controller {
    length: f64,
    /// The power of the length that an estimated error goes as.
    power: i32,
}

impl Controller {
    /// Its first piece goes all the way.
    pub(crate) fn new(power: i32) -> Self {
        Self { length: f64::INFINITY, power }
    }

    /// Where the next piece ends, if those that are left up to `goal` are made equal.
    pub(crate) fn target(&self, now: f64, goal: f64) -> f64 {
        let count = ((goal - now) / self.length).ceil();
        if count > 1.0 { now + (goal - now) / count } else { goal }
    }

    pub(super) fn keep_above(&mut self, shortest: f64) {
        self.length = self.length.max(shortest);
    }

    /// Takes in the `excess` of a piece of this `length`.
    pub(crate) fn learn(&mut self, length: f64, excess: f64) {
        let factor = (0.9 * excess.powf(-1.0 / f64::from(self.power))).clamp(0.1, 5.0);
        // A piece that its goal cut short says little about longer ones.
        let was_cut = factor == 5.0 && length < 0.5 * self.length;
        self.length = if was_cut { self.length.max(factor * length) } else { factor * length };
    }
}
