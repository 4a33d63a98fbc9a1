//! Measuring the two approximations in a marginal fit, so as to warn when one matters.

use nalgebra::{DMatrix, DVector};
use rayon::prelude::*;

use super::conditional::Conditional;
use crate::estimate::linearised::{Iterate, sd_of_unknown};
use crate::linalg::long_dot;
use crate::problem::{Cost, Problem, Trajectory};
use crate::random::Normals;
use crate::warning::{Warning, WarningKind};

/// The path's posterior is tried at this many pairs of opposite draws.
const PAIRS: usize = 24;
/// A shift matters once it is surely above this many sd.
const TOLERATED_SHIFT: f64 = 0.5;
/// A noise level is in doubt if raising it by two of its sd widens an error bar by this factor.
const TOLERATED_WIDENING: f64 = 1.5;

/// For each pair of draws, its estimate of what the Laplace approximation leaves out of the log-likelihood.
///
/// That is ln E exp(−D), where D is the cost at a draw from the Gaussian, less what that Gaussian expects. Its
/// first two cumulants are taken. Every path gets the same normals, so that differences between them are smooth.
fn omissions(path: &Conditional) -> Option<DVector<f64>> {
    let Conditional { problem, iterate } = path;
    let initial = problem.unknowns.first_parameter();
    let named = problem.unknowns.named.len();
    let rows = iterate.sweep.rows.len() / (iterate.sweep.width + 1);
    let factor = iterate.sweep.schur.matrix.view((0, 0), (initial, initial));
    let is_isolated = factor.diagonal().iter().all(|pivot| pivot.is_normal());
    let mut run = Trajectory::default();
    let mut even = DVector::zeros(PAIRS);
    let mut odd = DVector::zeros(PAIRS);
    for pair in 0..PAIRS {
        let mut stream = Normals::new(0, pair as u64);
        let of_rows = Vec::from_iter((0..rows).map(|_| stream.next()));
        let of_initial =
            DVector::from_fn(initial, |_, _| if is_isolated { stream.next() } else { 0.0 });
        let change = factor.solve_upper_triangular(&of_initial).unwrap_or(DVector::zeros(initial));
        let expected =
            iterate.cost.total() + 0.5 * (long_dot(&of_rows, &of_rows) + of_initial.norm_squared());
        let [up, down] = [1.0, -1.0].map(|sign| {
            let mut values = iterate.unknowns()[..named].to_vec();
            for (value, change) in values.iter_mut().zip(&change) {
                *value += sign * change;
            }
            iterate.steer(problem, &values, &mut run, |row, _| sign * of_rows[row]);
            Some(Cost::along(problem, &mut run).ok()?.total() - expected)
        });
        even[pair] = 0.5 * (up? + down?);
        odd[pair] = 0.5 * (up? - down?);
    }
    let mean = even.mean();
    Some(even.zip_map(&odd, |even, odd| 0.5 * (odd * odd + (even - mean).powi(2)) - even))
}

/// Whether the path is so far from Gaussian that a parameter is biased. The `weights` combine the moves from
/// the `centre` to the `ends` into independent errors.
pub(super) fn of_laplace(
    centre: &Conditional,
    ends: &[Conditional],
    weights: &DMatrix<f64>,
) -> Option<Warning> {
    let here = omissions(centre)?;
    let changes =
        ends.par_iter().map(|end| Some(omissions(end)? - &here)).collect::<Option<Vec<_>>>()?;
    let unknowns = &centre.problem.unknowns;
    // Along an error of one sd, the slope of the log-likelihood is the shift of its maximum.
    let slopes = DMatrix::from_fn(PAIRS, ends.len(), |pair, end| changes[end][pair]) * weights;
    let shift = |position: usize| {
        let moves = ends
            .iter()
            .map(|end| end.iterate.unknowns()[position] - centre.iterate.unknowns()[position]);
        let direction =
            weights.tr_mul(&DVector::from_iterator(ends.len(), moves)).try_normalize(0.0)?;
        let shifts = &slopes * direction;
        let doubt = 2.0 * (shifts.variance() / (PAIRS - 1) as f64).sqrt();
        (shifts.mean().abs() - doubt > TOLERATED_SHIFT).then(|| (position, shifts.mean().abs()))
    };
    let shifts = (unknowns.first_parameter()..unknowns.named.len()).filter_map(shift);
    let (position, shift) = shifts.max_by(|a, b| a.1.total_cmp(&b.1))?;
    let message = format!(
        "between the readings the path is far from Gaussian, which may give {} a bias of roughly {shift:.1} times its \
         error bar. `sample` makes no such approximation, and `calibrate` measures the bias",
        unknowns.named[position]
    );
    Some(Warning::new(WarningKind::ErrorBars, message))
}

/// Whether an error bar hangs on a noise level that the data hardly tell. `level_sd` gives the sd of each.
pub(super) fn of_noise_levels(
    problem: &Problem,
    iterate: &Iterate,
    level_sd: &[f64],
) -> Option<Warning> {
    let directions = iterate.directions(problem);
    let doubt = |(source, &sd)| {
        let level = problem.noise_level(source);
        if level + 2.0 * sd < TOLERATED_WIDENING * level {
            return None;
        }
        let mut raised = problem.clone();
        raised.set_noise_level(source, level + 2.0 * sd);
        let wider = Iterate::along(&raised, iterate.trajectory.clone()).ok()?.directions(&raised);
        let widening =
            |i: usize| Some((i, sd_of_unknown(&wider, i)? / sd_of_unknown(&directions, i)?));
        let parameters = problem.unknowns.first_parameter()..problem.unknowns.named.len();
        let (position, factor) =
            parameters.filter_map(widening).max_by(|a, b| a.1.total_cmp(&b.1))?;
        let message = format!(
            "the noise level of `{}` is poorly known ({level:.2e} ± {sd:.1e}), and the error bar of {} could be {factor:.1} \
             times as wide. Use `sample`, or intervals from profiles",
            problem.noise_name(source),
            problem.unknowns.named[position]
        );
        (factor > TOLERATED_WIDENING).then(|| Warning::new(WarningKind::ErrorBars, message))
    };
    problem.noise_sources().into_iter().zip(level_sd).find_map(doubt)
}
