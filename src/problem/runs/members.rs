//! The [`System`] of a model without a grid. StateSystem run side by side on vector lanes, and blocks of them on
//! threads.

use std::ops::Range;

use nalgebra::DMatrix;
use rayon::prelude::*;

use crate::ad::{LANES, Program};
use crate::error::Result;
use crate::linalg::dot;
use crate::problem::Problem;
use crate::problem::system::{Stretch, System};

/// The members in a block.
const BLOCK: usize = 32;
/// Threads are worth waking for this many operations.
const THREAD_WORK: usize = 1_000_000;

struct StateSystem<'a> {
    problem: &'a Problem,
    step: Program,
    errors: DMatrix<f64>,
    /// The initial state's slopes in its errors, and then in the unknown parameters.
    root: DMatrix<f64>,
    /// Of the last linearisation: its stretch, and the slopes of each step and of each reading.
    linear: (Stretch, Vec<f64>, Vec<f64>),
}

impl Problem {
    pub(crate) fn system(&self) -> Result<impl System> {
        let (errors, [controls, states, width]) = (self.first_errors()?, self.augmented_sizes());
        let start = self.start_jacobian(&self.trajectory(&self.centres(), 0)?, width);
        let mut root = start.rows(controls, states).into_owned();
        for (index, mut column) in root.column_iter_mut().enumerate().take(self.first_parameter()) {
            let unit = Vec::from_iter((0..self.slots.len()).map(|slot| f64::from(slot == index)));
            column.copy_from(&(start.rows(controls, states) * self.changes(&errors, &unit)));
        }
        let linear = (Stretch::unobserved(0..0), Vec::new(), Vec::new());
        Ok(StateSystem {
            problem: self,
            step: self.propagator.on_lanes(BLOCK),
            errors,
            root,
            linear,
        })
    }

    /// A member's forcing over some intervals, with its corrections brought up to their end.
    pub(crate) fn drawn_forcing(
        &self,
        intervals: Range<usize>,
        parameters: &[f64],
        in_force: &mut [f64],
        normal: impl FnMut() -> f64,
    ) -> Vec<f64> {
        let mut table = vec![0.0; intervals.len() * self.forcing.len()];
        for (interval, row) in
            intervals.clone().zip(table.chunks_exact_mut(self.forcing.len().max(1)))
        {
            self.prescribed_at(interval, parameters, row);
        }
        self.corrections.draw(intervals, in_force, &mut table, normal);
        table
    }
}

impl StateSystem<'_> {
    /// Runs some of the members, and gives them with their predictions after.
    fn run_block(
        &self,
        ensemble: &DMatrix<f64>,
        members: Range<usize>,
        stretch: &Stretch,
        normals: Option<&DMatrix<f64>>,
    ) -> DMatrix<f64> {
        let (problem, count, Stretch { intervals, readings }) =
            (self.problem, members.len(), stretch);
        let ([controls, states, width], forcings) =
            (problem.augmented_sizes(), problem.forcing.len());
        let mut block = ensemble
            .rows(members.start, count)
            .into_owned()
            .resize_horizontally(width + readings.len(), 0.0);
        let parameters = Vec::from_iter(block.row_iter().map(|member| {
            problem.parameters_with(
                member.columns(controls + states, problem.varied.len()).iter().copied(),
            )
        }));
        let tables = Vec::from_iter((0..count).filter(|_| forcings > 0).map(|lane| {
            let mut in_force = Vec::from_iter((0..controls).map(|column| block[(lane, column)]));
            let mut own = (0..)
                .map(|draw| normals.map_or(0.0, |normals| normals[(members.start + lane, draw)]));
            let table =
                problem.drawn_forcing(intervals.clone(), &parameters[lane], &mut in_force, || {
                    own.next().unwrap_or(0.0)
                });
            in_force
                .into_iter()
                .enumerate()
                .for_each(|(column, value)| block[(lane, column)] = value);
            table
        }));

        // The lanes that are left over repeat the last member.
        let (first_forcing, lanes) =
            (states + problem.propagator.varied().len(), count.next_multiple_of(LANES));
        let mut arena = vec![0.0; (first_forcing + forcings + states) * BLOCK];
        for (row, column) in arena.chunks_exact_mut(BLOCK).zip(controls..controls + first_forcing) {
            row[..lanes]
                .iter_mut()
                .enumerate()
                .for_each(|(lane, value)| *value = block[(lane.min(count - 1), column)]);
        }
        let (mut scalars, mut scratch, mut state) =
            ([&[0.0; 2], &problem.parameters[..]].concat(), Vec::new(), Vec::new());
        let mut due = problem.readings[readings.clone()].iter().zip(width..).peekable();
        for node in intervals.start..=intervals.end {
            while let Some((reading, column)) = due.next_if(|(reading, _)| reading.node == node) {
                let quantity = &problem.series[reading.series].quantity;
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
                    row[..lanes]
                        .iter_mut()
                        .enumerate()
                        .for_each(|(lane, value)| *value = tables[lane.min(count - 1)][entry]);
                }
                scalars[..2].copy_from_slice(&problem.grid.rows(node)[..2]);
                self.step.run(&scalars, &mut arena, lanes, &mut scratch);
                arena.copy_within((first_forcing + forcings) * BLOCK.., 0);
            }
        }
        (0..states).for_each(|state| {
            block.column_mut(controls + state).copy_from_slice(&arena[state * BLOCK..][..count])
        });
        block
    }
}

