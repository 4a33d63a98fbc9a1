//! What happens to the initial values before the first step: some settle to a steady state, and then the events of
//! that moment happen.

use std::sync::Arc;

use super::priors::{Initial, Unknowns};
use super::settling::{Settling, no_steady_state};
use crate::ad::{Number, Tape, Traced};
use crate::dynamics::{
    Accuracy, Inputs, Known, Propagator, Recipe, Recorded, Scheme, Signature, Timeline,
};
use crate::error::{Error, Result};

#[derive(Debug)]
pub(crate) struct Opening {
    /// The model with the time held, and with no rate for a state that is not steady.
    settling: Option<Propagator>,
    rule: Settling,
    /// The events at the start, as a map.
    jump: Option<Propagator>,
    start: f64,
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
        let rule = Settling::new(steady, 1, timeline);
        let rates = || {
            Tape::record(states + unknowns.parameters.len() + 1, |inputs| {
                let (state, parameters) = inputs[..inputs.len() - 1].split_at(states);
                let mut rates = rates_at(step, known, state, parameters, rule.time);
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
            is_steady.contains(&true).then(|| recorded(Signature::rate(own.states()), rates()));
        let mut settling = settling.transpose()?;
        if let Some(settling) = &mut settling {
            settling.accuracy = Some(Arc::new(settling_accuracy(unknowns, timeline.start)));
        }
        Ok(Some(Self { settling, rule, jump, start: timeline.start }))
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
        step: &Propagator,
        state: &mut [T],
        parameters: &[T],
        passage: &mut Passage<T>,
    ) {
        let plain = |values: &[T]| Vec::from_iter(values.iter().map(|value| value.value()));
        let guess = plain(state);
        let advance = |length: f64| {
            let interval = [0.0, length].map(T::from);
            step.forward(
                1,
                state,
                parameters,
                [&interval, &[]],
                &mut state.to_vec(),
                &mut Vec::new(),
            );
            passage.intervals.extend(interval);
            passage.states.extend_from_slice(state);
            plain(state)
        };
        let fastest =
            |state: &[f64]| step.fastest_rate(&Inputs::new(state, &[], &plain(parameters), 0.0));
        passage.restless = self.rule.run(&guess, advance, fastest).err();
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
        Some(no_steady_state(&signature.states()[self.apply(given, parameters).restless?]))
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
fn settling_accuracy(unknowns: &Unknowns, time: f64) -> Accuracy {
    let guess = |initial: &Initial| match initial {
        Initial::Known(value) => *value,
        Initial::Unknown(position) => unknowns.named[*position].unknown.guess,
        Initial::Derived(quantity) => {
            quantity.value(&[], &unknowns.parameters, time, &mut Vec::new())
        }
    };
    Accuracy::pilot(&Vec::from_iter(unknowns.initial.iter().map(guess)), 1e-6, 20_000)
}
