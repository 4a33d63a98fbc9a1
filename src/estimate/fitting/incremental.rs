//! Incremental 4D-Var (Courtier, Thépaut and Hollingsworth 1994), for fields of any size.
//!
//! Each outer loop runs the model and linearises. The inner loop solves for the increment by conjugate
//! gradients, on one tangent and one adjoint run per iteration. It works in the controls, in which the
//! background's covariance is the identity: that is its preconditioner.

use std::sync::atomic::{AtomicBool, Ordering};

use super::field_fit::FieldFit;
use super::fitter::Method;
use super::optimisers::{HALVINGS, TOLERANCE};
use super::search::Search;
use crate::error::{Result, expect_length};
use crate::estimate::results::{ChiSquare, Estimate, Stop};
use crate::linalg::{Lanczos, add_scaled, long_dot};
use crate::problem::{FieldObjective, FieldProblem, Level, NamedUnknown};
use crate::random::Normals;

const MOST_INNER: usize = 120;
/// An inner loop ends when it has cut the gradient to this share.
const INNER_TOLERANCE: f64 = 1e-3;
/// The error bars come from this many draws.
const DRAWS: usize = 24;

struct Inner<'a> {
    objective: FieldObjective<'a>,
    /// The most iterations whose vectors fit in memory.
    most: usize,
    /// What each unknown parameter is measured in; zero while a bound holds it.
    units: Vec<f64>,
    iterations: usize,
    interrupt: Option<&'a AtomicBool>,
}

impl Inner<'_> {
    fn scale(&self, controls: &mut [f64]) {
        controls[self.objective.dynamics.problem.parameter_controls()]
            .iter_mut()
            .zip(&self.units)
            .for_each(|(value, unit)| *value *= unit);
    }

    /// Solves the Gauss-Newton system for a right side, in the scaled controls.
    fn solve(&mut self, right: Vec<f64>, tolerance: f64) -> Result<Lanczos> {
        let mut lanczos = Lanczos::new(right);
        let mut gains = Vec::new();
        while lanczos.len() < self.most
            && !self.interrupt.is_some_and(|flag| flag.load(Ordering::Relaxed))
            && lanczos.extend(|direction| self.product(direction))?
        {
            let (gain, residual) = lanczos.progress();
            gains.push(gain);
            if residual < tolerance
                && gain - gains[gains.len().saturating_sub(4)] <= tolerance * gain
            {
                break;
            }
        }
        Ok(lanczos)
    }

    fn product(&mut self, direction: &[f64]) -> Result<Vec<f64>> {
        let mut change = direction.to_vec();
        self.scale(&mut change);
        let responses = self.objective.tangent(&change)?;
        let (mut product, dynamics) =
            (self.objective.adjoint(&responses), &self.objective.dynamics);
        dynamics.problem.for_each_prior(&dynamics.controls, |control, _, slope| {
            product[control] += slope * slope * change[control]
        });
        self.scale(&mut product);
        self.iterations += 1;
        Ok(product)
    }
}

pub(crate) fn fit(
    problem: &FieldProblem,
    mut controls: Vec<f64>,
    seed: u64,
    search: &mut Search<'_>,
) -> Result<FieldFit> {
    let (strength, size, slots, parameters) = (
        problem.coupling_strength().unwrap_or(0.0),
        problem.control_count(),
        &problem.outline.slots,
        problem.parameter_controls(),
    );
    expect_length("the controls to start from", controls.len(), size)?;
    let mut objective = problem.coupled_objective(strength)?;
    objective.dynamics.memory /= 2;
    let most =
        (objective.dynamics.memory / (2 * size.max(1) * size_of::<f64>())).clamp(5, MOST_INNER);
    let unit = |slot: &NamedUnknown| {
        slot.unknown.prior.map_or(
            if slot.unknown.guess == 0.0 { 1.0 } else { slot.unknown.guess.abs() },
            |prior| 1.0 / prior.residual(slot.unknown.guess).1,
        )
    };
    let (mut inner, mut gradient) = (
        Inner { objective, most, units: Vec::new(), iterations: 0, interrupt: search.interrupt },
        problem.guess(),
    );
    let mut richest = Lanczos::new(Vec::new());
    let stop = loop {
        let cost = inner.objective.linearise(&controls, &mut gradient)?;
        search.begin_at(cost);
        if search.is_spent() {
            break search.explain(Stop::IterationLimit);
        }
        let own = slots.iter().zip(parameters.clone());
        inner.units = own
            .map(|(slot, control)| {
                if slot.is_blocked(slot.unknown.guess + controls[control], gradient[control]) {
                    0.0
                } else {
                    unit(slot)
                }
            })
            .collect();
        let mut downhill = Vec::from_iter(gradient.iter().map(|slope| -slope));
        inner.scale(&mut downhill);
        let lanczos = inner.solve(downhill, INNER_TOLERANCE)?;
        let (mut increment, promised) = (lanczos.solution(size), 0.5 * lanczos.progress().0);
        inner.scale(&mut increment);
        if lanczos.len() >= richest.len() {
            richest = lanczos;
        }
        let better = (0..HALVINGS).find_map(|halvings| {
            let mut trial = controls.clone();
            add_scaled(&mut trial, 0.5_f64.powi(halvings), &increment);
            trial[parameters.clone()].iter_mut().zip(slots).for_each(|(change, slot)| {
                *change = slot.clamp(slot.unknown.guess + *change) - slot.unknown.guess
            });
            inner
                .objective
                .cost(&trial)
                .ok()
                .filter(|after| *after < cost)
                .map(|after| (trial, after))
        });
        let gained = better.map_or(0.0, |(trial, after)| {
            controls = trial;
            search.record(after);
            cost - after
        });
        // A gain of a thousandth is a step of under a twentieth of a standard deviation.
        let negligible = (TOLERANCE * cost).max(1e-20).min(1e-3 + 1e-9 * cost);
        if (if strength == 0.0 { promised } else { gained }) > negligible && gained > 0.0
            || search.is_interrupted()
        {
            continue;
        }
        inner.objective.cost(&controls)?;
        if !update_noise(&mut inner.objective, &richest) {
            break if strength != 0.0 {
                Stop::Settled
            } else if promised <= 1e3 * negligible {
                Stop::Converged
            } else {
                Stop::Stalled
            };
        }
    };
    let cost = inner.objective.linearise(&controls, &mut gradient)?;
    inner.units = slots.iter().map(unit).collect();
    let (inner_iterations, mut estimates) = (inner.iterations, Vec::new());
    for (slot, control) in slots.iter().zip(parameters) {
        let lanczos = inner
            .solve((0..size).map(|other| f64::from(other == control)).collect(), INNER_TOLERANCE)?;
        let sd = Some(lanczos.progress().0.sqrt() * unit(slot))
            .filter(|sd| sd.is_normal() && *sd < 1e6 * unit(slot));
        estimates.push(Estimate::of(slot, slot.clamp(slot.unknown.guess + controls[control]), sd));
    }
    let FieldObjective { dynamics, outline, .. } = &mut inner.objective;
    let (mut run, mut priors) = (problem.run_of(dynamics, outline)?, 0);
    problem.for_each_prior(&controls, |_, _, _| priors += 1);
    let chi_square = ChiSquare::new(
        2.0 * cost,
        (outline.readings.len() + priors).saturating_sub(size),
        outline.estimates_noise(),
    );
    if stop != Stop::Interrupted && problem.unknown_fields.iter().all(|spread| spread.sd.is_some())
    {
        run.snapshots.sd =
            spreads(&mut inner, &richest, run.snapshots.times.len(), seed).unwrap_or_default();
    }
    let (history, iterations) = (search.history.clone(), search.iterations);
    let fit = FieldFit {
        step: problem.step(),
        method: Method::Incremental,
        controls,
        stop,
        iterations,
        inner_iterations,
        cost,
        history,
        estimates,
        chi_square,
        run,
        sd_is_approximate: true,
        warnings: Vec::new(),
    };
    Ok(fit.with_warnings(problem))
}

