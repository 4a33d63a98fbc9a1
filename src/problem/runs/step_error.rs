//! Laying the steps over the window, and choosing their length.

use std::sync::Arc;

use super::trajectory::Trajectory;
use crate::dynamics::{Scheme, TimeGrid};
use crate::error::{Error, Result, Subject, plain};
use crate::problem::Problem;
use crate::problem::unknowns::Spacing;
use crate::warning::{Warning, WarningKind};

/// An automatic step is halved until its errors, summed over the window, are this share of each
/// state's range.
const TOTAL_ERROR: f64 = 1e-6;
/// Past this many steps it is enough that the mean error of one step is [`MEAN_ERROR`].
const MANY_STEPS: usize = 1 << 14;
const MEAN_ERROR: f64 = 1e-7;
const FEWEST_STEPS: usize = 200;
/// A step is tested against two that part it here. Halves would miss a cycle that fits into both.
const PARTING: f64 = std::f64::consts::SQRT_2 - 1.0;
/// A free run is too coarse if one step errs by this share of a state's range.
const COARSE: f64 = 0.01;
const MOST_STEPS: usize = 1 << 20;
/// The most numbers in one run.
const MOST_VALUES: usize = 1 << 29;

impl Problem {
    /// The same problem with another step.
    pub(crate) fn with_step(&self, step: f64) -> Result<Self> {
        let ((start, end), is_map) = (self.window, self.signature().is_map());
        let marks: Vec<_> = self.readings.iter().map(|reading| reading.time).collect();
        let grid = Arc::new(TimeGrid::through(start, step, end, &marks, is_map)?);
        if grid.len() * (self.state_count() + self.forcing.len()) > MOST_VALUES {
            let error = Error::input(format!(
                "{} steps of {} states exceed 4 GB",
                grid.len(),
                self.state_count()
            ));
            return Err(error
                .with_help("use a longer step or a shorter window")
                .about(Subject::Step));
        }
        let mut problem = Self { step, grid: Arc::clone(&grid), ..self.clone() };
        let slack = TimeGrid::slack(step, start.abs().max(end.abs()), is_map);
        let mut readings = std::mem::take(&mut problem.readings);
        for reading in &mut readings {
            reading.node = grid.nearest(reading.time);
            if is_map && (grid.times()[reading.node] - reading.time).abs() > slack {
                let name = &self.series[reading.series].name;
                let [time, start, step] = [reading.time, start, step].map(plain);
                return Err(Error::input(format!(
                    "`{name}` is observed at t = {time}, between two steps of the map"
                ))
                .with_help(format!(
                    "a map has values only at {start} + k × {step}; set `step` or `start`"
                ))
                .about(Subject::Reading(reading.series, reading.position)));
            }
        }
        problem.set_readings(readings);
        let (last, steps) = (problem.last_node(), grid.steps_before(problem.needed_nodes()));
        if let Some((name, knots)) = self.most_knots().filter(|(_, knots)| *knots > steps + 1) {
            return Err(Error::input(format!(
                "`{name}` has {knots} knots, but there are only {steps} steps"
            ))
            .with_help("leave `knots` out for one correction per step")
            .about(Subject::Forcing(name.into())));
        }
        problem.corrections = self.corrections.laid_over(&grid, last, self.slots.len());
        if !self.forcing.is_empty() {
            let steps = (0..grid.step_count()).map(|step| grid.intervals_of(step));
            let held =
                steps.flat_map(|step| std::iter::repeat_n(grid.interval(step.start).0, step.len()));
            problem.forcing_times = held.collect();
            problem.forcing_table =
                problem.prescribed_forcing(&self.parameters, &problem.forcing_times).into();
        }
        Ok(problem)
    }

    fn most_knots(&self) -> Option<(&str, usize)> {
        let knots = self.corrections.groups.iter().filter_map(|group| match group.spacing {
            Spacing::Knots(count) => Some((&*group.names[0], count)),
            _ => None,
        });
        knots.max_by_key(|(_, count)| *count)
    }

