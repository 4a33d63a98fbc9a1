//! A covariance of the augmented state, kept as a set of independent errors.
//!
//! Variances are sums of squares, so none can turn negative, and a singular covariance is just a
//! smaller set. Each variable's entries lie together, so the inner loops run over errors, in
//! vector instructions, and a slope of zero costs nothing.

use nalgebra::DMatrix;

use super::backward_sweep::Feedback;
use crate::linalg::{add_scaled, long_dot, vectorised_if_long};
use crate::problem::Augmented;

/// An entry of a diffuse error is zero if it is under this share of the terms that cancelled in it. Otherwise a
/// later reading would take that round-off for something left to determine.
const ROUND_OFF: f64 = 2e-14;

#[derive(Clone, Debug)]
pub(crate) struct CovarianceRoot {
    controls: usize,
    states: usize,
    width: usize,
    /// A row per variable, then a spare row per state.
    entries: Vec<f64>,
    capacity: usize,
    count: usize,
    /// This many leading errors keep their identity. The rest are mixed to keep them few.
    given: usize,
}

impl CovarianceRoot {
    /// The `given` errors keep their identity.
    pub(crate) fn new(
        Augmented { controls, states, width }: Augmented,
        given: &[Vec<f64>],
    ) -> Self {
        let capacity = (given.len() + 2 * width + controls + 4).next_multiple_of(4);
        let entries = vec![0.0; (width + states) * capacity];
        let mut errors = Self { controls, states, width, entries, capacity, count: 0, given: 0 };
        for error in given.iter() {
            errors.push(error);
        }
        errors.given = given.len();
        errors
    }

    /// A variable's entry in each error, the given ones first.
    #[inline(always)]
    pub(crate) fn row(&self, variable: usize) -> &[f64] {
        &self.entries[variable * self.capacity..][..self.count]
    }

    /// The errors as columns: the given ones, then the rest.
    pub(crate) fn columns(&self) -> [DMatrix<f64>; 2] {
        [0..self.given, self.given..self.count].map(|range| {
            DMatrix::from_fn(self.width, range.len(), |i, k| self.row(i)[range.start + k])
        })
    }

    pub(crate) fn given(&self) -> usize {
        self.given
    }

    /// Multiplies the errors of the state, but for those that keep their identity.
    pub(crate) fn inflate(&mut self, factor: f64) {
        for row in
            self.entries.chunks_exact_mut(self.capacity).skip(self.controls).take(self.states)
        {
            for entry in row[self.given..self.count].iter_mut() {
                *entry *= factor;
            }
        }
    }

    /// Writes the covariance of the state, without the given errors.
    pub(crate) fn state_covariance(&self, covariance: &mut [f64]) {
        vectorised_if_long(
            self.count,
            #[inline(always)]
            || {
                for (i, j) in (0..self.states).flat_map(|i| (0..=i).map(move |j| (i, j))) {
                    let [a, b] = [i, j].map(|state| &self.row(self.controls + state)[self.given..]);
                    covariance[i * self.states + j] = long_dot(a, b);
                    covariance[j * self.states + i] = covariance[i * self.states + j];
                }
            },
        );
    }

    /// Adds a given error, at this `sd`, to a covariance of the state.
    pub(super) fn add_given(&self, which: usize, sd: f64, covariance: &mut [f64]) {
        let error = Vec::from_iter(
            (0..self.states).map(|state| sd * self.row(self.controls + state)[which]),
        );
        for (row, &entry) in covariance.chunks_exact_mut(self.states).zip(&error) {
            add_scaled(row, entry, &error);
        }
    }

    pub(crate) fn push(&mut self, error: &[f64]) {
        self.make_room(1);
        for (row, entry) in self.entries.chunks_exact_mut(self.capacity).zip(&error[..self.width]) {
            row[self.count] = *entry;
        }
        self.count += 1;
    }

    /// Writes each error's effect on a quantity with these slopes.
    #[inline(always)]
    pub(crate) fn effects(&self, slopes: &[f64], effects: &mut Vec<f64>) {
        effects.clear();
        effects.resize(self.count, 0.0);
        for (variable, &slope) in slopes.iter().enumerate().filter(|(_, slope)| **slope != 0.0) {
            add_scaled(effects, slope, self.row(variable));
        }
    }

    /// Writes a sum of the variables' rows to a spare row.
    #[inline(always)]
    fn combine(&mut self, spare: usize, slopes: &[f64], factor: f64) {
        let (rows, spares) = self.entries.split_at_mut(self.width * self.capacity);
        let sum = &mut spares[spare * self.capacity..][..self.count];
        sum.fill(0.0);
        for (row, &slope) in
            rows.chunks_exact(self.capacity).zip(slopes).filter(|(_, slope)| **slope != 0.0)
        {
            add_scaled(sum, slope * factor, row);
        }
    }

