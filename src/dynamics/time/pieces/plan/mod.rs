//! Finding the way through one interval: its pieces, the switches between them, and its events.

mod crossing;

use super::control::{Accuracy, Controller, LENIENCE};
use super::tapes::{Survey, Tapes, nudge};
use crate::ad::Function;
use crate::dynamics::time::nodes::Interval;
use crate::dynamics::time::schemes::add_pushes;

/// A step is tested against two that part it here. Halves would miss a cycle that fits into both.
pub(crate) const PARTING: f64 = std::f64::consts::SQRT_2 - 1.0;
/// The most moves in an interval whose errors are not controlled.
const MOST_MOVES: usize = 100_000;
/// A switch chatters if this many crossings in a row, and one more for each switch, take next to no time.
const CHATTER: usize = 20;
/// That is this share of the interval.
const BRIEF: f64 = 1e-6;
/// This many pieces may be as short as the round-off in time allows, and still err too much.
const MOST_FORCED: usize = 100;

/// The share of a step's error that two steps, parted at [`PARTING`], do not have.
pub(crate) fn parted_share(order: i32) -> f64 {
    1.0 - PARTING.powi(order + 1) - (1.0 - PARTING).powi(order + 1)
}

#[derive(Clone, Copy, Debug)]
pub(super) enum Move {
    /// A piece, which may end on the `crossing` of a switch.
    Advance { is_held: bool, crossing: Option<usize> },
    /// An event.
    Jump(usize),
    /// Back to the edge of a root's domain.
    Return(usize),
}

impl Move {
    pub(super) fn function(self, tapes: &Tapes) -> &Function {
        match self {
            Self::Advance { is_held, .. } => tapes.advance(is_held),
            Self::Jump(event) => &tapes.jumps[event],
            Self::Return(root) => tapes.return_to_edge(root),
        }
    }
}

/// Why an interval has no end.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Setback {
    NotFinite,
    TooManyPieces,
    SwitchChatters(usize),
    EventChatters(usize),
    LeavesDomain(usize),
}

/// How the errors of the pieces are controlled.
#[derive(Clone, Copy)]
pub(super) struct Control<'a> {
    pub accuracy: &'a Accuracy,
    pub controller: Controller,
    /// The excess that the next piece may have.
    pub limit: f64,
}

impl<'a> Control<'a> {
    /// For a run on steps that have been chosen.
    pub(super) fn lenient(accuracy: &'a Accuracy) -> Self {
        Self { accuracy, controller: Controller::new(5), limit: LENIENCE }
    }
}

/// The moves through an interval. It keeps its buffers for the next.
pub(super) struct Plan<'a> {
    pub tapes: &'a Tapes,
    pub control: Option<Control<'a>>,
    pub moves: Vec<Move>,
    /// The frame that each move reads, and then the last, before any final push.
    pub frames: Vec<f64>,
    /// The present.
    pub frame: Vec<f64>,
    /// Where the pieces have ended that the control cut short.
    pub cuts: Vec<f64>,
    /// The outputs of the piece on trial, and the survey at its end.
    trial: Vec<f64>,
    survey: Vec<f64>,
    conditions: Vec<f64>,
    /// When each conditional event last happened.
    fired: Vec<f64>,
    /// Whether one has just happened. It may have left its condition true for an instant, as a bounce does.
    has_fired: bool,
    brief_crossings: usize,
    forced: usize,
    scratch: Vec<f64>,
}

impl<'a> Plan<'a> {
    pub(super) fn new(tapes: &'a Tapes) -> Self {
        Self {
            tapes,
            control: None,
            moves: Vec::new(),
            frames: Vec::new(),
            frame: Vec::new(),
            cuts: Vec::new(),
            trial: Vec::new(),
            survey: Vec::new(),
            conditions: Vec::new(),
            fired: Vec::new(),
            has_fired: false,
            brief_crossings: 0,
            forced: 0,
            scratch: Vec::new(),
        }
    }

    pub(super) fn state(&self) -> &[f64] {
        &self.frame[..self.tapes.sizes().states]
    }