/// Moves each estimated noise level to where its residuals put it, and says whether one moved much.
fn update_noise(objective: &mut FieldObjective<'_>, lanczos: &Lanczos) -> bool {
    if !objective.outline.estimates_noise() {
        return false;
    }
    let (used, residuals) = (
        lanczos.eigenpairs().iter().map(|(value, ..)| (1.0 - 1.0 / value).max(0.0)).sum::<f64>(),
        Vec::from_iter(objective.residuals()),
    );
    let (outline, mut has_moved) = (&mut objective.outline, false);
    for (index, series) in outline.series.iter_mut().enumerate() {
        let own = Vec::from_iter(
            outline
                .readings
                .iter()
                .zip(&residuals)
                .filter(|(reading, _)| reading.series == index)
                .map(|(_, residual)| *residual),
        );
        let factor = (long_dot(&own, &own)
            / (own.len() as f64 * (1.0 - used / residuals.len() as f64)))
            .sqrt();
        if let (Level::Estimated(level), true) =
            (series.level, factor.is_normal() && (factor - 1.0).abs() > 0.01)
        {
            (series.level, has_moved) = (Level::Estimated(level * factor), true);
        }
    }
    has_moved
}

/// The sd of the fields at each snapshot, over draws that the tangent carries along.
///
/// A draw is from the background, shrunk along the eigenvectors that an inner loop found. Along the
/// rest the data are taken to say nothing, so the sd errs on the high side.
fn spreads(
    inner: &mut Inner<'_>,
    lanczos: &Lanczos,
    count: usize,
    seed: u64,
) -> Result<Vec<Vec<Vec<f64>>>> {
    let (problem, pairs) = (inner.objective.dynamics.problem, lanczos.eigenpairs());
    let mut squares =
        vec![vec![vec![0.0; problem.mesh().cells()]; problem.signature().states().len()]; count];
    let last = (0..problem.times().len())
        .filter(|&node| problem.keeps(node))
        .nth(count.saturating_sub(1))
        .unwrap_or(0);
    for stream in 0..DRAWS {
        let mut normals = Normals::new(seed, stream as u64);
        let mut draw = Vec::from_iter((0..problem.control_count()).map(|_| normals.next()));
        let parts = lanczos.parts(&draw);
        let shrunk = pairs.iter().fold(&parts * 0.0, |sum, (value, vector, _)| {
            sum + vector * (vector.dot(&parts) * (value.max(1.0).powf(-0.5) - 1.0))
        });
        add_scaled(
            &mut draw,
            1.0,
            &lanczos.combination(shrunk.as_slice(), problem.control_count()),
        );
        inner.scale(&mut draw);
        let mut snapshots = squares.iter_mut();
        inner.objective.dynamics.run_tangent(last, &draw, |_, node, state| {
            for (sums, changes) in
                problem.keeps(node).then(|| snapshots.next()).flatten().into_iter().flat_map(
                    |sums| sums.iter_mut().zip(problem.fields_of(&state[state.len() / 2..])),
                )
            {
                sums.iter_mut().zip(changes).for_each(|(sum, change)| *sum += change * change);
            }
        })?;
    }
    squares.iter_mut().flatten().flatten().for_each(|sum| *sum = (*sum / DRAWS as f64).sqrt());
    Ok(squares)
}
