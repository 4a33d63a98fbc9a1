//! The marginal cost L, as a function of the parameters that are free and the estimated noise levels.

use std::sync::Arc;

use nalgebra::DMatrix;
use rayon::prelude::*;

use super::conditional::Conditional;
use super::kalman::{self, Parts};
use crate::error::Result;
use crate::estimate::fitting::noise_levels;
use crate::estimate::linearised::{Iterate, Limits};
use crate::linalg::triangular_root;
use crate::problem::{NoiseSource, Problem};

/// For a linear model, threads are worth waking for a path of this many values.
const THREAD_WORK: usize = 2000;

/// What L is minimised over.
#[derive(Clone, Copy, Debug)]
enum Variable {
    /// The named unknown at this position.
    Parameter(usize),
    Noise(NoiseSource),
}

/// A term that is added to L: a slope in each of some variables.
#[derive(Clone, Debug, Default)]
pub(crate) struct Tilt(Vec<(Variable, f64)>);

impl Variable {
    /// From the `named` unknowns and the noise levels of a problem.
    fn value(self, named: &[f64], levels: &Problem) -> f64 {
        match self {
            Self::Parameter(position) => named[position],
            Self::Noise(source) => levels.noise_level(source),
        }
    }
}

/// The values that a variable may take.
#[derive(Clone, Copy)]
pub(super) struct Domain {
    pub bounds: Limits,
    /// Whether it must also stay above zero.
    pub is_positive: bool,
}

pub(crate) struct Likelihood<'a> {
    problem: &'a Problem,
    variables: Vec<Variable>,
    /// For each variable, the number of readings whose estimated noise level it is.
    readings: Vec<f64>,
    /// Whether the model is taken to be linear in its state, so that one sweep about any path gives L.
    pub is_linear: bool,
    pub tilt: Tilt,
}

/// L at some values of the variables.
#[derive(Clone)]
pub(crate) struct Evaluation {
    pub values: Vec<f64>,
    pub cost: f64,
    /// J at the most likely path.
    pub joint_cost: f64,
    /// How far an unsettled path and round-off may have moved L.
    pub roughness: f64,
    /// The best named unknowns, given the variables.
    pub named: Vec<f64>,
    /// The most likely path or, for a linear model, that of any earlier evaluation.
    pub near: Arc<Conditional>,
}

impl<'a> Likelihood<'a> {
    /// A parameter that the problem holds is no variable.
    pub(crate) fn new(problem: &'a Problem) -> Self {
        let unknowns = &problem.unknowns;
        let parameters = (unknowns.first_parameter()..unknowns.named.len())
            .filter(|&position| !unknowns.named[position].is_held())
            .map(Variable::Parameter);
        let levels = problem.noise_sources().into_iter().map(Variable::Noise);
        let variables = Vec::from_iter(parameters.chain(levels));
        let count = |variable: &Variable| match *variable {
            Variable::Noise(NoiseSource::Series(series)) => {
                problem.readings.iter().filter(|reading| reading.series == series).count() as f64
            }
            _ => 0.0,
        };
        let readings = variables.iter().map(count).collect();
        Self { problem, variables, readings, is_linear: false, tilt: Tilt::default() }
    }

    pub(super) fn domains(&self) -> Vec<Domain> {
        let domain = |variable: &Variable| match *variable {
            Variable::Parameter(position) => {
                let unknown = self.problem.unknowns.named[position].unknown;
                let is_positive =
                    unknown.is_lognormal() || self.problem.is_noise_parameter(position);
                let low = if is_positive { unknown.min.max(0.0) } else { unknown.min };
                Domain { bounds: Limits { low, high: unknown.max }, is_positive }
            }
            Variable::Noise(_) => {
                Domain { bounds: Limits { low: 0.0, high: f64::INFINITY }, is_positive: true }
            }
        };
        self.variables.iter().map(domain).collect()
    }

    /// The variables, from the `named` unknowns and the noise levels of a problem.
    pub(crate) fn values(&self, named: &[f64], levels: &Problem) -> Vec<f64> {
        self.variables.iter().map(|variable| variable.value(named, levels)).collect()
    }

    /// The position among the named unknowns of each variable that is a parameter. Those come first.
    pub(super) fn parameters(&self) -> impl Iterator<Item = usize> {
        self.variables.iter().filter_map(|variable| match *variable {
            Variable::Parameter(position) => Some(position),
            Variable::Noise(_) => None,
        })
    }

    pub(super) fn set_tilt(&mut self, slopes: &[f64]) {
        self.tilt = Tilt(self.variables.iter().copied().zip(slopes.iter().copied()).collect());
    }

    /// The problem with the variables held at these `values`, and some `named` unknowns with those in them.
    fn held(&self, values: &[f64], named: &[f64]) -> (Problem, Vec<f64>) {
        let mut problem = self.problem.clone();
        let mut named = named[..problem.unknowns.named.len()].to_vec();
        for (variable, &value) in self.variables.iter().zip(values) {
            match *variable {
                Variable::Parameter(position) => named[position] = value,
                Variable::Noise(source) => problem.set_noise_level(source, value),
            }
        }
        problem.unknowns.clamp(&mut named);
        problem.unknowns.hold_parameters(&named);
        (problem, named)
    }

