//! The Jacobians of the steps and of the initial state, in the augmented state.

use nalgebra::DMatrix;

use crate::ad::chain;
use crate::problem::runs::Trajectory;
use crate::problem::unknowns::Initial;
use crate::problem::{Augmented, Problem};

/// For each interval, a row per state.
pub(super) fn step_jacobians(problem: &Problem, trajectory: &Trajectory<f64>) -> Vec<f64> {
    let width = problem.augmented().width;
    let Trajectory { parameters, forcing, states: path, .. } = trajectory;
    let states = problem.state_count();
    let intervals = trajectory.last_node();
    let given = problem.propagator.jacobian_width();
    let mut rows = vec![0.0; intervals * states * given];
    problem.propagator.jacobian_rows(
        intervals,
        parameters,
        [problem.timeline.rows(0), forcing, path],
        &mut rows,
    );
    if has_plain_jacobians(problem) {
        return rows;
    }
    let mut steps = vec![0.0; intervals * states * width];
    for (interval, (rows, step)) in
        rows.chunks(states * given).zip(steps.chunks_mut(states * width)).enumerate()
    {
        augment(problem, interval, parameters, rows, step);
    }
    steps
}

/// Whether the propagator's Jacobians are already those in the augmented state.
pub(crate) fn has_plain_jacobians(problem: &Problem) -> bool {
    let Augmented { controls, width, .. } = problem.augmented();
    controls == problem.forcing.len()
        && width == problem.propagator.jacobian_width()
        && problem.corrections.members().map(|(_, _, input)| input).eq(0..controls)
        && !problem.forcing.varies()
}

/// Rewrites the propagator's Jacobian of an interval for the augmented state, into `step`, which
/// is zero. Known forcings lose their columns, and hand their slopes to their parameters.
pub(crate) fn augment(
    problem: &Problem,
    interval: usize,
    parameters: &[f64],
    rows: &[f64],
    step: &mut [f64],
) {
    let Augmented { controls, states, width } = problem.augmented();
    let given = problem.propagator.jacobian_width();
    for (row, target) in rows.chunks(given).zip(step.chunks_mut(width)) {
        let (in_forcing, rest) = row.split_at(problem.forcing.len());
        for (group, member, input) in problem.corrections.members() {
            for (column, weight) in group.slopes(interval, member) {
                target[column] += chain(in_forcing[input], weight);
            }
        }
        target[controls..][..rest.len()].copy_from_slice(rest);
    }
    for (index, quantity) in problem.forcing.varying() {
        let time = problem.forcing.times[interval];
        let mut buffer = Vec::new();
        let (_, slopes) = quantity.slopes(&[], parameters, time, &mut buffer, &mut Vec::new());
        for (row, target) in rows.chunks(given).zip(step.chunks_mut(width)) {
            for (target, &slope) in target[controls + states..].iter_mut().zip(slopes) {
                *target += chain(row[index], slope);
            }
        }
    }
}

/// The slopes of the augmented state at the start, in the named unknowns.
pub(crate) fn start_jacobian(problem: &Problem, trajectory: &Trajectory<f64>) -> DMatrix<f64> {
    let width = problem.augmented().width;
    let first = problem.unknowns.first_parameter();
    let varied = problem.unknowns.varied.len();
    let mut start = DMatrix::zeros(width, problem.unknowns.named.len());
    start.view_mut((width - varied, first), (varied, varied)).fill_with_identity();
    for (state, initial) in problem.unknowns.initial.iter().enumerate() {
        let row = problem.corrections.columns + state;
        match initial {
            Initial::Known(_) => {}
            Initial::Unknown(position) => start[(row, *position)] = 1.0,
            Initial::Derived(quantity) => {
                let parameters = &trajectory.parameters;
                let buffer = &mut Vec::new();
                let (_, slopes) = quantity.slopes(
                    &[],
                    parameters,
                    problem.timeline.start,
                    buffer,
                    &mut Vec::new(),
                );
                start.view_mut((row, first), (1, varied)).copy_from_slice(slopes);
            }
        }
    }
    if problem.opening.is_some() {
        let Augmented { controls, states, .. } = problem.augmented();
        let mut slopes = DMatrix::identity(states + varied, states);
        trajectory.pull_through_opening(problem, slopes.as_mut_slice());
        let opened = slopes.tr_mul(&start.rows(controls, states + varied));
        start.rows_mut(controls, states).copy_from(&opened);
    }
    start
}
