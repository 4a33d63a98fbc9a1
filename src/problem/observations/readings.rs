//! Every observed value of a problem, in order of time.

use std::ops::{Deref, Range};
use std::sync::Arc;

use super::series::{Level, Reading, Series};
use crate::ad::Number;
use crate::dynamics::Timeline;
use crate::error::{Error, Result, Subject, plain};
use crate::problem::covariance::{Correlated, Covariance};
use crate::warning::{Warning, WarningKind};

/// What became of the observed values.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Counts {
    /// Values that enter the cost.
    pub used: usize,
    /// Gaps in the data.
    pub missing: usize,
    /// Values left out because they lie outside the window, or outside the grid.
    pub outside: usize,
    /// Those of them that lie outside the grid. The study that left them out warns of them.
    pub(crate) off_grid: usize,
}

/// Some series whose errors are correlated wherever they are observed at the same time.
#[derive(Clone, Debug)]
pub(crate) struct JointSeries {
    pub series: Vec<usize>,
    pub covariance: Covariance,
}

/// The series and their values in the window. It dereferences to those readings.
#[derive(Clone, Debug)]
pub(crate) struct Readings {
    pub series: Vec<Series>,
    pub list: Vec<Reading>,
    pub joint: Arc<[JointSeries]>,
    /// The readings whose errors are correlated.
    pub correlated: Arc<[Correlated]>,
    pub counts: Counts,
    /// The first reading whose sd is zero.
    first_exact: Option<usize>,
}

impl Deref for Readings {
    type Target = [Reading];

    #[inline]
    fn deref(&self) -> &[Reading] {
        &self.list
    }
}

impl Readings {
    /// They have yet to be laid over a timeline.
    pub(crate) fn new(series: Vec<Series>, list: Vec<Reading>, counts: Counts) -> Self {
        Self {
            series,
            list,
            counts,
            joint: Arc::default(),
            correlated: Arc::default(),
            first_exact: None,
        }
    }

    pub(crate) fn times(&self) -> Vec<f64> {
        self.iter().map(|reading| reading.time).collect()
    }

    /// Gives each reading its node.
    pub(crate) fn laid_over(&self, timeline: &Timeline) -> Result<Self> {
        let mut list = self.list.clone();
        for reading in &mut list {
            reading.node = timeline.nearest(reading.time);
            let distance = (timeline.times()[reading.node] - reading.time).abs();
            if timeline.is_map && distance > timeline.slack() {
                let name = &self.series[reading.series].name;
                let [time, start, step] = [reading.time, timeline.start, timeline.step].map(plain);
                let message =
                    format!("`{name}` is observed at t = {time}, between two steps of the map");
                let help =
                    format!("a map has values only at {start} + k × {step}; set `step` or `start`");
                let subject = Subject::Reading(reading.series, reading.position);
                return Err(Error::input(message).with_help(help).about(subject));
            }
        }
        Ok(self.with_list(list))
    }

    /// The same series with other readings.
    pub(crate) fn with_list(&self, list: Vec<Reading>) -> Self {
        Self {
            series: self.series.clone(),
            joint: Arc::clone(&self.joint),
            correlated: self.correlate(&list).into(),
            counts: self.counts,
            first_exact: list
                .iter()
                .position(|reading| self.series[reading.series].is_exact(reading)),
            list,
        }
    }

    /// Without those past `node`.
    pub(crate) fn up_to(&self, node: usize) -> Self {
        self.with_list(self.iter().filter(|reading| reading.node <= node).copied().collect())
    }

    /// Groups the readings that are made together by series that share a covariance. Where a series
    /// repeats a time, its second value goes with the others' second.
    fn correlate(&self, list: &[Reading]) -> Vec<Correlated> {
        let mut groups = Vec::new();
        if self.joint.is_empty() {
            return groups;
        }
        let mut first = 0;
        for together in list.chunk_by(|a, b| a.time == b.time) {
            for JointSeries { series, covariance } in self.joint.iter() {
                let places = |&series: &usize| {
                    Vec::from_iter(
                        (first..first + together.len()).filter(|&i| list[i].series == series),
                    )
                };
                let places = Vec::from_iter(series.iter().map(places));
                for repeat in 0..places.iter().map(Vec::len).max().unwrap_or(0) {
                    let present =
                        Vec::from_iter((0..places.len()).filter(|&own| repeat < places[own].len()));
                    let members = present.iter().map(|&own| places[own][repeat]).collect();
                    groups.push(Correlated { members, whitening: covariance.whitening(&present) });
                }
            }
            first += together.len();
        }
        groups
    }

    /// The correlated groups among some readings, with their members counted from the first of those.
    pub(crate) fn correlated_within(&self, readings: &Range<usize>) -> Vec<Correlated> {
        let before = |end: usize| self.correlated.partition_point(|group| group.members[0] < end);
        let moved = |group: &Correlated| Correlated {
            members: group.members.iter().map(|member| member - readings.start).collect(),
            whitening: group.whitening.clone(),
        };
        self.correlated[before(readings.start)..before(readings.end)].iter().map(moved).collect()
    }

