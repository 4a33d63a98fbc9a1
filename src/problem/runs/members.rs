//! The [`System`] of a model without a grid. Members run side by side on vector lanes, and blocks of them on
//! threads.

use std::ops::Range;

use nalgebra::DMatrix;
use rayon::prelude::*;

use super::bounds::StateBounds;
use super::trajectory::Trajectory;
use crate::ad::LANES;
use crate::dynamics::LaneStep;
use crate::error::Result;
use crate::linalg::{dot, unit_vector};
use crate::problem::cost::{augment, start_jacobian};
use crate::problem::system::{Angle, Stretch, System};
use crate::problem::{Augmented, Problem};

/// The members in a block.
const BLOCK: usize = 32;
/// Threads are worth waking for this many operations.
const THREAD_WORK: usize = 1_000_000;

pub(crate) struct StateSystem<'a> {
    problem: &'a Problem,
    step: LaneStep<'a>,
    bounds: StateBounds,
    errors: DMatrix<f64>,
    /// The initial state's slopes in its errors, and then in the unknown parameters.
    root: DMatrix<f64>,
    linear: Slopes,
}

/// The last linearisation.
struct Slopes {
    stretch: Stretch,
    /// Those of each step and of each reading, in the augmented state.
    steps: Vec<f64>,
    slopes: Vec<f64>,
}

/// A member's forcing over some intervals, with its corrections brought up to their end.
pub(crate) fn drawn_forcing(
    problem: &Problem,
    intervals: Range<usize>,
    parameters: &[f64],
    in_force: &mut [f64],
    normal: impl FnMut() -> f64,
) -> Vec<f64> {
    let mut table = vec![0.0; intervals.len() * problem.forcing.len()];
    for (interval, row) in
        intervals.clone().zip(table.chunks_exact_mut(problem.forcing.len().max(1)))
    {
        problem.forcing.write_row(interval, parameters, row);
    }
    problem.corrections.draw(intervals, in_force, &mut table, normal);
    table
}

impl<'a> StateSystem<'a> {
    pub(crate) fn new(problem: &'a Problem) -> Result<Self> {
        let unknowns = &problem.unknowns;
        let errors = unknowns.first_errors();
        let Augmented { controls, states, .. } = problem.augmented();
        let start = start_jacobian(problem, &Trajectory::of(problem, &problem.centres(), 0)?);
        let start = start.rows(controls, states);
        let mut root = start.into_owned();
        for (index, mut column) in
            root.column_iter_mut().enumerate().take(unknowns.first_parameter())
        {
            column.copy_from(
                &(start * unknowns.changes(&errors, &unit_vector(unknowns.named.len(), index))),
            );
        }
        let linear =
            Slopes { stretch: Stretch::unobserved(0..0), steps: Vec::new(), slopes: Vec::new() };
        let bounds = StateBounds::of(problem);
        Ok(Self {
            problem,
            step: LaneStep::new(&problem.propagator, BLOCK),
            bounds,
            errors,
            root,
            linear,
        })
    }

