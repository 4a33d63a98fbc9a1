//! The forward form: runs in which each correction follows its feedback from the sweep.

use super::backward_sweep::{BackwardSweep, Feedback, Target};
use super::covariance_root::CovarianceRoot;
use super::directions::sd_of_unknown;
use super::iterate::{Iterate, Step};
use super::schur::Limits;
use crate::linalg::add_scaled;
use crate::problem::{Adjoint, Correction, Problem, Trajectory, local_errors};

/// A step is too coarse if its error moves a result by this many standard deviations.
pub(crate) const COARSE: f64 = 0.3;

/// A change in all the unknowns, and in the state at each node after the first.
pub(crate) struct LinearChange {
    pub unknowns: Vec<f64>,
    pub states: Vec<f64>,
}

/// How far the time scheme's error moves a fit, in standard deviations.
#[derive(Clone, Copy)]
pub(crate) struct SchemeError {
    /// Its effect on the fitted values.
    pub whole: f64,
    /// What a new fit would not absorb: the largest shift of an estimate in its own sd, with the change in
    /// the residuals. Under chaos it can be far smaller.
    pub lasting: f64,
}

impl SchemeError {
    pub(crate) fn uniform(error: f64) -> Self {
        Self { whole: error, lasting: error }
    }
}

impl LinearChange {
    /// What the linearised problem asks for, to take `step` and close the `gaps`.
    pub(crate) fn new(problem: &Problem, iterate: &Iterate, step: &Step, gaps: &[f64]) -> Self {
        let linear = &iterate.linear;
        let mut unknowns = vec![0.0; iterate.unknowns().len()];
        unknowns[..step.change.len()].copy_from_slice(step.change.as_slice());
        let mut change = (&linear.start * &step.change).as_slice().to_vec();
        let mut states = Vec::with_capacity(gaps.len());
        let mut next = vec![0.0; linear.states];
        let mut rows = iterate.sweep.feedback(problem);
        for (interval, gap) in gaps.chunks_exact(linear.states).enumerate() {
            while let Some(feedback) = rows.next_if(|own| own.correction.interval == interval) {
                let value = feedback.apply(-feedback.residual(), &mut change);
                if let Some(position) = feedback.correction.unknown {
                    unknowns[position] = value;
                }
            }
            linear.carry(interval, &mut change, &mut next);
            for (change, gap) in change[linear.controls..].iter_mut().zip(gap) {
                *change += gap;
                states.push(*change);
            }
        }
        Self { unknowns, states }
    }

    /// The `path` moved by this `share` of it. The result need not obey the model.
    pub(crate) fn applied(
        &self,
        problem: &Problem,
        path: &Trajectory<f64>,
        share: f64,
    ) -> Trajectory<f64> {
        let mut unknowns = path.unknowns.clone();
        add_scaled(&mut unknowns, share, &self.unknowns);
        problem.unknowns.clamp(&mut unknowns);
        let mut moved = Trajectory::default();
        moved.prepare(problem, &unknowns, path.last_node());
        let later = &mut moved.states[problem.state_count()..];
        later.copy_from_slice(&path.states[problem.state_count()..]);
        add_scaled(later, share, &self.states);
        moved
    }
}

/// Runs the model from a first `change` in the augmented state, with each correction reacting to the state
/// that it has reached. That feedback keeps a chaotic run near the linearisation.
pub(crate) fn steer(
    problem: &Problem,
    iterate: &Iterate,
    mut change: Vec<f64>,
    after: &mut Trajectory<f64>,
    target: impl Fn(usize, f64) -> f64,
) {
    let before = &iterate.trajectory;
    let last = before.last_node();
    let controls = iterate.linear.controls;
    if controls == 0 {
        return after.advance(problem, 0..last);
    }
    let mut rows = iterate.sweep.feedback(problem).enumerate().peekable();
    for interval in 0..last {
        let pairs = after.state(interval).iter().zip(before.state(interval));
        for (change, (new, old)) in change[controls..].iter_mut().zip(pairs) {
            *change = new - old;
        }
        while let Some((index, feedback)) =
            rows.next_if(|(_, own)| own.correction.interval == interval)
        {
            let value = feedback.apply(target(index, feedback.residual()), &mut change);
            if let Some(position) = feedback.correction.unknown {
                after.unknowns[position] += value;
            }
        }
        after.refresh_forcing(problem, interval);
        after.advance(problem, interval..interval + 1);
    }
    // A forecast goes on with the last correction of a split step, or between the last two knots.
    for interval in last..problem.timeline.len() {
        after.refresh_forcing(problem, interval);
    }
}

