//! What a user gives beside the model: formulas of its inputs, and tables in time.

use std::fmt;
use std::sync::Arc;

use super::model::Inputs;
use crate::ad::Traced;

type Closure = dyn for<'a> Fn(&Inputs<'a, Traced<'a>>) -> Traced<'a> + Send + Sync;

/// A user's closure, not yet recorded.
#[derive(Clone)]
pub(crate) struct Formula(Arc<Closure>);

impl Formula {
    pub(crate) fn new(
        closure: impl for<'a> Fn(&Inputs<'a, Traced<'a>>) -> Traced<'a> + Send + Sync + 'static,
    ) -> Self {
        Self(Arc::new(closure))
    }

    pub(crate) fn at<'a>(&self, inputs: &Inputs<Traced<'a>>) -> Traced<'a> {
        self.0(inputs).rebound()
    }
}

impl fmt::Debug for Formula {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Formula")
    }
}

/// Values at increasing times, joined by straight lines and held beyond their ends.
#[derive(Debug)]
pub(crate) struct TimeSeries {
    pub times: Vec<f64>,
    pub values: Vec<f64>,
}

impl TimeSeries {
    pub(crate) fn at(&self, time: f64) -> f64 {
        self.reader().at(time)
    }

    pub(crate) fn reader(&self) -> Reader<'_> {
        Reader { series: self, after: 0 }
    }

    /// The times at which it bends.
    pub(crate) fn corners(&self) -> impl Iterator<Item = f64> {
        let last = self.times.len() - 1;
        let is_level = move |row: usize| {
            [row.saturating_sub(1), last.min(row + 1)].map(|other| self.values[other])
                == [self.values[row]; 2]
        };
        (0..=last).filter(move |&row| !is_level(row)).map(|row| self.times[row])
    }
}

/// Reads a series, quickly if each time is near the last.
pub(crate) struct Reader<'a> {
    series: &'a TimeSeries,
    /// The first row past the last time.
    after: usize,
}

impl Reader<'_> {
    #[inline]
    pub(crate) fn at(&mut self, time: f64) -> f64 {
        let TimeSeries { times, values } = self.series;
        let is_past = |row: usize| times.get(row).is_none_or(|known| *known > time);
        if !is_past(self.after) || (self.after > 0 && is_past(self.after - 1)) {
            self.after = times.partition_point(|known| *known <= time);
        }
        match self.after {
            0 => values[0],
            after if after == times.len() => values[after - 1],
            after => {
                values[after - 1]
                    + (values[after] - values[after - 1]) * (time - times[after - 1])
                        / (times[after] - times[after - 1])
            }
        }
    }

    /// The slope of the line between the values at the two ends of an interval.
    #[inline]
    pub(crate) fn slope(&mut self, start: f64, length: f64) -> f64 {
        let first = self.at(start);
        if length > 0.0 { (self.at(start + length) - first) / length } else { 0.0 }
    }
}

/// A forcing before its corrections.
#[derive(Clone, Debug)]
pub(crate) enum Known {
    /// Of the parameters and the time.
    Formula(Formula),
    Table(Arc<TimeSeries>),
}

impl Known {
    pub(crate) fn table(&self) -> Option<&TimeSeries> {
        match self {
            Self::Formula(_) => None,
            Self::Table(table) => Some(table),
        }
    }
}
