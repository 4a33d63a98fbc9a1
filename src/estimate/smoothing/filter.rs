//! The extended Kalman filter, in square-root form.

use std::ops::Range;

use nalgebra::DMatrix;

use crate::dynamics::Interval;
use crate::error::{Error, Result, Subject, plain};
use crate::estimate::linearised::{CovarianceRoot, Feedback};
use crate::linalg::{dot, long_dot};
use crate::problem::{
    Augmented, Correction, Correlated, NamedUnknown, Problem, Quantity, Reading, Spacing,
    StateBounds, Trajectory, augment, has_plain_jacobians, start_jacobian,
};

/// A quantity is still diffuse while this share of a diffuse unknown is left in it. The slope of a trend against
/// Unix seconds has 6e-10 of its intercept's.
const DIFFUSE: f64 = 1e-12;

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
fn advice_on_priors(problem: &Problem) -> Option<String> {
    let loose = problem
        .unknowns
        .unknown_parameters()
        .iter()
        .filter(|named| named.unknown.prior.is_none() && !named.is_held());
    let names = Vec::from_iter(loose.map(|named| format!("`{}`", named.name))).join(", ");
    (!names.is_empty()).then(|| {
        format!(
            "a filter can lose a parameter that has no prior, so give {names} an `sd`, or use a fit"
        )
    })
}

