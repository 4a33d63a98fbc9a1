//! Incremental 4D-Var (Courtier, Thépaut and Hollingsworth 1994), for fields of any size.
//!
//! Each outer loop runs the model and linearises. The inner loop solves for the increment by conjugate
//! gradients, on one tangent and one adjoint run per iteration. It works in the controls, in which the
//! background's covariance is the identity: that is its preconditioner.

use std::sync::atomic::{AtomicBool, Ordering};

use super::field_fit::FieldFit;
use super::fitter::Method;
use super::optimisers::regularised::{HALVINGS, TOLERANCE};
use super::search::Search;
use crate::error::{Result, expect_length};
use crate::estimate::results::{ChiSquare, Estimate, Stop};
use crate::linalg::{Convergence, Lanczos, RitzPair, add_scaled, long_dot, unit_vector};
use crate::problem::{FieldObjective, FieldProblem, Level, NamedUnknown};
use crate::random::Normals;

const MOST_INNER: usize = 120;
/// An inner loop ends when it has cut the gradient to this share.
const INNER_TOLERANCE: f64 = 1e-3;
/// The error bars come from this many draws.
const DRAWS: usize = 24;

struct InnerLoop<'a> {
    objective: FieldObjective<'a>,
    /// The most iterations whose vectors fit in memory.
    most: usize,
    /// What each unknown parameter is measured in; zero while a bound holds it.
    units: Vec<f64>,
    iterations: usize,
    interrupt: Option<&'a AtomicBool>,
}