    /// Runs some of the members, and gives them with their predictions after.
    fn run_block(
        &self,
        ensemble: &DMatrix<f64>,
        members: Range<usize>,
        stretch: &Stretch,
        normals: Option<&DMatrix<f64>>,
    ) -> DMatrix<f64> {
        let problem = self.problem;
        let count = members.len();
        let Stretch { intervals, readings } = stretch;
        let Augmented { controls, states, width } = problem.augmented();
        let forcings = problem.forcing.len();
        let mut block = ensemble
            .rows(members.start, count)
            .into_owned()
            .resize_horizontally(width + readings.len(), 0.0);
        let parameters = Vec::from_iter(block.row_iter().map(|member| {
            problem.unknowns.parameters_with(
                member.columns(controls + states, problem.unknowns.varied.len()).iter().copied(),
            )
        }));
        let tables = Vec::from_iter((0..count).filter(|_| forcings > 0).map(|lane| {
            let mut in_force = Vec::from_iter((0..controls).map(|column| block[(lane, column)]));
            let mut own = (0..)
                .map(|draw| normals.map_or(0.0, |normals| normals[(members.start + lane, draw)]));
            let table =
                drawn_forcing(problem, intervals.clone(), &parameters[lane], &mut in_force, || {
                    own.next().unwrap_or(0.0)
                });
            for (column, value) in in_force.into_iter().enumerate() {
                block[(lane, column)] = value;
            }
            table
        }));

        // The lanes that are left over repeat the last member.
        let first_forcing = states + problem.propagator.varied().len();
        let lanes = count.next_multiple_of(LANES);
        let mut arena = vec![0.0; (first_forcing + forcings + states) * BLOCK];
        for (row, column) in arena.chunks_exact_mut(BLOCK).zip(controls..controls + first_forcing) {
            for (lane, value) in row[..lanes].iter_mut().enumerate() {
                *value = block[(lane.min(count - 1), column)];
            }
        }
        let mut buffers = Default::default();
        let mut scratch = Vec::new();
        let mut state = Vec::new();
        let mut due = problem.readings[readings.clone()].iter().zip(width..).peekable();
        for node in intervals.start..=intervals.end {
            while let Some((reading, column)) = due.next_if(|(reading, _)| reading.node == node) {
                let quantity = &problem.observed[reading.series];
                for lane in 0..count {
                    block[(lane, column)] = quantity.state.map_or_else(
                        || {
                            state.clear();
                            state.extend(arena[lane..].iter().step_by(BLOCK).take(states));
                            quantity.value(&state, &parameters[lane], reading.time, &mut scratch)
                        },
                        |index| arena[index * BLOCK + lane],
                    );
                }
            }
            if node < intervals.end {
                for (row, entry) in arena[first_forcing * BLOCK..]
                    .chunks_exact_mut(BLOCK)
                    .zip((node - intervals.start) * forcings..)
                    .take(forcings)
                {
                    for (lane, value) in row[..lanes].iter_mut().enumerate() {
                        *value = tables[lane.min(count - 1)][entry];
                    }
                }
                let interval = problem.timeline.rows(node);
                self.step.run(
                    interval,
                    &problem.unknowns.parameters,
                    &mut arena,
                    lanes,
                    &mut buffers,
                );
                arena.copy_within((first_forcing + forcings) * BLOCK.., 0);
                for (state, named) in &self.bounds.lasting {
                    for value in &mut arena[state * BLOCK..][..lanes] {
                        *value = named.allowed(*value);
                    }
                }
            }
        }
        for state in 0..states {
            block.column_mut(controls + state).copy_from_slice(&arena[state * BLOCK..][..count]);
        }
        block
    }
}

