//! A value of the unknowns with its linearisation, and the tests that every optimiser stops by.
//!
//! The tests ask how much a Gauss-Newton step could still gain. That number has no units, and
//! unlike the size of the gradient it keeps its meaning under chaos.

use nalgebra::DVector;

use super::backward_sweep::BackwardSweep;
use super::directions::Direction;
use super::schur::{Limits, SchurComplement};
use crate::error::Result;
use crate::linalg::dot;
use crate::problem::{Cost, Linearisation, NamedUnknown, Problem, Trajectory};

#[derive(Clone, Debug)]
pub(crate) struct Iterate {
    pub trajectory: Trajectory<f64>,
    pub cost: Cost<f64>,
    pub linear: Linearisation,
    pub sweep: BackwardSweep,
}

/// A change in the unknowns, and the gain that the linearised problem promises for it.
#[derive(Clone)]
pub(crate) struct Step {
    /// The new unknown initial values and parameters.
    pub values: Vec<f64>,
    pub change: DVector<f64>,
    /// The share of their best change that the corrections make.
    pub share: f64,
    pub gain: f64,
}

impl Iterate {
    /// Runs the model to the last observation, and linearises.
    pub(crate) fn at(problem: &Problem, unknowns: &[f64]) -> Result<Self> {
        Self::along(problem, Trajectory::of(problem, unknowns, problem.last_node())?)
    }

    pub(crate) fn along(problem: &Problem, trajectory: Trajectory<f64>) -> Result<Self> {
        Self::with_gaps(problem, trajectory, &[])
    }

    /// Linearises about a path that misses the model's steps by `gaps`.
    pub(crate) fn with_gaps(
        problem: &Problem,
        mut trajectory: Trajectory<f64>,
        gaps: &[f64],
    ) -> Result<Self> {
        let cost = Cost::along(problem, &mut trajectory)?;
        let linear = Linearisation::about(problem, &trajectory)?;
        let sweep = BackwardSweep::of(problem, &trajectory, &linear, gaps)?;
        Ok(Self { trajectory, cost, linear, sweep })
    }

    /// The cost after `step`, according to the linearised problem.
    pub(crate) fn promised(&self, step: &Step) -> f64 {
        let squares = self.sweep.schur.squares_after(&step.change) + self.sweep.leftover
            - self.linear.stand_ins;
        0.5 * squares + self.cost.logarithms
    }

    pub(crate) fn unknowns(&self) -> &[f64] {
        &self.trajectory.unknowns
    }

    /// The Gauss-Newton step within the bounds, shortened by `damping`.
    pub(crate) fn step(&self, problem: &Problem, damping: f64) -> Step {
        self.stretched_step(problem, damping, 1.0)
    }

    /// That step, multiplied by `stretch` and then cut back to the bounds.
    pub(crate) fn stretched_step(&self, problem: &Problem, damping: f64, stretch: f64) -> Step {
        let limits = self.limits(problem);
        let weights: Vec<_> =
            self.stiffness(problem).iter().map(|weight| damping.sqrt() * weight).collect();
        let mut change = self.sweep.schur.solve(&weights, &limits);
        for (change, &Limits { low, high }) in change
            .iter_mut()
            .zip(&limits)
            .filter(|(change, limit)| limit.low < **change && **change < limit.high)
        {
            *change = (stretch * *change).clamp(low, high);
        }
        self.step_by(problem, change, stretch / (1.0 + damping))
    }

    /// How far each named unknown may change.
    fn limits(&self, problem: &Problem) -> Vec<Limits> {
        let limits = |(named, value): (&NamedUnknown, &f64)| Limits {
            low: named.unknown.min - value,
            high: named.unknown.max - value,
        };
        problem.unknowns.named.iter().zip(self.unknowns()).map(limits).collect()
    }

    /// The change that minimises some `model` with these damping `weights`, within what the bounds leave after an
    /// `earlier` change.
    pub(crate) fn bounded_change(
        &self,
        problem: &Problem,
        model: &SchurComplement,
        weights: &[f64],
        earlier: &DVector<f64>,
    ) -> DVector<f64> {
        let left = |(limit, earlier): (Limits, &f64)| Limits {
            low: (limit.low - earlier).min(0.0),
            high: (limit.high - earlier).max(0.0),
        };
        model.solve(
            weights,
            &Vec::from_iter(self.limits(problem).into_iter().zip(earlier).map(left)),
        )
    }

    /// The step that makes this `change`, while the corrections make this `share` of their best one.
    pub(crate) fn step_by(&self, problem: &Problem, change: DVector<f64>, share: f64) -> Step {
        let named_unknowns = problem.unknowns.named.iter().zip(self.unknowns());
        let values = named_unknowns.zip(&change).zip(self.limits(problem)).map(
            |(((named, value), &change), limit)| {
                if change <= limit.low {
                    named.unknown.min
                } else if change >= limit.high {
                    named.unknown.max
                } else {
                    named.clamp(value + change)
                }
            },
        );
        let gain = self.sweep.schur.gain(&change)
            + share * (1.0 - 0.5 * share) * self.sweep.control_squares;
        Step { values: values.collect(), change, share, gain }
    }