    /// The same problem with a step that resolves the run from the guess.
    ///
    /// The measure is local to each step, so it holds for chaos, and it has no units. The step
    /// divides the usual spacing of the observations, so that regular ones fall on it.
    pub(crate) fn with_automatic_step(&self) -> Result<Self> {
        let span = self.window.1 - self.window.0;
        if span == 0.0 {
            return self.with_step(self.window.0.abs().max(1.0));
        }
        let pairs = self.readings.windows(2).map(|pair| pair[1].time - pair[0].time);
        let mut gaps: Vec<_> = pairs.filter(|gap| *gap > span / MOST_STEPS as f64).collect();
        gaps.sort_by(f64::total_cmp);
        let mut step = gaps.get(gaps.len() / 2).copied().unwrap_or(span);
        // Differences of times carry round-off, which would build up along the window.
        let whole = span / (span / step).round();
        if (whole / step - 1.0).abs() < 1e-6 {
            step = whole;
        }
        // A brief pulse can fall between the steps, where no test would notice it.
        let fewest = if self.propagator.has_switches() { MANY_STEPS } else { FEWEST_STEPS };
        let observed = self.readings.last().map_or(span, |last| last.time - self.window.0);
        let for_knots =
            self.most_knots().map_or(0.0, |(_, count)| 4.0 * count as f64 * span / observed);
        let fewest = for_knots.min(MOST_STEPS as f64).max(fewest as f64);
        let shortest = TimeGrid::shortest_step(self.window.0, self.window.1);
        while span / step < fewest && step / 2.0 >= shortest {
            step /= 2.0;
        }
        loop {
            let problem = self.with_step(step)?;
            let steps = problem.grid.len();
            let mut trajectory = Trajectory::default();
            problem.integrate(
                &problem.guess(),
                if problem.last_node() > 0 { problem.last_node() } else { steps },
                &mut trajectory,
            );
            if problem.excess_error(&trajectory) <= 1.0
                || 2 * steps > MOST_STEPS.min(MOST_VALUES / 16 / self.state_count())
                || step / 2.0 < shortest
            {
                return Ok(problem);
            }
            step /= 2.0;
        }
    }

    /// The error of the steps along a trajectory, over what an automatic step allows.
    fn excess_error(&self, trajectory: &Trajectory<f64>) -> f64 {
        let steps = self.grid.len();
        // Holding a forcing errs at first order, so that error is pursued only so far.
        let errors = self.relative_step_errors(
            trajectory,
            self.corrections.is_empty() && steps < 4 * MANY_STEPS,
        );
        errors.iter().sum::<f64>()
            / if steps < MANY_STEPS { TOTAL_ERROR } else { MEAN_ERROR * steps as f64 }
    }

    /// A shorter automatic step, if this one is far from resolving `trajectory` and there is room.
    pub(crate) fn resolving_step(&self, trajectory: &Trajectory<f64>) -> Option<f64> {
        let excess = self
            .step_is_automatic
            .then(|| self.excess_error(trajectory))
            .filter(|excess| *excess > 10.0)?;
        let needed = (excess.log2() / f64::from(self.scheme()?.order())).ceil() as u32;
        let halvings = needed.min(5).min((MOST_STEPS / self.grid.len().max(1)).checked_ilog2()?);
        (halvings > 0).then(|| self.step / f64::from(1 << halvings))
    }

    /// The error of each step, as a share of the range of the state where that is largest.
    fn relative_step_errors(
        &self,
        trajectory: &Trajectory<f64>,
        refresh_forcing: bool,
    ) -> Vec<f64> {
        let (errors, states) = (self.step_errors(trajectory, refresh_forcing), self.state_count());
        let range = |state: usize| {
            let values = || trajectory.states[state..].iter().step_by(states).copied();
            let (low, high) =
                (values().fold(f64::MAX, f64::min), values().fold(f64::MIN, f64::max));
            // The second term keeps round-off from counting as error in a state that hardly moves.
            high - low + 1e-5 * high.abs().max(low.abs()) + f64::MIN_POSITIVE
        };
        let ranges: Vec<_> = (0..states).map(range).collect();
        let share = |(error, range): (&f64, &f64)| {
            if error.is_finite() { error.abs() / range } else { f64::INFINITY }
        };
        errors
            .chunks(states)
            .map(|step| step.iter().zip(&ranges).map(share).fold(0.0, f64::max))
            .collect()
    }

