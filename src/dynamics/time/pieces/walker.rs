//! What a propagator asks of one interval at a time: its end, its derivatives, its steps, and why it failed.

use super::chain::Chain;
use super::control::{Accuracy, Controller, LENIENCE};
use super::plan::{Control, Move, Plan, Setback};
use super::tapes::Tapes;
use crate::ad::Number;
use crate::dynamics::model::Signature;
use crate::error::{Error, Subject, plain};

/// The inputs of a step, in their order.
pub(crate) type Step<'a, T> = [&'a [T]; 4];

pub(crate) struct Walker<'a, T> {
    accuracy: Option<&'a Accuracy>,
    plan: Plan<'a>,
    chain: Chain<'a, T>,
    end: Vec<T>,
}

impl<'a, T: Number> Walker<'a, T> {
    /// With an `accuracy`, a step that errs by far more is cut into pieces.
    pub(crate) fn new(tapes: &'a Tapes, accuracy: Option<&'a Accuracy>) -> Self {
        let end = vec![T::from(0.0); tapes.sizes().states];
        Self { accuracy, plan: Plan::new(tapes), chain: Chain::new(tapes), end }
    }

    fn begin(&mut self, step: Step<'_, T>) {
        self.plan.begin(step.into_iter().flatten().map(|input| input.value()));
    }

    fn walk(&mut self, step: Step<'_, T>) -> Result<(), Setback> {
        self.begin(step);
        self.plan.control = self.accuracy.map(Control::lenient);
        self.plan.finish()?;
        self.chain.follow(&self.plan, step.into_iter().flatten().copied(), &mut self.end);
        Ok(())
    }

    /// The state at the interval's end. It is not finite if there is none.
    pub(crate) fn end(&mut self, step: Step<'_, T>) -> &[T] {
        if self.walk(step).is_err() {
            let has_run_away = !self.plan.state().iter().all(|value| value.is_finite());
            for (end, &reached) in self.end.iter_mut().zip(self.plan.state()) {
                *end = T::from(if has_run_away { reached } else { f64::NAN });
            }
        }
        &self.end
    }

    /// For each of some `seeds` on the state at the end, the adjoints of the step's inputs.
    pub(crate) fn pull_back(
        &mut self,
        step: Step<'_, T>,
        count: usize,
        mut seed: impl FnMut(usize, &mut [T]),
    ) -> impl Iterator<Item = &[T]> {
        let width = self.plan.tapes.width();
        let has_end = self.walk(step).is_ok();
        self.chain.rows.clear();
        self.chain.rows.resize(count * width, T::from(if has_end { 0.0 } else { f64::NAN }));
        if has_end {
            for (index, row) in self.chain.rows.chunks_mut(width).enumerate() {
                seed(index, &mut row[..self.end.len()]);
            }
            self.chain.pull_back(&self.plan);
        }
        self.chain.rows.chunks(width)
    }

    /// Why the interval has no end, unless the state simply is not finite.
    pub(crate) fn failure(&mut self, step: Step<'_, T>, signature: &Signature) -> Option<Error> {
        let setback = self.walk(step).err()?;
        self.explain(setback, signature)
    }

    /// The error of a step that starts outside the domain of a root.
    pub(crate) fn bad_start(&mut self, step: Step<'_, T>, signature: &Signature) -> Option<Error> {
        self.begin(step);
        let root = self.plan.root_outside()?;
        self.explain(Setback::LeavesDomain(root), signature)
    }

    fn explain(&self, setback: Setback, signature: &Signature) -> Option<Error> {
        let rates = &self.plan.tapes.rates;
        let time = plain((self.plan.time() * 1e9).round() / 1e9);
        let owner = |position: usize| {
            let state =
                rates.tape.first_output_of(position).and_then(|own| signature.states().get(own));
            state.map_or("the condition of an event".into(), |name| format!("the rate of `{name}`"))
        };
        Some(match setback {
            Setback::NotFinite => return None,
            Setback::TooManyPieces => {
                Error::run(format!("the run takes ever more steps near t = {time}"))
                    .with_help("the solution may run away or oscillate very fast, or a switch may chatter")
            }
            Setback::SwitchChatters(switch) => {
                let owner = owner(rates.switches[switch].position);
                Error::run(format!("a switch in {owner} chatters without end at t = {time}")).with_help(
                    "each side drives the state back to the other. Smooth it, as `tanh(v/0.001)` does `sign(v)`, or give it a dead band",
                )
            }
            Setback::EventChatters(event) => {
                Error::run(format!("an event chatters without end at t = {time}"))
                    .with_help("it happens ever more often. Give its condition a threshold, or end the window sooner")
                    .about(Subject::Event(event))
            }
            Setback::LeavesDomain(root) => {
                let owner = owner(rates.roots[root]);
                Error::run(format!("{owner} is not a number at t = {time}: it takes a root or a power of a negative value"))
                    .with_help("to hold a state at its bound, give its initial value that `min` or `max`; or write `max(x, 0)`")
            }
        })
    }
}

impl<'a> Walker<'a, f64> {
    /// Crosses an interval in pieces of this `accuracy`, and adds the times between them to `cuts`.
    pub(crate) fn resolve(
        &mut self,
        step: Step<'_, f64>,
        accuracy: &'a Accuracy,
        controller: &mut Controller,
        cuts: &mut Vec<f64>,
    ) -> Result<&[f64], Setback> {
        self.begin(step);
        self.plan.control = Some(Control { accuracy, controller: *controller, limit: 1.0 });
        let outcome = self.plan.finish();
        *controller = self.plan.control.map_or(*controller, |control| control.controller);
        cuts.extend(&self.plan.cuts);
        outcome.map(|()| self.plan.state())
    }

    /// Whether a switch is crossed in the interval, or an event happens.
    pub(crate) fn is_eventful(&mut self, step: Step<'_, f64>) -> bool {
        let is_eventful =
            |kind: &Move| matches!(kind, Move::Jump(_) | Move::Advance { crossing: Some(_), .. });
        self.walk(step).is_ok() && self.plan.moves.iter().any(is_eventful)
    }

    /// The states that the last interval passed through.
    pub(crate) fn passed(&self) -> impl Iterator<Item = &[f64]> {
        self.plan.frames.chunks(self.plan.tapes.width()).map(|frame| &frame[..self.end.len()])
    }

    /// Whether the interval is near to being cut into pieces for its errors, or past that.
    pub(crate) fn is_strained(&mut self, step: Step<'_, f64>) -> bool {
        let Some(accuracy) = self.accuracy else { return false };
        self.begin(step);
        self.plan.control = Some(Control { limit: LENIENCE / 3.0, ..Control::lenient(accuracy) });
        self.plan.finish().is_err() || !self.plan.cuts.is_empty()
    }
}
