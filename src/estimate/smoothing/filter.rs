//! The extended Kalman filter, in square-root form.

use std::ops::Range;

use nalgebra::DMatrix;

use crate::dynamics::TimeGrid;
use crate::error::{Error, Result, Subject, plain};
use crate::estimate::linearised::{CovarianceRoot, Feedback};
use crate::linalg::{dot, long_dot};
use crate::problem::{
    Correction, Correlated, Level, Problem, Quantity, Reading, Spacing, Trajectory,
};

/// How an observation differed from its forecast.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct Innovation {
    /// The position of its series among the problem's.
    pub series: usize,
    /// When it was made.
    pub time: f64,
    /// The observation minus the forecast, given all that came before it.
    pub value: f64,
    /// The sd of that difference. It is `None` while an unknown without a prior leaves it open.
    pub sd: Option<f64>,
}

/// In a nonlinear model, the first data can throw a parameter without a prior anywhere.
pub(crate) fn advice_on_priors(problem: &Problem) -> Option<String> {
    let loose = problem.slots[problem.first_parameter()..]
        .iter()
        .filter(|slot| slot.unknown.prior.is_none());
    let names = Vec::from_iter(loose.map(|slot| format!("`{}`", slot.name))).join(", ");
    (!names.is_empty()).then(|| {
        format!(
            "a filter can lose a parameter that has no prior, so give {names} an `sd`, or use a fit"
        )
    })
}

/// A Kalman filter, which takes observations one at a time.
///
/// It estimates the state, the unknown parameters and the corrections in force. An unknown without
/// a prior starts diffuse. Bounds play no part.
///
/// ```
/// use costate::models::Pendulum;
/// use costate::{Observations, Problem, Unknown};
///
/// let problem = Problem::builder(Pendulum::new())
///     .step(0.01)
///     .end(10.0)
///     .initial("omega", Unknown::guess(0.0).prior(0.0, 1.0))
///     .initial("theta", Unknown::guess(0.0).prior(0.0, 1.0))
///     .observe(Observations::planned("theta", []).sd(0.1))
///     .build()?;
/// let mut filter = problem.filter()?;
/// filter.observe("theta", 0.0, 0.31)?;
/// filter.observe("theta", 0.755, 0.24)?;
/// assert!(filter.covariance()[(1, 1)] < 0.01);
/// # Ok::<(), costate::Error>(())
/// ```
#[derive(Clone, Debug)]
pub struct Filter<'a> {
    problem: &'a Problem,
    /// The interval under way, and the time reached within it.
    interval: usize,
    time: f64,
    next_birth: usize,
    /// The estimate of the augmented state.
    pub(crate) mean: Vec<f64>,
    pub(crate) errors: CovarianceRoot,
    /// Every parameter, known or not.
    pub(crate) parameters: Vec<f64>,
    /// The forcing of the last step, before and after corrections.
    pub(crate) forcing: [Vec<f64>; 2],
    log_likelihood: f64,
    buffers: [Vec<f64>; 5],
}

/// A linearised observation: slopes in the augmented state, then the prediction minus the value.
pub(crate) struct Row {
    pub entries: Vec<f64>,
    /// The sd of its error, and the observation's own unit, both in the units of the row.
    pub sd: f64,
    pub unit: f64,
}

