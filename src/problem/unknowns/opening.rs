//! What happens to the initial values before the first step: some settle to a steady state, and then the events of
//! that moment happen.
//!
//! The steady state is where an implicit run from the guesses comes to rest, over ever longer intervals. So it is
//! the one that the model would reach, even among several, and it keeps whatever the model conserves. Its derivatives
//! are those of that run.

use std::sync::Arc;

use super::priors::{Initial, Unknowns};
use crate::ad::{Number, Tape, Traced};
use crate::dynamics::{
    Accuracy, Inputs, Known, Propagator, Recipe, Recorded, Scheme, Signature, Timeline,
};
use crate::error::{Error, Result, Subject};

/// The first interval of the run is this share of the window, and each is [`GROWTH`] times the last.
const FIRST_SHARE: f64 = 1e-3;
const GROWTH: f64 = 4.0;
const MOST_INTERVALS: usize = 48;
/// The run has come to rest when an interval changes no state by more than this share of its size,
const AT_REST: f64 = 1e-11;
/// or by more than this, if the change has stopped falling: round-off grows with the interval.
const ROUND_OFF: f64 = 1e-7;
/// It goes on for at least this many windows, in case something slow is still to come,
const FEWEST_WINDOWS: f64 = 10.0;
/// and for this many if a guess was at rest already, since its slopes were not.
const FEWEST_IF_UNMOVED: f64 = 1e4;

#[derive(Debug)]
pub(crate) struct Opening {
    /// The model with the time held, and with no rate for a state that is not steady.
    settling: Option<Propagator>,
    steady: Vec<usize>,
    /// The events at the start, as a map.
    jump: Option<Propagator>,
    start: f64,
    span: f64,
}

/// The states that an opening passed through, from the given one to the last.
pub(crate) struct Passage<T> {
    /// Those of the settling.
    intervals: Vec<T>,
    states: Vec<T>,
    /// The state that has not come to rest, if there is one.
    restless: Option<usize>,
}

impl Opening {
    /// For a model with this `step` and these `known` forcings, if anything happens at all.
    pub(crate) fn new(
        step: &Propagator,
        known: &[Known],
        is_steady: &[bool],
        unknowns: &Unknowns,
        timeline: &Timeline,
    ) -> Result<Option<Self>> {
        let own = step.signature();
        let states = own.states().len();
        let parameters = (0..unknowns.parameters.len()).map(|index| format!("parameter {index}"));
        let recorded = |signature: Signature, tape: Tape| {
            let model = Recorded { signature: signature.with_parameters(parameters.clone()), tape };
            let recipe = Recipe::new(Arc::new(model), Some(Scheme::Rosenbrock));
            Propagator::of(recipe).map(|own| own.varying(unknowns.varied.clone()))
        };
        let jump = step.recipe().events.jump_at(timeline.start);
        let jump = jump.map(|tape| recorded(Signature::map(own.states()), tape)).transpose()?;
        let steady = Vec::from_iter((0..states).filter(|&state| is_steady[state]));
        if steady.is_empty() && jump.is_none() {
            return Ok(None);
        }
        let span = if timeline.span() > 0.0 { timeline.span() } else { 1.0 };
        let before = timeline.start - 1e-12 * (timeline.start.abs() + span);
        let rates = || {
            Tape::record(states + unknowns.parameters.len() + 1, |inputs| {
                let (state, parameters) = inputs[..inputs.len() - 1].split_at(states);
                let mut rates = rates_at(step, known, state, parameters, before);
                for (index, rate) in rates.iter_mut().enumerate() {
                    // A map rests where its change does.
                    *rate = match (is_steady[index], own.is_map()) {
                        (false, _) => 0.0.into(),
                        (true, false) => *rate,
                        (true, true) => (*rate - state[index]) / timeline.step,
                    };
                }
                rates
            })
        };
        let settling =
            (!steady.is_empty()).then(|| recorded(Signature::rate(own.states()), rates()));
        let mut settling = settling.transpose()?;
        if let Some(settling) = &mut settling {
            settling.accuracy = Some(Arc::new(settling_accuracy(unknowns)));
        }
        Ok(Some(Self { settling, steady, jump, start: timeline.start, span }))
    }

    /// Takes `state` from the initial values as given to the first node's. It is NaN if there is no steady state.
    pub(crate) fn apply<T: Number>(&self, state: &mut [T], parameters: &[T]) -> Passage<T> {
        let mut passage = Passage { intervals: Vec::new(), states: state.to_vec(), restless: None };
        if let Some(settling) = &self.settling {
            self.settle(settling, state, parameters, &mut passage);
        }
        if let Some(restless) = passage.restless {
            state[restless] = T::from(f64::NAN);
        } else if let Some(jump) = &self.jump {
            let interval = [self.start, 0.0].map(T::from);
            jump.forward(
                1,
                state,
                parameters,
                [&interval, &[]],
                &mut state.to_vec(),
                &mut Vec::new(),
            );
        }
        passage
    }