/// A Kalman filter, which takes observations one at a time.
///
/// It estimates the state, the unknown parameters and the corrections in force. An unknown without
/// a prior starts diffuse. A state or parameter that would leave its bounds is moved back to them, and what is
/// correlated with it follows.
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
    next_correction: usize,
    /// The estimate of the augmented state.
    pub(crate) mean: Vec<f64>,
    pub(crate) errors: CovarianceRoot,
    pub(crate) bounds: StateBounds,
    /// Every parameter, known or not.
    pub(crate) parameters: Vec<f64>,
    /// The forcing of the last step, before corrections and after.
    pub(crate) prescribed: Vec<f64>,
    pub(crate) forcing: Vec<f64>,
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
            self.readings.first_with_unknown_sd().filter(|_| !self.unknowns.are_parameters_held)
        {
            let message = format!(
                "a filter cannot take the sd of `{}` from an unknown parameter",
                self.readings.series[index].name
            );
            return Err(Error::input(message)
                .with_help("give a number, or \"estimate\"")
                .about(Subject::Series(index)));
        }
        let (mut unknowns, prior) = self.unknowns.prior_given_held();
        unknowns.resize(self.unknown_count(), 0.0);
        let first: Trajectory<f64> = Trajectory::of(self, &unknowns, 0)?;
        let sizes = self.augmented();
        let start = start_jacobian(self, &first);
        let prior = &start * prior;
        let column = |position: usize| prior.column(position).as_slice().to_vec();
        let (proper, diffuse): (Vec<_>, Vec<_>) = (0..self.unknowns.named.len())
            .filter(|&position| {
                !self.unknowns.named[position].is_held()
                    || self.unknowns.named[position].unknown.prior.is_some()
            })
            .partition(|&position| self.unknowns.named[position].unknown.prior.is_some());
        let unit = |position: usize| start.column(position).as_slice().to_vec();
        let mut errors = CovarianceRoot::new(sizes, &Vec::from_iter(diffuse.into_iter().map(unit)));
        for position in proper {
            errors.push(&column(position));
        }
        Ok(Filter {
            problem: self,
            interval: 0,
            time: self.times()[0],
            next_correction: 0,
            mean: [
                &vec![0.0; sizes.controls],
                first.state(0),
                &unknowns[self.unknowns.first_parameter()..self.unknowns.named.len()],
            ]
            .concat(),
            errors,
            bounds: StateBounds::of(self),
            parameters: first.parameters,
            prescribed: vec![0.0; self.forcing.len()],
            forcing: vec![0.0; self.forcing.len()],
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
        let Augmented { controls, states, .. } = self.problem.augmented();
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
        let names = || self.problem.readings.series.iter().map(|series| &series.name);
        let index = names()
            .position(|name| name == series)
            .ok_or_else(|| Error::unknown("series", series, names()))?;
        if !value.is_finite() || !self.problem.readings.series[index].has_one_sd() {
            return Err(Error::input(format!(
                "`{series}` needs a finite value, and one sd given as a number"
            )));
        }
        self.advance_to(time)?;
        let reading =
            Reading { series: index, position: usize::MAX, node: 0, time, value, weight: 1.0 };
        let row = self.linearise(&reading)?;
        let before = self.mean.clone();
        let innovation = self.update(&reading, &row, &before)?;
        self.keep_within_bounds(&before);
        Ok(innovation)
    }

    /// Forecasts to `time`, which must not be past the window's end.
    pub fn advance_to(&mut self, time: f64) -> Result<()> {
        let problem = self.problem;
        let times = self.problem.times();
        let end = times[times.len() - 1];
        let is_map = problem.signature().is_map();
        let slack = problem.timeline.slack();
        if !(self.time - slack..=end + slack).contains(&time) {
            let [time, now, end] = [time, self.time, end].map(plain);
            return Err(Error::input(format!(
                "the filter cannot go to t = {time}: it is at {now}, and its window ends at {end}"
            )));
        }
        if is_map && (times[problem.timeline.nearest(time)] - time).abs() > slack {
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
        let problem = self.problem;
        let interval = self.interval;
        let Augmented { controls, states, width } = problem.augmented();
        let Interval { start, length: whole } = problem.timeline.interval(interval);
        let done = if self.time == problem.times()[interval] { 0.0 } else { self.time - start };
        let length = until.map_or(whole - done, |until| until - self.time);

        let due = &problem.corrections.in_order[self.next_correction..];
        let due =
            &due[..due.iter().take_while(|correction| correction.interval == interval).count()];
        // A model error begins anew for each part of an interval.
        let is_due = |correction: &&Correction| {
            done == 0.0 || problem.corrections.spacing_of(correction) == Spacing::Interval
        };
        let [priors, rows, step, next, scratch] = &mut self.buffers;
        priors.clear();
        priors.resize(due.len() * (width + 1), 0.0);
        for (correction, prior) in due.iter().filter(is_due).zip(priors.chunks_exact_mut(width + 1))
        {
            problem.corrections.prior(correction, &[], prior);
            if length != whole && problem.corrections.spacing_of(correction) == Spacing::Interval {
                for entry in prior.iter_mut() {
                    *entry *= (whole / length).sqrt();
                }
            }
            self.mean[correction.column] = 0.0;
        }
        self.errors.add_corrections(
            due.iter()
                .filter(is_due)
                .zip(priors.chunks_exact(width + 1))
                .map(|(correction, row)| Feedback { correction, row }),
        );

        let Self { prescribed, forcing, .. } = self;
        problem.forcing.write_row(interval, &self.parameters, prescribed);
        if done > 0.0 && problem.timeline.is_continuous {
            *prescribed = problem.forcing.values(&self.parameters, &[self.time]);
        }
        forcing.copy_from_slice(prescribed);
        for (group, member, input) in problem.corrections.members() {
            forcing[input] += group
                .slopes(interval, member)
                .iter()
                .map(|&(column, weight)| weight * self.mean[column])
                .sum::<f64>();
        }
        let state = &mut self.mean[controls..][..states];
        let times = [start + done, length];
        rows.resize(states * problem.propagator.jacobian_width(), 0.0);
        problem.propagator.jacobian_rows(1, &self.parameters, [&times, forcing, state], rows);
        if has_plain_jacobians(problem) {
            self.errors.carry(rows);
        } else {
            step.clear();
            step.resize(states * width, 0.0);
            augment(problem, interval, &self.parameters, rows, step);
            self.errors.carry(step);
        }
        next.resize(states, 0.0);
        problem.propagator.forward(1, state, &self.parameters, [&times, forcing], next, scratch);

        for (index, named) in &self.bounds.lasting {
            state[*index] = named.allowed(state[*index]);
        }

        self.time = until.unwrap_or(problem.times()[interval + 1]);
        if until.is_none() {
            self.interval = interval + 1;
            self.next_correction += due.len();
        }
        let is_lost = |state: &usize| {
            !(self.mean[controls + state].is_finite()
                && self.errors.row(controls + state).iter().sum::<f64>().abs() < 1e150)
        };
        match (0..states).find(is_lost) {
            None => Ok(()),
            Some(state) => {
                let name = &problem.signature().states()[state];
                let time = plain(self.time);
                Err(Error::run(format!("the filter's `{name}`, or its variance, is not finite at t = {time}"))
                    .with_help(advice_on_priors(problem).unwrap_or("the step may be too long, or the observations too few to hold an unstable model".into())))
            }
        }
    }

    /// A quantity's value at the estimate, with its slopes in the augmented state.
    pub(super) fn slopes_of(&self, quantity: &Quantity, time: f64) -> (f64, Vec<f64>) {
        let mut slopes = vec![0.0; self.problem.corrections.columns];
        let mut row = Vec::new();
        let (value, own) =
            quantity.slopes(self.state(), &self.parameters, time, &mut row, &mut Vec::new());
        slopes.extend(own);
        (value, slopes)
    }

    pub(crate) fn sd_of(&self, variable: usize) -> Option<f64> {
        let (diffuse, rest) = self.errors.row(variable).split_at(self.errors.given());
        diffuse.iter().all(|entry| entry.abs() < DIFFUSE).then(|| long_dot(rest, rest).sqrt())
    }

    pub(super) fn sd_along(&self, slopes: &[f64]) -> Option<f64> {
        let mut effects = Vec::new();
        self.errors.effects(slopes, &mut effects);
        let (diffuse, rest) = effects.split_at(self.errors.given());
        let size = dot(slopes, slopes).sqrt();
        Some(long_dot(rest, rest).sqrt()).filter(|sd| {
            sd.is_finite() && diffuse.iter().all(|entry| entry.abs() <= DIFFUSE * size)
        })
    }

    /// A reading against the present estimate, in its own standard deviations unless it is exact.
    pub(crate) fn linearise(&self, reading: &Reading) -> Result<Row> {
        let series = &self.problem.readings.series[reading.series];
        let (predicted, mut entries) =
            self.slopes_of(&self.problem.observed[reading.series], reading.time);
        let sd = series.level(&self.parameters) * reading.weight;
        let misfit = series.misfit(reading, predicted);
        let slope = series.misfit_slope(predicted);
        let unit = if sd > 0.0 { 1.0 / sd } else { 1.0 };
        for entry in entries.iter_mut() {
            *entry *= slope * unit;
        }
        entries.push(misfit * unit);
        if entries.iter().all(|entry| entry.is_finite()) {
            Ok(Row { entries, sd: f64::from(sd > 0.0), unit })
        } else {
            Err(self.problem.readings.bad_prediction(reading, predicted))
        }
    }

    /// Takes in some of the problem's readings, which lie on the node that has been reached.
    pub(crate) fn take_in(&mut self, readings: Range<usize>) -> Result<Vec<Innovation>> {
        let problem = self.problem;
        let before = self.mean.clone();
        let own = &problem.readings[readings.clone()];
        let mut rows =
            own.iter().map(|reading| self.linearise(reading)).collect::<Result<Vec<_>>>()?;
        for Correlated { members, whitening } in problem.readings.correlated_within(&readings) {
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
        let innovations = own
            .iter()
            .zip(&rows)
            .map(|(reading, row)| self.update(reading, row, &before))
            .collect();
        self.keep_within_bounds(&before);
        innovations
    }

    /// Projects the estimate onto the bounds that it has passed since it was `before`, in the metric of its
    /// covariance (Simon 2010). That stays as it is.
    pub(crate) fn keep_within_bounds(&mut self, before: &[f64]) {
        let Augmented { controls, states, width } = self.problem.augmented();
        let of_states = self.bounds.lasting.iter().map(|(state, named)| (controls + state, named));
        let parameters = (controls + states..).zip(self.problem.unknowns.unknown_parameters());
        let bounded = of_states.chain(parameters.filter(|(_, named)| named.is_limited()));
        // A positive value that is sent to zero would have no slope to come back by.
        let allowed = |variable: usize, named: &NamedUnknown, value: f64| {
            let is_lost = named.unknown.is_lognormal() && value <= 0.0;
            named.allowed(if is_lost { 0.1 * before[variable] } else { value })
        };
        for (variable, named) in bounded.clone() {
            let change = allowed(variable, named, self.mean[variable]) - self.mean[variable];
            let errors = |variable: usize| &self.errors.row(variable)[self.errors.given()..];
            let variance = long_dot(errors(variable), errors(variable));
            if change != 0.0 && variance > 0.0 {
                for other in 0..width {
                    self.mean[other] +=
                        change * long_dot(errors(other), errors(variable)) / variance;
                }
            }
        }
        for (variable, named) in bounded {
            self.mean[variable] = allowed(variable, named, self.mean[variable]);
        }
        self.shift(&[], 0.0);
    }

    /// Takes in a reading that was linearised about the estimate `before`.
    pub(crate) fn update(
        &mut self,
        reading: &Reading,
        row: &Row,
        before: &[f64],
    ) -> Result<Innovation> {
        let series = &self.problem.readings.series[reading.series];
        let (slopes, misfit) = row.entries.split_at(before.len());
        let moved: f64 = slopes
            .iter()
            .zip(&self.mean)
            .zip(before)
            .map(|((slope, now), before)| slope * (now - before))
            .sum();
        let innovation = -misfit[0] - moved;
        let mut gain = vec![0.0; before.len()];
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
            let spread = diffuse.unwrap_or(sd) / row.unit;
            let stretch = if series.is_lognormal { reading.value } else { 1.0 };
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
        for (mean, gain) in self.mean.iter_mut().zip(gain) {
            *mean += gain * by;
        }
        let estimates = &self.mean[self.mean.len() - self.problem.unknowns.varied.len()..];
        for (&index, estimate) in self.problem.unknowns.varied.iter().zip(estimates) {
            self.parameters[index] = *estimate;
        }
    }
}
