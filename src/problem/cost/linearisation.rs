//! A problem linearised about a trajectory.
//!
//! Changes are written in the *augmented state*: the corrections that are in force, the
//! state, and the unknown parameters, in that order.

use nalgebra::{DMatrix, DVector};

use crate::ad::chain;
use crate::error::{Error, Result, plain};
use crate::linalg::dot;
use crate::problem::observations::Level;
use crate::problem::runs::Trajectory;
use crate::problem::unknowns::NamedUnknown;
use crate::problem::{Initial, Problem};

/// The most numbers that the Jacobians of one window may take: 4 GB.
const MAX_ENTRIES: usize = 1 << 29;

/// The Jacobians of every step and of every residual.
#[derive(Clone, Debug)]
pub(crate) struct Linearisation {
    /// The number of corrections in the augmented state.
    pub controls: usize,
    pub states: usize,
    /// The length of the augmented state.
    pub width: usize,
    intervals: usize,
    /// For each interval, a row per state: its slopes in the augmented state. The substitution form
    /// keeps the slopes of its rates here.
    steps: Vec<f64>,
    /// For each reading, its residual's slopes in the augmented state, then the residual.
    readings: Vec<f64>,
    /// The slopes of the augmented state at the start, in the unknown initial values and parameters.
    pub start: DMatrix<f64>,
    /// The residuals that involve those unknowns alone, each as its slopes and then its value.
    pub direct: Vec<Vec<f64>>,
    /// The sum of the squares of those of them that stand in for the logarithm of a noise level.
    pub stand_ins: f64,
}

impl Linearisation {
    pub(crate) fn intervals(&self) -> usize {
        self.intervals
    }

    #[inline]
    pub(crate) fn step(&self, interval: usize) -> &[f64] {
        let size = self.states * self.width;
        &self.steps[interval * size..][..size]
    }

    #[inline]
    pub(crate) fn reading(&self, index: usize) -> &[f64] {
        &self.readings[index * (self.width + 1)..][..=self.width]
    }

    /// Carries a change in the augmented state over an interval. `next` is working space.
    #[inline]
    pub(crate) fn carry(&self, interval: usize, change: &mut [f64], next: &mut [f64]) {
        for (next, slopes) in next.iter_mut().zip(self.step(interval).chunks_exact(self.width)) {
            *next = dot(slopes, change);
        }
        change[self.controls..].iter_mut().zip(next).for_each(|(change, next)| *change = *next);
    }

    /// Gives the first readings these `residuals`, drops the rest, and centres the priors here.
    pub(crate) fn replace_residuals(&mut self, residuals: &[f64]) {
        let (kept, dropped) = self.readings.split_at_mut(residuals.len() * (self.width + 1));
        kept.chunks_mut(self.width + 1)
            .zip(residuals)
            .for_each(|(row, residual)| row[self.width] = *residual);
        dropped.fill(0.0);
        self.direct
            .iter_mut()
            .filter_map(|row| row.last_mut())
            .for_each(|residual| *residual = 0.0);
    }

    fn is_finite(&self) -> bool {
        let finite =
            |values: &[f64]| values.iter().fold(true, |all, value| all & value.is_finite());
        finite(&self.steps) && finite(&self.readings) && finite(self.start.as_slice())
    }
}

impl Problem {
    /// Linearises about `trajectory`, as far as that goes.
    pub(crate) fn linearise(&self, trajectory: &Trajectory<f64>) -> Result<Linearisation> {
        let (controls, states) = (self.corrections.columns, self.state_count());
        let width = controls + states + self.varied.len();
        let entries = trajectory.last_node() * states * width.max(self.propagator.jacobian_width());
        if entries > MAX_ENTRIES {
            let steps = trajectory.last_node();
            let message =
                format!("the Jacobians of {states} states over {steps} steps exceed 4 GB");
            return Err(Error::input(message).with_help("use a longer step or a shorter window"));
        }
        let mut linear = Linearisation {
            controls,
            states,
            width,
            intervals: trajectory.last_node(),
            steps: match &self.path_form {
                Some(form) => form.jacobians(self, trajectory),
                None => self.step_jacobians(trajectory, width),
            },
            readings: Vec::with_capacity(self.readings.len() * (width + 1)),
            start: self.start_jacobian(trajectory, width),
            direct: Vec::new(),
            stand_ins: 0.0,
        };
        self.linearise_residuals(trajectory, &mut linear);
        if !linear.is_finite() {
            if self.path_form.is_some() {
                return Err(Error::run("a slope is not finite along the path").with_help(
                    "the path may sit where the model has no derivative, as sqrt has none at 0",
                ));
            }
            self.drop_unreachable(&mut linear)?;
        }
        Ok(linear)
    }

