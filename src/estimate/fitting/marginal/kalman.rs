//! The marginal cost of a small linear model, by a Kalman filter in covariance form.
//!
//! A sweep gives the same for any model, but takes ten times as long, and a search needs a hundred of them. This
//! keeps nothing but the cost, and so differs from the filters of `smoothing`. It starts from a known state and
//! carries the slopes in the initial values beside it (de Jong 1991), so a vague prior or none costs no digits.

use nalgebra::{DVector, SMatrix, SVector};

use crate::estimate::linearised::{Limits, SchurComplement};
use crate::linalg::Triangle;
use crate::problem::{Level, Problem, Spacing, Trajectory, start_jacobian};

/// It gives up if a reading's variance is below this share of its forecast's.
const KEPT: f64 = 1e-6;
/// The initial values are forgotten once each slope in them has fallen to this share of its largest.
const FORGOTTEN: f64 = 1e-17;

/// What a filter and a sweep both give.
pub(super) struct Parts {
    /// J at the most likely path.
    pub joint_cost: f64,
    /// As [`Iterate::path_log_determinant`](crate::estimate::linearised::Iterate::path_log_determinant) has it.
    pub log_determinant: f64,
    /// The best named unknowns.
    pub named: Vec<f64>,
}

/// For a `problem` whose parameters are held at their `named` values. It works in departures from any `path`.
///
/// It leaves to the sweep whatever is rarer: many states, correlated errors, and corrections that last.
pub(super) fn filter(problem: &Problem, named: &[f64], path: &Trajectory<f64>) -> Option<Parts> {
    let corrections = &problem.corrections;
    let is_plain = problem.readings.correlated.is_empty()
        && corrections.in_order.len() == corrections.columns * problem.timeline.len()
        && corrections
            .groups
            .iter()
            .all(|group| group.sd.len() == 1 && !matches!(group.spacing, Spacing::Knots(_)));
    let run = match problem.state_count() {
        _ if !is_plain => return None,
        1 => run::<1>,
        2 => run::<2>,
        3 => run::<3>,
        4 => run::<4>,
        _ => return None,
    };
    let mut unknowns = problem.guess();
    unknowns[..named.len()].copy_from_slice(named);
    let mut own = Trajectory::default();
    own.prepare(problem, &unknowns, problem.last_node());
    own.states[problem.state_count()..].copy_from_slice(&path.states[problem.state_count()..]);
    let Filtered { first, squares, log_determinant } = run(problem, &own)?;

    let (schur, leftover) = with_priors(problem, &own, &first);
    let each = || problem.unknowns.named.iter().zip(named);
    let limits = each()
        .map(|(own, value)| Limits { low: own.unknown.min - value, high: own.unknown.max - value });
    let change = schur.solve(&vec![0.0; named.len()], &Vec::from_iter(limits));
    let levels = problem.readings.iter().map(|reading| &problem.readings.series[reading.series]);
    let logarithms = levels.filter(|series| matches!(series.level, Level::Unknown { .. }));
    let logarithms: f64 = logarithms.map(|series| series.level(&own.parameters).ln()).sum();
    Some(Parts {
        joint_cost: 0.5 * (squares + leftover + schur.squares_after(&change)) + logarithms,
        log_determinant: log_determinant
            + schur.log_determinant(problem.unknowns.free_initial_values()),
        named: each()
            .zip(&change)
            .map(|((own, value), change)| own.clamp(value + change))
            .collect(),
    })
}

/// The problem in the named unknowns, and the squares that it leaves over.
fn with_priors(
    problem: &Problem,
    path: &Trajectory<f64>,
    first: &Triangle,
) -> (SchurComplement, f64) {
    let states = problem.state_count();
    let start = start_jacobian(problem, path);
    let start = start.rows(problem.corrections.columns, states);
    let mut whole = Triangle::new(start.ncols());
    for row in first.rows() {
        let slopes = start.tr_mul(&DVector::from_column_slice(&row[..states]));
        whole.absorb(&mut [slopes.as_slice(), &row[states..]].concat());
    }
    for mut row in problem.unknowns.prior_rows(&path.unknowns) {
        whole.absorb(&mut row);
    }
    (SchurComplement::new(&whole, problem.unknowns.is_proper()), first.leftover + whole.leftover)
}