impl System for StateSystem<'_> {
    fn states(&self) -> usize {
        self.problem.state_count()
    }

    fn bounds(&self) -> &StateBounds {
        &self.bounds
    }

    fn angles(&self) -> Vec<Angle> {
        let each = self.problem.readings.series.iter().zip(&*self.problem.observed);
        each.filter_map(|(series, quantity)| {
            let state = quantity.state?;
            Some(Angle { values: state..state + 1, period: series.period? })
        })
        .collect()
    }

    fn initial_errors(&self) -> usize {
        self.problem.unknowns.first_parameter()
    }

    fn first(&mut self, normals: &[f64]) -> Result<Vec<f64>> {
        let problem = self.problem;
        let mut unknowns = self.problem.unknowns.drawn(&self.errors, normals);
        let parameters = unknowns[problem.unknowns.first_parameter()..].to_vec();
        unknowns.resize(problem.unknown_count(), 0.0);
        Ok([
            &vec![0.0; problem.corrections.columns],
            Trajectory::of(problem, &unknowns, 0)?.state(0),
            &parameters,
        ]
        .concat())
    }

    fn first_change(&mut self, errors: &[f64], parameters: &[f64]) -> Result<Vec<f64>> {
        Ok((&self.root * nalgebra::DVector::from_vec([errors, parameters].concat())).data.into())
    }

    fn gather(&mut self, slopes: &[f64]) -> Vec<f64> {
        self.root
            .as_slice()
            .chunks_exact(slopes.len())
            .take(self.initial_errors())
            .map(|column| dot(column, slopes))
            .collect()
    }

    fn noise(&self, intervals: Range<usize>) -> usize {
        let [before, after] =
            [intervals.start, intervals.end].map(|end| self.problem.corrections.before(end).len());
        after - before
    }

    fn forecast(
        &mut self,
        ensemble: &mut DMatrix<f64>,
        stretch: &Stretch,
        normals: Option<&DMatrix<f64>>,
    ) -> DMatrix<f64> {
        let (count, width) = ensemble.shape();
        let firsts = (0..ensemble.nrows()).step_by(BLOCK);
        let run = |first: usize| {
            self.run_block(ensemble, first..count.min(first + BLOCK), stretch, normals)
        };
        let blocks =
            if count > BLOCK && count * stretch.intervals.len() * self.step.work() > THREAD_WORK {
                Vec::from_iter(firsts.clone()).into_par_iter().map(run).collect()
            } else {
                Vec::from_iter(firsts.clone().map(run))
            };
        let mut predicted = DMatrix::zeros(count, stretch.readings.len());
        for (first, block) in firsts.zip(blocks) {
            ensemble.rows_mut(first, block.nrows()).copy_from(&block.columns(0, width));
            predicted
                .rows_mut(first, block.nrows())
                .copy_from(&block.columns(width, stretch.readings.len()));
        }
        predicted
    }

    fn linearise(&mut self, member: &mut [f64], stretch: &Stretch) -> Result<Vec<f64>> {
        let problem = self.problem;
        let Stretch { intervals, readings } = stretch;
        let Augmented { controls, states, width } = self.problem.augmented();
        let (in_force, rest) = member.split_at_mut(controls);
        let (state, varied) = rest.split_at_mut(states);
        let parameters = problem.unknowns.parameters_with(varied.iter().copied());
        let mut path = state.repeat(intervals.len() + 1);
        let forcing = drawn_forcing(problem, intervals.clone(), &parameters, in_force, || 0.0);
        let times = problem.timeline.rows(intervals.start);
        // A member of an ensemble returns to a root's domain, but a trial of an optimiser has failed.
        if !intervals.is_empty()
            && problem.propagator.check_start([state, &parameters, times, &forcing]).is_err()
        {
            state.fill(f64::NAN);
        }
        problem.propagator.forward(
            intervals.len(),
            state,
            &parameters,
            [times, &forcing],
            &mut path[states..],
            &mut Vec::new(),
        );
        let given = states * problem.propagator.jacobian_width();
        let mut rows = vec![0.0; intervals.len() * given];
        let mut steps = vec![0.0; intervals.len() * states * width];
        problem.propagator.jacobian_rows(
            intervals.len(),
            &parameters,
            [times, &forcing, &path],
            &mut rows,
        );
        for ((interval, rows), step) in
            intervals.clone().zip(rows.chunks(given)).zip(steps.chunks_mut(states * width))
        {
            augment(problem, interval, &parameters, rows, step);
        }
        let mut predicted = Vec::new();
        let mut slopes = Vec::new();
        let mut row = Vec::new();
        for reading in &problem.readings[readings.clone()] {
            let state = &path[(reading.node - intervals.start) * states..];
            let (value, own) = problem.observed[reading.series].slopes(
                state,
                &parameters,
                reading.time,
                &mut row,
                &mut rows,
            );
            predicted.push(value);
            slopes.extend(std::iter::repeat_n(&0.0, controls).chain(own));
        }
        self.linear = Slopes { stretch: stretch.clone(), steps, slopes };
        Ok(predicted)
    }

    fn tangent(&mut self, change: &mut [f64]) -> Vec<f64> {
        let Slopes { stretch: Stretch { intervals, readings }, steps, slopes } = &self.linear;
        let Augmented { controls, states, width } = self.problem.augmented();
        let mut due =
            self.problem.readings[readings.clone()].iter().zip(slopes.chunks(width)).peekable();
        let mut responses = Vec::new();
        let mut steps = steps.chunks(states * width);
        for node in intervals.start..=intervals.end {
            while let Some((_, slopes)) = due.next_if(|(reading, _)| reading.node == node) {
                responses.push(dot(slopes, change));
            }
            let next = Vec::from_iter(
                steps.next().unwrap_or_default().chunks(width).map(|row| dot(row, change)),
            );
            change[controls..][..next.len()].copy_from_slice(&next);
        }
        responses
    }

    fn adjoint(&mut self, weights: &[f64]) -> Vec<f64> {
        let Slopes { stretch: Stretch { intervals, readings }, steps, slopes } = &self.linear;
        let Augmented { controls, states, width } = self.problem.augmented();
        let mut due = self.problem.readings[readings.clone()]
            .iter()
            .zip(slopes.chunks(width).zip(weights))
            .rev()
            .peekable();
        let mut costate = vec![0.0; width];
        let mut steps = steps.chunks(states * width).rev();
        let add = |costate: &mut [f64], row: &[f64], weight: f64| {
            for (sum, slope) in costate.iter_mut().zip(row) {
                *sum += weight * slope;
            }
        };
        for node in (intervals.start..=intervals.end).rev() {
            while let Some((_, (row, &weight))) = due.next_if(|(reading, _)| reading.node == node) {
                add(&mut costate, row, weight);
            }
            if let Some(step) = steps.next() {
                let later =
                    Vec::from_iter(costate[controls..][..states].iter_mut().map(std::mem::take));
                for (row, weight) in step.chunks(width).zip(later) {
                    add(&mut costate, row, weight);
                }
            }
        }
        costate
    }
}