    fn step_jacobians(&self, trajectory: &Trajectory<f64>, width: usize) -> Vec<f64> {
        let Trajectory { parameters, forcing, states: path, .. } = trajectory;
        let (states, intervals) = (self.state_count(), trajectory.last_node());
        let given = self.propagator.jacobian_width();
        let mut rows = vec![0.0; intervals * states * given];
        self.propagator.jacobian_rows(
            intervals,
            parameters,
            [self.grid.rows(0), forcing, path],
            &mut rows,
        );
        if self.has_plain_jacobians() {
            return rows;
        }
        let mut steps = vec![0.0; intervals * states * width];
        for (interval, (rows, step)) in
            rows.chunks(states * given).zip(steps.chunks_mut(states * width)).enumerate()
        {
            self.augment(interval, parameters, rows, step);
        }
        steps
    }

    /// Whether the propagator's Jacobians are already those in the augmented state.
    pub(crate) fn has_plain_jacobians(&self) -> bool {
        let [controls, _, width] = self.augmented_sizes();
        controls == self.forcing.len()
            && width == self.propagator.jacobian_width()
            && self.corrections.members().map(|(_, _, input)| input).eq(0..controls)
            && !self.forcing.iter().any(|term| term.prescribed.varies)
    }

    /// Rewrites the propagator's Jacobian of an interval for the augmented state, into `step`, which
    /// is zero. Known forcings lose their columns, and hand their slopes to their parameters.
    pub(crate) fn augment(
        &self,
        interval: usize,
        parameters: &[f64],
        rows: &[f64],
        step: &mut [f64],
    ) {
        let ([controls, states, width], given) =
            (self.augmented_sizes(), self.propagator.jacobian_width());
        for (row, target) in rows.chunks(given).zip(step.chunks_mut(width)) {
            let (in_forcing, rest) = row.split_at(self.forcing.len());
            for (group, member, input) in self.corrections.members() {
                for (column, weight) in group.slopes(interval, member) {
                    target[column] += chain(in_forcing[input], weight);
                }
            }
            target[controls..][..rest.len()].copy_from_slice(rest);
        }
        for (index, term) in
            self.forcing.iter().enumerate().filter(|(_, term)| term.prescribed.varies)
        {
            let (time, mut buffer) = (self.forcing_times[interval], Vec::new());
            let (_, slopes) =
                term.prescribed.slopes(&[], parameters, time, &mut buffer, &mut Vec::new());
            for (row, target) in rows.chunks(given).zip(step.chunks_mut(width)) {
                target[controls + states..]
                    .iter_mut()
                    .zip(slopes)
                    .for_each(|(target, &slope)| *target += chain(row[index], slope));
            }
        }
    }

    /// Independent errors of the unknown initial values and parameters under their priors, one in
    /// each column. An unknown without a prior errs by its own size or, for a state, its spread.
    pub(crate) fn prior_errors(
        &self,
        trajectory: &Trajectory<f64>,
        spreads: &[f64],
    ) -> DMatrix<f64> {
        let count = self.slots.len();
        let size = |(slot, &value): (&NamedUnknown, &f64)| {
            let state = self.signature().states().iter().position(|state| *state == slot.name);
            let own = [value.abs().max(slot.unknown.guess.abs()), 1.0];
            let size = state.map_or(own[usize::from(own[0] == 0.0)], |state| spreads[state]);
            slot.unknown.prior.map_or(size, |prior| 1.0 / prior.residual(value).1)
        };
        let sizes =
            DVector::from_iterator(count, self.slots.iter().zip(&trajectory.unknowns).map(size));
        let mut errors = DMatrix::identity(count, count);
        for mut error in errors.column_iter_mut() {
            self.joint_priors.iter().for_each(|bundle| bundle.correlate(error.as_mut_slice()));
            error.component_mul_assign(&sizes);
        }
        errors
    }

    pub(crate) fn start_jacobian(
        &self,
        trajectory: &Trajectory<f64>,
        width: usize,
    ) -> DMatrix<f64> {
        let (first, varied) = (self.first_parameter(), self.varied.len());
        let mut start = DMatrix::zeros(width, self.slots.len());
        start.view_mut((width - varied, first), (varied, varied)).fill_with_identity();
        for (state, initial) in self.initial.iter().enumerate() {
            let row = self.corrections.columns + state;
            match initial {
                Initial::Known(_) => {}
                Initial::Unknown(position) => start[(row, *position)] = 1.0,
                Initial::Derived(quantity) => {
                    let (parameters, buffer) = (&trajectory.parameters, &mut Vec::new());
                    let (_, slopes) =
                        quantity.slopes(&[], parameters, self.window.0, buffer, &mut Vec::new());
                    start.view_mut((row, first), (1, varied)).copy_from_slice(slopes);
                }
            }
        }
        start
    }