    /// Makes the errors independent, given a row of this `width` for each reading.
    #[inline]
    pub(crate) fn whiten<T: Number>(&self, rows: &mut [T], width: usize) {
        for group in self.correlated.iter() {
            group.whiten(rows, width);
        }
    }

    /// The adjoint of that.
    #[inline]
    pub(crate) fn pull_back<T: Number>(&self, values: &mut [T]) {
        for group in self.correlated.iter() {
            group.pull_back(values);
        }
    }

    /// The node of the last observation. What lies past it is forecast, and never enters the cost.
    #[inline]
    pub(crate) fn last_node(&self) -> usize {
        self.last().map_or(0, |reading| reading.node)
    }

    /// How far a run must stay finite: to the last observation, or without any to the window's end.
    pub(crate) fn needed_nodes(&self, timeline: &Timeline) -> usize {
        if self.is_empty() { timeline.len() } else { self.last_node() }
    }

    /// The sd of a reading's error, given every parameter.
    #[inline]
    pub(crate) fn sd(&self, reading: &Reading, parameters: &[f64]) -> f64 {
        self.series[reading.series].level(parameters) * reading.weight
    }

    /// The logarithm of the density of the readings, given the sum of their squared independent residuals.
    pub(crate) fn log_density(&self, squares: f64, parameters: &[f64]) -> f64 {
        let widths = self.iter().map(|reading| {
            let stretch =
                if self.series[reading.series].is_lognormal { reading.value } else { 1.0 };
            (self.sd(reading, parameters) * stretch).ln()
        });
        let correlations = self.correlated.iter().map(Correlated::log_determinant);
        let constant = 0.5 * self.len() as f64 * std::f64::consts::TAU.ln();
        -(0.5 * squares + widths.chain(correlations).sum::<f64>() + constant)
    }

    pub(crate) fn estimates_noise(&self) -> bool {
        self.series.iter().any(|series| matches!(series.level, Level::Estimated(_)))
    }

    /// The first series whose sd is an unknown parameter.
    pub(crate) fn first_with_unknown_sd(&self) -> Option<usize> {
        self.series.iter().position(|series| matches!(series.level, Level::Unknown { .. }))
    }

    /// What any result should warn of.
    pub(crate) fn warnings(&self) -> Vec<Warning> {
        let outside = match self.counts.outside - self.counts.off_grid {
            0 => None,
            1 => Some("1 observation lies outside the window, and is left out".into()),
            many => Some(format!("{many} observations lie outside the window, and are left out")),
        };
        let empty = (0..self.series.len()).filter(|&index| !self.has_series(index));
        let empty =
            empty.map(|index| format!("`{}` has no values in the window", self.series[index].name));
        outside
            .into_iter()
            .chain(empty)
            .map(|message| Warning::new(WarningKind::UnusedData, message))
            .collect()
    }

    pub(crate) fn has_series(&self, series: usize) -> bool {
        self.iter().any(|reading| reading.series == series)
    }

    /// Refuses readings that give no cost: those that are only planned, or exact.
    pub(crate) fn require_values(&self) -> Result<()> {
        self.require_observed()?;
        let Some(reading) = self.first_exact.map(|index| &self.list[index]) else {
            return Ok(());
        };
        let name = &self.series[reading.series].name;
        let time = plain(reading.time);
        let subject = if reading.weight == 0.0 {
            Subject::Reading(reading.series, reading.position)
        } else {
            Subject::Series(reading.series)
        };
        Err(Error::input(format!(
            "`{name}` at t = {time}: the sd must be a positive number, not 0"
        ))
        .with_help("only the filter and smoother take exact observations")
        .about(subject))
    }

    /// Refuses observations that have only been planned.
    pub(crate) fn require_observed(&self) -> Result<()> {
        let Some(index) = self.series.iter().position(|series| series.is_planned) else {
            return Ok(());
        };
        let name = &self.series[index].name;
        Err(Error::input(format!("`{name}` has times but no values"))
            .with_help("simulate observations at these times first, and fit those")
            .about(Subject::Series(index)))
    }

    pub(crate) fn bad_prediction(&self, reading: &Reading, predicted: f64) -> Error {
        let series = &self.series[reading.series];
        let why = if series.is_lognormal && predicted <= 0.0 {
            ", but lognormal errors need a positive value"
        } else if predicted.is_finite() {
            ", and the cost of that is not finite"
        } else {
            ""
        };
        let name = &series.name;
        let time = plain(reading.time);
        let predicted = plain(predicted);
        Error::run(format!("the model gives {predicted} for `{name}` at t = {time}{why}"))
    }
}
