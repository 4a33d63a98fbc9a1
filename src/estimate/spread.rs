//! The uncertainty of the estimate, carried forward through the window.
//!
//! It is the Gauss-Newton (Laplace) approximation, kept as a set of independent errors: one for
//! each direction in the unknowns, and a few that sum up all the forcing corrections so far.
//! Variances are sums of squares, so none can turn negative.

use super::point::Point;
use super::reduced::Direction;
use super::sweep::dot;
use super::triangle::Triangle;
use crate::problem::{Curves, Linearisation, Problem};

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

/// The independent errors of the augmented state at one node.
pub(super) struct Spread<'a> {
    directions: &'a [Direction],
    along_directions: Vec<Vec<f64>>,
    from_controls: Triangle,
}

impl<'a> Spread<'a> {
    /// The variance of a quantity with these slopes in the augmented state.
    pub(super) fn variance(&self, slopes: &[f64]) -> Variance {
        let mut variance =
            Variance::along(self.directions, |i| dot(&self.along_directions[i], slopes));
        variance.determined +=
            self.from_controls.rows().map(|error| dot(error, slopes).powi(2)).sum::<f64>();
        variance
    }

    /// Calls `visit` with the spread at each node of `point`'s trajectory.
    pub(super) fn walk(
        problem: &Problem,
        point: &Point,
        directions: &'a [Direction],
        mut visit: impl FnMut(usize, &Self),
    ) {
        let (linear, sweep) = (&point.linear, &point.sweep);
        let Linearisation { controls, states, width, .. } = *linear;
        let start = |direction: &Direction| (&linear.start * &direction.vector).as_slice().to_vec();
        let mut spread = Self {
            directions,
            along_directions: directions.iter().map(start).collect(),
            from_controls: Triangle::new(if controls > 0 { width } else { 0 }),
        };
        let (mut error, mut next) = (vec![0.0; width + 1], vec![0.0; states]);
        for step in 0..problem.grid.steps_before(linear.intervals()) {
            spread.for_each(controls + states, |error| sweep.feed_back(step, 0.0, error));
            for which in 0..controls {
                sweep.control_error(step, which, &mut error);
                spread.from_controls.absorb(&mut error);
            }
            for interval in problem.grid.intervals_of(step).filter(|i| *i < linear.intervals()) {
                visit(interval, &spread);
                spread.for_each(controls + states, |error| {
                    for (next, slopes) in next.iter_mut().zip(linear.step(interval).chunks(width)) {
                        *next = dot(slopes, error);
                    }
                    error[controls..][..states].copy_from_slice(&next);
                });
            }
        }
        visit(linear.intervals(), &spread);
    }

    /// Changes each error. The corrections make only `count`, since they move no parameter.
    fn for_each(&mut self, count: usize, mut change: impl FnMut(&mut [f64])) {
        self.along_directions.iter_mut().for_each(|error| change(error));
        self.from_controls.leading_rows(count).for_each(change);
    }
}

/// The curves of `point`, with their standard deviations.
pub(super) fn curves_with_bands(
    problem: &Problem,
    point: &Point,
    directions: &[Direction],
) -> Curves {
    let Linearisation { controls, states, width, .. } = point.linear;
    let (trajectory, parameters) = (&point.trajectory, &point.trajectory.parameters);
    let mut curves = problem.curves(trajectory);
    let (mut slopes, mut row, mut scratch) = (vec![0.0; width], Vec::new(), Vec::new());
    Spread::walk(problem, point, directions, |node, spread| {
        let time = curves.times[node];
        for (state, curve) in curves.states.iter_mut().enumerate() {
            slopes.fill(0.0);
            slopes[controls + state] = 1.0;
            curve.sd[node] = spread.variance(&slopes).sd();
        }
        slopes.fill(0.0);
        for (series, curve) in problem.series.iter().zip(&mut curves.observed) {
            let state = trajectory.state(node);
            slopes[controls..].copy_from_slice(
                series.quantity.slopes(state, parameters, time, &mut row, &mut scratch).1,
            );
            curve.sd[node] = spread.variance(&slopes).sd();
        }
        for (index, (term, curve)) in problem.forcing.iter().zip(&mut curves.forcing).enumerate() {
            slopes.fill(0.0);
            if let Some(column) =
                problem.corrected.iter().position(|&(forcing, _)| forcing == index)
            {
                slopes[column] = 1.0;
            }
            let held = problem.forcing_time(node);
            slopes[controls + states..].copy_from_slice(
                term.prescribed.slopes(&[], parameters, held, &mut row, &mut scratch).1,
            );
            curve.sd[node] = spread.variance(&slopes).sd();
        }
    });
    curves
}
