//! The [`System`] of a model of fields. Cells run on vector lanes, and members on threads.

use std::ops::Range;

use nalgebra::DMatrix;
use rayon::prelude::*;

use super::FieldProblem;
use super::correlation::FieldCovariance;
use super::dynamics::Dynamics;
use super::objective::add_row;
use crate::dynamics::{Position, Workspace};
use crate::error::{Error, Result};
use crate::problem::runs::StateBounds;
use crate::problem::system::{Angle, Scored, Stretch, System};

/// Threads are worth waking for this many steps of one value.
const THREAD_WORK: usize = 50_000;

pub(crate) struct FieldSystem<'a> {
    problem: &'a FieldProblem,
    /// At the guess. It makes the initial fields.
    start: Dynamics<'a>,
    errors: DMatrix<f64>,
    /// A field has none.
    bounds: StateBounds,
    /// One for each thread.
    workspaces: Vec<Workspace>,
    linear: Linear,
}

/// A run, as its tangent and adjoint need it.
struct Linear {
    stretch: Stretch,
    parameters: Vec<f64>,
    /// The fields at the start of each interval.
    path: Vec<Vec<f64>>,
    /// The slopes of each reading.
    rows: Vec<Vec<(usize, f64)>>,
}

impl FieldProblem {
    /// Where a reading was made.
    pub(crate) fn position(&self, reading: usize) -> Position {
        let reading = &self.readings[reading];
        self.probes[reading.series].positions[reading.position]
    }

    /// Those of the stretch's readings that lie on a node.
    fn due(&self, stretch: &Stretch, node: usize) -> Range<usize> {
        self.readings_at(node).start.max(stretch.readings.start)
            ..self.readings_at(node).end.min(stretch.readings.end)
    }

    /// Runs a member on. `visit` sees the fields at each node, with every parameter.
    fn run_member(
        &self,
        member: &mut [f64],
        intervals: Range<usize>,
        normals: &[f64],
        workspace: &mut Workspace,
        mut visit: impl FnMut(usize, &[f64], &[f64]),
    ) {
        let parameters = self.unknowns.parameters_with(member[self.size()..].iter().copied());
        let mut state = self.state_from(member, intervals.start);
        let mut next = vec![0.0; self.guess.len()];
        let mut scalars = Vec::new();
        let mut normals = normals.chunks((self.model_errors.len() * self.mesh().cells()).max(1));
        for node in intervals.clone() {
            visit(node, &state, &parameters);
            self.write_scalars(node, &parameters, &mut scalars);
            self.step.forward(&scalars, &state, &mut next, workspace);
            std::mem::swap(&mut state, &mut next);
            self.add_controls(
                &self.model_errors,
                normals.next().unwrap_or_default(),
                scalars[0].sqrt(),
                &mut state,
            );
            self.set_forcing(node + 1, true, &[], &mut state);
        }
        visit(intervals.end, &state, &parameters);
        self.layout.unpad(&state, &mut member[..self.size()]);
    }
}

impl<'a> FieldSystem<'a> {
    pub(crate) fn new(problem: &'a FieldProblem) -> Result<Self> {
        let is_unsuited =
            |own: &&FieldCovariance| problem.is_forcing(own.field) || own.is_lognormal;
        if let Some(covariance) = problem.unknown_fields.iter().find(is_unsuited) {
            let what =
                if covariance.is_lognormal { "a lognormal prior" } else { "unknown corrections" };
            return Err(Error::input(format!("a cycle takes no field with {what}, as `{}` has", problem.name_of(covariance.field)))
                .with_help("use `fit`; or let a model error stand for the corrections, and estimate the logarithm as a field of its own"));
        }
        let mut start = problem.dynamics(0.0)?;
        start.begin(&problem.guess())?;
        let stretch = Stretch::unobserved(0..0);
        Ok(Self {
            problem,
            start,
            errors: problem.unknowns.first_errors(),
            bounds: StateBounds::default(),
            workspaces: (0..rayon::current_num_threads()).map(|_| Workspace::default()).collect(),
            linear: Linear { stretch, parameters: Vec::new(), path: Vec::new(), rows: Vec::new() },
        })
    }
}