impl Problem {
    /// A filter at the start of the window, which has seen none of the problem's observations.
    pub fn filter(&self) -> Result<Filter<'_>> {
        if let Some(index) =
            self.series.iter().position(|series| matches!(series.level, Level::Unknown { .. }))
        {
            let message = format!(
                "a filter cannot take the sd of `{}` from an unknown parameter",
                self.series[index].name
            );
            return Err(Error::input(message)
                .with_help("give a number, or \"estimate\"")
                .about(Subject::Series(index)));
        }
        let unknowns = self.centres();
        let first: Trajectory<f64> = self.trajectory(&unknowns, 0)?;
        let sizes = self.augmented_sizes();
        let prior =
            self.start_jacobian(&first, sizes[2]) * self.prior_errors(&first, &vec![1.0; sizes[1]]);
        let column = |slot: usize| prior.column(slot).as_slice().to_vec();
        let (proper, diffuse): (Vec<_>, Vec<_>) =
            (0..self.slots.len()).partition(|&slot| self.slots[slot].unknown.prior.is_some());
        let unit =
            |slot: usize| self.start_jacobian(&first, sizes[2]).column(slot).as_slice().to_vec();
        let mut errors = CovarianceRoot::new(sizes, &Vec::from_iter(diffuse.into_iter().map(unit)));
        proper.into_iter().for_each(|slot| errors.push(&column(slot)));
        Ok(Filter {
            problem: self,
            interval: 0,
            time: self.times()[0],
            next_birth: 0,
            mean: [
                &vec![0.0; sizes[0]],
                first.state(0),
                &unknowns[self.first_parameter()..self.slots.len()],
            ]
            .concat(),
            errors,
            parameters: first.parameters,
            forcing: [(); 2].map(|()| vec![0.0; self.forcing.len()]),
            log_likelihood: 0.0,
            buffers: Default::default(),
        })
    }
}

