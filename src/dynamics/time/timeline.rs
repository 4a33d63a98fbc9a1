//! A window of time, and the steps that are laid over it.

use std::ops::{Deref, Range};
use std::sync::Arc;

use super::nodes::TimeGrid;
use super::schemes::Scheme;
use crate::error::{Error, Result, Subject, plain};
use crate::warning::{Warning, WarningKind};

/// A mean over the window is checked on up to this many steps, and may differ there by this share.
const MEAN_STEPS: usize = 8192;
const COARSE_MEAN: f64 = 0.01;
/// An automatic step divides the window into at least this many.
pub(crate) const FEWEST_STEPS: usize = 200;
/// And into at most this many.
pub(crate) const MOST_AUTOMATIC_STEPS: usize = 1 << 20;

/// The errors of automatic steps, summed over the window, are about this share of each state's range.
pub(crate) const TOLERANCE: f64 = 1e-6;

/// The steps of a problem, from the window's start to its end.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct Steps {
    /// The time scheme, or `None` for a map.
    pub scheme: Option<Scheme>,
    /// The step or, if they are unequal, the longest.
    pub step: f64,
    /// Whether they are equal, but where a time that is known in advance splits one.
    pub are_equal: bool,
    /// How many there are. Each part of a split step counts as one.
    pub count: usize,
    /// The length of the shortest.
    pub shortest: f64,
}

/// A problem's window and its step. It dereferences to their nodes.
#[derive(Clone, Debug)]
pub(crate) struct Timeline {
    pub start: f64,
    pub end: f64,
    pub step: f64,
    /// Whether Costate chooses the step.
    pub is_automatic: bool,
    /// Whether the model is a map, whose steps cannot be split.
    pub is_map: bool,
    /// Whether the steps are under error control, and so may be unequal. A known forcing is then evaluated at every
    /// stage, and a model error is spread over its step.
    pub is_continuous: bool,
    /// Whether the scheme is left to be chosen too.
    pub is_scheme_free: bool,
    pub tolerance: f64,
    /// The times, in order, that are nodes beside those of the readings.
    pub marks: Arc<[f64]>,
    /// The times, in order, at which a forcing or a rate does something that a step could pass over.
    pub features: Arc<[f64]>,
    /// Whether a pulse, or the like, moves with an unknown parameter.
    pub have_moving_features: bool,
    is_equal: bool,
    nodes: Arc<TimeGrid>,
}

impl Deref for Timeline {
    type Target = TimeGrid;

    #[inline]
    fn deref(&self) -> &TimeGrid {
        &self.nodes
    }
}

impl Timeline {
    /// A window whose steps are yet to be laid. Without a `step`, a map's is 1 and a rate's is automatic.
    pub(crate) fn new(window: Range<f64>, step: Option<f64>, is_map: bool) -> Result<Self> {
        Ok(Self {
            start: window.start,
            end: window.end,
            step: step.unwrap_or(1.0),
            is_automatic: step.is_none() && !is_map,
            is_map,
            is_continuous: false,
            is_scheme_free: false,
            tolerance: TOLERANCE,
            marks: Arc::default(),
            features: Arc::default(),
            have_moving_features: false,
            is_equal: true,
            nodes: Arc::new(TimeGrid::uniform(0.0, 1.0, 0)?),
        })
    }

    pub(crate) fn with_tolerance(self, tolerance: Option<f64>) -> Result<Self> {
        let refuse = |message: String| Error::input(message).about(Subject::Tolerance);
        match tolerance {
            None => Ok(self),
            Some(_) if !self.is_automatic => {
                Err(refuse("a `tolerance` is for steps that are chosen automatically".into())
                    .with_help("leave out either it or the `step`. A map has no tolerance"))
            }
            Some(tolerance) if (1e-12..=0.1).contains(&tolerance) => Ok(Self { tolerance, ..self }),
            Some(other) => Err(refuse(format!(
                "the tolerance must be from 1e-12 to 0.1, not {}",
                plain(other)
            ))),
        }
    }

    /// The same window in steps of this length, split at its marks and at the sorted times of the `readings`.
    pub(crate) fn with_step(&self, step: f64, readings: &[f64]) -> Result<Self> {
        let inside = self.marks.iter().filter(|mark| self.start < **mark && **mark < self.end);
        let mut marks = Vec::from_iter(readings.iter().chain(inside).copied());
        marks.sort_by(f64::total_cmp);
        let mut nodes = TimeGrid::through(self.start, step, self.end, &marks, self.is_map)?;
        if self.is_continuous {
            nodes = nodes.part(0..nodes.len());
        }
        Ok(Self { step, is_equal: true, nodes: Arc::new(nodes), ..self.clone() })
    }

    /// The same steps, cut at these times too.
    pub(crate) fn cut_at(&self, cuts: impl IntoIterator<Item = f64>) -> Self {
        let mut times = Vec::from_iter(self.times().iter().copied().chain(cuts));
        times.sort_by(f64::total_cmp);
        times.dedup();
        if times.len() == self.times().len() {
            return self.clone();
        }
        let step = times.windows(2).map(|pair| pair[1] - pair[0]).fold(0.0, f64::max);
        Self { step, is_equal: false, nodes: Arc::new(TimeGrid::with_nodes(times)), ..self.clone() }
    }

