//! The tapes from which an interval is put together.
//!
//! Each reads a *frame*: the inputs of a step, the times since its start `from` which and `to` which a piece goes,
//! and the value at which each switch is held. Between two pieces, `to` is the present.

use std::ops::Range;
use std::sync::OnceLock;

use super::rates::{Evaluation, Rates, Roots, Switch};
use crate::ad::{Condition, Function, Jump, Scalar, Tape, Traced};
use crate::dynamics::time::recipe::{Recipe, Sizes};
use crate::dynamics::time::schemes::Scheme;
use crate::dynamics::time::schemes::rosenbrock;
use crate::dynamics::time::schemes::{Stages, add_pushes};

/// A switch is looked at this share of the time's size to one side, where round-off cannot change what it shows.
const NUDGE: f64 = 16.0 * f64::EPSILON;

pub(super) fn nudge<S: Scalar>(start: S, length: S) -> S {
    NUDGE * (start.abs() + length.abs())
}

pub(crate) struct Tapes {
    pub(super) rates: Rates,
    pub(super) recipe: Recipe,
    pub(super) scheme: Scheme,
    /// A piece with each stage on its own side of the switches, and with those held.
    advances: [OnceLock<Function>; 2],
    survey: OnceLock<Function>,
    pub(super) jumps: Vec<Function>,
    returns: Vec<OnceLock<Function>>,
}

/// The outputs of [`Tapes::survey`].
pub(super) struct Survey<'a> {
    /// What each switch is a switch of, with the others held.
    pub arguments: &'a [f64],
    /// Whether each has left the value at which it is held.
    pub crossed: &'a [f64],
    /// The values at which they would be held from now on.
    pub sides: &'a [f64],
    /// With those values: the base of each root, and the condition of each conditional event.
    pub bases: &'a [f64],
    pub conditions: &'a [f64],
}

impl Tapes {
    pub(crate) fn new(rates: Rates, recipe: Recipe, scheme: Scheme) -> Self {
        let mut tapes = Self {
            returns: rates.roots.iter().map(|_| OnceLock::new()).collect(),
            advances: Default::default(),
            survey: OnceLock::new(),
            jumps: Vec::new(),
            rates,
            recipe,
            scheme,
        };
        let jump = |jump: &Tape| {
            let tape = Tape::record(tapes.width(), |frame| {
                jump.replay(&tapes.inputs_at(frame, tapes.to())).outputs()
            });
            Function::new(tape, tapes.sizes().states)
        };
        tapes.jumps = tapes.recipe.events.jumps.iter().map(jump).collect();
        tapes
    }

    pub(crate) fn needs_watching(&self) -> bool {
        self.rates.needs_watching()
    }

    pub(crate) fn has_roots(&self) -> bool {
        !self.rates.roots.is_empty()
    }

    pub(super) fn sizes(&self) -> Sizes {
        self.rates.sizes
    }

    pub(super) fn from(&self) -> usize {
        self.sizes().inputs()
    }

    pub(super) fn to(&self) -> usize {
        self.from() + 1
    }

    pub(super) fn held(&self) -> Range<usize> {
        self.to() + 1..self.to() + 1 + self.rates.switches.len()
    }

    pub(super) fn width(&self) -> usize {
        self.held().end
    }

    /// The inputs of the rates, at the time that this `entry` of the frame gives.
    pub(super) fn inputs_at<S: Scalar>(&self, frame: &[S], entry: usize) -> Vec<S> {
        let mut inputs = self.rates.inputs(frame);
        inputs[self.sizes().start_input()] += frame[entry];
        inputs
    }

