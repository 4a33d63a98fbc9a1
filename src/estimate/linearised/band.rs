//! The sweep of the substitution form, whose residuals each reach over a few nodes.
//!
//! It eliminates the path from its end to its start. That leaves a row of a banded factor for each value
//! of each later node, with its slopes in the values up to its own, its slopes
//! in the unknown parameters, and its residual.

use nalgebra::DVector;

use super::backward_sweep::BackwardSweep;
use super::covariance_root::CovarianceRoot;
use super::iterate::Iterate;
use crate::error::Result;
use crate::linalg::{Triangle, add_scaled, dot};
use crate::problem::{
    Adjoint, Linearisation, PathResiduals, Problem, REACH, Trajectory, start_jacobian,
};

pub(crate) fn sweep(
    problem: &Problem,
    form: &PathResiduals,
    path: &Trajectory<f64>,
    linear: &Linearisation,
) -> Result<BackwardSweep> {
    let Linearisation { controls, states, width, .. } = *linear;
    let window = REACH * states;
    let last = path.last_node();
    let size = window + problem.unknowns.varied.len();
    let mut later = Triangle::new(size);
    let mut row = vec![0.0; size + 1];
    let mut rows = vec![0.0; last * states * (size + 1)];
    let mut readings = problem.readings.iter().enumerate().rev().peekable();
    let mut terms = form.terms_to(last).iter().enumerate().rev().peekable();
    let residual = form.residuals(problem, path, linear);
    for node in (0..=last).rev() {
        while let Some((index, _)) = terms.next_if(|(_, term)| term.newest == node) {
            for state in 0..states {
                residual(index, state, &mut row);
                later.absorb(&mut row);
            }
        }
        while let Some((index, _)) = readings.next_if(|(_, reading)| reading.node == node) {
            let (in_state, rest) = linear.reading(index)[controls..].split_at(states);
            for (entry, slope) in row.iter_mut().zip(in_state.iter().rev()) {
                *entry = *slope;
            }
            row[window..].copy_from_slice(rest);
            later.absorb(&mut row);
        }
        if node > 0 {
            later.shift(states, window, |index, source| {
                let row = &mut rows[(node * states - 1 - index) * (size + 1)..][..=size];
                for (entry, slope) in row[..window].iter_mut().rev().zip(&source[index..window]) {
                    *entry = *slope;
                }
                row[window..].copy_from_slice(&source[window..]);
            });
        }
    }
    let mut first = Triangle::new(width);
    let mut row = vec![0.0; width + 1];
    for source in later.rows() {
        row[controls..]
            .iter_mut()
            .zip(source[..states].iter().rev().chain(&source[window..]))
            .for_each(|(entry, slope)| *entry = *slope);
        first.absorb(&mut row);
    }
    first.leftover += later.leftover;
    BackwardSweep::closed(problem, linear, &first, 1.0, rows, size)
}

/// Adds to the later unknowns what follows from a `change` in the first augmented state.
pub(crate) fn steer(
    iterate: &Iterate,
    change: &[f64],
    after: &mut Trajectory<f64>,
    target: impl Fn(usize, f64) -> f64,
) {
    let Linearisation { controls, states, .. } = iterate.linear;
    let (first, parameters) = change[controls..].split_at(states);
    let later = &mut after.unknowns[iterate.linear.start.ncols()..];
    Band::of(iterate).carry(first, parameters, later, target);
    after.states[states..].copy_from_slice(later);
}

pub(crate) fn steer_back(
    problem: &Problem,
    iterate: &Iterate,
    after: &mut Trajectory<f64>,
    adjoint: &mut Adjoint<f64>,
    gradient: &mut [f64],
    by_rows: &mut [f64],
) {
    let Linearisation { controls, states, .. } = iterate.linear;
    let named = problem.unknowns.named.len();
    adjoint.pull_back(problem, after, None, gradient);
    by_rows.copy_from_slice(&gradient[named..]);
    let mut first = DVector::zeros(states);
    let parameters = &mut gradient[problem.unknowns.first_parameter()..named];
    Band::of(iterate).carry_back(first.as_mut_slice(), parameters, by_rows);
    let through_first = start_jacobian(problem, after).rows(controls, states).tr_mul(&first);
    add_scaled(gradient, 1.0, through_first.as_slice());
}

pub(crate) fn log_determinant(problem: &Problem, iterate: &Iterate) -> f64 {
    let band = Band::of(iterate);
    let levels: f64 =
        problem.corrections.groups.iter().flat_map(|group| &group.sd).map(|sd| sd.ln()).sum();
    let diagonal: f64 = band.rows().map(|row| row[band.window - 1].abs().ln()).sum();
    levels * problem.last_node() as f64 + diagonal
}

pub(super) fn carry_errors(
    problem: &Problem,
    form: &PathResiduals,
    iterate: &Iterate,
    errors: &mut CovarianceRoot,
    mut visit: impl FnMut(usize, &CovarianceRoot),
) {
    let band = Band::of(iterate);
    let linear = &iterate.linear;
    let slopes = vec![0.0; linear.width + band.window];
    let mut walk = BandWalk { band, problem, form, linear, known: 0, slopes };
    for node in 0..=linear.intervals() {
        walk.reach(node, errors);
        visit(node, errors);
    }
}