    /// What the Schur complement's residual would be with the readings' misfits along another `trajectory`, which
    /// lies this `change` away. The Jacobian and the noise levels stay as they are here.
    pub(crate) fn projected_residuals(
        &mut self,
        problem: &Problem,
        trajectory: &Trajectory<f64>,
        change: &DVector<f64>,
    ) -> Option<DVector<f64>> {
        let readings = &problem.readings;
        let mut scratch = Vec::new();
        let mut residuals = Vec::from_iter(readings.iter().map(|reading| {
            let predicted = trajectory.prediction(problem, reading, &mut scratch);
            readings.series[reading.series].residual(
                reading,
                predicted,
                &self.trajectory.parameters,
            )
        }));
        readings.whiten(&mut residuals, 1);
        residuals.extend(
            self.linear.direct.iter().map(|row| dot(change.as_slice(), row) + row[change.len()]),
        );
        self.linear.swap_residuals(&mut residuals);
        let sweep = BackwardSweep::of(problem, &self.trajectory, &self.linear, &[]);
        self.linear.swap_residuals(&mut residuals);
        Some(sweep.ok()?.schur.residual)
    }

    /// How costly a unit change in each unknown initial value and parameter is taken to be.
    ///
    /// It is the effect on the residuals (Marquardt's scaling), but no less than if a change by
    /// the unknown's own size moved them by the whole misfit. Far from the fit that keeps a weakly
    /// felt unknown from being thrown to where the data no longer feel it at all.
    pub(crate) fn stiffness(&self, problem: &Problem) -> Vec<f64> {
        let misfit = self.sweep.schur.residual.norm();
        let lengths = self.sweep.schur.lengths.iter().zip(self.sizes(problem));
        lengths
            .map(
                |(length, size)| {
                    if size > 0.0 { length.max((misfit / size).min(1e200)) } else { *length }
                },
            )
            .collect()
    }

    /// The size of each unknown initial value and parameter. It is zero where nothing shows it.
    pub(crate) fn sizes(&self, problem: &Problem) -> Vec<f64> {
        let named_unknowns = problem.unknowns.named.iter().zip(self.unknowns());
        named_unknowns
            .map(|(named, value)| {
                if named.unknown.guess == 0.0 {
                    0.0
                } else {
                    value.abs().max(named.unknown.guess.abs())
                }
            })
            .collect()
    }

    pub(crate) fn directions(&self, problem: &Problem) -> Vec<Direction> {
        self.sweep.schur.directions(&self.sizes(problem))
    }

    /// Half the log-determinant of the Hessian in the corrections and in the initial values that are free,
    /// over that of the corrections' prior.
    pub(crate) fn path_log_determinant(&self, problem: &Problem) -> f64 {
        let free = problem.unknowns.free_initial_values();
        self.log_determinant(problem) + self.sweep.schur.log_determinant(free)
    }

    /// The size of the cost's terms, whatever their signs.
    pub(crate) fn magnitude(&self) -> f64 {
        0.5 * self.cost.squares + self.cost.logarithms.abs()
    }

    /// The length of the residuals if each prediction were off by this `share` of its size.
    pub(crate) fn round_off(&self, problem: &Problem, share: f64) -> f64 {
        let squares = problem.readings.iter().map(|reading| {
            let series = &problem.readings.series[reading.series];
            let sd = series.level(&self.trajectory.parameters) * reading.weight;
            (if series.magnitude > 0.0 { series.magnitude / sd } else { 1.0 }).powi(2)
        });
        let priors = self
            .linear
            .direct
            .iter()
            .map(|row| dot(&row[..row.len() - 1], self.unknowns()).powi(2));
        share * squares.chain(priors).sum::<f64>().sqrt()
    }

    /// Whether `gain` is within `tolerance` of the cost, or the residuals are mere round-off.
    pub(crate) fn is_negligible(&self, problem: &Problem, gain: f64, tolerance: f64) -> bool {
        gain <= tolerance * self.magnitude() + 0.5 * self.round_off(problem, 1e-15).powi(2)
    }

    /// The change in the cost that round-off alone could make.
    pub(crate) fn noise(&self, problem: &Problem) -> f64 {
        let error = self.round_off(problem, 1e-12);
        let lengths = self.sweep.schur.lengths.iter().zip(self.unknowns());
        let last_bits: f64 =
            lengths.map(|(length, value)| (f64::EPSILON * length * value).powi(2)).sum();
        // Where a last bit moves the fit by a whole sd, chaos is the cause, and no excuse.
        let last_bits = if last_bits < 1.0 { last_bits } else { 0.0 };
        // The last bits of each step grow as those of the unknowns do.
        let grown = (100.0 * (last_bits * self.cost.squares).sqrt()).min(1e-6 * self.magnitude());
        // Implicit steps are cut wherever a run needs it, which leaves the cost rough within their tolerance.
        let rough = problem
            .propagator
            .accuracy
            .as_ref()
            .map_or(0.0, |_| (1e-6 * self.magnitude()).min(1e-4));
        1e-9 * self.magnitude()
            + rough
            + error * (error + self.cost.squares.sqrt())
            + last_bits
            + grown
    }

    /// Whether the gradient is flat, though Gauss-Newton may promise a gain. That is so where a
    /// slope vanishes at the minimum, as in p² at 0.
    pub(crate) fn is_flat(&self, problem: &Problem) -> bool {
        let gradient = self.sweep.schur.gradient();
        let sizes = self.sizes(problem);
        let noise = self.noise(problem);
        let is_flat = |i: usize| {
            let slope = gradient[i];
            let value = self.unknowns()[i];
            problem.unknowns.named[i].is_blocked(value, slope)
                || slope.abs() <= self.sweep.schur.lengths[i] * noise.sqrt()
                || (sizes[i] > 0.0 && slope.abs() * sizes[i] <= 1e-6 * self.magnitude())
        };
        self.sweep.control_squares <= noise && (0..sizes.len()).all(is_flat)
    }
}
