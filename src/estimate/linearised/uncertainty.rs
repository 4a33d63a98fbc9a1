//! The uncertainty of the estimate, carried forward through the window.
//!
//! It is the Gauss-Newton (Laplace) approximation, kept as a set of independent errors: one for
//! each direction in the unknowns, and a few that sum up all the corrections so far. Variances are
//! sums of squares, so none can turn negative.

use std::cell::RefCell;

use super::band::BandWalk;
use super::covariance_root::CovarianceRoot;
use super::iterate::Iterate;
use super::schur::Direction;
use crate::linalg::long_dot;
use crate::problem::{Curves, Linearisation, Problem};

/// A quantity is undetermined if this share of its sensitivity lies along undetermined directions.
const LEAK: f64 = 1e-6;

/// The variance of a quantity.
#[derive(Clone, Copy, Default)]
pub(crate) struct Variance {
    /// From the determined directions.
    pub determined: f64,
    /// The squared sensitivity to the undetermined directions, and to all of them.
    loose: f64,
    whole: f64,
}

impl Variance {
    /// Given the quantity's change along each direction.
    #[inline]
    pub(crate) fn along(directions: &[Direction], change: impl Fn(usize) -> f64) -> Self {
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

    pub(crate) fn sd(self) -> Option<f64> {
        let is_determined = self.loose <= LEAK * LEAK * self.whole && self.determined.is_finite();
        is_determined.then(|| self.determined.sqrt())
    }
}

/// The independent errors of the estimate at one node.
pub(crate) struct Uncertainty<'a> {
    /// Empty if all are determined, and so need not be told apart.
    directions: &'a [Direction],
    errors: CovarianceRoot,
    effects: RefCell<Vec<f64>>,
}

impl<'a> Uncertainty<'a> {
    /// The variance of a quantity with these slopes in the augmented state.
    pub(crate) fn variance(&self, slopes: &[f64]) -> Variance {
        let effects = &mut self.effects.borrow_mut();
        self.errors.effects(slopes, effects);
        self.variance_from(effects)
    }

    /// The variance of one entry of the augmented state.
    pub(crate) fn variance_of(&self, column: usize) -> Variance {
        self.variance_from(self.errors.row(column))
    }

    #[inline]
    fn variance_from(&self, effects: &[f64]) -> Variance {
        let (mut variance, rest) =
            (Variance::along(self.directions, |i| effects[i]), &effects[self.directions.len()..]);
        variance.determined += long_dot(rest, rest);
        variance
    }

    /// Writes the covariance of the state, from the determined directions.
    pub(crate) fn state_covariance(&self, covariance: &mut [f64]) {
        self.errors.state_covariance(covariance);
        for (k, sd) in
            self.directions.iter().enumerate().filter_map(|(k, direction)| Some((k, direction.sd?)))
        {
            self.errors.add_given(k, sd, covariance);
        }
    }

    /// Calls `visit` with the spread at each node of `iterate`'s trajectory.
    pub(crate) fn walk(
        problem: &Problem,
        iterate: &Iterate,
        directions: &'a [Direction],
        mut visit: impl FnMut(usize, &Self),
    ) {
        let (linear, mut laws) = (&iterate.linear, iterate.sweep.laws(problem));
        let width = linear.width + BandWalk::room(problem);
        let start = |direction: &Direction, by: f64| {
            (&linear.start * &direction.vector * by)
                .resize_vertically(width, 0.0)
                .as_slice()
                .to_vec()
        };
        let given = if directions.iter().all(|direction| direction.sd.is_some()) {
            &[]
        } else {
            directions
        };
        let mut errors = CovarianceRoot::new(
            [linear.controls, linear.states, width],
            &Vec::from_iter(given.iter().map(|direction| start(direction, 1.0))),
        );
        directions[given.len()..]
            .iter()
            .for_each(|direction| errors.push(&start(direction, direction.sd.unwrap_or(0.0))));
        let (mut spread, mut due) =
            (Self { directions: given, errors, effects: RefCell::default() }, Vec::new());
        if let Some(form) = &problem.path_form {
            let mut walk = BandWalk::new(problem, form, linear, &iterate.sweep);
            return (0..=linear.intervals()).for_each(|node| {
                walk.reach(node, &mut spread.errors);
                visit(node, &spread);
            });
        }
        for interval in 0..linear.intervals() {
            due.clear();
            due.extend(std::iter::from_fn(|| laws.next_if(|law| law.birth.interval == interval)));
            spread.errors.add_corrections(due.iter().copied());
            visit(interval, &spread);
            spread.errors.carry(linear.step(interval));
        }
        visit(linear.intervals(), &spread);
    }
}

/// The curves of `iterate` with their standard deviations, and the sum of the readings' leverages.
/// `visit` sees the spread at each node too.
pub(crate) fn curves_with_bands(
    problem: &Problem,
    iterate: &Iterate,
    directions: &[Direction],
    mut visit: impl FnMut(usize, &Uncertainty<'_>),
) -> (Curves, f64) {
    let Linearisation { controls, states, width, .. } = iterate.linear;
    let (trajectory, parameters) = (&iterate.trajectory, &iterate.trajectory.parameters);
    let (mut curves, mut leverage) = (problem.curves(trajectory), 0.0);
    let (mut slopes, mut row, mut scratch) = (vec![0.0; width], Vec::new(), Vec::new());
    let mut readings = problem.readings.iter().enumerate().peekable();
    let corrections: Vec<_> = (0..problem.forcing.len())
        .map(|input| problem.corrections.members().find(|member| member.2 == input))
        .collect();
    Uncertainty::walk(problem, iterate, directions, |node, spread| {
        visit(node, spread);
        while let Some((index, _)) = readings.next_if(|(_, reading)| reading.node == node) {
            leverage += spread.variance(&iterate.linear.reading(index)[..width]).determined;
        }
        for (state, curve) in curves.states.iter_mut().enumerate() {
            curve.sd[node] = spread.variance_of(controls + state).sd();
        }
        let quantities = problem
            .series
            .iter()
            .map(|series| &series.quantity)
            .chain(problem.invariants.iter().map(|(_, quantity)| quantity));
        for (quantity, curve) in
            quantities.zip(curves.observed.iter_mut().chain(&mut curves.invariants))
        {
            let of_any = || {
                let (_, own) = quantity.slopes(
                    trajectory.state(node),
                    parameters,
                    curves.times[node],
                    &mut row,
                    &mut scratch,
                );
                slopes[..controls].fill(0.0);
                slopes[controls..].copy_from_slice(own);
                spread.variance(&slopes).sd()
            };
            curve.sd[node] =
                quantity.state.map_or_else(of_any, |state| curves.states[state].sd[node]);
        }
        let inputs = curves.forcing.iter_mut().chain(&mut curves.model_errors);
        for ((curve, term), correction) in inputs.zip(&problem.forcing).zip(&corrections) {
            if let Some((group, member, _)) =
                correction.filter(|_| !term.prescribed.varies && node < iterate.linear.intervals())
                && let [(column, _), (_, 0.0)] = group.slopes(node, member)
            {
                curve.sd[node] = spread.variance_of(column).sd();
                continue;
            }
            slopes.fill(0.0);
            if let Some((group, member, _)) = *correction {
                let Some(last) = iterate.linear.intervals().checked_sub(1) else { continue };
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