    /// A warning if the step is plainly too long for a free run.
    pub(crate) fn coarse_run(&self, trajectory: &Trajectory<f64>) -> Option<Warning> {
        self.scheme()?;
        let interval =
            self.relative_step_errors(trajectory, true).iter().position(|error| *error > COARSE)?;
        let effect = format!(
            "at t = {} one step errs by over 1% of a state's range",
            plain(self.times()[interval])
        );
        Some(self.coarse_step(&effect))
    }

    pub(crate) fn coarse_step(&self, effect: &str) -> Warning {
        Warning::coarse_step(self.step, self.step_is_automatic, effect)
    }

    /// A warning if a rate jumps along `trajectory` at a time that depends on the unknowns.
    pub(crate) fn hidden_switch(&self, trajectory: &Trajectory<f64>) -> Option<Warning> {
        let is_possible = self.unknown_count() > 0 && self.propagator.has_switches();
        let run = is_possible.then(|| self.run_along(trajectory))?.ok()?;
        let (state, time) = run.first_jump()?;
        let message = format!(
            "the rate of `{state}` jumps near t = {}, and derivatives cannot see that time move with \
             the unknowns. The gradient, the fit and its error bars may be off. Smooth the switch, \
             with tanh for instance",
            plain(time)
        );
        Some(Warning::new(WarningKind::Switch, message))
    }

    /// For each interval, an estimate of the exact state at its end minus the scheme's.
    ///
    /// It compares the step with two shorter ones, and extrapolates by the scheme's order.
    /// With `refresh_forcing`, the second takes the prescribed forcing from its own start, so that
    /// holding the forcing counts as an error too.
    pub(crate) fn step_errors(
        &self,
        trajectory: &Trajectory<f64>,
        refresh_forcing: bool,
    ) -> Vec<f64> {
        let (states, forcings) = (self.state_count(), self.forcing.len());
        let (parameters, intervals) =
            (&trajectory.parameters, trajectory.states.len() / states - 1);
        let own = self.signature().forcing().len();
        let mut forcing = [(); 2].map(|()| trajectory.forcing[..intervals * forcings].to_vec());
        // A model error is added once, at the end.
        forcing[0].chunks_mut(forcings.max(1)).for_each(|row| row[own..].fill(0.0));
        if refresh_forcing && own > 0 {
            let later: Vec<_> = self.forcing_times[..intervals]
                .iter()
                .map(|start| start + PARTING * self.step)
                .collect();
            let changes = self
                .prescribed_forcing(parameters, &later)
                .into_iter()
                .zip(self.prescribed(trajectory));
            forcing[1]
                .iter_mut()
                .zip(changes)
                .for_each(|(value, (late, early))| *value += late - early);
        }
        let mut reached = trajectory.states[..intervals * states].to_vec();
        for (forcing, (offset, share)) in
            forcing.iter().zip([(0.0, PARTING), (PARTING, 1.0 - PARTING)])
        {
            let whole = self.grid.rows(0).chunks_exact(2).take(intervals);
            let parts: Vec<_> =
                whole.flat_map(|row| [row[0] + offset * row[1], share * row[1]]).collect();
            let from = reached.clone();
            self.propagator.separate_steps(
                intervals,
                parameters,
                [&parts, forcing, &from],
                &mut reached,
            );
        }
        let power = self.scheme().map_or(1, Scheme::order) + 1;
        let seen = 1.0 - PARTING.powi(power) - (1.0 - PARTING).powi(power);
        reached
            .iter()
            .zip(&trajectory.states[states..])
            .map(|(fine, coarse)| (fine - coarse) / seen)
            .collect()
    }
}
