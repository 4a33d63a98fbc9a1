//! The errors of the steps of some fields, and the warnings of them.

use crate::dynamics::Workspace;
use crate::error::Result;
use crate::problem::field::objective::add_row;
use crate::problem::field::{FieldProblem, FieldRun};
use crate::problem::observations::Reading;
use crate::warning::Warning;

/// Any step is too coarse if it errs by this share of a field's range at once,
const COARSE: f64 = 0.01;
/// or if it misstates the variance of the model errors by this share.
const COARSE_NOISE: f64 = 0.15;
/// A run is judged at about this many times.
pub(super) const TESTED: usize = 8;
/// Between two features of an interval, an accurate run takes this many steps.
const FEATURE_STEPS: usize = 8;
/// And it goes through no more features than this.
const MOST_FEATURES: usize = 32;

/// Tests single steps against shorter ones.
pub(super) struct StepErrors<'a> {
    problem: &'a FieldProblem,
    parameters: Vec<f64>,
    workspace: Workspace,
}

impl<'a> StepErrors<'a> {
    pub(super) fn new(problem: &'a FieldProblem, parameters: Vec<f64>) -> Self {
        Self { problem, parameters, workspace: Workspace::default() }
    }

    /// The error of the step from `node`, as a share of the range of the field where that is largest.
    pub(super) fn of(&mut self, node: usize, state: &[f64]) -> f64 {
        let problem = self.problem;
        if node >= problem.timeline.len() {
            return 0.0;
        }
        let mut scalars = Vec::new();
        problem.write_scalars(node, &self.parameters, &mut scalars);
        let [length, start] = [scalars[0], scalars[1]];
        let [mut whole, mut parted] = [(); 2].map(|()| state.to_vec());
        problem.step.forward(&scalars, state, &mut whole, &mut self.workspace);

        let features = &problem.timeline.features;
        let passed = |time: f64| features.partition_point(|feature| *feature < time);
        let inside = &features[passed(start)..passed(start + length)];
        let parts = if inside.is_empty() { 2 } else { FEATURE_STEPS };
        let inside = inside.iter().copied().step_by(inside.len().div_ceil(MOST_FEATURES).max(1));
        let times = Vec::from_iter([start].into_iter().chain(inside).chain([start + length]));
        for pair in times.windows(2).filter(|pair| pair[1] > pair[0]) {
            let length = (pair[1] - pair[0]) / parts as f64;
            for part in 0..parts {
                let scalars = problem.scalars_of_part(
                    &self.parameters,
                    pair[0] + part as f64 * length,
                    length,
                );
                problem.step.forward(&scalars, &parted.clone(), &mut parted, &mut self.workspace);
            }
        }
        let fields = whole.chunks(problem.layout.length).zip(parted.chunks(problem.layout.length));
        let share = |((whole, parted), size): ((&[f64], &[f64]), f64)| {
            whole.iter().zip(parted).map(|(a, b)| (a - b).abs()).fold(0.0, f64::max) / size
        };
        fields
            .zip(problem.field_sizes(&parted))
            .take(problem.setting.states())
            .map(share)
            .fold(0.0, f64::max)
    }
}

impl FieldProblem {
    /// The range of each field of a state, with a little of its magnitude for one that is level.
    pub(super) fn field_sizes(&self, state: &[f64]) -> Vec<f64> {
        let size = |field: &[f64]| {
            // The zeros of land are no part of a field's range.
            let mesh = self.mesh();
            let at_sea = mesh.has_mask().then(|| {
                let sea = (0..mesh.cells()).filter(|&cell| mesh.is_sea(cell));
                Vec::from_iter(sea.map(|cell| field[self.layout.position(0, cell)]))
            });
            let field = at_sea.as_deref().unwrap_or(field);
            let [low, high] =
                [f64::min, f64::max].map(|pick| field.iter().copied().fold(field[0], pick));
            high - low + 1e-2 * high.abs().max(low.abs()) + f64::MIN_POSITIVE
        };
        state.chunks(self.layout.length).map(size).collect()
    }

    /// The scalars of a step over a part of an interval. Where the forcing is held, it is that of its middle.
    pub(super) fn scalars_of_part(&self, parameters: &[f64], start: f64, length: f64) -> Vec<f64> {
        let time = if self.timeline.is_continuous { start } else { start + 0.5 * length };
        let varied = self.unknowns.varied.iter().map(|&index| parameters[index]);
        [length, start]
            .into_iter()
            .chain(self.forcing.values(parameters, &[time]))
            .chain(varied)
            .collect()
    }

    /// The largest error of a step from some of the `times`, as a share of a field's range. `state` gives the
    /// values at each of those, and then the unknown parameters.
    pub(crate) fn step_error(&self, times: &[f64], state: impl Fn(usize) -> Vec<f64>) -> f64 {
        if self.scheme().is_none() || times.is_empty() {
            return 0.0;
        }
        let mut errors = StepErrors::new(self, Vec::new());
        let error = |(index, node): (usize, usize)| {
            let values = state(index);
            errors.parameters =
                self.unknowns.parameters_with(values[self.size()..].iter().copied());
            errors.of(node, &self.state_from(&values, node))
        };
        let regular = (0..times.len()).step_by(times.len().div_ceil(TESTED));
        let regular = regular.map(|index| (index, self.timeline.nearest(times[index])));
        // A step that passes over a feature is tested from the nearest fields there are.
        let features = &self.timeline.features;
        let at_features =
            features.iter().step_by(features.len().div_ceil(TESTED).max(1)).map(|feature| {
                let last_before =
                    |times: &[f64]| times.partition_point(|time| time <= feature).saturating_sub(1);
                (last_before(times), last_before(self.times()))
            });
        regular.chain(at_features).map(error).fold(0.0, f64::max)
    }