    /// Begins some corrections, each following its feedback and adding an error of its own.
    pub(crate) fn add_corrections<'a>(&mut self, rows: impl Iterator<Item = Feedback<'a>> + Clone) {
        let capacity = self.capacity;
        let mut pending = 0;
        for feedback in rows.clone() {
            self.entries[feedback.correction.column * capacity..][..self.count].fill(0.0);
            pending += 1;
        }
        for feedback in rows {
            self.make_room(pending.min(self.controls));
            pending -= 1;
            vectorised_if_long(
                self.count,
                #[inline(always)]
                || self.combine(0, &feedback.row[..self.width], -feedback.sd()),
            );
            let spare = self.width * capacity;
            let column = feedback.correction.column * capacity;
            self.entries.copy_within(spare..spare + self.count, column);
            self.entries
                .iter_mut()
                .skip(self.count)
                .step_by(capacity)
                .take(self.width)
                .for_each(|entry| *entry = 0.0);
            self.entries[column + self.count] = feedback.sd();
            self.count += 1;
        }
    }

    /// Makes a variable the sum that has these slopes, plus an error of its own unless `sd` is zero.
    pub(crate) fn assign(&mut self, variable: usize, slopes: &[f64], sd: f64) {
        self.make_room(1);
        self.combine(0, slopes, 1.0);
        let spare = self.width * self.capacity;
        let row = variable * self.capacity;
        self.entries.copy_within(spare..spare + self.count, row);
        if sd != 0.0 {
            self.entries
                .iter_mut()
                .skip(self.count)
                .step_by(self.capacity)
                .take(self.width)
                .for_each(|entry| *entry = 0.0);
            self.entries[row + self.count] = sd;
            self.count += 1;
        }
    }

    /// Carries the errors over an interval, whose Jacobian has a row per state.
    pub(crate) fn carry(&mut self, step: &[f64]) {
        vectorised_if_long(
            self.count,
            #[inline(always)]
            || {
                for (state, slopes) in step.chunks_exact(self.width).enumerate() {
                    self.combine(state, slopes, 1.0);
                }
            },
        );
        let spares = self.width * self.capacity;
        for which in 0..self.given {
            for (state, slopes) in step.chunks_exact(self.width).enumerate() {
                let terms = slopes.iter().zip(self.entries[which..].iter().step_by(self.capacity));
                let whole: f64 = terms.map(|(slope, entry)| (slope * entry).abs()).sum();
                let sum = &mut self.entries[spares + state * self.capacity + which];
                *sum *= f64::from(sum.abs() > ROUND_OFF * whole);
            }
        }
        self.entries.copy_within(
            spares..spares + self.states * self.capacity,
            self.controls * self.capacity,
        );
    }

    /// Takes in an observation on which the errors have these `effects`, and whose own error has
    /// this `sd`. Writes the gain, and gives the sd of the innovation. If that is zero, nothing
    /// changes. The given errors are diffuse, and an observation that feels one uses it up: the
    /// second number is then its effect.
    pub(crate) fn observe(
        &mut self,
        slopes: &[f64],
        sd: f64,
        gain: &mut [f64],
    ) -> (f64, Option<f64>) {
        self.push(&vec![0.0; self.width]);
        let mut effects = Vec::new();
        let mut bounds = vec![0.0; self.count];
        self.effects(slopes, &mut effects);
        for (variable, slope) in slopes.iter().enumerate() {
            for (bound, entry) in bounds.iter_mut().zip(self.row(variable)) {
                *bound += (slope * entry).abs();
            }
        }
        // An effect that is only what cancellation left behind is none.
        let cancelled = |(k, (effect, bound)): (usize, (&mut f64, f64))| {
            let share = if k < self.given {
                1e-11
            } else if sd == 0.0 {
                1e-12
            } else {
                0.0
            };
            *effect *= f64::from(effect.abs() > share * bound);
        };
        effects.iter_mut().zip(bounds).enumerate().for_each(cancelled);
        effects[self.count - 1] = sd;

        let is_diffuse = effects[..self.given].iter().any(|effect| *effect != 0.0);
        let range = if is_diffuse { 0..self.given } else { self.given..self.count };
        let length = if is_diffuse {
            self.concentrate_diffuse(&mut effects)
        } else {
            self.concentrate(&mut effects, range.clone(), 0)
        };
        for (gain, row) in
            gain.iter_mut().zip(self.entries.chunks_exact_mut(self.capacity)).take(self.width)
        {
            *gain = if length == 0.0 { 0.0 } else { row[range.start] / length };
            if is_diffuse {
                add_scaled(&mut row[self.given..self.count], -*gain, &effects[self.given..]);
            }
            row.copy_within(range.start + usize::from(length != 0.0)..self.count, range.start);
        }
        self.count -= 1;
        self.given -= usize::from(is_diffuse);
        if is_diffuse { (f64::INFINITY, Some(length.abs())) } else { (length.abs(), None) }
    }

    /// Applies a fixed `gain`, a column per observation, to observations with these slopes and sd.
    pub(crate) fn correct(&mut self, observations: &[(&[f64], f64, &[f64])]) {
        let mut effects = vec![Vec::new(); observations.len()];
        for ((slopes, ..), effects) in observations.iter().zip(&mut effects) {
            self.effects(slopes, effects);
        }
        for ((.., gain), effects) in observations.iter().zip(&effects) {
            let rows = self.entries.chunks_exact_mut(self.capacity).zip(*gain);
            for (row, gain) in rows {
                add_scaled(&mut row[..effects.len()], -gain, effects);
            }
        }
        for (_, sd, gain) in observations.iter() {
            self.push(&Vec::from_iter(gain.iter().map(|gain| gain * sd)));
        }
    }

    /// Mixes the errors so that `more` fit, once there are well more than variables.
    #[inline]
    fn make_room(&mut self, more: usize) {
        if self.count + more
            <= self.given + 2 * (self.width - self.controls) + self.controls.min(more).max(2) + 2
        {
            return;
        }
        let mut kept = self.given;
        let mut pivot = Vec::new();
        for variable in 0..self.width {
            pivot.clear();
            pivot.extend(self.row(variable));
            let length = self.concentrate(&mut pivot, kept..self.count, variable + 1);
            if length != 0.0 {
                self.entries[variable * self.capacity..][kept..self.count].fill(0.0);
                self.entries[variable * self.capacity + kept] = length;
                kept += 1;
            }
        }
        self.count = kept;
    }

    /// Concentrates the diffuse errors, and clears each entry that is only round-off.
    fn concentrate_diffuse(&mut self, effects: &mut [f64]) -> f64 {
        let given = self.given;
        let sizes = Vec::from_iter(effects[..given].iter().map(|effect| effect.abs()));
        let largest = (0..given).fold(0, |best, k| if sizes[k] > sizes[best] { k } else { best });
        let shares = Vec::from_iter(sizes.iter().map(|size| size / sizes[largest]));
        // The size of the terms that the reflection sums into each entry.
        let terms = Vec::from_iter((0..self.width).map(|variable| {
            let entries = Vec::from_iter(self.row(variable)[..given].iter().map(|e| e.abs()));
            let mut terms = entries.clone();
            add_scaled(&mut terms, long_dot(&entries, &shares), &shares);
            terms.swap(0, largest);
            terms
        }));
        let length = self.concentrate(effects, 0..given, 0);
        for (row, terms) in self.entries.chunks_exact_mut(self.capacity).zip(terms) {
            for (entry, whole) in row.iter_mut().zip(terms) {
                *entry *= f64::from(entry.abs() > ROUND_OFF * whole);
            }
        }
        length
    }

    /// Mixes the errors in `range`, by a Householder reflection of the rows from `first` on, so
    /// that only the first of them has an effect. Gives that effect.
    fn concentrate(
        &mut self,
        effects: &mut [f64],
        range: std::ops::Range<usize>,
        first: usize,
    ) -> f64 {
        let effects = &mut effects[range.clone()];
        // Reflecting onto the largest keeps the small errors from being lost beside it.
        let (largest, size) = effects.iter().enumerate().fold((0, 0.0), |best, (k, effect)| {
            if effect.abs() > best.1 { (k, effect.abs()) } else { best }
        });
        if size < f64::MIN_POSITIVE {
            return 0.0;
        }
        let rows = self.entries[first * self.capacity..self.width * self.capacity]
            .chunks_exact_mut(self.capacity);
        vectorised_if_long(
            effects.len(),
            #[inline(always)]
            || {
                effects.swap(0, largest);
                let scale = 1.0 / effects[0];
                for effect in effects.iter_mut() {
                    *effect *= scale;
                }
                let length = long_dot(effects, effects).sqrt();
                effects[0] += length;
                let factor = -1.0 / (length * effects[0]);
                for row in rows.map(|row| &mut row[range.clone()]) {
                    row.swap(0, largest);
                    add_scaled(row, factor * long_dot(row, effects), effects);
                }
                -length / scale
            },
        )
    }
}
