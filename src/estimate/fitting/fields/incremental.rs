//! Incremental 4D-Var (Courtier, Thépaut and Hollingsworth 1994), for fields of any size.
//!
//! Each outer loop runs the model and linearises. The inner loop solves for the increment by conjugate
//! gradients, on one tangent and one adjoint run per iteration. It works in the controls, in which the
//! background's covariance is the identity: that is its preconditioner.

use std::sync::atomic::Ordering;

use super::hessian::{Hessian, unit_of};
use super::likelihood::update_noise;
use crate::error::{Result, expect_length};
use crate::estimate::fitting::optimisers::regularised::{HALVINGS, TOLERANCE};
use crate::estimate::fitting::search::Search;
use crate::estimate::results::Stop;
use crate::linalg::{Convergence, Lanczos, add_scaled};
use crate::problem::{FieldProblem, NamedUnknown};

const FEWEST_INNER: usize = 5;
const MOST_INNER: usize = 120;
/// An inner loop ends when it has cut the gradient to this share.
const INNER_TOLERANCE: f64 = 1e-3;

/// Where the outer loop ended.
pub(super) struct Minimum<'a> {
    pub controls: Vec<f64>,
    pub cost: f64,
    pub stop: Stop,
    /// About those controls, with every parameter free.
    pub hessian: Hessian<'a>,
}

/// Solves the Gauss-Newton system for a right side.
fn inner_loop(hessian: &mut Hessian<'_>, right: Vec<f64>) -> Result<Lanczos> {
    let interrupt = hessian.interrupt;
    let is_enough = |history: &[Convergence]| {
        let has_converged = history.last().is_some_and(|last| {
            let earlier = history[history.len().saturating_sub(4)];
            last.residual < INNER_TOLERANCE
                && last.gain - earlier.gain <= INNER_TOLERANCE * last.gain
        });
        has_converged || interrupt.is_some_and(|flag| flag.load(Ordering::Relaxed))
    };
    let most = hessian.room().clamp(FEWEST_INNER, MOST_INNER);
    Lanczos::solve(right, most, |direction| hessian.product(direction), is_enough)
}

/// The controls after the longest halving of the `increment` that lowers the `cost`, and the cost there.
fn line_search(
    hessian: &mut Hessian<'_>,
    controls: &[f64],
    increment: &[f64],
    cost: f64,
) -> Option<(Vec<f64>, f64)> {
    let problem = hessian.problem();
    (0..HALVINGS).find_map(|halvings| {
        let mut trial = controls.to_vec();
        add_scaled(&mut trial, 0.5_f64.powi(halvings), increment);
        for (change, named) in
            trial[problem.parameter_controls()].iter_mut().zip(&problem.unknowns.named)
        {
            *change = named.clamp(named.unknown.guess + *change) - named.unknown.guess;
        }
        let after = hessian.objective.cost(&trial).ok().filter(|after| *after < cost)?;
        Some((trial, after))
    })
}

pub(super) fn minimise<'a>(
    problem: &'a FieldProblem,
    mut controls: Vec<f64>,
    seed: u64,
    search: &mut Search<'a>,
) -> Result<Minimum<'a>> {
    let strength = problem.coupling_strength().unwrap_or(0.0);
    let size = problem.control_count();
    expect_length("the controls to start from", controls.len(), size)?;
    let mut objective = problem.coupled_objective(strength)?;
    objective.dynamics.memory /= 2;
    let mut hessian =
        Hessian { objective, units: Vec::new(), products: 0, interrupt: search.interrupt };
    let mut gradient = problem.guess();
    let stop = loop {
        let cost = hessian.objective.linearise(&controls, &mut gradient)?;
        search.begin_at(cost);
        if search.is_spent() {
            break search.explain(Stop::IterationLimit);
        }
        let unit = |(named, control): (&NamedUnknown, usize)| {
            let value = named.unknown.guess + controls[control];
            if named.is_held() || named.is_blocked(value, gradient[control]) {
                0.0
            } else {
                unit_of(named)
            }
        };
        hessian.units =
            problem.unknowns.named.iter().zip(problem.parameter_controls()).map(unit).collect();
        let mut downhill = Vec::from_iter(gradient.iter().map(|slope| -slope));
        hessian.scale(&mut downhill);
        let lanczos = inner_loop(&mut hessian, downhill)?;
        let promised = 0.5 * lanczos.progress().gain;
        let mut increment = lanczos.solution(size);
        drop(lanczos);
        hessian.scale(&mut increment);
        let gained =
            line_search(&mut hessian, &controls, &increment, cost).map_or(0.0, |(trial, after)| {
                controls = trial;
                search.record(after);
                cost - after
            });
        // A gain of a thousandth is a step of under a twentieth of a standard deviation.
        let negligible = (TOLERANCE * cost).max(1e-20).min(1e-3 + 1e-9 * cost);
        let progress = if strength == 0.0 { promised } else { gained };
        if (progress > negligible && gained > 0.0) || search.is_interrupted() {
            continue;
        }
        if problem.readings.estimates_noise() {
            hessian.objective.linearise(&controls, &mut gradient)?;
        }
        if !update_noise(&mut hessian, seed)? {
            break if strength != 0.0 {
                Stop::Settled
            } else if promised <= 1e3 * negligible {
                Stop::Converged
            } else {
                Stop::Stalled
            };
        }
    };
    let cost = hessian.objective.linearise(&controls, &mut gradient)?;
    hessian.units = problem.unknowns.named.iter().map(unit_of).collect();
    Ok(Minimum { controls, cost, stop, hessian })
}