pub(crate) fn steer_back(
    problem: &Problem,
    iterate: &Iterate,
    after: &mut Trajectory<f64>,
    adjoint: &mut Adjoint<f64>,
    gradient: &mut [f64],
    by_rows: &mut [f64],
) {
    if iterate.linear.controls == 0 {
        return adjoint.pull_back(problem, after, None, gradient);
    }
    let corrections = &problem.corrections;
    let mut priors = vec![0.0; gradient.len()];
    corrections.gradient(&after.unknowns, &problem.timeline, &[], 1, &mut priors);
    let mut in_force = vec![0.0; iterate.linear.controls];
    let stride = iterate.sweep.width + 1;
    let mut remaining = by_rows.len();
    let mut after_step = |interval: usize, costate: &mut [f64], by_forcing: &[f64]| {
        for (group, member, input) in corrections.members() {
            for (column, weight) in group.slopes(interval, member) {
                in_force[column] += weight * by_forcing[input];
            }
        }
        while remaining > 0 && corrections.in_order[remaining - 1].interval == interval {
            remaining -= 1;
            let Correction { column, unknown, .. } = corrections.in_order[remaining];
            let row = &iterate.sweep.rows[remaining * stride..];
            let by_row =
                (in_force[column] + unknown.map_or(0.0, |position| priors[position])) / row[column];
            by_rows[remaining] = by_row;
            in_force
                .iter_mut()
                .chain(&mut *costate)
                .zip(row)
                .for_each(|(sum, slope)| *sum -= by_row * slope);
            in_force[column] = 0.0;
        }
    };
    adjoint.pull_back(problem, after, Some(&mut after_step), gradient);
}

pub(crate) fn narrowing(problem: &Problem, iterate: &Iterate) -> Vec<f64> {
    let mut prior = vec![0.0; iterate.linear.width + 1];
    let share = |feedback: Feedback<'_>| {
        problem.corrections.prior(feedback.correction, &[], &mut prior);
        feedback.sd() * prior[feedback.correction.column]
    };
    iterate.sweep.feedback(problem).map(share).collect()
}

pub(super) fn carry_errors(
    problem: &Problem,
    iterate: &Iterate,
    errors: &mut CovarianceRoot,
    mut visit: impl FnMut(usize, &CovarianceRoot),
) {
    let linear = &iterate.linear;
    let mut rows = iterate.sweep.feedback(problem);
    let mut due = Vec::new();
    for interval in 0..linear.intervals() {
        due.clear();
        due.extend(std::iter::from_fn(|| rows.next_if(|own| own.correction.interval == interval)));
        errors.add_corrections(due.iter().copied());
        visit(interval, errors);
        errors.carry(linear.step(interval));
    }
    visit(linear.intervals(), errors);
}

/// A sweep carries the error of each step on to the observations.
pub(crate) fn scheme_error(problem: &Problem, iterate: &Iterate) -> SchemeError {
    let gaps = local_errors(problem, &iterate.trajectory, true);
    let sweep =
        BackwardSweep::new(problem, &iterate.linear, Target { unknowns: None, gaps: &gaps });
    let Some(sweep) = sweep.ok().filter(|sweep| sweep.squares().is_finite()) else {
        return SchemeError::uniform(f64::INFINITY);
    };
    let whole = sweep.squares().sqrt();
    if whole <= iterate.round_off(problem, 1e-12) {
        return SchemeError::uniform(0.0);
    }
    let count = problem.unknowns.named.len();
    let change = sweep.schur.solve(&vec![0.0; count], &vec![Limits::NONE; count]);
    let directions = iterate.directions(problem);
    let shift = |i: usize| Some(change[i].abs() / sd_of_unknown(&directions, i)?);
    let shift = (0..count).filter_map(shift).fold(0.0, f64::max);
    let misfit = (sweep.control_squares + sweep.leftover).sqrt();
    SchemeError { whole, lasting: whole.min(shift.hypot(misfit)) }
}