    /// The most likely path at these `values`, found from the `named` unknowns and an iterate `near` it.
    pub(crate) fn path(
        &self,
        values: &[f64],
        near: &Iterate,
        named: &[f64],
    ) -> Result<Conditional> {
        let (problem, named) = self.held(values, named);
        let mut path = Conditional::near(problem, near, &named)?;
        path.settle();
        Ok(path)
    }

    pub(super) fn path_of(
        &self,
        Evaluation { values, named, near, .. }: &Evaluation,
    ) -> Result<Conditional> {
        if self.is_linear {
            self.path(values, &near.iterate, named)
        } else {
            Ok(Conditional::clone(near))
        }
    }

    /// L at these `values`, unless the model cannot be run there.
    pub(crate) fn at(&self, values: Vec<f64>, other: &Evaluation) -> Option<Evaluation> {
        let (problem, named) = self.held(&values, &other.named);
        let near = &other.near.iterate;
        if self.is_linear
            && let Some(parts) = kalman::filter(&problem, &named, &near.trajectory)
        {
            return self.evaluation(&problem, parts, other.roughness, Arc::clone(&other.near));
        }
        self.along(Conditional::near(problem, near, &named).ok()?)
    }

    /// L at each of some sets of values, or none if the model cannot be run for one.
    pub(super) fn at_each(
        &self,
        values: Vec<Vec<f64>>,
        other: &Evaluation,
    ) -> Option<Vec<Evaluation>> {
        let at = |values| self.at(values, other);
        if self.is_linear && self.problem.last_node() * self.problem.state_count() < THREAD_WORK {
            values.into_iter().map(at).collect()
        } else {
            values.into_par_iter().map(at).collect()
        }
    }

    /// L at the values that a `path` holds.
    pub(crate) fn along(&self, mut path: Conditional) -> Option<Evaluation> {
        if !self.is_linear {
            path.settle();
        }
        let path = Arc::new(path);
        let step = path.step();
        let Conditional { problem, iterate } = &*path;
        let unsettled = if self.is_linear { 0.0 } else { step.gain.abs().sqrt() };
        let roughness = unsettled + iterate.round_off(problem, f64::EPSILON);
        let joint_cost = iterate.promised(&step);
        let parts = Parts {
            joint_cost,
            log_determinant: iterate.path_log_determinant(problem),
            named: step.values,
        };
        self.evaluation(problem, parts, roughness, Arc::clone(&path))
    }

    fn evaluation(
        &self,
        held: &Problem,
        parts: Parts,
        roughness: f64,
        near: Arc<Conditional>,
    ) -> Option<Evaluation> {
        let Parts { joint_cost, log_determinant, named } = parts;
        let values = self.values(&named, held);
        let levels = values.iter().zip(&self.readings).filter(|(_, count)| **count > 0.0);
        let tilts =
            self.tilt.0.iter().map(|(variable, slope)| slope * variable.value(&named, held));
        let cost = joint_cost
            + log_determinant
            + held.unknowns.initial_log_sd(&named)
            + levels.map(|(level, count)| count * level.ln()).chain(tilts).sum::<f64>();
        cost.is_finite().then_some(Evaluation { values, cost, joint_cost, roughness, named, near })
    }

    /// A first guess at the root of L's Hessian, from a `joint` iterate whose parameters are free. It gives no
    /// variable an sd above its own size.
    pub(super) fn first_root(&self, problem: &Problem, joint: &Iterate) -> DMatrix<f64> {
        let count = self.variables.len();
        let first = problem.unknowns.first_parameter();
        let schur = &joint.sweep.schur;
        let sizes = joint.sizes(problem);
        let freedoms = if problem.estimates_noise() {
            noise_levels::freedoms(problem, joint)
        } else {
            Vec::new()
        };
        let mut rows = DMatrix::zeros(schur.matrix.nrows() - first + count, count);
        for (column, variable) in self.variables.iter().enumerate() {
            rows[(column, column)] = match *variable {
                Variable::Parameter(position) => {
                    let slopes = schur.matrix.view_range(first.., position);
                    rows.view_range_mut(count.., column).copy_from(&slopes);
                    let from_slopes = if schur.lengths[position].is_normal() {
                        1e-3 * schur.lengths[position]
                    } else {
                        1.0
                    };
                    if sizes[position] > 0.0 { 1.0 / sizes[position] } else { from_slopes }
                }
                Variable::Noise(source) => {
                    let index = match source {
                        NoiseSource::Series(series) => series,
                        NoiseSource::ModelError(group) => problem.readings.series.len() + group,
                    };
                    (2.0 * freedoms[index]).max(1.0).sqrt() / problem.noise_level(source)
                }
            };
        }
        triangular_root(&rows)
    }
}