    /// The time since the interval's start.
    fn now(&self) -> f64 {
        self.frame[self.tapes.to()]
    }

    pub(super) fn time(&self) -> f64 {
        self.frame[self.tapes.sizes().start_input()] + self.now()
    }

    fn length(&self) -> f64 {
        self.frame[self.tapes.sizes().length_input()]
    }

    fn nudge(&self) -> f64 {
        nudge(self.frame[self.tapes.sizes().start_input()], self.length())
    }

    /// A time that counts as none.
    fn instant(&self) -> f64 {
        (1e-3 * BRIEF * self.length()).max(8.0 * self.nudge())
    }

    /// Stands at the start of a step with these `inputs`.
    pub(super) fn begin(&mut self, inputs: impl Iterator<Item = f64>) {
        self.frame.clear();
        self.frame.extend(inputs);
        self.frame.resize(self.tapes.width(), 0.0);
        self.moves.clear();
        self.frames.clear();
        self.cuts.clear();
        self.conditions.clear();
        self.fired.clear();
        self.fired.resize(self.tapes.recipe.events.conditional.len(), f64::NEG_INFINITY);
        self.has_fired = false;
        self.brief_crossings = 0;
        self.forced = 0;
    }

    /// Goes to the interval's end.
    pub(super) fn finish(&mut self) -> Result<(), Setback> {
        let tapes = self.tapes;
        let start = self.time();
        let length = self.length();
        if !self.state().iter().all(|value| value.is_finite()) {
            return Err(Setback::NotFinite);
        }
        self.settle(0.0)?;
        for timed in tapes.recipe.events.between(start, start + length) {
            let due = timed.time - start;
            self.go_to(if due < length - tapes.recipe.events.slack { due } else { length })?;
            self.make(Move::Jump(timed.event))?;
            self.settle(0.0)?;
        }
        self.go_to(length)?;
        self.frames.extend(&self.frame);
        let (state, rest) = self.frame[..tapes.from()].split_at_mut(tapes.sizes().states);
        let pushes = tapes.recipe.final_pushes();
        add_pushes(pushes, &rest[rest.len() - pushes.len()..], state);
        Ok(())
    }

    fn go_to(&mut self, goal: f64) -> Result<(), Setback> {
        // A crossing moves with the unknowns, so a piece must follow it to end on the goal, even one of no length.
        let mut has_crossed = false;
        while self.now() != goal || has_crossed {
            self.frame[self.tapes.from()] = self.now();
            let is_released = std::mem::take(&mut self.has_fired);
            let goal = if is_released { goal.min(self.now() + self.instant()) } else { goal };
            let mut is_held = self.accurate_piece(goal)?;
            let end = self.now();
            let mut crossing = self.first_crossing(is_held);
            let taken = self.now() - self.frame[self.tapes.from()];
            let is_brief = crossing.is_some() && taken < 1e3 * self.instant();
            self.brief_crossings = if is_brief { self.brief_crossings + 1 } else { 0 };
            if let Some(switch) =
                crossing.filter(|_| self.brief_crossings > CHATTER + self.tapes.held().len())
            {
                if !self.is_indifferent_up_to(end) {
                    self.frame[self.tapes.to()] = self.frame[self.tapes.from()];
                    return Err(Setback::SwitchChatters(switch));
                }
                (is_held, crossing) = (false, None);
            } else if crossing.is_none() && end != goal {
                self.cuts.push(self.time());
            }
            has_crossed = crossing.is_some();
            self.commit(Move::Advance { is_held, crossing })?;
            self.settle(self.now() - self.frame[self.tapes.from()])?;
        }
        Ok(())
    }