/// The banded factor of a sweep.
pub(crate) struct Band<'a> {
    rows: &'a [f64],
    states: usize,
    window: usize,
    stride: usize,
}

impl<'a> Band<'a> {
    pub(crate) fn of(iterate: &'a Iterate) -> Self {
        let Iterate { sweep, linear, .. } = iterate;
        Self {
            rows: &sweep.rows,
            states: linear.states,
            window: REACH * linear.states,
            stride: sweep.width + 1,
        }
    }

    fn rows(&self) -> std::slice::ChunksExact<'a, f64> {
        self.rows.chunks_exact(self.stride)
    }

    /// How far a unit of each later value moves all the residuals.
    pub(super) fn column_lengths(&self) -> Vec<f64> {
        let mut squares = vec![0.0; self.window - 1 + self.rows().len()];
        for (index, row) in self.rows().enumerate() {
            for (sum, slope) in squares[index..].iter_mut().zip(&row[..self.window]) {
                *sum += slope * slope;
            }
        }
        squares[self.window - 1..].iter().map(|sum| sum.sqrt()).collect()
    }

    /// Adds to the `later` values what follows from a change in the first state and in the unknown
    /// parameters. `own` gives what each row is to come to, from its position and its residual.
    pub(crate) fn carry(
        &self,
        first: &[f64],
        parameters: &[f64],
        later: &mut [f64],
        own: impl Fn(usize, f64) -> f64,
    ) {
        let mut change = vec![0.0; self.window - 1 + later.len()];
        change[self.window - 1 - self.states..][..self.states].copy_from_slice(first);
        for (index, (row, value)) in self.rows().zip(later).enumerate() {
            let (slopes, rest) = row.split_at(self.window);
            let known = dot(&slopes[..self.window - 1], &change[index..]) + dot(rest, parameters);
            change[index + self.window - 1] =
                (own(index, row[self.stride - 1]) - known) / slopes[self.window - 1];
            *value += change[index + self.window - 1];
        }
    }

    /// The adjoint of [`carry`](Self::carry). It turns the slopes in the `later` values into slopes
    /// in what their rows come to, and adds to those in the first state and the parameters.
    pub(super) fn carry_back(&self, first: &mut [f64], parameters: &mut [f64], later: &mut [f64]) {
        let mut slopes = [&vec![0.0; self.window - 1 - self.states], &*first, &*later].concat();
        for (index, (row, own)) in self.rows().zip(later).enumerate().rev() {
            *own = slopes[index + self.window - 1] / row[self.window - 1];
            for (sum, slope) in slopes[index..].iter_mut().zip(&row[..self.window - 1]) {
                *sum -= *own * slope;
            }
            for (sum, slope) in parameters.iter_mut().zip(&row[self.window..]) {
                *sum -= *own * slope;
            }
        }
        first.copy_from_slice(&slopes[self.window - 1 - self.states..][..self.states]);
    }
}

/// Carries the errors of the estimate along the path. After the augmented state they cover the
/// latest nodes, which take their places in turn.
struct BandWalk<'a> {
    band: Band<'a>,
    problem: &'a Problem,
    form: &'a PathResiduals,
    linear: &'a Linearisation,
    /// The number of values whose errors are known.
    known: usize,
    slopes: Vec<f64>,
}

impl BandWalk<'_> {
    fn place(&self, value: usize) -> usize {
        self.linear.width + value % self.band.window
    }

    fn copy(&mut self, errors: &mut CovarianceRoot, from: usize, to: usize) {
        self.slopes.fill(0.0);
        self.slopes[from] = 1.0;
        errors.assign(to, &self.slopes, 0.0);
    }

    /// Sets the slopes from those in the values up to `newest`, latest first, and in the parameters.
    fn set_slopes(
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
        for (entry, slope) in self.slopes[controls + states..width].iter_mut().zip(in_parameters) {
            *entry = factor * slope;
        }
    }

    /// Makes the augmented state's errors those at `node`. Nodes must come in order.
    pub(crate) fn reach(&mut self, node: usize, errors: &mut CovarianceRoot) {
        let controls = self.linear.controls;
        let states = self.linear.states;
        let window = self.band.window;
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
                    self.band.rows[(self.known - states) * self.band.stride..].split_at(window);
                let sd = 1.0 / slopes[window - 1];
                self.set_slopes(self.known - 1, slopes.iter().rev().skip(1).copied(), rest, -sd);
                errors.assign(self.place(self.known), &self.slopes, sd);
            }
            self.known += 1;
        }
        for state in 0..states {
            self.copy(errors, self.place(node * states + state), controls + state);
        }
        let (Some(term), problem) = (term, self.problem) else { return };
        for (column, (group, member, _)) in problem.corrections.members().enumerate() {
            let state = group.state(member, problem.signature());
            let mut row = vec![0.0; self.band.stride];
            self.form.slopes(self.linear, &term, state, 1.0, &mut row);
            self.set_slopes(
                (term.newest + 1) * states - 1,
                row[..window].iter().copied(),
                &row[window..],
                self.form.error_factor(problem, node),
            );
            errors.assign(column, &self.slopes, 0.0);
        }
    }
}
