//! The gradient of the cost, by the adjoint.

use super::tangents::Tangents;
use crate::ad::Number;
use crate::dynamics::Reversal;
use crate::problem::Problem;
use crate::problem::observations::{Level, Reading};
use crate::problem::runs::Trajectory;
use crate::problem::substitution::PathResiduals;
use crate::problem::unknowns::Initial;

/// What an adjoint run may call after each step back, with the interval, the costate to change, and
/// the adjoint of that interval's forcing.
pub(crate) type AfterStep<'a, T> = &'a mut dyn FnMut(usize, &mut [T], &[T]);

/// What the adjoint run works in.
#[derive(Debug)]
pub(crate) struct Adjoint<T> {
    /// The adjoint of the state, then the sums for the unknown parameters.
    costate: Vec<T>,
    /// The adjoint of the forcing table.
    forcing: Vec<T>,
    row: Vec<T>,
    jacobians: Vec<T>,
    tangents: Tangents<T>,
}

impl<T: Number> Default for Adjoint<T> {
    fn default() -> Self {
        Self {
            costate: Vec::new(),
            forcing: Vec::new(),
            row: Vec::new(),
            jacobians: Vec::new(),
            tangents: Tangents::default(),
        }
    }
}

impl Adjoint<f64> {
    /// Fills `trajectory` up to the last observation, and where that is quicker, spares the next `pull_back`
    /// its adjoint run.
    pub(crate) fn integrate(
        &mut self,
        problem: &Problem,
        unknowns: &[f64],
        trajectory: &mut Trajectory<f64>,
    ) {
        if !self.tangents.integrate(problem, unknowns, trajectory) {
            self.tangents.clear();
            trajectory.integrate(problem, unknowns, problem.last_node());
        }
    }
}

impl<T: Number> Adjoint<T> {
    /// Writes the gradient of the cost that was just found for `trajectory`.
    pub(crate) fn pull_back(
        &mut self,
        problem: &Problem,
        trajectory: &mut Trajectory<T>,
        after_step: Option<AfterStep<'_, T>>,
        gradient: &mut [T],
    ) {
        self.costate.clear();
        self.costate.resize(problem.state_count() + problem.unknowns.varied.len(), T::from(0.0));
        // Entries past the last observation are never written, and stay zero.
        self.forcing.resize(trajectory.forcing.len(), T::from(0.0));
        problem.readings.pull_back(&mut trajectory.residuals);
        problem.form.pull_back(problem, self, trajectory, after_step, gradient);
    }

    /// In the forward form: carries the costate from the last observation back to the start.
    pub(super) fn run_back(
        &mut self,
        problem: &Problem,
        trajectory: &mut Trajectory<T>,
        mut after_step: Option<AfterStep<'_, T>>,
        gradient: &mut [T],
    ) {
        let Self { costate, forcing: by_forcing, row, jacobians, tangents } = self;
        let Trajectory {
            unknowns, parameters, forcing, states, residuals, intervals, scratch, ..
        } = trajectory;
        let width = problem.forcing.len();
        let streams = [T::lifted(problem.timeline.rows(0), intervals), forcing, states];
        let mut reversal = Reversal::new(&problem.propagator, parameters, streams, jacobians);
        let mut readings = problem.readings.iter().zip(&*residuals).rev().peekable();
        let mut reached = problem.last_node();
        loop {
            let state = &states[reached * problem.state_count()..];
            while let Some((reading, &residual)) =
                readings.next_if(|(reading, _)| reading.node == reached)
            {
                add_reading(problem, reading, residual, state, parameters, costate, [row, scratch]);
            }
            let is_carried = tangents.absorb(problem, costate);
            if reached == 0 {
                break;
            }
            let node = match after_step {
                Some(_) => reached - 1,
                None => readings.peek().map_or(0, |(reading, _)| reading.node),
            };
            if !is_carried {
                reversal.carry(node..reached, costate, by_forcing, scratch);
                if let Some(after_step) = &mut after_step {
                    after_step(node, costate, &by_forcing[node * width..]);
                }
            }
            reached = node;
        }
        problem.corrections.gradient(unknowns, &problem.timeline, by_forcing, width, gradient);
        self.write_named(problem, trajectory, problem.last_node(), gradient);
    }

