//! The sweep of the substitution form, whose residuals each reach over a few nodes.
//!
//! It eliminates the path from its end to its start. That leaves a *law* for each value of each
//! later node: a row of the banded factor, with its slopes in the values up to its own, its slopes
//! in the unknown parameters, and its residual.

use super::backward_sweep::BackwardSweep;
use super::covariance_root::CovarianceRoot;
use crate::error::Result;
use crate::linalg::{Triangle, dot};
use crate::problem::{Linearisation, PathForm, Problem, REACH, Trajectory};

pub(crate) fn sweep(
    problem: &Problem,
    form: &PathForm,
    path: &Trajectory<f64>,
    linear: &Linearisation,
) -> Result<BackwardSweep> {
    let Linearisation { controls, states, width, .. } = *linear;
    let (window, last) = (REACH * states, path.last_node());
    let size = window + problem.varied.len();
    let (mut later, mut row, mut laws) =
        (Triangle::new(size), vec![0.0; size + 1], vec![0.0; last * states * (size + 1)]);
    let mut readings = problem.readings.iter().enumerate().rev().peekable();
    let (mut terms, residual) = (
        form.terms_to(last).iter().enumerate().rev().peekable(),
        form.residuals(problem, path, linear),
    );
    for node in (0..=last).rev() {
        while let Some((index, _)) = terms.next_if(|(_, term)| term.newest == node) {
            for state in 0..states {
                residual(index, state, &mut row);
                later.absorb(&mut row);
            }
        }
        while let Some((index, _)) = readings.next_if(|(_, reading)| reading.node == node) {
            let (in_state, rest) = linear.reading(index)[controls..].split_at(states);
            row.iter_mut().zip(in_state.iter().rev()).for_each(|(entry, slope)| *entry = *slope);
            row[window..].copy_from_slice(rest);
            later.absorb(&mut row);
        }
        if node > 0 {
            later.shift(states, window, |index, source| {
                let law = &mut laws[(node * states - 1 - index) * (size + 1)..][..=size];
                law[..window]
                    .iter_mut()
                    .rev()
                    .zip(&source[index..window])
                    .for_each(|(entry, slope)| *entry = *slope);
                law[window..].copy_from_slice(&source[window..]);
            });
        }
    }
    let (mut first, mut row) = (Triangle::new(width), vec![0.0; width + 1]);
    for source in later.rows() {
        row[controls..]
            .iter_mut()
            .zip(source[..states].iter().rev().chain(&source[window..]))
            .for_each(|(entry, slope)| *entry = *slope);
        first.absorb(&mut row);
    }
    first.leftover += later.leftover;
    BackwardSweep::closed(problem, linear, &first, 1.0, laws, size)
}

/// The banded factor of a sweep.
pub(crate) struct Band<'a> {
    laws: &'a [f64],
    states: usize,
    window: usize,
    stride: usize,
}

impl<'a> Band<'a> {
    pub(crate) fn new(sweep: &'a BackwardSweep, states: usize) -> Self {
        Self { laws: &sweep.laws, states, window: REACH * states, stride: sweep.width + 1 }
    }

    fn laws(&self) -> std::slice::ChunksExact<'a, f64> {
        self.laws.chunks_exact(self.stride)
    }

    /// How far a unit of each later value moves its own law.
    pub(crate) fn diagonal(&self) -> impl Iterator<Item = f64> {
        self.laws().map(|law| law[self.window - 1].abs())
    }

    /// How far a unit of each later value moves all the residuals.
    pub(crate) fn column_lengths(&self) -> Vec<f64> {
        let mut squares = vec![0.0; self.window - 1 + self.laws().len()];
        for (index, law) in self.laws().enumerate() {
            squares[index..]
                .iter_mut()
                .zip(&law[..self.window])
                .for_each(|(sum, slope)| *sum += slope * slope);
        }
        squares[self.window - 1..].iter().map(|sum| sum.sqrt()).collect()
    }

    /// Adds to the `later` values what follows from a change in the first state and in the unknown
    /// parameters. `own` gives what each law is to come to, from its position and its residual.
    pub(crate) fn carry(
        &self,
        first: &[f64],
        parameters: &[f64],
        later: &mut [f64],
        own: impl Fn(usize, f64) -> f64,
    ) {
        let mut change = vec![0.0; self.window - 1 + later.len()];
        change[self.window - 1 - self.states..][..self.states].copy_from_slice(first);
        for (index, (law, value)) in self.laws().zip(later).enumerate() {
            let (slopes, rest) = law.split_at(self.window);
            let known = dot(&slopes[..self.window - 1], &change[index..]) + dot(rest, parameters);
            change[index + self.window - 1] =
                (own(index, law[self.stride - 1]) - known) / slopes[self.window - 1];
            *value += change[index + self.window - 1];
        }
    }

    /// The adjoint of [`carry`](Self::carry). It turns the slopes in the `later` values into slopes
    /// in what their laws come to, and adds to those in the first state and the parameters.
    pub(crate) fn carry_back(&self, first: &mut [f64], parameters: &mut [f64], later: &mut [f64]) {
        let mut slopes = [&vec![0.0; self.window - 1 - self.states], &*first, &*later].concat();
        for (index, (law, own)) in self.laws().zip(later).enumerate().rev() {
            *own = slopes[index + self.window - 1] / law[self.window - 1];
            slopes[index..]
                .iter_mut()
                .zip(&law[..self.window - 1])
                .for_each(|(sum, slope)| *sum -= *own * slope);
            parameters
                .iter_mut()
                .zip(&law[self.window..])
                .for_each(|(sum, slope)| *sum -= *own * slope);
        }
        first.copy_from_slice(&slopes[self.window - 1 - self.states..][..self.states]);
    }
}