impl InnerLoop<'_> {
    fn scale(&self, controls: &mut [f64]) {
        controls[self.objective.dynamics.problem.parameter_controls()]
            .iter_mut()
            .zip(&self.units)
            .for_each(|(value, unit)| *value *= unit);
    }

    /// Solves the Gauss-Newton system for a right side, in the scaled controls.
    fn solve(&mut self, right: Vec<f64>) -> Result<Lanczos> {
        let interrupt = self.interrupt;
        let is_enough = |history: &[Convergence]| {
            let has_converged = history.last().is_some_and(|last| {
                let earlier = history[history.len().saturating_sub(4)];
                last.residual < INNER_TOLERANCE
                    && last.gain - earlier.gain <= INNER_TOLERANCE * last.gain
            });
            has_converged || interrupt.is_some_and(|flag| flag.load(Ordering::Relaxed))
        };
        Lanczos::solve(right, self.most, |direction| self.product(direction), is_enough)
    }

    fn product(&mut self, direction: &[f64]) -> Result<Vec<f64>> {
        let mut change = direction.to_vec();
        self.scale(&mut change);
        let responses = self.objective.tangent(&change)?;
        let mut product = self.objective.adjoint(&responses);
        let dynamics = &self.objective.dynamics;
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
    let strength = problem.coupling_strength().unwrap_or(0.0);
    let size = problem.control_count();
    let named_unknowns = &problem.unknowns.named;
    let parameters = problem.parameter_controls();
    expect_length("the controls to start from", controls.len(), size)?;
    let mut objective = problem.coupled_objective(strength)?;
    objective.dynamics.memory /= 2;
    let most =
        (objective.dynamics.memory / (2 * size.max(1) * size_of::<f64>())).clamp(5, MOST_INNER);
    let unit = |named: &NamedUnknown| {
        named.unknown.prior.map_or(
            if named.unknown.guess == 0.0 { 1.0 } else { named.unknown.guess.abs() },
            |prior| prior.sd_at(named.unknown.guess),
        )
    };
    let mut inner = InnerLoop {
        objective,
        most,
        units: Vec::new(),
        iterations: 0,
        interrupt: search.interrupt,
    };
    let mut gradient = problem.guess();
    let mut richest = Lanczos::new(Vec::new());
    let stop = loop {
        let cost = inner.objective.linearise(&controls, &mut gradient)?;
        search.begin_at(cost);
        if search.is_spent() {
            break search.explain(Stop::IterationLimit);
        }
        let own = named_unknowns.iter().zip(parameters.clone());
        inner.units = own
            .map(|(named, control)| {
                if named.is_blocked(named.unknown.guess + controls[control], gradient[control]) {
                    0.0
                } else {
                    unit(named)
                }
            })
            .collect();
        let mut downhill = Vec::from_iter(gradient.iter().map(|slope| -slope));
        inner.scale(&mut downhill);
        let lanczos = inner.solve(downhill)?;
        let mut increment = lanczos.solution(size);
        let promised = 0.5 * lanczos.progress().gain;
        inner.scale(&mut increment);
        if lanczos.len() >= richest.len() {
            richest = lanczos;
        }
        let better = (0..HALVINGS).find_map(|halvings| {
            let mut trial = controls.clone();
            add_scaled(&mut trial, 0.5_f64.powi(halvings), &increment);
            for (change, named) in trial[parameters.clone()].iter_mut().zip(named_unknowns) {
                *change = named.clamp(named.unknown.guess + *change) - named.unknown.guess;
            }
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
    inner.units = named_unknowns.iter().map(unit).collect();
    let inner_iterations = inner.iterations;
    let mut estimates = Vec::new();
    for (named, control) in named_unknowns.iter().zip(parameters) {
        let lanczos = inner.solve(unit_vector(size, control))?;
        let sd = Some(lanczos.progress().gain.sqrt() * unit(named))
            .filter(|sd| sd.is_normal() && *sd < 1e6 * unit(named));
        estimates.push(Estimate::of(
            named,
            named.clamp(named.unknown.guess + controls[control]),
            sd,
        ));
    }
    let FieldObjective { dynamics, readings, .. } = &mut inner.objective;
    let mut run = problem.run_of(dynamics, readings)?;
    let mut priors = 0;
    problem.for_each_prior(&controls, |_, _, _| priors += 1);
    let chi_square = ChiSquare::new(
        2.0 * cost,
        (readings.len() + priors).saturating_sub(size),
        readings.estimates_noise(),
    );
    if stop != Stop::Interrupted
        && problem.unknown_fields.iter().all(|covariance| covariance.sd.is_some())
    {
        run.snapshots.sd =
            field_sd(&mut inner, &richest, run.snapshots.times.len(), seed).unwrap_or_default();
    }
    let history = search.history.clone();
    let iterations = search.iterations;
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
    if !objective.readings.estimates_noise() {
        return false;
    }
    let used = lanczos
        .eigenpairs()
        .iter()
        .map(|RitzPair { value, .. }| (1.0 - 1.0 / value).max(0.0))
        .sum::<f64>();
    let residuals = Vec::from_iter(objective.residuals());
    let readings = &mut objective.readings;
    let mut has_moved = false;
    for (index, series) in readings.series.iter_mut().enumerate() {
        let own = Vec::from_iter(
            readings
                .list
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
            series.level = Level::Estimated(level * factor);
            has_moved = true;
        }
    }
    has_moved
}

/// The sd of the fields at each snapshot, over draws that the tangent carries along.
///
/// A draw is from the background, shrunk along the eigenvectors that an inner loop found. Along the
/// rest the data are taken to say nothing, so the sd errs on the high side.
fn field_sd(
    inner: &mut InnerLoop<'_>,
    lanczos: &Lanczos,
    count: usize,
    seed: u64,
) -> Result<Vec<Vec<Vec<f64>>>> {
    let problem = inner.objective.dynamics.problem;
    let pairs = lanczos.eigenpairs();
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
        let shrunk = pairs.iter().fold(&parts * 0.0, |sum, RitzPair { value, vector, .. }| {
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
                for (sum, change) in sums.iter_mut().zip(changes) {
                    *sum += change * change;
                }
            }
        })?;
    }
    squares.iter_mut().flatten().flatten().for_each(|sum| *sum = (*sum / DRAWS as f64).sqrt());
    Ok(squares)
}