    /// In the substitution form: each node has slopes of its own, and nothing is carried.
    pub(crate) fn gather(
        &mut self,
        problem: &Problem,
        residuals: &PathResiduals,
        path: &mut Trajectory<T>,
        gradient: &mut [T],
    ) {
        let Self { costate, forcing: by_forcing, row, .. } = self;
        let states = problem.state_count();
        let zero = T::from(0.0);
        let mut by_node = vec![zero; path.states.len()];
        by_forcing.fill(zero);
        residuals.pull_back(problem, path, [&mut by_node, &mut costate[states..], by_forcing]);
        let mut readings = problem.readings.iter().zip(&path.residuals).rev().peekable();
        for (node, slopes) in by_node.chunks_exact_mut(states).enumerate().rev() {
            let state = &path.states[node * states..];
            while let Some((reading, &residual)) =
                readings.next_if(|(reading, _)| reading.node == node)
            {
                add_reading(
                    problem,
                    reading,
                    residual,
                    state,
                    &path.parameters,
                    costate,
                    [row, &mut path.scratch],
                );
            }
            for (slope, costate) in slopes.iter_mut().zip(&mut *costate) {
                *slope += std::mem::replace(costate, zero);
            }
        }
        let (first, later) = by_node.split_at(states);
        costate[..states].copy_from_slice(first);
        gradient[problem.unknowns.named.len()..].copy_from_slice(later);
        // The rate at the last node reads one more row of the forcing.
        self.write_named(problem, path, problem.last_node() + 1, gradient);
    }

    /// Writes the slopes in the named unknowns, from the costate at the start, the adjoint of that many
    /// `rows` of the forcing, and the priors.
    fn write_named(
        &mut self,
        problem: &Problem,
        trajectory: &mut Trajectory<T>,
        rows: usize,
        gradient: &mut [T],
    ) {
        let Self { costate, forcing: by_forcing, row, .. } = self;
        trajectory.pull_through_opening(problem, costate);
        let Trajectory { unknowns: values, parameters, scratch, .. } = trajectory;
        let Problem { unknowns, forcing, timeline, .. } = problem;
        let (costate, sums) = costate.split_at_mut(problem.state_count());
        for (input, quantity) in forcing.varying() {
            for (interval, &time) in forcing.times.iter().enumerate().take(rows) {
                let weight = by_forcing[interval * forcing.len() + input];
                quantity.pull_back(&[], parameters, time, sums, [row, scratch], |_| weight);
            }
        }
        for (initial, &costate) in unknowns.initial.iter().zip(&*costate) {
            match initial {
                Initial::Known(_) => {}
                Initial::Unknown(position) => gradient[*position] = costate,
                Initial::Derived(quantity) => {
                    quantity.pull_back(
                        &[],
                        parameters,
                        timeline.start,
                        sums,
                        [row, scratch],
                        |_| costate,
                    );
                }
            }
        }
        gradient[unknowns.first_parameter()..unknowns.named.len()].copy_from_slice(sums);
        unknowns.add_prior_gradient(values, scratch, gradient);
    }
}

/// Adds the slopes of a reading's part of the cost to the `costate` of its node.
#[inline(always)]
fn add_reading<T: Number>(
    problem: &Problem,
    reading: &Reading,
    residual: T,
    state: &[T],
    parameters: &[T],
    costate: &mut [T],
    buffers: [&mut Vec<T>; 2],
) {
    let series = &problem.readings.series[reading.series];
    let weight = |predicted| residual * series.slope(reading, predicted, parameters);
    problem.observed[reading.series].pull_back(
        state,
        parameters,
        reading.time,
        costate,
        buffers,
        weight,
    );
    if let Level::Unknown { parameter, varied } = series.level {
        costate[problem.state_count() + varied] +=
            (1.0 - residual * residual) / parameters[parameter];
    }
}