    pub(crate) fn step_error_along(&self, run: &FieldRun) -> f64 {
        let varied = Vec::from_iter(self.setting.varied.iter().map(|&own| run.parameters[own]));
        let state =
            |index: usize| [&run.snapshots.values[index].concat()[..self.size()], &varied].concat();
        let times = &run.snapshots.times;
        let skips = |index: usize| {
            let node = self.timeline.nearest(times[index]);
            let mut scalars = Vec::new();
            self.write_scalars(node, &run.parameters, &mut scalars);
            let [from, to] = [index, index + 1]
                .map(|own| self.state_from(&run.snapshots.values[own].concat(), node));
            self.times()[node + 1] == times[index + 1] && self.skips_layer(&scalars, &from, &to)
        };
        let may_skip = self.layers.is_some() && self.step.jumps().maps.is_empty();
        if may_skip && (0..times.len().saturating_sub(1)).any(skips) {
            1.0
        } else {
            self.step_error(times, state)
        }
    }

    pub(crate) fn coarse_step(&self, error: f64) -> Option<Warning> {
        let effect = format!("one step errs by {error:.0e} of a field's range");
        let is_coarse = error > COARSE || self.is_unresolved(error);
        let effect =
            is_coarse.then_some(effect).or_else(|| self.inputs.passed_over(&self.timeline))?;
        Some(self.timeline.coarse_step(&effect))
    }

    /// How far halving the steps moves the values for the readings of a fitted `run` from these `controls`, taken
    /// together, in standard deviations. Model errors belong to their steps, so with those it is not known.
    pub(crate) fn effect_on_readings(&self, controls: &[f64], run: &FieldRun) -> f64 {
        let is_known = self.scheme().is_some() && !self.has_model_errors() && !controls.is_empty();
        let finer = is_known.then(|| self.halved().ok()).flatten();
        let Some(Ok(finer)) = finer.map(|finer| finer.predictions(controls)) else { return 0.0 };
        let mut positions = vec![0; run.comparisons.len()];
        let square = |((reading, fine), coarse): ((&Reading, f64), &f64)| {
            let series = &self.readings.series[reading.series];
            let sd = run.comparisons[reading.series].sd[positions[reading.series]];
            positions[reading.series] += 1;
            let moved = series.residual(reading, fine, &run.parameters)
                - series.residual(reading, *coarse, &run.parameters);
            (moved * self.readings.sd(reading, &run.parameters) / sd).powi(2)
        };
        self.readings.iter().zip(finer).zip(&run.predicted).map(square).sum::<f64>().sqrt()
    }

    fn predictions(&self, controls: &[f64]) -> Result<Vec<f64>> {
        let mut dynamics = self.dynamics(0.0)?;
        dynamics.begin(controls)?;
        let mut predicted = Vec::new();
        dynamics.run(self.readings.last_node(), |own, node, state| {
            let predict = |reading: usize| self.predict(reading, state, &own.parameters, |_, _| ());
            predicted.extend(self.readings_at(node).map(predict));
        })?;
        Ok(predicted)
    }

    /// The relative error in the variance that the model errors give the first reading after the start.
    pub(super) fn noise_error(&self, controls: &[f64]) -> f64 {
        let first = self.readings.iter().position(|reading| reading.node > 0);
        let Some(index) = first.filter(|_| self.has_model_errors() && self.scheme().is_some())
        else {
            return 0.0;
        };
        let variances = self.halved().and_then(|halved| {
            Ok([self.noise_variance(index, controls)?, halved.noise_variance(index, controls)?])
        });
        // The error is of first order, so halving the steps shows half of it.
        variances.map_or(0.0, |[coarse, fine]| 2.0 * (coarse - fine).abs() / (fine + 1.0)).max(0.0)
    }

    /// That variance, as a share of the reading's own.
    fn noise_variance(&self, index: usize, controls: &[f64]) -> Result<f64> {
        let reading = &self.readings[index];
        let mut dynamics = self.dynamics(0.0)?;
        dynamics.begin(&self.padded_controls(controls))?;
        let [slopes, _] = dynamics.run_adjoint(reading.node, |own, node, state, costate, sums| {
            if node == reading.node {
                let mut row = Vec::new();
                let value = self.predict(index, state, &own.parameters, |place, slope| {
                    row.push((place, slope))
                });
                add_row(
                    &row,
                    self.readings.series[reading.series].slope(reading, value, &own.parameters),
                    costate,
                    sums,
                );
            }
        });
        Ok(slopes[self.parameter_controls().end..].iter().map(|slope| slope * slope).sum())
    }

    /// A warning if the steps misstate that variance along the run from these `controls`.
    pub(crate) fn coarse_noise(&self, controls: &[f64]) -> Option<Warning> {
        let error = self.noise_error(controls);
        (error > COARSE_NOISE).then(|| self.timeline.coarse_noise(error))
    }
}