    /// The state after a step of length `h` from the `inputs` of the rates. An implicit scheme's errors follow.
    fn step<'a>(
        &self,
        inputs: &[Traced<'a>],
        held: Option<&[Traced<'a>]>,
        h: Traced<'a>,
    ) -> Vec<Traced<'a>> {
        let Sizes { states, .. } = self.sizes();
        let time_input = self.sizes().start_input();
        let rates = self.rates.for_stages(held.is_some());
        let mut inputs = [inputs, held.unwrap_or_default()].concat();
        let Some(tableau) = self.scheme.tableau() else {
            return rosenbrock::step(&rates, &inputs, time_input, h);
        };
        let first = inputs[..states].to_vec();
        let mut stages = Stages::new(Some(tableau), states);
        let next = stages.step(&first, inputs[time_input], h, |state, time, out| {
            inputs[..states].copy_from_slice(state);
            inputs[time_input] = time;
            out.copy_from_slice(&rates.replay(&inputs).outputs());
        });
        next.to_vec()
    }

    /// One piece.
    pub(super) fn advance(&self, is_held: bool) -> &Function {
        self.advances[usize::from(is_held)].get_or_init(|| {
            let tape = Tape::record(self.width(), |frame| {
                let held = is_held.then(|| &frame[self.held()]);
                let h = frame[self.to()] - frame[self.from()];
                self.step(&self.inputs_at(frame, self.from()), held, h)
            });
            Function::new(tape, self.sizes().states)
        })
    }

    /// The evaluation that gives the sides on which a piece begins. A fixed switch at this very time has
    /// happened. Any other is yet to be crossed, which is what gives its time a derivative.
    pub(super) fn beginning<S: Scalar>(
        &self,
        inputs: &[S],
        nudge: S,
        roots: Roots,
    ) -> Evaluation<S> {
        let at = |shift: S| {
            let mut inputs = inputs.to_vec();
            inputs[self.sizes().start_input()] += shift;
            inputs
        };
        let later = self.rates.evaluate(&at(nudge), |_| None, Roots::Clamped).sides;
        let fixed = |switch: usize| self.rates.switches[switch].is_fixed.then(|| later[switch]);
        let mut found = self.rates.evaluate(&at(-nudge), fixed, roots);
        for (switch, side) in found.sides.iter_mut().enumerate() {
            *side = fixed(switch).unwrap_or(*side);
        }
        found
    }

    /// The evaluation at the end of a piece that has `begun` with its switches `held`. Its sides are 1 for each
    /// switch that has been crossed, and otherwise 0.
    fn ending<S: Scalar>(&self, inputs: &[S], held: &[S], begun: S, nudge: S) -> Evaluation<S> {
        let time_input = self.sizes().start_input();
        let at = |time: S| {
            let mut inputs = inputs.to_vec();
            inputs[time_input] = time;
            self.rates.evaluate(&inputs, |switch| Some(held[switch]), Roots::Clamped)
        };
        let time = inputs[time_input] - nudge;
        let mut found = at(time);
        let fixed = at(time.max(begun + nudge));
        for (switch, &Switch { jump, is_fixed, .. }) in self.rates.switches.iter().enumerate() {
            let side = if is_fixed { fixed.sides[switch] } else { found.sides[switch] };
            // A sign that has reached zero has not passed it.
            let is_kept = match jump {
                Jump::Sign => side.equals(held[switch]) | side.equals(0.0),
                _ => side.equals(held[switch]),
            };
            found.sides[switch] = is_kept.select(0.0, 1.0);
        }
        found
    }

    fn nudge<S: Scalar>(&self, inputs: &[S]) -> S {
        nudge(inputs[self.sizes().start_input()], inputs[self.sizes().length_input()])
    }

    /// How the switches, the roots and the events stand at the present. See [`Survey`].
    pub(super) fn survey(&self) -> &Function {
        self.survey.get_or_init(|| {
            let tape = Tape::record(self.width(), |frame| {
                let inputs = self.inputs_at(frame, self.to());
                let begun = frame[self.sizes().start_input()] + frame[self.from()];
                let ended = self.ending(&inputs, &frame[self.held()], begun, self.nudge(frame));
                let next = self.beginning(&inputs, self.nudge(frame), Roots::Clamped);
                [ended.arguments, ended.sides, next.sides, next.bases, next.conditions].concat()
            });
            Function::new(tape, self.rates.switches.len())
        })
    }

