//! Inputs that vary in time.

use std::ops::{Deref, Range};
use std::sync::Arc;

use super::group::Spacing;
use crate::ad::{Number, Traced};
use crate::dynamics::{Inputs, Known, TimeSeries, Timeline};
use crate::error::{Error, Result, expect_length, plain};
use crate::problem::quantity::{Formula, Quantity, Scope};

/// A forcing: a function of the time and the parameters, with or without unknown corrections.
///
/// It is evaluated at every stage of the scheme. But if the step is set, or some forcing has a correction for
/// each step, its value at the start of a step holds through that step.
///
/// ```
/// use costate::{Forcing, Scalar};
///
/// let drive = Forcing::new(|at| 1.5 * (2.0 / 3.0 * at.time).cos()).corrected(10.0);
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct Forcing {
    formula: Formula,
    sd: Option<f64>,
    spacing: Spacing,
    table: Option<Arc<TimeSeries>>,
}

impl Forcing {
    /// A known forcing.
    pub fn new(
        formula: impl for<'a> Fn(&Inputs<'a, Traced<'a>>) -> Traced<'a> + Send + Sync + 'static,
    ) -> Self {
        Self { formula: Formula::new(formula), sd: None, spacing: Spacing::Step, table: None }
    }

    /// A known forcing that never changes.
    pub fn constant(value: f64) -> Self {
        Self::new(move |_| value.into())
    }

    /// A known forcing that takes these `values` at increasing `times`, joined by straight lines and
    /// held beyond their ends.
    pub fn series(times: impl Into<Vec<f64>>, values: impl Into<Vec<f64>>) -> Self {
        Self {
            table: Some(Arc::new(TimeSeries { times: times.into(), values: values.into() })),
            ..Self::constant(0.0)
        }
    }

    /// Adds one unknown correction per step, each with a Gaussian prior of mean 0 and this `sd`.
    pub fn corrected(self, sd: f64) -> Self {
        Self { sd: Some(sd), ..self }
    }

    /// Has `count` corrections in place of one per step, joined by straight lines.
    ///
    /// They are evenly spaced from the window's start to the last observation. One alone is a
    /// constant correction.
    pub fn knots(self, count: usize) -> Self {
        Self { spacing: Spacing::Knots(count), ..self }
    }

    pub(crate) fn record(&self, name: &str, scope: &Scope<'_>) -> Result<ForcingTerm> {
        if let Some(sd) = self.sd.filter(|sd| !(sd.is_finite() && *sd > 0.0)) {
            let message = format!("`{name}`: the sd must be a positive number, not {}", plain(sd));
            return Err(Error::input(message).with_help("leave it out for a known forcing"));
        }
        if self.spacing == Spacing::Knots(0) {
            return Err(Error::input(format!("`{name}` needs at least one knot")));
        }
        if let Some(TimeSeries { times, values }) = self.table.as_deref() {
            expect_length(&format!("the values of `{name}`"), values.len(), times.len().max(1))?;
            if times.is_empty()
                || !times.is_sorted_by(|a, b| a < b)
                || !times.iter().chain(values).all(|number| number.is_finite())
            {
                return Err(Error::input(format!(
                    "`{name}` needs finite values at increasing times"
                )));
            }
        }
        let what = format!("the forcing `{name}`");
        Ok(ForcingTerm {
            prescribed: Quantity::record(&self.formula, scope, &what, false)?,
            sd: self.sd,
            spacing: self.spacing,
            known: self
                .table
                .clone()
                .map_or_else(|| Known::Formula(self.formula.clone()), Known::Table),
        })
    }
}

/// A forcing within a problem.
#[derive(Clone, Debug)]
pub(crate) struct ForcingTerm {
    pub prescribed: Quantity,
    pub sd: Option<f64>,
    pub spacing: Spacing,
    pub known: Known,
}

impl ForcingTerm {
    /// Its values before corrections.
    fn values<T: Number>(&self, parameters: &[T], at: &[f64]) -> Vec<T> {
        match self.known.table() {
            Some(table) => {
                let mut reader = table.reader();
                at.iter().map(|&time| T::from(reader.at(time))).collect()
            }
            None => self.prescribed.values(&[], parameters, at),
        }
    }
}

/// A problem's forcings before corrections. It dereferences to their terms: the model's own, then a zero
/// for each model error.
#[derive(Clone, Debug, Default)]
pub(crate) struct Prescribed {
    terms: Vec<ForcingTerm>,
    /// For each interval, the start of its step, where the forcing is evaluated.
    pub times: Arc<[f64]>,
    /// A row for each interval, at the guess.
    pub table: Arc<[f64]>,
    /// The window's start.
    start: f64,
}

impl Deref for Prescribed {
    type Target = [ForcingTerm];

    #[inline]
    fn deref(&self) -> &[ForcingTerm] {
        &self.terms
    }
}

impl Prescribed {
    /// They have yet to be laid over a timeline.
    pub(crate) fn new(terms: Vec<ForcingTerm>) -> Self {
        Self { terms, ..Self::default() }
    }

    pub(crate) fn laid_over(&self, timeline: &Timeline, parameters: &[f64]) -> Self {
        let mut laid = Self { start: timeline.start, ..Self::new(self.terms.clone()) };
        if !self.is_empty() {
            laid.times = timeline.step_starts().collect();
            laid.table = self.values(parameters, &laid.times).into();
        }
        laid
    }

    /// The rows of some intervals.
    pub(crate) fn segment(&self, intervals: Range<usize>) -> Self {
        let rows = |table: &[f64], width: usize| {
            table.get(intervals.start * width..intervals.end * width).unwrap_or_default().into()
        };
        Self {
            terms: self.terms.clone(),
            times: rows(&self.times, 1),
            table: rows(&self.table, self.len()),
            ..*self
        }
    }

    /// Those that depend on an unknown parameter, each with its column.
    #[inline]
    pub(crate) fn varying(&self) -> impl Iterator<Item = (usize, &Quantity)> {
        self.iter().map(|term| &term.prescribed).enumerate().filter(|(_, quantity)| quantity.varies)
    }

    #[inline]
    pub(crate) fn varies(&self) -> bool {
        self.varying().next().is_some()
    }

    /// When the forcing that holds at `node` is evaluated.
    pub(crate) fn time_at(&self, node: usize) -> f64 {
        *self.times.get(node).or(self.times.last()).unwrap_or(&self.start)
    }

    /// Writes one interval's row.
    pub(crate) fn write_row(&self, interval: usize, parameters: &[f64], row: &mut [f64]) {
        row.copy_from_slice(&self.table[interval * row.len()..][..row.len()]);
        for (input, quantity) in self.varying() {
            row[input] = quantity.value(&[], parameters, self.times[interval], &mut Vec::new());
        }
    }

    /// A row for each of `times`.
    pub(crate) fn values<T: Number>(&self, parameters: &[T], times: &[f64]) -> Vec<T> {
        let mut table = vec![T::from(0.0); times.len() * self.len()];
        for (input, term) in self.iter().enumerate() {
            let entries = table.iter_mut().skip(input).step_by(self.len());
            for (entry, value) in entries.zip(term.values(parameters, times)) {
                *entry = value;
            }
        }
        table
    }
}