    /// Whether it makes no difference on which side the switches are held, as where round-off alone flips one
    /// whose two sides meet. It leaves the piece that holds none on trial.
    fn is_indifferent_up_to(&mut self, end: f64) -> bool {
        self.try_piece(true, end);
        let held = self.trial.clone();
        self.try_piece(false, end);
        let size = self.state().iter().fold(0.0, |size, value| value.abs().max(size));
        let agree = |state: usize| {
            let moved = (held[state] - self.frame[state]).abs();
            (held[state] - self.trial[state]).abs() <= 1e-9 * moved + 1e-14 * size
        };
        (0..self.state().len()).all(agree)
    }

    /// Puts the piece that goes to this time on trial, and says whether it ends finite.
    fn try_piece(&mut self, is_held: bool, to: f64) -> bool {
        self.frame[self.tapes.to()] = to;
        self.tapes.advance(is_held).value(&self.frame, &mut self.trial, &mut self.scratch);
        self.trial.iter().all(|value| value.is_finite())
    }

    /// Puts on trial a piece toward `goal` whose error is allowed, and says whether its switches are held.
    fn accurate_piece(&mut self, goal: f64) -> Result<bool, Setback> {
        let from = self.now();
        loop {
            let to = self.control.map_or(goal, |control| control.controller.target(from, goal));
            // A branch may have no value beyond its switch.
            let is_held = self.try_piece(true, to) || self.tapes.held().is_empty();
            if !is_held {
                self.try_piece(false, to);
            }
            let Some(mut control) = self.control else { return Ok(is_held) };
            let excess = self.excess(control.accuracy, is_held);
            let is_allowed = excess <= control.limit;
            // Time counts from the interval's start here, so a piece can be far shorter than the last digit of t.
            let shortest = 2.0 * f64::EPSILON * from.max(1e-6 * self.length());
            let is_shortest = to - from <= 2.0 * shortest;
            if !is_allowed || control.limit == 1.0 {
                control.limit = 1.0;
                control.controller.learn(to - from, excess);
                control.controller.keep_above(shortest);
                self.control = Some(control);
            }
            self.forced += usize::from(is_shortest && !is_allowed);
            if self.forced > MOST_FORCED {
                return Err(Setback::NotFinite);
            } else if is_allowed || is_shortest {
                return Ok(is_held);
            }
        }
    }

    /// The error of the piece on trial, over what is allowed.
    fn excess(&mut self, accuracy: &Accuracy, is_held: bool) -> f64 {
        let tapes = self.tapes;
        let states = tapes.sizes().states;
        if self.trial.len() == states {
            let mut frame = self.frame.clone();
            let mut parted = Vec::new();
            let [from, to] = [frame[tapes.from()], frame[tapes.to()]];
            let middle = from + PARTING * (to - from);
            for part in [[from, middle], [middle, to]] {
                frame[tapes.from()..=tapes.to()].copy_from_slice(&part);
                tapes.advance(is_held).value(&frame, &mut parted, &mut self.scratch);
                frame[..states].copy_from_slice(&parted);
            }
            let seen = parted_share(tapes.scheme.order());
            for (state, parted) in parted.into_iter().enumerate() {
                self.trial.push((parted - self.trial[state]) / seen);
            }
        }
        let (next, errors) = self.trial.split_at(states);
        if self.skips_layer(next) {
            return f64::INFINITY;
        }
        let length = self.now() - self.frame[tapes.from()];
        accuracy.excess(Interval { start: self.time() - length, length }, errors, &self.frame, next)
    }

    /// Whether the piece that ends at this `next` state passes over a thin layer about a state's zero.
    fn skips_layer(&self, next: &[f64]) -> bool {
        let tapes = self.tapes;
        let changes_sign = || self.state().iter().zip(next).any(|(from, to)| from * to < 0.0);
        tapes.rates.layers.as_ref().filter(|_| changes_sign()).is_some_and(|layers| {
            let from = tapes.inputs_at(&self.frame, tapes.from());
            let to = [next, &from[next.len()..]].concat();
            layers.is_skipped(&layers.gauged(from), &layers.gauged(to))
        })
    }