impl System for FieldSystem<'_> {
    fn states(&self) -> usize {
        self.problem.size()
    }

    fn scored(&self) -> Scored {
        let fields = self.problem.setting.states();
        Scored {
            rows: fields * self.problem.mesh().cells(),
            live: fields * self.problem.mesh().sea_cells(),
        }
    }

    fn field_names(&self) -> Option<&[String]> {
        Some(&self.problem.field_names()[..self.problem.lasting_fields()])
    }

    fn bounds(&self) -> &StateBounds {
        &self.bounds
    }

    fn angles(&self) -> Vec<Angle> {
        let cells = self.problem.mesh().cells();
        let each = self.problem.readings.series.iter().zip(&*self.problem.probes);
        each.filter_map(|(series, probe)| {
            let field = probe.field()?;
            Some(Angle { values: field * cells..(field + 1) * cells, period: series.period? })
        })
        .collect()
    }

    fn initial_errors(&self) -> usize {
        self.problem.parameter_controls().start
    }

    fn first(&mut self, normals: &[f64]) -> Result<Vec<f64>> {
        let problem = self.problem;
        let mut controls = self.problem.guess();
        let (of_fields, rest) = normals.split_at(self.initial_errors());
        let parameters = problem.unknowns.drawn(&self.errors, rest);
        // With every control at zero, a prior's residual is how far its centre lies from the guess.
        problem
            .for_each_prior(&problem.guess(), |control, residual, _| controls[control] = -residual);
        for (control, normal) in controls.iter_mut().zip(of_fields) {
            *control += normal;
        }
        for ((control, value), named) in controls[problem.parameter_controls()]
            .iter_mut()
            .zip(&parameters)
            .zip(&problem.unknowns.named)
        {
            *control = value - named.unknown.guess;
        }
        let mut start = problem.dynamics(0.0)?;
        start.begin(&controls)?;
        Ok([
            problem.fields_of(start.first_state())[..problem.lasting_fields()].concat(),
            parameters,
        ]
        .concat())
    }

    fn first_change(&mut self, errors: &[f64], parameters: &[f64]) -> Result<Vec<f64>> {
        let mut change = vec![0.0; self.problem.size()];
        let problem = self.problem;
        let controls = [errors, parameters].concat();
        self.start.run_tangent(0, &controls, |_, _, state| {
            problem.layout.unpad(&state[state.len() / 2..], &mut change)
        })?;
        Ok(change)
    }

    fn gather(&mut self, slopes: &[f64]) -> Vec<f64> {
        let layout = &self.problem.layout;
        let [mut all, ..] =
            self.start.run_adjoint(0, |_, _, _, costate, _| layout.add(costate, 1.0, slopes));
        all.truncate(self.initial_errors());
        all
    }

    fn noise(&self, intervals: Range<usize>) -> usize {
        intervals.len() * self.problem.model_errors.len() * self.problem.mesh().cells()
    }

    fn forecast(
        &mut self,
        ensemble: &mut DMatrix<f64>,
        stretch: &Stretch,
        normals: Option<&DMatrix<f64>>,
    ) -> DMatrix<f64> {
        let problem = self.problem;
        let (count, width) = ensemble.shape();
        let readings = &stretch.readings;
        let mut all = ensemble.transpose().resize_vertically(width + readings.len(), 0.0);
        let normals = normals.map(DMatrix::transpose);
        let is_parallel = count * width * stretch.intervals.len() > THREAD_WORK;
        let length = all.nrows();
        let share = count.div_ceil(if is_parallel { self.workspaces.len() } else { 1 });
        let run = |(part, (columns, workspace)): (usize, (&mut [f64], &mut Workspace))| {
            for (index, column) in (part * share..).zip(columns.chunks_mut(length)) {
                let (member, predicted) = column.split_at_mut(width);
                let own = normals.as_ref().map_or(&[][..], |normals| {
                    &normals.as_slice()[index * normals.nrows()..][..normals.nrows()]
                });
                problem.run_member(
                    member,
                    stretch.intervals.clone(),
                    own,
                    workspace,
                    |node, state, parameters| {
                        for reading in problem.due(stretch, node) {
                            predicted[reading - readings.start] =
                                problem.predict(reading, state, parameters, |_, _| ());
                        }
                    },
                );
            }
        };
        if share < count {
            all.as_mut_slice()
                .par_chunks_mut(share * length)
                .zip(&mut self.workspaces)
                .enumerate()
                .for_each(run)
        } else {
            run((0, (all.as_mut_slice(), &mut self.workspaces[0])))
        }
        *ensemble = all.rows(0, width).transpose();
        all.rows(width, readings.len()).transpose()
    }

    fn linearise(&mut self, member: &mut [f64], stretch: &Stretch) -> Result<Vec<f64>> {
        let problem = self.problem;
        let mut predicted = Vec::new();
        let mut path = Vec::new();
        let mut rows = Vec::new();
        if stretch.intervals.len() * size_of_val(&*problem.guess) > problem.spare_memory() {
            return Err(Error::input(format!(
                "the {} steps of one window do not fit in memory",
                stretch.intervals.len()
            ))
            .with_help("shorten it, or raise the limit on memory"));
        }
        problem.run_member(
            member,
            stretch.intervals.clone(),
            &[],
            &mut self.workspaces[0],
            |node, state, parameters| {
                path.extend((node < stretch.intervals.end).then(|| state.to_vec()));
                for reading in problem.due(stretch, node) {
                    let mut row = Vec::new();
                    predicted.push(problem.predict(reading, state, parameters, |place, slope| {
                        row.push((place, slope))
                    }));
                    rows.push(row);
                }
            },
        );
        let parameters = problem.unknowns.parameters_with(member[problem.size()..].iter().copied());
        self.linear = Linear { stretch: stretch.clone(), parameters, path, rows };
        Ok(predicted)
    }

    fn tangent(&mut self, change: &mut [f64]) -> Vec<f64> {
        let problem = self.problem;
        let size = self.problem.guess.len();
        let Linear { stretch, parameters, path, rows } = &self.linear;
        let (of_state, of_parameters) = change.split_at_mut(problem.size());
        let mut both = [vec![0.0; size], problem.layout.padded(of_state)].concat();
        both.resize(2 * size, 0.0);
        let mut next = both.clone();
        let mut scalars = Vec::new();
        let mut responses = Vec::new();
        let mut path = path.iter();
        for node in stretch.intervals.start..=stretch.intervals.end {
            let at = |place: usize| {
                both.get(size + place).unwrap_or_else(|| &of_parameters[place - size])
            };
            responses.extend(problem.due(stretch, node).map(|reading| {
                rows[reading - stretch.readings.start]
                    .iter()
                    .map(|&(place, slope)| slope * at(place))
                    .sum::<f64>()
            }));
            if let Some(state) = path.next() {
                both[..size].copy_from_slice(state);
                problem.write_scalars(node, parameters, &mut scalars);
                scalars.extend(&*of_parameters);
                problem.step.forward(&scalars, &both, &mut next, &mut self.workspaces[0]);
                std::mem::swap(&mut both, &mut next);
            }
        }
        problem.layout.unpad(&both[size..], of_state);
        responses
    }

    fn adjoint(&mut self, weights: &[f64]) -> Vec<f64> {
        let problem = self.problem;
        let Linear { stretch, parameters, path, rows } = &self.linear;
        let mut costate = vec![0.0; problem.guess.len()];
        let mut slopes = vec![0.0; problem.size() + problem.setting.varied.len()];
        let mut scalars = Vec::new();
        let (of_state, sums) = slopes.split_at_mut(problem.size());
        for node in (stretch.intervals.start..=stretch.intervals.end).rev() {
            if let Some(state) = path.get(node - stretch.intervals.start) {
                problem.write_scalars(node, parameters, &mut scalars);
                problem.step.backward(
                    None,
                    &scalars,
                    state,
                    &mut costate,
                    sums,
                    &mut self.workspaces[0],
                );
            }
            for own in problem.due(stretch, node).map(|reading| reading - stretch.readings.start) {
                add_row(&rows[own], weights[own], &mut costate, sums);
            }
        }
        problem.layout.unpad(&costate, of_state);
        slopes
    }
}
