//! A problem linearised about a trajectory.
//!
//! Changes are written in the *augmented state*: the corrections that are in force, the
//! state, and the unknown parameters, in that order.

use nalgebra::DMatrix;

use super::jacobians::start_jacobian;
use crate::error::{Error, Result, plain};
use crate::linalg::dot;
use crate::problem::observations::Level;
use crate::problem::runs::Trajectory;
use crate::problem::{Augmented, Problem};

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
    /// Linearises about `trajectory`, as far as that goes.
    pub(crate) fn about(problem: &Problem, trajectory: &Trajectory<f64>) -> Result<Self> {
        let Augmented { controls, states, width } = problem.augmented();
        let intervals = trajectory.last_node();
        if intervals * states * width.max(problem.propagator.jacobian_width()) > MAX_ENTRIES {
            let message =
                format!("the Jacobians of {states} states over {intervals} steps exceed 4 GB");
            return Err(Error::input(message).with_help("use a longer step or a shorter window"));
        }
        let mut linear = Self {
            controls,
            states,
            width,
            intervals,
            steps: problem.form.jacobians(problem, trajectory),
            readings: Vec::with_capacity(problem.readings.len() * (width + 1)),
            start: start_jacobian(problem, trajectory),
            direct: problem.unknowns.prior_rows(&trajectory.unknowns),
            stand_ins: 0.0,
        };
        linear.add_readings(problem, trajectory);
        if !linear.is_finite() {
            problem.form.mend_infinite_slopes(problem, &mut linear)?;
        }
        if problem.unknowns.are_parameters_held && problem.form.can_drop_parameters() {
            linear.drop_parameters();
        }
        Ok(linear)
    }

    /// Leaves the parameters out of the augmented state, which makes a sweep much quicker.
    fn drop_parameters(&mut self) {
        let kept = self.controls + self.states;
        let compact = |table: &mut Vec<f64>, tail: usize| {
            let rows = table.len() / (self.width + tail);
            for row in 0..rows {
                let from = row * (self.width + tail);
                let to = row * (kept + tail);
                table.copy_within(from..from + kept, to);
                if tail > 0 {
                    table[to + kept] = table[from + self.width];
                }
            }
            table.truncate(rows * (kept + tail));
        };
        compact(&mut self.steps, 0);
        compact(&mut self.readings, 1);
        self.start.resize_vertically_mut(kept, 0.0);
        self.width = kept;
    }

    /// Whether a step or a reading has a slope in this one of the unknown parameters.
    pub(crate) fn feels_parameter(&self, varied: usize) -> bool {
        let column = self.controls + self.states + varied;
        let rows = self.steps.chunks(self.width).chain(self.readings.chunks(self.width + 1));
        let of_start = self.start.column(self.start.ncols() + column - self.width);
        of_start.rows(self.controls, self.states).iter().any(|slope| *slope != 0.0)
            || rows.into_iter().any(|row| row[column] != 0.0)
    }

    /// Whether the steps and the readings have the same slopes in `other`, but for round-off.
    pub(crate) fn has_slopes_of(&self, other: &Self) -> bool {
        let agree = |own: &[f64], other: &[f64]| {
            own.iter().zip(other).all(|(own, other)| (own - other).abs() <= 1e-11 * own.abs())
        };
        let stride = self.width + 1;
        let mut readings = self.readings.chunks(stride).zip(other.readings.chunks(stride));
        agree(&self.steps, &other.steps)
            && readings.all(|(own, other)| agree(&own[..self.width], other))
    }

    fn add_readings(&mut self, problem: &Problem, trajectory: &Trajectory<f64>) {
        let Problem { unknowns, readings, observed, .. } = problem;
        let parameters = &trajectory.parameters;
        let mut buffer = Vec::new();
        let mut scratch = Vec::new();
        // For each parameter that is a noise level: its readings, and the sum of their squares.
        let mut counts = vec![0.0; unknowns.varied.len()];
        let mut squares = counts.clone();
        for reading in readings.iter() {
            let series = &readings.series[reading.series];
            let state = trajectory.state(reading.node);
            let (predicted, slopes) = observed[reading.series].slopes(
                state,
                parameters,
                reading.time,
                &mut buffer,
                &mut scratch,
            );
            let residual = series.residual(reading, predicted, parameters);
            let slope = series.slope(reading, predicted, parameters);
            self.readings.extend(std::iter::repeat_n(0.0, self.controls));
            self.readings.extend(slopes.iter().map(|&partial| slope * partial));
            self.readings.push(residual);
            if let Level::Unknown { varied, .. } = series.level {
                counts[varied] += 1.0;
                squares[varied] += residual * residual;
            }
        }
        readings.whiten(&mut self.readings, self.width + 1);

        // Fisher scoring: this row has the level's true gradient and its expected curvature.
        for varied in (0..counts.len()).filter(|&varied| counts[varied] > 0.0) {
            let position = unknowns.first_parameter() + varied;
            let root = f64::sqrt(2.0 * counts[varied]);
            let residual = (counts[varied] - squares[varied]) / root;
            let mut row = vec![0.0; unknowns.named.len()];
            row[position] = root / trajectory.unknowns[position];
            row.push(residual);
            self.direct.push(row);
            self.stand_ins += residual * residual;
        }
    }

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
        for (change, next) in change[self.controls..].iter_mut().zip(next) {
            *change = *next;
        }
    }

    /// Gives the first readings these `residuals`, drops the rest, and centres the priors here.
    pub(crate) fn replace_residuals(&mut self, residuals: &[f64]) {
        let (kept, dropped) = self.readings.split_at_mut(residuals.len() * (self.width + 1));
        for (row, residual) in kept.chunks_mut(self.width + 1).zip(residuals) {
            row[self.width] = *residual;
        }
        dropped.fill(0.0);
        for residual in self.direct.iter_mut().filter_map(|row| row.last_mut()) {
            *residual = 0.0;
        }
    }

    /// Exchanges the residuals of the readings, and then the direct ones, with these.
    pub(crate) fn swap_residuals(&mut self, residuals: &mut [f64]) {
        let rows = self
            .readings
            .chunks_mut(self.width + 1)
            .chain(self.direct.iter_mut().map(Vec::as_mut_slice));
        for (own, other) in rows.filter_map(|row| row.last_mut()).zip(residuals) {
            std::mem::swap(own, other);
        }
    }

    /// Zeroes the slopes in states that no unknown has yet reached, and refuses any other slope
    /// that is not finite. A tank that starts empty has an infinite slope there, to no effect.
    pub(super) fn drop_unreachable(&mut self, problem: &Problem) -> Result<()> {
        let Linearisation { controls, states, width, .. } = *self;
        let names = problem.signature().states();
        let refuse = |of: &str, column: usize, time: f64| {
            let by = match column.checked_sub(controls) {
                None => problem.corrections.name_of(column),
                Some(state) if state < states => &names[state],
                Some(later) => {
                    &problem.unknowns.named[problem.unknowns.first_parameter() + later - states]
                        .name
                }
            };
            Error::run(format!(
                "the slope of `{of}` in `{by}` is not finite at t = {}",
                plain(time)
            ))
            .with_help("a guess may sit where the model has no derivative, as sqrt has none at 0")
        };
        let mut reached = vec![true; width];
        for (state, name) in names.iter().enumerate() {
            let slopes = self.start.row(controls + state);
            if let Some(position) = slopes.iter().position(|slope| !slope.is_finite()) {
                return Err(refuse(
                    name,
                    width + position - problem.unknowns.named.len(),
                    problem.timeline.start,
                ));
            }
            reached[controls + state] = slopes.iter().any(|&slope| slope != 0.0);
        }
        let clean = |row: &mut [f64], reached: &[bool]| {
            for (slope, _) in row.iter_mut().zip(reached).filter(|(_, reached)| !**reached) {
                *slope = 0.0;
            }
            row[..width].iter().position(|slope| !slope.is_finite())
        };
        let mut readings =
            problem.readings.iter().zip(self.readings.chunks_mut(width + 1)).peekable();
        let mut steps = self.steps.chunks_mut(states * width);
        for (node, &time) in problem.timeline.times().iter().enumerate() {
            while let Some((reading, row)) = readings.next_if(|(reading, _)| reading.node == node) {
                if let Some(column) = clean(row, &reached) {
                    return Err(refuse(
                        &problem.readings.series[reading.series].name,
                        column,
                        time,
                    ));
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

    fn is_finite(&self) -> bool {
        let finite =
            |values: &[f64]| values.iter().fold(true, |all, value| all & value.is_finite());
        finite(&self.steps) && finite(&self.readings) && finite(self.start.as_slice())
    }
}