/// Carries the errors of the estimate along the path. After the augmented state they cover the
/// latest nodes, which take their places in turn.
pub(crate) struct BandWalk<'a> {
    band: Band<'a>,
    problem: &'a Problem,
    form: &'a PathForm,
    linear: &'a Linearisation,
    /// The number of values whose errors are known.
    known: usize,
    slopes: Vec<f64>,
}

impl<'a> BandWalk<'a> {
    /// The number of variables that it adds to the augmented state.
    pub(crate) fn room(problem: &Problem) -> usize {
        problem.path_form.as_ref().map_or(0, |_| REACH * problem.state_count())
    }

    pub(crate) fn new(
        problem: &'a Problem,
        form: &'a PathForm,
        linear: &'a Linearisation,
        sweep: &'a BackwardSweep,
    ) -> Self {
        let slopes = vec![0.0; linear.width + Self::room(problem)];
        Self { band: Band::new(sweep, linear.states), problem, form, linear, known: 0, slopes }
    }

    fn place(&self, value: usize) -> usize {
        self.linear.width + value % self.band.window
    }

    fn copy(&mut self, errors: &mut CovarianceRoot, from: usize, to: usize) {
        self.slopes.fill(0.0);
        self.slopes[from] = 1.0;
        errors.assign(to, &self.slopes, 0.0);
    }

    /// Sets the slopes from those in the values up to `newest`, latest first, and in the parameters.
    fn spread(
        &mut self,
        newest: usize,
        in_values: impl Iterator<Item = f64>,
        in_parameters: &[f64],
        factor: f64,
    ) {
        self.slopes.fill(0.0);
        for (value, slope) in (0..=newest).rev().zip(in_values) {
            let place = self.place(value);
            self.slopes[place] = factor * slope;
        }
        let Linearisation { controls, states, width, .. } = *self.linear;
        self.slopes[controls + states..width]
            .iter_mut()
            .zip(in_parameters)
            .for_each(|(entry, slope)| *entry = factor * slope);
    }

    /// Makes the augmented state's errors those at `node`. Nodes must come in order.
    pub(crate) fn reach(&mut self, node: usize, errors: &mut CovarianceRoot) {
        let (controls, states, window) =
            (self.linear.controls, self.linear.states, self.band.window);
        let term = self
            .form
            .errors
            .get(node)
            .filter(|_| node < self.linear.intervals())
            .map(|&index| self.form.terms[index]);
        while self.known < (term.map_or(node, |term| term.newest) + 1) * states {
            if self.known < states {
                self.copy(errors, controls + self.known, self.place(self.known));
            } else {
                let (slopes, rest) =
                    self.band.laws[(self.known - states) * self.band.stride..].split_at(window);
                let sd = 1.0 / slopes[window - 1];
                self.spread(self.known - 1, slopes.iter().rev().skip(1).copied(), rest, -sd);
                errors.assign(self.place(self.known), &self.slopes, sd);
            }
            self.known += 1;
        }
        (0..states).for_each(|state| {
            self.copy(errors, self.place(node * states + state), controls + state)
        });
        let (Some(term), problem) = (term, self.problem) else { return };
        for (column, (group, member, _)) in problem.corrections.members().enumerate() {
            let state = problem
                .signature()
                .states()
                .iter()
                .position(|name| *name == group.names[member])
                .unwrap_or(0);
            let mut row = vec![0.0; self.band.stride];
            self.form.slopes(self.linear, &term, state, 1.0, &mut row);
            self.spread(
                (term.newest + 1) * states - 1,
                row[..window].iter().copied(),
                &row[window..],
                self.form.error_factor(problem, node),
            );
            errors.assign(column, &self.slopes, 0.0);
        }
    }
}
