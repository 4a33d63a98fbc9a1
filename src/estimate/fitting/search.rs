//! What the optimisers share: the count of iterations, their history, and the limit on them.

use std::sync::atomic::{AtomicBool, Ordering};

use crate::estimate::results::{Progress, Stop};

/// The record of one attempt, which may minimise several times.
pub(crate) struct Search<'a> {
    limit: usize,
    pub iterations: usize,
    /// The cost at the start and after each iteration.
    pub history: Vec<f64>,
    /// The damping after the last Gauss-Newton step, from which a refit starts.
    pub damping: f64,
    /// How often the steps have been chosen anew.
    pub choices: usize,
    observer: &'a dyn Fn(&Progress),
    pub interrupt: Option<&'a AtomicBool>,
}

impl<'a> Search<'a> {
    pub(crate) fn new(limit: usize, observer: &'a dyn Fn(&Progress)) -> Self {
        Self {
            limit,
            iterations: 0,
            history: Vec::new(),
            damping: f64::INFINITY,
            choices: 0,
            observer,
            interrupt: None,
        }
    }

    /// Notes the first cost, unless there has been one.
    pub(super) fn begin_at(&mut self, cost: f64) {
        self.history.extend(self.history.is_empty().then_some(cost));
    }

    pub(crate) fn is_spent(&self) -> bool {
        self.iterations >= self.limit || self.is_interrupted()
    }

    pub(super) fn is_interrupted(&self) -> bool {
        self.interrupt.is_some_and(|flag| flag.load(Ordering::Relaxed))
    }

    /// What a stop for want of iterations was really due to.
    pub(super) fn explain(&self, stop: Stop) -> Stop {
        if stop == Stop::IterationLimit && self.is_interrupted() { Stop::Interrupted } else { stop }
    }

    pub(crate) fn record(&mut self, cost: f64) {
        self.iterations += 1;
        self.history.push(cost);
        (self.observer)(&Progress { iteration: self.iterations, limit: self.limit, cost });
    }
}