    fn linearise_residuals(&self, trajectory: &Trajectory<f64>, linear: &mut Linearisation) {
        let parameters = &trajectory.parameters;
        let (mut buffer, mut scratch) = (Vec::new(), Vec::new());
        // For each parameter that is a noise level: its readings, and the sum of their squares.
        let mut noise = vec![(0.0, 0.0); self.varied.len()];
        for reading in &self.readings {
            let (series, state) = (&self.series[reading.series], trajectory.state(reading.node));
            let (predicted, slopes) =
                series.quantity.slopes(state, parameters, reading.time, &mut buffer, &mut scratch);
            let residual = series.residual(reading, predicted, parameters);
            let slope = series.slope(reading, predicted, parameters);
            linear.readings.extend(std::iter::repeat_n(0.0, linear.controls));
            linear.readings.extend(slopes.iter().map(|&partial| slope * partial));
            linear.readings.push(residual);
            if let Level::Unknown { varied, .. } = series.level {
                noise[varied] = (noise[varied].0 + 1.0, noise[varied].1 + residual * residual);
            }
        }
        self.bundles
            .iter()
            .for_each(|bundle| bundle.whiten(&mut linear.readings, linear.width + 1));

        let (count, unknowns) = (self.slots.len(), &trajectory.unknowns);
        let row = |slot: usize, (residual, slope): (f64, f64)| {
            let mut row = vec![0.0; count + 1];
            (row[slot], row[count]) = (slope, residual);
            row
        };
        let prior = |slot: usize| {
            self.slots[slot].unknown.prior.map(|prior| prior.residual(unknowns[slot]))
        };
        let mut priors: Vec<_> =
            (0..count).flat_map(|slot| row(slot, prior(slot).unwrap_or_default())).collect();
        self.joint_priors.iter().for_each(|bundle| bundle.whiten(&mut priors, count + 1));
        let rows = priors.chunks(count + 1).enumerate().filter(|(slot, _)| prior(*slot).is_some());
        linear.direct.extend(rows.map(|(_, row)| row.to_vec()));

        // Fisher scoring: this row has the level's true gradient and its expected curvature.
        for (varied, (readings, squares)) in
            noise.into_iter().enumerate().filter(|(_, sums)| sums.0 > 0.0)
        {
            let (slot, root) = (self.first_parameter() + varied, f64::sqrt(2.0 * readings));
            let residual = (readings - squares) / root;
            linear.direct.push(row(slot, (residual, root / unknowns[slot])));
            linear.stand_ins += residual * residual;
        }
    }

    /// Zeroes the slopes in states that no unknown has yet reached, and refuses any other slope
    /// that is not finite. A tank that starts empty has an infinite slope there, to no effect.
    fn drop_unreachable(&self, linear: &mut Linearisation) -> Result<()> {
        let Linearisation { controls, states, width, .. } = *linear;
        let names = self.signature().states();
        let refuse = |of: &str, column: usize, time: f64| {
            let by = match column.checked_sub(controls) {
                None => self.corrections.name_of(column),
                Some(state) if state < states => &names[state],
                Some(later) => &self.slots[self.first_parameter() + later - states].name,
            };
            Error::run(format!(
                "the slope of `{of}` in `{by}` is not finite at t = {}",
                plain(time)
            ))
            .with_help("a guess may sit where the model has no derivative, as sqrt has none at 0")
        };
        let mut reached = vec![true; width];
        for (state, name) in names.iter().enumerate() {
            let slopes = linear.start.row(controls + state);
            if let Some(slot) = slopes.iter().position(|slope| !slope.is_finite()) {
                return Err(refuse(name, width + slot - self.slots.len(), self.window.0));
            }
            reached[controls + state] = slopes.iter().any(|&slope| slope != 0.0);
        }
        let clean = |row: &mut [f64], reached: &[bool]| {
            row.iter_mut()
                .zip(reached)
                .filter(|(_, reached)| !**reached)
                .for_each(|(slope, _)| *slope = 0.0);
            row[..width].iter().position(|slope| !slope.is_finite())
        };
        let mut readings =
            self.readings.iter().zip(linear.readings.chunks_mut(width + 1)).peekable();
        let mut steps = linear.steps.chunks_mut(states * width);
        for (node, &time) in self.grid.times().iter().enumerate() {
            while let Some((reading, row)) = readings.next_if(|(reading, _)| reading.node == node) {
                if let Some(column) = clean(row, &reached) {
                    return Err(refuse(&self.series[reading.series].name, column, time));
                }
            }
            let Some(step) = steps.next() else { break };
            for (name, row) in names.iter().zip(step.chunks_mut(width)) {
                if let Some(column) = clean(row, &reached) {
                    return Err(refuse(name, column, time));
                }
            }
            for (reached, row) in reached[controls..].iter_mut().zip(step.chunks(width)) {
                *reached = row.iter().any(|&slope| slope != 0.0);
            }
        }
        Ok(())
    }
}