struct Filtered {
    /// The standardised innovations as functions of the initial state, for as long as they feel it.
    first: Triangle,
    /// The sum of the squares of the rest.
    squares: f64,
    log_determinant: f64,
}

fn run<const N: usize>(problem: &Problem, path: &Trajectory<f64>) -> Option<Filtered> {
    let Problem { propagator, timeline, readings, corrections, .. } = problem;
    let parameters = &path.parameters;
    let gaps = path.gaps(problem);
    let width = propagator.jacobian_width();
    let mut jacobians = vec![0.0; gaps.len() * width];
    propagator.jacobian_rows(
        path.last_node(),
        parameters,
        [timeline.rows(0), &path.forcing, &path.states],
        &mut jacobians,
    );
    let first_state = problem.forcing.len();

    let mut mean = SVector::<f64, N>::zeros();
    let mut covariance = SMatrix::<f64, N, N>::zeros();
    let mut memory = SMatrix::<f64, N, N>::identity();
    let mut most_memory = memory;
    let mut remembers = true;
    let mut found = Filtered { first: Triangle::new(N), squares: 0.0, log_determinant: 0.0 };
    // Logarithms are slow, so they are taken of running products.
    let mut product = 1.0;
    let [mut row, mut scratch] = [Vec::new(), Vec::new()];
    let mut node = 0;
    for reading in readings.iter() {
        for interval in node..reading.node {
            let jacobian = &jacobians[interval * N * width..][..N * width];
            let transition =
                SMatrix::<f64, N, N>::from_fn(|i, j| jacobian[i * width + first_state + j]);
            mean = transition * mean + SVector::from_column_slice(&gaps[interval * N..][..N]);
            covariance = transition * covariance * transition.transpose();
            for group in &corrections.groups {
                let push = SVector::<f64, N>::from_fn(|i, _| jacobian[i * width + group.inputs[0]]);
                let length = if group.spacing == Spacing::Interval {
                    timeline.interval(interval).length
                } else {
                    1.0
                };
                covariance += push * push.transpose() * (group.sd[0] * group.sd[0] * length);
            }
            covariance.fill_upper_triangle_with_lower_triangle();
            if remembers {
                memory = transition * memory;
                most_memory = most_memory.sup(&memory.abs());
                remembers =
                    memory.iter().zip(&most_memory).any(|(now, most)| now.abs() > FORGOTTEN * most);
            }
        }
        node = reading.node;

        let series = &readings.series[reading.series];
        let quantity = &problem.observed[reading.series];
        let state = &path.states[node * N..][..N];
        let (predicted, slopes) = match quantity.state {
            Some(index) => (state[index], SVector::<f64, N>::from_fn(|i, _| f64::from(i == index))),
            None => {
                let (predicted, slopes) =
                    quantity.slopes(state, parameters, reading.time, &mut row, &mut scratch);
                (predicted, SVector::from_column_slice(&slopes[..N]))
            }
        };
        let unit = 1.0 / readings.sd(reading, parameters);
        let slopes = slopes * (series.misfit_slope(predicted) * unit);
        let misfit = series.misfit(reading, predicted) * unit + slopes.dot(&mean);
        let spread = covariance * slopes;
        let variance = 1.0 + slopes.dot(&spread);
        if KEPT * variance > 1.0 {
            return None;
        }
        let precision = 1.0 / variance;
        mean -= spread * (misfit * precision);
        covariance -= spread * spread.transpose() * precision;
        if remembers {
            let felt = memory.tr_mul(&slopes);
            memory -= spread * felt.transpose() * precision;
            scratch.clear();
            scratch.extend(felt.iter().chain([&misfit]).map(|entry| entry * precision.sqrt()));
            found.first.absorb(&mut scratch);
        } else {
            found.squares += misfit * misfit * precision;
        }
        product *= variance;
        if product > 1e200 {
            found.log_determinant += 0.5 * f64::ln(std::mem::replace(&mut product, 1.0));
        }
    }
    found.log_determinant += 0.5 * f64::ln(product);
    (found.squares + found.log_determinant).is_finite().then_some(found)
}