impl System for StateSystem<'_> {
    fn states(&self) -> usize {
        self.problem.state_count()
    }

    fn initial_errors(&self) -> usize {
        self.problem.first_parameter()
    }

    fn first(&mut self, normals: &[f64]) -> Result<Vec<f64>> {
        let (problem, mut unknowns) = (self.problem, self.problem.drawn(&self.errors, normals));
        let parameters = unknowns[problem.first_parameter()..].to_vec();
        unknowns.resize(problem.unknown_count(), 0.0);
        Ok([
            &vec![0.0; problem.corrections.columns],
            problem.trajectory(&unknowns, 0)?.state(0),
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
        let [before, after] = [intervals.start, intervals.end]
            .map(|end| self.problem.corrections.births_before(end).len());
        after - before
    }

    fn forecast(
        &mut self,
        ensemble: &mut DMatrix<f64>,
        stretch: &Stretch,
        normals: Option<&DMatrix<f64>>,
    ) -> DMatrix<f64> {
        let ((count, width), firsts) = (ensemble.shape(), (0..ensemble.nrows()).step_by(BLOCK));
        let run = |first: usize| {
            self.run_block(ensemble, first..count.min(first + BLOCK), stretch, normals)
        };
        let blocks = match count > BLOCK
            && count * stretch.intervals.len() * self.step.work() > THREAD_WORK
        {
            true => Vec::from_iter(firsts.clone()).into_par_iter().map(run).collect(),
            false => Vec::from_iter(firsts.clone().map(run)),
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
        let (problem, Stretch { intervals, readings }, [controls, states, width]) =
            (self.problem, stretch, self.problem.augmented_sizes());
        let (in_force, rest) = member.split_at_mut(controls);
        let (state, varied) = rest.split_at_mut(states);
        let (parameters, mut path) =
            (problem.parameters_with(varied.iter().copied()), state.repeat(intervals.len() + 1));
        let (forcing, times) = (
            problem.drawn_forcing(intervals.clone(), &parameters, in_force, || 0.0),
            problem.grid.rows(intervals.start),
        );
        problem.propagator.forward(
            intervals.len(),
            state,
            &parameters,
            [times, &forcing],
            &mut path[states..],
            &mut Vec::new(),
        );
        let given = states * problem.propagator.jacobian_width();
        let (mut rows, mut steps) =
            (vec![0.0; intervals.len() * given], vec![0.0; intervals.len() * states * width]);
        problem.propagator.jacobian_rows(
            intervals.len(),
            &parameters,
            [times, &forcing, &path],
            &mut rows,
        );
        for ((interval, rows), step) in
            intervals.clone().zip(rows.chunks(given)).zip(steps.chunks_mut(states * width))
        {
            problem.augment(interval, &parameters, rows, step);
        }
        let (mut predicted, mut slopes, mut row) = (Vec::new(), Vec::new(), Vec::new());
        for reading in &problem.readings[readings.clone()] {
            let state = &path[(reading.node - intervals.start) * states..];
            let (value, own) = problem.series[reading.series].quantity.slopes(
                state,
                &parameters,
                reading.time,
                &mut row,
                &mut rows,
            );
            predicted.push(value);
            slopes.extend(std::iter::repeat_n(&0.0, controls).chain(own));
        }
        self.linear = (stretch.clone(), steps, slopes);
        Ok(predicted)
    }

    fn tangent(&mut self, change: &mut [f64]) -> Vec<f64> {
        let ((Stretch { intervals, readings }, steps, slopes), [controls, states, width]) =
            (&self.linear, self.problem.augmented_sizes());
        let (mut due, mut responses) = (
            self.problem.readings[readings.clone()].iter().zip(slopes.chunks(width)).peekable(),
            Vec::new(),
        );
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
        let ((Stretch { intervals, readings }, steps, slopes), [controls, states, width]) =
            (&self.linear, self.problem.augmented_sizes());
        let mut due = self.problem.readings[readings.clone()]
            .iter()
            .zip(slopes.chunks(width).zip(weights))
            .rev()
            .peekable();
        let (mut costate, mut steps) = (vec![0.0; width], steps.chunks(states * width).rev());
        let add = |costate: &mut [f64], row: &[f64], weight: f64| {
            costate.iter_mut().zip(row).for_each(|(sum, slope)| *sum += weight * slope)
        };
        for node in (intervals.start..=intervals.end).rev() {
            while let Some((_, (row, &weight))) = due.next_if(|(reading, _)| reading.node == node) {
                add(&mut costate, row, weight);
            }
            if let Some(step) = steps.next() {
                let later =
                    Vec::from_iter(costate[controls..][..states].iter_mut().map(std::mem::take));
                step.chunks(width)
                    .zip(later)
                    .for_each(|(row, weight)| add(&mut costate, row, weight));
            }
        }
        costate
    }
}
