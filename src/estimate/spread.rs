//! The uncertainty of the estimate, carried forward through the window.
//!
//! It is the Gauss-Newton (Laplace) approximation, kept as a set of independent errors: one for
//! each direction in the unknowns, and a few that sum up all the corrections so far. Variances are
//! sums of squares, so none can turn negative.

use super::point::Point;
use super::reduced::Direction;
use super::sweep::Law;
use super::triangle::Triangle;
use crate::problem::{Curves, Linearisation, Problem, dot};

/// A quantity is undetermined if this share of its sensitivity lies along undetermined directions.
const LEAK: f64 = 1e-6;

/// The variance of a quantity.
#[derive(Clone, Copy, Default)]
pub(super) struct Variance {
    /// From the determined directions.
    pub determined: f64,
    /// The squared sensitivity to the undetermined directions, and to all of them.
    loose: f64,
    whole: f64,
}

impl Variance {
    /// Given the quantity's change along each direction.
    #[inline]
    pub(super) fn along(directions: &[Direction], change: impl Fn(usize) -> f64) -> Self {
        let mut variance = Self::default();
        for (index, direction) in directions.iter().enumerate() {
            let change = change(index);
            variance.whole += change * change;
            match direction.sd {
                Some(sd) => variance.determined += (change * sd).powi(2),
                None => variance.loose += change * change,
            }
        }
        variance
    }

    pub(super) fn sd(self) -> Option<f64> {
        let is_determined = self.loose <= LEAK * LEAK * self.whole && self.determined.is_finite();
        is_determined.then(|| self.determined.sqrt())
    }
}

/// Errors of the augmented state, carried through the linearised model: some that are given, and
/// those that the corrections add.
pub(crate) struct Errors {
    pub given: Vec<Vec<f64>>,
    added: Triangle,
    /// The corrections make no more errors than this, since they move no parameter.
    count: usize,
    buffers: [Vec<f64>; 2],
}

impl Errors {
    pub(crate) fn new(linear: &Linearisation, given: Vec<Vec<f64>>) -> Self {
        let Linearisation { controls, states, width, .. } = *linear;
        let added = Triangle::new(if controls > 0 { width } else { 0 });
        Self {
            given,
            added,
            count: controls + states,
            buffers: [vec![0.0; width + 1], vec![0.0; states]],
        }
    }

    /// The added errors, each with a spare entry at its end.
    #[inline]
    pub(crate) fn added(&self) -> impl Iterator<Item = &[f64]> {
        self.added.rows().take(self.count)
    }

    #[inline]
    pub(crate) fn bear(&mut self, law: Law<'_>) {
        let given = self.given.iter_mut().map(Vec::as_mut_slice);
        for error in given.chain(self.added.leading_rows(self.count)) {
            law.apply(0.0, error);
        }
        let error = &mut self.buffers[0];
        error[law.birth.column] = law.sd();
        self.added.absorb(error);
    }

    #[inline]
    pub(crate) fn carry(&mut self, linear: &Linearisation, interval: usize) {
        let given = self.given.iter_mut().map(Vec::as_mut_slice);
        for error in given.chain(self.added.leading_rows(self.count)) {
            linear.carry(interval, error, &mut self.buffers[1]);
        }
    }
}

/// The independent errors of the estimate at one node.
pub(super) struct Spread<'a> {
    directions: &'a [Direction],
    errors: Errors,
}

impl<'a> Spread<'a> {
    /// The variance of a quantity with these slopes in the augmented state.
    pub(super) fn variance(&self, slopes: &[f64]) -> Variance {
        self.variance_by(|error| dot(error, slopes))
    }

    /// The variance of one entry of the augmented state.
    pub(super) fn variance_of(&self, column: usize) -> Variance {
        self.variance_by(|error| error[column])
    }

    #[inline]
    fn variance_by(&self, effect: impl Fn(&[f64]) -> f64) -> Variance {
        let mut variance = Variance::along(self.directions, |i| effect(&self.errors.given[i]));
        variance.determined += self.errors.added().map(|error| effect(error).powi(2)).sum::<f64>();
        variance
    }

    /// Calls `visit` with the spread at each node of `point`'s trajectory.
    pub(super) fn walk(
        problem: &Problem,
        point: &Point,
        directions: &'a [Direction],
        mut visit: impl FnMut(usize, &Self),
    ) {
        let (linear, mut laws) = (&point.linear, point.sweep.laws(problem));
        let start = |direction: &Direction| (&linear.start * &direction.vector).as_slice().to_vec();
        let mut spread = Self {
            directions,
            errors: Errors::new(linear, directions.iter().map(start).collect()),
        };
        for interval in 0..linear.intervals() {
            while let Some(law) = laws.next_if(|law| law.birth.interval == interval) {
                spread.errors.bear(law);
            }
            visit(interval, &spread);
            spread.errors.carry(linear, interval);
        }
        visit(linear.intervals(), &spread);
    }
}

/// The curves of `point` with their standard deviations, and the sum of the readings' leverages.
pub(super) fn curves_with_bands(
    problem: &Problem,
    point: &Point,
    directions: &[Direction],
) -> (Curves, f64) {
    let Linearisation { controls, states, width, .. } = point.linear;
    let (trajectory, parameters) = (&point.trajectory, &point.trajectory.parameters);
    let (mut curves, mut leverage) = (problem.curves(trajectory), 0.0);
    let (mut slopes, mut row, mut scratch) = (vec![0.0; width], Vec::new(), Vec::new());
    let mut readings = problem.readings.iter().enumerate().peekable();
    let corrections: Vec<_> = (0..problem.forcing.len())
        .map(|input| problem.corrections.members().find(|member| member.2 == input))
        .collect();
    Spread::walk(problem, point, directions, |node, spread| {
        while let Some((index, _)) = readings.next_if(|(_, reading)| reading.node == node) {
            leverage += spread.variance(&point.linear.reading(index)[..width]).determined;
        }
        for (state, curve) in curves.states.iter_mut().enumerate() {
            curve.sd[node] = spread.variance_of(controls + state).sd();
        }
        for (series, curve) in problem.series.iter().zip(&mut curves.observed) {
            curve.sd[node] = series.quantity.state.map_or_else(
                || {
                    let (state, time) = (trajectory.state(node), curves.times[node]);
                    let (_, slopes) =
                        series.quantity.slopes(state, parameters, time, &mut row, &mut scratch);
                    spread.variance_by(|error| dot(&error[controls..], slopes)).sd()
                },
                |state| curves.states[state].sd[node],
            );
        }
        let inputs = curves.forcing.iter_mut().chain(&mut curves.model_errors);
        for ((curve, term), correction) in inputs.zip(&problem.forcing).zip(&corrections) {
            slopes.fill(0.0);
            if let Some((group, member, _)) = *correction {
                let Some(last) = point.linear.intervals().checked_sub(1) else { continue };
                group
                    .slopes(node.min(last), member)
                    .into_iter()
                    .for_each(|(column, weight)| slopes[column] += weight);
            }
            if term.prescribed.varies {
                let (_, own) = term.prescribed.slopes(
                    &[],
                    parameters,
                    problem.forcing_time(node),
                    &mut row,
                    &mut scratch,
                );
                slopes[controls + states..].copy_from_slice(own);
            }
            curve.sd[node] = spread.variance(&slopes).sd();
        }
    });
    // Round-off can swell the sum where a chaotic window has too few corrections.
    (curves, leverage.min(problem.unknown_count().min(problem.readings.len()) as f64))
}