impl Filter<'_> {
    /// The time that the filter has reached.
    pub fn time(&self) -> f64 {
        self.time
    }

    /// The estimate of the state.
    pub fn state(&self) -> &[f64] {
        &self.mean[self.problem.corrections.columns..][..self.problem.state_count()]
    }

    /// The model's parameters and then the extra ones, with the unknown ones as now estimated.
    pub fn parameters(&self) -> &[f64] {
        &self.parameters
    }

    /// The covariance of the state. A state that is still diffuse has an infinite variance.
    pub fn covariance(&self) -> DMatrix<f64> {
        let [controls, states, _] = self.problem.augmented_sizes();
        let mut covariance = DMatrix::zeros(states, states);
        self.errors.state_covariance(covariance.as_mut_slice());
        for state in (0..states).filter(|state| self.sd_of(controls + state).is_none()) {
            covariance[(state, state)] = f64::INFINITY;
        }
        covariance
    }

    /// The logarithm of the density of all the observations so far.
    pub fn log_likelihood(&self) -> f64 {
        self.log_likelihood
    }

    /// Forecasts to `time`, and takes in one value of a series.
    pub fn observe(&mut self, series: &str, time: f64, value: f64) -> Result<Innovation> {
        let names = || self.problem.series.iter().map(|series| &series.name);
        let index = names()
            .position(|name| name == series)
            .ok_or_else(|| Error::unknown("series", series, names()))?;
        if !value.is_finite() || !self.problem.series[index].has_one_sd() {
            return Err(Error::input(format!(
                "`{series}` needs a finite value, and one sd given as a number"
            )));
        }
        self.advance_to(time)?;
        let reading =
            Reading { series: index, position: usize::MAX, node: 0, time, value, weight: 1.0 };
        let row = self.linearise(&reading)?;
        self.update(&reading, &row, &self.mean.clone())
    }

    /// Forecasts to `time`, which must not be past the window's end.
    pub fn advance_to(&mut self, time: f64) -> Result<()> {
        let (problem, times) = (self.problem, self.problem.times());
        let (end, is_map) = (times[times.len() - 1], problem.signature().is_map());
        let slack = TimeGrid::slack(problem.step(), times[0].abs().max(end.abs()), is_map);
        if !(self.time - slack..=end + slack).contains(&time) {
            let [time, now, end] = [time, self.time, end].map(plain);
            return Err(Error::input(format!(
                "the filter cannot go to t = {time}: it is at {now}, and its window ends at {end}"
            )));
        }
        if is_map && (times[problem.grid.nearest(time)] - time).abs() > slack {
            return Err(Error::input(format!(
                "t = {} lies between two steps of the map",
                plain(time)
            )));
        }
        while self.time < time - slack {
            self.step(Some(time).filter(|time| *time < times[self.interval + 1] - slack))?;
        }
        Ok(())
    }

    /// Forecasts to the end of the interval under way, or to an earlier time.
    pub(crate) fn step(&mut self, until: Option<f64>) -> Result<()> {
        let (problem, interval) = (self.problem, self.interval);
        let [controls, states, width] = problem.augmented_sizes();
        let (start, whole) = problem.grid.interval(interval);
        let done = if self.time == problem.times()[interval] { 0.0 } else { self.time - start };
        let length = until.map_or(whole - done, |until| until - self.time);

        let births = &problem.corrections.births[self.next_birth..];
        let births =
            &births[..births.iter().take_while(|birth| birth.interval == interval).count()];
        // A model error is born anew for each part of an interval.
        let is_due = |birth: &&Correction| {
            done == 0.0 || problem.corrections.spacing_of(birth) == Spacing::Interval
        };
        let [laws, rows, step, next, scratch] = &mut self.buffers;
        laws.clear();
        laws.resize(births.len() * (width + 1), 0.0);
        for (birth, law) in births.iter().filter(is_due).zip(laws.chunks_exact_mut(width + 1)) {
            problem.corrections.prior(birth, &[], law);
            if length != whole && problem.corrections.spacing_of(birth) == Spacing::Interval {
                law.iter_mut().for_each(|entry| *entry *= (whole / length).sqrt());
            }
            self.mean[birth.column] = 0.0;
        }
        self.errors.add_corrections(
            births
                .iter()
                .filter(is_due)
                .zip(laws.chunks_exact(width + 1))
                .map(|(birth, row)| Feedback { birth, row }),
        );

        let [prescribed, forcing] = &mut self.forcing;
        problem.prescribed_at(interval, &self.parameters, prescribed);
        forcing.copy_from_slice(prescribed);
        for (group, member, input) in problem.corrections.members() {
            forcing[input] += group
                .slopes(interval, member)
                .iter()
                .map(|&(column, weight)| weight * self.mean[column])
                .sum::<f64>();
        }
        let (state, times) = (&mut self.mean[controls..][..states], [start + done, length]);
        rows.resize(states * problem.propagator.jacobian_width(), 0.0);
        problem.propagator.jacobian_rows(1, &self.parameters, [&times, forcing, state], rows);
        if problem.has_plain_jacobians() {
            self.errors.carry(rows);
        } else {
            step.clear();
            step.resize(states * width, 0.0);
            problem.augment(interval, &self.parameters, rows, step);
            self.errors.carry(step);
        }
        next.resize(states, 0.0);
        problem.propagator.forward(1, state, &self.parameters, [&times, forcing], next, scratch);

        self.time = until.unwrap_or(problem.times()[interval + 1]);
        if until.is_none() {
            (self.interval, self.next_birth) = (interval + 1, self.next_birth + births.len());
        }
        let is_lost = |state: &usize| {
            !(self.mean[controls + state].is_finite()
                && self.errors.row(controls + state).iter().sum::<f64>().abs() < 1e150)
        };
        match (0..states).find(is_lost) {
            None => Ok(()),
            Some(state) => {
                let (name, time) = (&problem.signature().states()[state], plain(self.time));
                Err(Error::run(format!("the filter's `{name}`, or its variance, is not finite at t = {time}"))
                    .with_help(advice_on_priors(problem).unwrap_or("the step may be too long, or the observations too few to hold an unstable model".into())))
            }
        }
    }

    /// A quantity's value at the estimate, with its slopes in the augmented state.
    pub(crate) fn slopes_of(&self, quantity: &Quantity, time: f64) -> (f64, Vec<f64>) {
        let (mut slopes, mut row) = (vec![0.0; self.problem.corrections.columns], Vec::new());
        let (value, own) =
            quantity.slopes(self.state(), &self.parameters, time, &mut row, &mut Vec::new());
        slopes.extend(own);
        (value, slopes)
    }

    pub(crate) fn sd_of(&self, variable: usize) -> Option<f64> {
        let (diffuse, rest) = self.errors.row(variable).split_at(self.errors.given());
        diffuse.iter().all(|entry| entry.abs() < 1e-9).then(|| long_dot(rest, rest).sqrt())
    }

    pub(crate) fn sd_along(&self, slopes: &[f64]) -> Option<f64> {
        let mut effects = Vec::new();
        self.errors.effects(slopes, &mut effects);
        let ((diffuse, rest), size) =
            (effects.split_at(self.errors.given()), dot(slopes, slopes).sqrt());
        Some(long_dot(rest, rest).sqrt())
            .filter(|sd| sd.is_finite() && diffuse.iter().all(|entry| entry.abs() <= 1e-9 * size))
    }

    /// A reading against the present estimate, in its own standard deviations unless it is exact.
    pub(crate) fn linearise(&self, reading: &Reading) -> Result<Row> {
        let series = &self.problem.series[reading.series];
        let (predicted, mut entries) = self.slopes_of(&series.quantity, reading.time);
        let sd = series.level(&self.parameters) * reading.weight;
        let (misfit, slope, unit) = (
            series.misfit(reading, predicted),
            series.misfit_slope(predicted),
            if sd > 0.0 { 1.0 / sd } else { 1.0 },
        );
        entries.iter_mut().for_each(|entry| *entry *= slope * unit);
        entries.push(misfit * unit);
        match entries.iter().all(|entry| entry.is_finite()) {
            true => Ok(Row { entries, sd: f64::from(sd > 0.0), unit }),
            false => Err(self.problem.bad_prediction(reading, predicted)),
        }
    }

    /// Takes in some of the problem's readings, which lie on the node that has been reached.
    pub(crate) fn take_in(&mut self, readings: Range<usize>) -> Result<Vec<Innovation>> {
        let (problem, before) = (self.problem, self.mean.clone());
        let own = &problem.readings[readings.clone()];
        let mut rows =
            own.iter().map(|reading| self.linearise(reading)).collect::<Result<Vec<_>>>()?;
        for Correlated { members, whitening } in problem.bundles_within(&readings) {
            for (i, &target) in members.iter().enumerate() {
                let entry = |k: usize| {
                    (i..members.len())
                        .map(|j| whitening[(i, j)] * rows[members[j]].entries[k])
                        .sum()
                };
                rows[target].entries = (0..rows[target].entries.len()).map(entry).collect();
                rows[target].unit *= whitening[(i, i)];
            }
        }
        own.iter().zip(&rows).map(|(reading, row)| self.update(reading, row, &before)).collect()
    }

    /// Takes in a reading that was linearised about the estimate `before`.
    pub(crate) fn update(
        &mut self,
        reading: &Reading,
        row: &Row,
        before: &[f64],
    ) -> Result<Innovation> {
        let (series, (slopes, misfit)) =
            (&self.problem.series[reading.series], row.entries.split_at(before.len()));
        let moved: f64 = slopes
            .iter()
            .zip(&self.mean)
            .zip(before)
            .map(|((slope, now), before)| slope * (now - before))
            .sum();
        let (innovation, mut gain) = (-misfit[0] - moved, vec![0.0; before.len()]);
        let (sd, diffuse) = self.errors.observe(slopes, row.sd, &mut gain);
        if sd == 0.0
            && innovation.abs()
                > 1e-9
                    * (reading.value.abs()
                        + misfit[0].abs()
                        + moved.abs()
                        + dot(slopes, &self.mean).abs())
        {
            let [time, value, gap] = [reading.time, reading.value, innovation.abs()].map(plain);
            return Err(Error::run(format!("`{}` = {value} at t = {time} cannot be reconciled: it is exact, so is the forecast, and they differ by {gap}", series.name))
                .with_help("give the observation an sd, or allow a model error")
                .about(Subject::Reading(reading.series, reading.position)));
        }
        if sd != 0.0 {
            let (spread, stretch) = (
                diffuse.unwrap_or(sd) / row.unit,
                if series.is_lognormal { reading.value } else { 1.0 },
            );
            self.log_likelihood -= (spread * stretch).ln()
                + 0.5 * (std::f64::consts::TAU.ln() + (innovation / sd).powi(2));
        }
        self.shift(&gain, innovation);
        Ok(Innovation {
            series: reading.series,
            time: reading.time,
            value: innovation / row.unit,
            sd: diffuse.is_none().then_some(sd / row.unit),
        })
    }

    pub(crate) fn shift(&mut self, gain: &[f64], by: f64) {
        self.mean.iter_mut().zip(gain).for_each(|(mean, gain)| *mean += gain * by);
        let estimates = &self.mean[self.mean.len() - self.problem.varied.len()..];
        self.problem
            .varied
            .iter()
            .zip(estimates)
            .for_each(|(&index, estimate)| self.parameters[index] = *estimate);
    }
}