    fn settle<T: Number>(
        &self,
        settling: &Propagator,
        state: &mut [T],
        parameters: &[T],
        passage: &mut Passage<T>,
    ) {
        let plain = |state: &[T]| Vec::from_iter(state.iter().map(|value| value.value()));
        let guess = plain(state);
        let mut sizes = Vec::from_iter(guess.iter().map(|value| value.abs()));
        let mut length = FIRST_SHARE * self.span;
        let mut earlier_change = f64::INFINITY;
        for _ in 0..MOST_INTERVALS {
            let before = plain(state);
            let interval = [0.0, length].map(T::from);
            settling.forward(
                1,
                state,
                parameters,
                [&interval, &[]],
                &mut state.to_vec(),
                &mut Vec::new(),
            );
            passage.intervals.extend(interval);
            passage.states.extend_from_slice(state);
            let after = plain(state);
            if let Some(&lost) = self.steady.iter().find(|&&own| !after[own].is_finite()) {
                passage.restless = passage.restless.or(Some(lost));
                return;
            }
            for (size, value) in sizes.iter_mut().zip(&after) {
                *size = size.max(value.abs());
            }
            let change = |own: usize, from: &[f64]| {
                (after[own] - from[own]).abs() / (sizes[own] + f64::MIN_POSITIVE)
            };
            passage.restless = self
                .steady
                .iter()
                .copied()
                .max_by(|&a, &b| change(a, &before).total_cmp(&change(b, &before)));
            let largest = passage.restless.map_or(0.0, |own| change(own, &before));
            let is_unmoved = self.steady.iter().any(|&own| change(own, &guess) < 1e-3);
            let fewest = if is_unmoved { FEWEST_IF_UNMOVED } else { FEWEST_WINDOWS };
            let is_round_off = largest < ROUND_OFF
                && largest > earlier_change
                && self.is_round_off(settling, &after, &plain(parameters), length, largest);
            if length >= fewest * self.span && (largest <= AT_REST || is_round_off) {
                passage.restless = None;
                return;
            }
            earlier_change = largest;
            length *= GROWTH;
        }
    }

    /// Whether the round-off in the rates could make this relative `change` over an interval of this `length`.
    fn is_round_off(
        &self,
        settling: &Propagator,
        state: &[f64],
        parameters: &[f64],
        length: f64,
        change: f64,
    ) -> bool {
        let fastest = settling.fastest_rate(&Inputs::new(state, &[], parameters, 0.0));
        change <= 100.0 * f64::EPSILON * fastest * length
    }

    /// Carries `costate`, which ends with the sums for the unknown parameters, back over a `passage`.
    pub(crate) fn pull_back<T: Number>(
        &self,
        passage: &Passage<T>,
        parameters: &[T],
        costate: &mut [T],
    ) {
        let count = passage.intervals.len() / 2;
        let states = passage.states.len() / (count + 1);
        if let Some(jump) = &self.jump {
            let streams =
                [&[self.start, 0.0].map(T::from), &[][..], &passage.states[count * states..]];
            jump.backward(1, costate, parameters, streams, &mut [], &mut Vec::new());
        }
        if let Some(settling) = &self.settling {
            let streams = [&passage.intervals[..], &[], &passage.states];
            settling.backward(count, costate, parameters, streams, &mut [], &mut Vec::new());
        }
    }

    /// The error if the initial values as `given` lead to no steady state.
    pub(crate) fn failure(
        &self,
        given: &mut [f64],
        parameters: &[f64],
        signature: &Signature,
    ) -> Option<Error> {
        let name = &signature.states()[self.apply(given, parameters).restless?];
        let error = Error::run(format!("the model reaches no steady state from its guesses: `{name}` does not come to rest"))
            .with_help("it may grow without end or oscillate. Try other guesses or parameters, or give an initial value");
        Some(error.about(Subject::Initial(name.clone())))
    }
}

/// The model's function at a fixed `time`, under the known forcing.
fn rates_at<'a>(
    step: &Propagator,
    known: &[Known],
    state: &[Traced<'a>],
    parameters: &[Traced<'a>],
    time: f64,
) -> Vec<Traced<'a>> {
    let mut forcing = vec![Traced::from(0.0); step.sizes().forcing];
    for (index, known) in known.iter().enumerate() {
        forcing[index] = match known {
            Known::Formula(formula) => {
                formula.at(&Inputs::new(state, &forcing, parameters, time.into()))
            }
            Known::Table(table) => table.at(time).into(),
        };
    }
    step.function_at(&Inputs::new(state, &forcing, parameters, time.into()))
}

/// The run need only be accurate enough to end at the right equilibrium.
fn settling_accuracy(unknowns: &Unknowns) -> Accuracy {
    let guess = |initial: &Initial| match initial {
        Initial::Known(value) => *value,
        _ => 0.0,
    };
    Accuracy::pilot(&Vec::from_iter(unknowns.initial.iter().map(guess)), 1e-6, 20_000)
}
