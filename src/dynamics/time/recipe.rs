//! All that a step is recorded from, and the layout of its inputs.

use std::ops::Range;
use std::sync::Arc;

use super::event::Events;
use super::schemes::Push;
use super::schemes::Scheme;
use crate::dynamics::formula::{Known, TimeSeries};
use crate::dynamics::model::AnyModel;

#[derive(Clone)]
pub(crate) struct Recipe {
    pub model: Arc<dyn AnyModel>,
    /// Without one, a step gives the model's own function.
    pub scheme: Option<Scheme>,
    /// Each is one more forcing.
    pub pushes: Vec<Push>,
    /// If the steps are continuous, each of the model's forcings. It is then evaluated at every stage, and a push
    /// is spread evenly over its step. Otherwise a forcing holds through a step, and a push comes at its end.
    pub continuous: Option<Vec<Known>>,
    /// The names of the parameters after the model's own, which a forcing or an event may read.
    pub extras: Vec<String>,
    /// The parameters that are known for good. A switch on the time and these alone needs no derivative.
    pub fixed: Vec<usize>,
    pub events: Arc<Events>,
    /// Each bound that was declared, with its state.
    pub bounds: Vec<(usize, f64)>,
}

impl Recipe {
    pub(crate) fn new(model: Arc<dyn AnyModel>, scheme: Option<Scheme>) -> Self {
        Self {
            model,
            scheme,
            pushes: Vec::new(),
            continuous: None,
            extras: Vec::new(),
            fixed: Vec::new(),
            events: Arc::default(),
            bounds: Vec::new(),
        }
    }

    pub(super) fn known(&self) -> &[Known] {
        self.continuous.as_deref().unwrap_or_default()
    }

    pub(super) fn tables(&self) -> impl Iterator<Item = &TimeSeries> {
        self.known().iter().filter_map(Known::table)
    }

    /// The pushes that come after the scheme's step.
    pub(super) fn final_pushes(&self) -> &[Push] {
        if self.continuous.is_some() { &[] } else { &self.pushes }
    }
}

/// How many of each kind of input a step has.
///
/// They stand in this order: the state, the parameters, the *interval*, and the forcing at its start. An interval
/// is its start, its length, and the slope over it of each table.
#[derive(Clone, Copy)]
pub(crate) struct Sizes {
    pub states: usize,
    /// The model's own, and the pushes.
    pub forcing: usize,
    pub parameters: usize,
    pub(super) tables: usize,
}

impl Sizes {
    pub(super) fn parameter_inputs(self) -> Range<usize> {
        self.states..self.start_input()
    }

    pub(super) fn start_input(self) -> usize {
        self.states + self.parameters
    }

    pub(super) fn length_input(self) -> usize {
        self.start_input() + 1
    }

    pub(super) fn interval_width(self) -> usize {
        2 + self.tables
    }

    pub(super) fn forcing_inputs(self) -> Range<usize> {
        let first = self.start_input() + self.interval_width();
        first..first + self.forcing
    }

    pub(super) fn inputs(self) -> usize {
        self.forcing_inputs().end
    }
}
