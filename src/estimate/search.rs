//! What the optimisers share: the count of iterations, progress, and the reasons to stop.

use std::fmt;
use std::sync::atomic::{AtomicBool, Ordering};

/// Why an optimiser stopped.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Stop {
    /// No step can lower the cost by more than a negligible share.
    Converged,
    /// It used all the iterations that it was allowed.
    IterationLimit,
    /// The optimiser finds no step that lowers the cost, though its slope says that one should.
    Stalled,
    /// Even the shortest step downhill makes the cost or its derivatives infinite or NaN.
    NotFinite,
    /// The estimated noise levels were still changing after many refits.
    NoiseUnsettled,
    /// Under a coupling: no step from the coupled derivatives lowers the true cost.
    Settled,
    /// It was asked to stop.
    Interrupted,
}

impl Stop {
    pub(super) fn is_success(self) -> bool {
        matches!(self, Self::Converged | Self::Settled)
    }
}

impl fmt::Display for Stop {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Converged => "no step can lower the cost further",
            Self::Settled => "no step from the coupled derivatives lowers the cost further",
            Self::Interrupted => "it was interrupted",
            Self::IterationLimit => "it reached the limit on iterations",
            Self::Stalled => {
                "no step lowers the cost, though its slope is not flat, as happens with chaos, a \
                 jump, a kink or a very narrow valley"
            }
            Self::NotFinite => "even the shortest step downhill makes the cost infinite or NaN",
            Self::NoiseUnsettled => "the estimated noise levels do not settle",
        })
    }
}

/// The state of a fit after an iteration.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Progress {
    /// The iterations so far, from the present start.
    pub iteration: usize,
    /// The most that there can be.
    pub limit: usize,
    /// The cost now.
    pub cost: f64,
}

/// The record of one attempt, which may minimise several times.
pub(super) struct Search<'a> {
    limit: usize,
    pub iterations: usize,
    /// The cost at the start and after each iteration.
    pub history: Vec<f64>,
    /// The damping after the last Gauss-Newton step, from which a refit starts.
    pub damping: f64,
    observer: &'a dyn Fn(&Progress),
    pub interrupt: Option<&'a AtomicBool>,
}

impl<'a> Search<'a> {
    pub(super) fn new(limit: usize, observer: &'a dyn Fn(&Progress)) -> Self {
        Self {
            limit,
            iterations: 0,
            history: Vec::new(),
            damping: f64::INFINITY,
            observer,
            interrupt: None,
        }
    }

    /// Notes the first cost, unless there has been one.
    pub(super) fn begin_at(&mut self, cost: f64) {
        self.history.extend(self.history.is_empty().then_some(cost));
    }

    pub(super) fn is_spent(&self) -> bool {
        self.iterations >= self.limit || self.is_interrupted()
    }

    pub(super) fn is_interrupted(&self) -> bool {
        self.interrupt.is_some_and(|flag| flag.load(Ordering::Relaxed))
    }

    /// What a stop for want of iterations was really due to.
    pub(super) fn explain(&self, stop: Stop) -> Stop {
        if stop == Stop::IterationLimit && self.is_interrupted() { Stop::Interrupted } else { stop }
    }

    pub(super) fn record(&mut self, cost: f64) {
        self.iterations += 1;
        self.history.push(cost);
        (self.observer)(&Progress { iteration: self.iterations, limit: self.limit, cost });
    }
}

type Callback = dyn Fn(&Progress) + Send + Sync;

/// What a method tells of its progress, if anything.
#[derive(Clone, Default)]
pub(super) struct Observer(Option<std::sync::Arc<Callback>>);

impl Observer {
    pub(super) fn new(callback: impl Fn(&Progress) + Send + Sync + 'static) -> Self {
        Self(Some(std::sync::Arc::new(callback)))
    }

    pub(super) fn callback(&self) -> &Callback {
        self.0.as_deref().unwrap_or(&|_: &Progress| ())
    }
}

impl fmt::Debug for Observer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Observer")
    }
}