    pub(super) fn read_survey<'a>(&self, outputs: &'a [f64]) -> Survey<'a> {
        let switches = self.rates.switches.len();
        let (arguments, rest) = outputs.split_at(switches);
        let (crossed, rest) = rest.split_at(switches);
        let (sides, rest) = rest.split_at(switches);
        let (bases, conditions) = rest.split_at(self.rates.roots.len());
        Survey { arguments, crossed, sides, bases, conditions }
    }

    /// Whether the rates need this `root`, so that they are not numbers while its base is negative.
    pub(super) fn is_needed(&self, root: usize, frame: &[f64]) -> bool {
        let inputs = self.inputs_at(frame, self.to());
        let found = self.beginning(&inputs, self.nudge(frame), Roots::ClampedBut(root));
        found.rates.iter().any(|rate| rate.is_nan())
    }

    /// The nearest state at which the base of this `root` is zero, by one step of Newton's method. Then the rate
    /// at which the model, without its pushes, changes that base there.
    pub(super) fn return_to_edge(&self, root: usize) -> &Function {
        let Sizes { states, .. } = self.sizes();
        let [count, _] = self.rates.tape.sizes();
        self.returns[root].get_or_init(|| {
            let base = Tape::record(count, |inputs| {
                vec![self.rates.evaluate(inputs, |_| None, Roots::Clamped).bases[root]]
            });
            let tape = Tape::record(self.width(), |frame| {
                let mut inputs = self.inputs_at(frame, self.to());
                inputs[count - self.recipe.pushes.len()..].fill(0.0.into());
                let replay = base.replay(&inputs);
                let slopes = replay.sparse_slopes(0);
                let in_state = || slopes.iter().copied().filter(|(input, _)| *input < states);
                let squares: Traced<'_> = in_state().map(|(_, slope)| slope * slope).sum();
                for (state, slope) in in_state() {
                    inputs[state] -= replay.outputs()[0] * (slope / squares);
                }
                let rates = self.rates.evaluate(&inputs, |_| None, Roots::Zeroed(root)).rates;
                let drift = slopes.iter().filter_map(|&(input, slope)| match rates.get(input) {
                    Some(&rate) => Some(slope * rate),
                    None => (input == self.sizes().start_input()).then_some(slope),
                });
                [&inputs[..states], &[drift.sum()]].concat()
            });
            Function::new(tape, states)
        })
    }

    /// A whole interval as one explicit step. If it is `watched`, the result is NaN where that will not do.
    pub(crate) fn whole_step(&self, is_watched: bool) -> Tape {
        let sizes = self.sizes();
        Tape::record(sizes.inputs(), |step| {
            let mut inputs = self.rates.inputs(step);
            let start = step[sizes.start_input()];
            let length = step[sizes.length_input()];
            let first = self.beginning(&inputs, self.nudge(step), Roots::Clamped);
            let mut next = self.step(&inputs, Some(&first.sides), length);
            inputs[..sizes.states].copy_from_slice(&next);
            inputs[sizes.start_input()] += length;
            let pushes = self.recipe.final_pushes();
            add_pushes(pushes, &step[sizes.inputs() - pushes.len()..], &mut next);

            let last = self.ending(&inputs, &first.sides, start, self.nudge(step));
            let outside = first.bases.iter().chain(&last.bases).map(|base| base.below(0.0));
            let alarms = last.sides.iter().copied().map(Condition::of).chain(outside);
            if let Some(alarm) = alarms.reduce(|a, b| a | b).filter(|_| is_watched) {
                next[0] = alarm.select(f64::NAN, next[0]);
            }
            next
        })
    }
}
