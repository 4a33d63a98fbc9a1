//! The uncertainty of the estimate, carried forward through the window.
//!
//! It is the Gauss-Newton (Laplace) approximation, kept as a set of independent errors: one for
//! each direction in the unknowns, and a few that sum up all the corrections so far. Variances are
//! sums of squares, so none can turn negative.

use std::cell::RefCell;

use super::covariance_root::CovarianceRoot;
use super::directions::{Direction, Variance};
use super::iterate::Iterate;
use crate::linalg::long_dot;
use crate::problem::{Curves, Linearisation, Problem};

/// The independent errors of the estimate at one node.
pub(crate) struct Uncertainty<'a> {
    /// Empty if all are determined, and so need not be told apart.
    directions: &'a [Direction],
    errors: &'a CovarianceRoot,
    effects: &'a RefCell<Vec<f64>>,
}

impl Uncertainty<'_> {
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
        let mut variance = Variance::along(self.directions, |i| effects[i]);
        let rest = &effects[self.directions.len()..];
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

    /// Calls `visit` with the uncertainty at each node of the iterate's trajectory.
    pub(crate) fn walk(
        problem: &Problem,
        iterate: &Iterate,
        directions: &[Direction],
        mut visit: impl FnMut(usize, &Uncertainty<'_>),
    ) {
        let variables = iterate.carried_variables(problem);
        let first_error = |direction: &Direction, length: f64| -> Vec<f64> {
            let error = &iterate.linear.start * &direction.vector * length;
            error.resize_vertically(variables.width, 0.0).data.into()
        };
        let are_determined = directions.iter().all(|direction| direction.sd.is_some());
        let given = if are_determined { &[] } else { directions };
        let given_errors =
            Vec::from_iter(given.iter().map(|direction| first_error(direction, 1.0)));
        let mut errors = CovarianceRoot::new(variables, &given_errors);
        for direction in &directions[given.len()..] {
            errors.push(&first_error(direction, direction.sd.unwrap_or(0.0)));
        }
        let effects = &RefCell::default();
        iterate.carry_errors(problem, &mut errors, |node, errors| {
            visit(node, &Uncertainty { directions: given, errors, effects });
        });
    }
}

/// An iterate's curves with their standard deviations.
#[derive(Clone, Debug)]
pub(crate) struct Bands {
    pub curves: Curves,
    /// The sum of the readings' leverages.
    pub leverage: f64,
}

/// `visit` sees the uncertainty at each node too.
pub(crate) fn curves_with_bands(
    problem: &Problem,
    iterate: &Iterate,
    directions: &[Direction],
    mut visit: impl FnMut(usize, &Uncertainty<'_>),
) -> Bands {
    let Linearisation { controls, states, width, .. } = iterate.linear;
    let trajectory = &iterate.trajectory;
    let parameters = &iterate.trajectory.parameters;
    let mut curves = Curves::of(problem, trajectory);
    let mut leverage = 0.0;
    let mut slopes = vec![0.0; width];
    let mut row = Vec::new();
    let mut scratch = Vec::new();
    let mut readings = problem.readings.iter().enumerate().peekable();
    let corrections: Vec<_> = (0..problem.forcing.len())
        .map(|input| problem.corrections.members().find(|member| member.2 == input))
        .collect();
    Uncertainty::walk(problem, iterate, directions, |node, uncertainty| {
        visit(node, uncertainty);
        while let Some((index, _)) = readings.next_if(|(_, reading)| reading.node == node) {
            leverage += uncertainty.variance(&iterate.linear.reading(index)[..width]).determined;
        }
        for (state, curve) in curves.states.iter_mut().enumerate() {
            curve.sd[node] = uncertainty.variance_of(controls + state).sd();
        }
        let quantities = problem.quantities();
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
                uncertainty.variance(&slopes).sd()
            };
            curve.sd[node] =
                quantity.state.map_or_else(of_any, |state| curves.states[state].sd[node]);
        }
        let inputs = curves.forcing.iter_mut().chain(&mut curves.model_errors);
        for ((curve, term), correction) in inputs.zip(problem.forcing.iter()).zip(&corrections) {
            if let Some((group, member, _)) =
                correction.filter(|_| !term.prescribed.varies && node < iterate.linear.intervals())
                && let [(column, _), (_, 0.0)] = group.slopes(node, member)
            {
                curve.sd[node] = uncertainty.variance_of(column).sd();
                continue;
            }
            slopes.fill(0.0);
            if let Some((group, member, _)) = *correction {
                let Some(last) = iterate.linear.intervals().checked_sub(1) else { continue };
                for (column, weight) in group.slopes(node.min(last), member) {
                    slopes[column] += weight;
                }
            }
            if term.prescribed.varies {
                let (_, own) = term.prescribed.slopes(
                    &[],
                    parameters,
                    problem.forcing.time_at(node),
                    &mut row,
                    &mut scratch,
                );
                slopes[controls + states..].copy_from_slice(own);
            }
            curve.sd[node] = uncertainty.variance(&slopes).sd();
        }
    });
    // Round-off can swell the sum where a chaotic window has too few corrections.
    Bands {
        curves,
        leverage: leverage.min(problem.unknown_count().min(problem.readings.len()) as f64),
    }
}