    /// The same window, with its steps halved that many times.
    pub(crate) fn halved(&self, halvings: u32, readings: &[f64]) -> Result<Self> {
        let parts = 1 << halvings;
        if self.is_equal {
            return self.with_step(self.step / f64::from(parts), readings);
        }
        let cuts = |interval: usize| {
            let own = self.interval(interval);
            (1..parts).map(move |part| own.start + own.length * f64::from(part) / f64::from(parts))
        };
        Ok(self.cut_at((0..self.len()).flat_map(cuts)))
    }

    pub(crate) fn steps(&self, scheme: Option<Scheme>) -> Steps {
        let lengths = (0..self.len()).map(|interval| self.interval(interval).length);
        Steps {
            scheme,
            step: self.step,
            are_equal: self.is_equal,
            count: self.len(),
            shortest: lengths.fold(self.step, f64::min),
        }
    }

    /// Some of the intervals, each as a step of its own.
    pub(crate) fn segment(&self, intervals: Range<usize>) -> Self {
        let start = self.times()[intervals.start];
        let end = self.times()[intervals.end];
        Self { start, end, nodes: Arc::new(self.nodes.part(intervals)), ..self.clone() }
    }

    pub(crate) fn span(&self) -> f64 {
        self.end - self.start
    }

    /// How close two times must be to count as one.
    pub(crate) fn slack(&self) -> f64 {
        TimeGrid::slack(self.step, self.start.abs().max(self.end.abs()), self.is_map)
    }

    /// The shortest step that the round-off in the times allows.
    pub(crate) fn shortest_step(&self) -> f64 {
        TimeGrid::shortest_step(self.start, self.end)
    }

    /// For each interval, the start of the step that it is a part of.
    pub(crate) fn step_starts(&self) -> impl Iterator<Item = f64> {
        (0..self.step_count()).flat_map(|step| {
            let intervals = self.intervals_of(step);
            std::iter::repeat_n(self.interval(intervals.start).start, intervals.len())
        })
    }

    /// The longest automatic step that makes the `fewest` steps. It divides the usual spacing of the
    /// sorted `marks`, so that regular ones fall on it.
    pub(crate) fn longest_step(&self, marks: &[f64], fewest: f64) -> f64 {
        let span = self.span();
        if span == 0.0 {
            return self.start.abs().max(1.0);
        }
        let gaps = marks.windows(2).map(|pair| pair[1] - pair[0]);
        let mut gaps = Vec::from_iter(gaps.filter(|gap| *gap > span / MOST_AUTOMATIC_STEPS as f64));
        gaps.sort_by(f64::total_cmp);
        let mut step = gaps.get(gaps.len() / 2).copied().unwrap_or(span);
        // Differences of times carry round-off, which would build up along the window.
        let whole = span / (span / step).round();
        if (whole / step - 1.0).abs() < 1e-6 {
            step = whole;
        }
        while span / step < fewest && step / 2.0 >= self.shortest_step() {
            step /= 2.0;
        }
        step
    }

    /// The same for steps under error control, which need not be as short as the closest readings.
    pub(crate) fn longest_controlled_step(&self, readings: &[f64], fewest: f64) -> f64 {
        let mut step = self.longest_step(readings, fewest);
        let distinct = readings.chunk_by(|a, b| a == b).count();
        while self.span() / step > (10.0 * fewest).max(8.0 * distinct as f64) {
            step *= 2.0;
        }
        step
    }

    /// The warning that the steps misstate the variance of a model error by this share.
    pub(crate) fn coarse_noise(&self, error: f64) -> Warning {
        let percent = 100.0 * error;
        self.coarse_step(&format!("the variance that the model error adds between observations is off by about {percent:.0}%"))
    }

    /// The warning that the steps' error moves a result by that many standard deviations.
    pub(crate) fn coarse_fit(&self, error: f64) -> Warning {
        let size = if error < 1e3 { format!("{error:.1}") } else { "over 1000".into() };
        self.coarse_step(&format!(
            "its error moves the estimates or the fitted values by {size} standard deviations"
        ))
    }

    /// The warning that the step is too long, which has this `effect`.
    pub(crate) fn coarse_step(&self, effect: &str) -> Warning {
        let step = plain(self.step);
        let cure = if self.is_automatic {
            "Set a shorter `step` yourself"
        } else {
            "Shorten it, or leave it out"
        };
        let message = format!("the step, {step}, is too coarse: {effect}. {cure}");
        Warning::new(WarningKind::CoarseStep, message)
    }

    /// How often to halve the steps to check a mean over the window, so that there are about the `most` allowed.
    pub(crate) fn halvings_to_check_a_mean(&self, most: usize) -> u32 {
        (MEAN_STEPS.min(most) / self.len().max(1)).max(2).ilog2()
    }

    /// A warning if a mean on these steps is not the `fine` one. Its terms have this mean `size`.
    pub(crate) fn coarse_mean(&self, coarse: f64, fine: f64, size: f64) -> Option<Warning> {
        let effect = format!("the mean is {coarse:.3e}, and on far shorter steps {fine:.3e}");
        ((coarse - fine).abs() > COARSE_MEAN * fine.abs().max(1e-3 * size))
            .then(|| self.coarse_step(&effect))
    }
}