    fn look(&mut self) -> Survey<'_> {
        self.tapes.survey().value(&self.frame, &mut self.survey, &mut self.scratch);
        self.tapes.read_survey(&self.survey)
    }

    /// The survey at the end of the piece on trial.
    fn look_ahead(&mut self) -> Survey<'_> {
        let states = self.state().len();
        self.frame[..states].swap_with_slice(&mut self.trial[..states]);
        self.look();
        self.frame[..states].swap_with_slice(&mut self.trial[..states]);
        self.tapes.read_survey(&self.survey)
    }

    fn make(&mut self, kind: Move) -> Result<(), Setback> {
        kind.function(self.tapes).value(&self.frame, &mut self.trial, &mut self.scratch);
        self.commit(kind)
    }

    /// Takes the state on trial.
    fn commit(&mut self, kind: Move) -> Result<(), Setback> {
        let states = self.state().len();
        self.moves.push(kind);
        self.frames.extend(&self.frame);
        self.frame[..states].copy_from_slice(&self.trial[..states]);
        if !self.state().iter().all(|value| value.is_finite()) {
            Err(Setback::NotFinite)
        } else if self.moves.len() > self.control.map_or(MOST_MOVES, |own| own.accuracy.most_pieces)
        {
            Err(Setback::TooManyPieces)
        } else {
            Ok(())
        }
    }

    /// After a piece of this length: returns to the roots' domain, lets the events happen whose conditions have
    /// turned true, and holds each switch where it now is.
    fn settle(&mut self, taken: f64) -> Result<(), Setback> {
        let tapes = self.tapes;
        if !tapes.rates.needs_watching() {
            return Ok(());
        }
        self.look();
        for root in 0..tapes.rates.roots.len() {
            if self.is_outside(root) {
                self.return_to_edge(root, taken)?;
            }
        }
        loop {
            let Survey { sides, conditions, .. } = tapes.read_survey(&self.survey);
            self.frame[tapes.held()].copy_from_slice(sides);
            let has_turned = |(before, now): (&f64, &f64)| *before == 0.0 && *now != 0.0;
            let turned = self.conditions.iter().zip(conditions).enumerate();
            let due = Vec::from_iter(
                turned.filter(|(_, pair)| has_turned(*pair)).map(|(index, _)| index),
            );
            conditions.clone_into(&mut self.conditions);
            if due.is_empty() {
                return Ok(());
            }
            for index in due {
                let event = tapes.recipe.events.conditional[index].event;
                let now = self.now();
                if now - std::mem::replace(&mut self.fired[index], now) < 1e3 * self.instant() {
                    return Err(Setback::EventChatters(event));
                }
                self.make(Move::Jump(event))?;
            }
            self.has_fired = true;
            self.look();
        }
    }

    /// Whether, at the last survey, the rates need this `root` and its base is negative.
    fn is_outside(&self, root: usize) -> bool {
        self.tapes.read_survey(&self.survey).bases[root] < 0.0
            && self.tapes.is_needed(root, &self.frame)
    }

    /// The first root that has no value at the present.
    pub(super) fn root_outside(&mut self) -> Option<usize> {
        self.tapes.rates.roots.first()?;
        self.look();
        (0..self.tapes.rates.roots.len()).find(|&root| self.is_outside(root))
    }

    /// A piece may overshoot the edge at which the model would come to rest. But if the model itself drives on
    /// over it, only a declared bound holds the state there.
    fn return_to_edge(&mut self, root: usize, taken: f64) -> Result<(), Setback> {
        let base = self.tapes.read_survey(&self.survey).bases[root];
        let before = self.state().to_vec();
        self.make(Move::Return(root)).map_err(|_| Setback::LeavesDomain(root))?;
        let drift = self.trial[before.len()];
        let is_bound = self.tapes.recipe.bounds.iter().any(|&(state, bound)| {
            let moved = (self.frame[state] - before[state]).abs();
            moved > 0.0 && (self.frame[state] - bound).abs() <= 0.1 * moved + 1e-12 * bound.abs()
        });
        if drift * taken < 0.25 * base && !is_bound {
            return Err(Setback::LeavesDomain(root));
        }
        self.look();
        Ok(())
    }
}
