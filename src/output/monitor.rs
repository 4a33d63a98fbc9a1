//! How work in progress keeps in touch with its caller.

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use super::dealing::Dealer;
use super::numbers::significant;

/// How far a task has come. It displays as the words to put beside a progress bar.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Status {
    /// How much of this stage of the work is done.
    pub done: usize,
    /// How much there is at most.
    pub limit: usize,
    /// What is being counted, such as `iterations` or `draws`.
    pub unit: &'static str,
    /// The cost so far, during a fit.
    pub cost: Option<f64>,
}

impl fmt::Display for Status {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.cost {
            Some(cost) => write!(f, "{}, cost {}", self.unit, significant(cost, 8)),
            None => f.write_str(self.unit),
        }
    }
}

type Observer = Arc<dyn Fn(&Status) + Send + Sync>;

#[derive(Clone, Default)]
pub struct Monitor {
    pub observer: Option<Observer>,
    pub interrupt: Option<Arc<AtomicBool>>,
    /// What shares the work with other processes.
    pub dealer: Option<Dealer>,
}

impl Monitor {
    pub fn report(&self, status: &Status) {
        if let Some(observer) = &self.observer {
            observer(status);
        }
    }

    /// Reports work that has no cost.
    pub fn count(&self, done: usize, limit: usize, unit: &'static str) {
        self.report(&Status { done, limit, unit, cost: None });
    }

    pub fn is_interrupted(&self) -> bool {
        self.interrupt.as_ref().is_some_and(|flag| flag.load(Ordering::Relaxed))
    }
}
