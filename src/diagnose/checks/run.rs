//! Tests of the model's derivatives along a run.

use std::ops::Range;

use nalgebra::DMatrix;
use rand::rngs::ChaCha8Rng;
use rand::{RngExt, SeedableRng};

use super::report::{Test, TestKind, disagreement};
use super::taylor;
use crate::ad::{Dual, Number, chain};
use crate::dynamics::{Controls, Evaluate, Inputs, Run, Sizes};

/// How many steps, spread over the run, are tested singly.
const SAMPLES: usize = 32;
/// The dot-product test starts with pieces of this many steps, and halves one that overflows.
const PIECE: usize = 1000;

/// What to make of a slope that is not finite.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Singular {
    Fails,
    /// No unknown may reach it, which the tests of the cost will tell.
    IsSkipped,
}

/// One of the model's inputs.
struct Input {
    name: String,
    /// Its list (state, forcing or parameters) and its position there.
    list: usize,
    index: usize,
    size: f64,
}

pub(crate) struct RunCheck<'a> {
    run: &'a Run,
    singular: Singular,
    /// Forcings, states and varied parameters, in the order of a Jacobian's columns.
    inputs: Vec<Input>,
    /// The usual size of each state.
    sizes: Vec<f64>,
}

/// The largest magnitude rounded up to a power of two, or 1 if all are zero.
pub(crate) fn usual_size<'a>(values: impl IntoIterator<Item = &'a f64>) -> f64 {
    let largest = values.into_iter().fold(0.0, |largest, value| value.abs().max(largest));
    if largest > 0.0 { largest.log2().ceil().min(1023.0).exp2() } else { 1.0 }
}

/// Numbers between ½ and 1 in size, of either sign, and the same in every check.
pub(crate) fn random_weights() -> impl FnMut() -> f64 {
    let mut generator = ChaCha8Rng::seed_from_u64(0);
    move || generator.random_range(0.5..1.0) * if generator.random() { 1.0 } else { -1.0 }
}

impl<'a> RunCheck<'a> {
    pub(crate) fn new(run: &'a Run, singular: Singular) -> Self {
        let signature = run.propagator.signature();
        let Controls { parameters, forcing, .. } = &run.controls;
        let sizes: Vec<_> = run.states().row_iter().map(usual_size).collect();
        let mut inputs = Vec::new();
        for (index, name) in run.propagator.forcing_names().into_iter().enumerate() {
            let size =
                usual_size(forcing.iter().skip(index).step_by(run.propagator.sizes().forcing));
            inputs.push(Input { name, list: 1, index, size });
        }
        for (index, name) in signature.states().iter().cloned().enumerate() {
            inputs.push(Input { name, list: 0, index, size: sizes[index] });
        }
        for &index in run.propagator.varied() {
            let name = run.propagator.parameter_name(index).into();
            let size = usual_size([&parameters[index]]);
            inputs.push(Input { name, list: 2, index, size });
        }
        Self { run, singular, inputs, sizes }
    }

    pub(crate) fn tests(&self) -> Vec<Test> {
        let mut tests = self.single_steps();
        let together = self.dot_product(None);
        if !together.passed() {
            tests.extend(self.inputs.iter().map(|input| self.dot_product(Some(input))));
        }
        tests.push(together);
        tests
    }

    /// One step with the user's own function, after `change` has altered one input.
    fn altered_step<S: Evaluate + Number>(
        &self,
        interval: usize,
        input: &Input,
        change: impl Fn(f64) -> S,
    ) -> Vec<S> {
        let (at, length) = self.run.inputs(interval);
        let given = [at.state, at.forcing, at.parameters];
        let mut lists =
            given.map(|list| list.iter().map(|&value| S::from(value)).collect::<Vec<_>>());
        lists[input.list][input.index] = change(given[input.list][input.index]);
        let at = Inputs::new(&lists[0], &lists[1], &lists[2], at.time.into());
        self.run.propagator.stepper()(&at, length.into())
    }

    /// One step's slopes by the compiled Jacobian and by the compiled adjoint, each with a column
    /// per input.
    fn tape_slopes(&self, interval: usize) -> [DMatrix<f64>; 2] {
        let propagator = &self.run.propagator;
        let (at, length) = self.run.inputs(interval);
        let states = self.sizes.len();
        let streams = [&[at.time, length], at.forcing, at.state];
        let mut jacobian = vec![0.0; states * self.inputs.len()];
        propagator.jacobian_rows(1, at.parameters, streams, &mut jacobian);
        let mut adjoint = vec![0.0; jacobian.len()];
        for (output, row) in adjoint.chunks_mut(self.inputs.len()).enumerate() {
            let (forcing, costate) = row.split_at_mut(at.forcing.len());
            costate[output] = 1.0;
            propagator.backward(1, costate, at.parameters, streams, forcing, &mut Vec::new());
        }
        [jacobian, adjoint].map(|rows| DMatrix::from_row_slice(states, self.inputs.len(), &rows))
    }

    fn single_steps(&self) -> Vec<Test> {
        let states = self.run.propagator.signature().states();
        let for_inputs = |kind| -> Vec<_> {
            self.inputs.iter().map(|input| Test::new(kind, Some(&input.name))).collect()
        };
        let mut values: Vec<_> =
            states.iter().map(|name| Test::new(TestKind::Values, Some(name))).collect();
        let mut duals = for_inputs(TestKind::DualsAgainstTape);
        let mut differences = for_inputs(TestKind::Taylor);

        let count = self.run.grid.len();
        // Those with a switch or an event are the likeliest to be wrong.
        let eventful = self.run.eventful_intervals();
        let eventful = eventful.iter().copied().step_by(eventful.len().div_ceil(SAMPLES).max(1));
        for interval in (0..count).step_by(count.div_ceil(SAMPLES).max(1)).chain(eventful) {
            let time = Some(self.run.times()[interval]);
            let own = self.altered_step(interval, &self.inputs[0], |value| value);
            for (state, test) in values.iter_mut().enumerate() {
                test.note(
                    disagreement(
                        own[state],
                        self.run.state(interval + 1)[state],
                        self.sizes[state],
                    ),
                    time,
                );
            }
            // A step in pieces runs on the recording alone, so the function itself is compared too.
            let (at, length) = self.run.inputs(interval);
            let [own, recorded] = self.run.propagator.function_twice(&at);
            for (state, test) in
                values.iter_mut().enumerate().filter(|(state, _)| own[*state].is_finite())
            {
                test.note(
                    disagreement(own[state], recorded[state], self.sizes[state] / length),
                    time,
                );
            }
            let round_off = self.run.propagator.round_off(&at, length);
            let floors = Vec::from_iter(self.sizes.iter().map(|size| size * round_off.min(1e3)));
            let tape = self.tape_slopes(interval);
            for (column, input) in self.inputs.iter().enumerate() {
                let forward =
                    self.altered_step(interval, input, |value| Dual::new(value, input.size));
                let [jacobian, adjoint] =
                    tape.each_ref().map(|slopes| slopes.column(column) * input.size);
                if self.singular == Singular::IsSkipped && !jacobian.sum().is_finite() {
                    continue;
                }
                for (state, forward) in forward.iter().enumerate() {
                    for reverse in [jacobian[state], adjoint[state]] {
                        duals[column].note(
                            disagreement(forward.tangent(), reverse, 1e-4 * self.sizes[state])
                                / round_off,
                            time,
                        );
                    }
                }
                if self.singular == Singular::IsSkipped && self.is_at_edge(interval, input) {
                    continue;
                }
                let step =
                    |by: f64| self.altered_step(interval, input, |value| value + by * input.size);
                differences[column].note(taylor::gap(step, adjoint.as_slice(), &floors), time);
            }
        }
        [values, duals, differences].concat()
    }

    /// Whether a state is all but at the edge of a root's domain, at either end of an interval. The true slope there is
    /// infinite, and the step's is that of the side beyond.
    fn is_at_edge(&self, interval: usize, input: &Input) -> bool {
        let (at, _) = self.run.inputs(interval);
        let leaves = |node: usize, by: f64| {
            let mut state = self.run.state(node).to_vec();
            state[input.index] += by * input.size;
            self.run
                .propagator
                .function_at(&Inputs { state: &state, ..at })
                .iter()
                .any(|rate| rate.is_nan())
        };
        input.list == 0
            && [interval, interval + 1]
                .iter()
                .any(|&node| leaves(node, 1e-9) || leaves(node, -1e-9))
    }

    /// The dot-product test of one input, or of all together.
    fn dot_product(&self, only: Option<&Input>) -> Test {
        let mut test = Test::new(TestKind::DotProduct, only.map(|input| &*input.name));
        let count = self.run.grid.len();
        let mut weight = random_weights();
        let mut pieces: Vec<Range<usize>> =
            (0..count).step_by(PIECE).map(|start| start..count.min(start + PIECE)).collect();
        while let Some(piece) = pieces.pop() {
            let time = Some(self.run.times()[piece.start]);
            match self.dot_product_error(&self.run.part(piece.clone()), only, &mut weight) {
                Some(error) => test.note(error, time),
                None if piece.len() > 1 => {
                    let middle = piece.start + piece.len() / 2;
                    pieces.extend([piece.start..middle, middle..piece.end]);
                }
                None if self.singular == Singular::Fails => test.note(f64::INFINITY, time),
                None => {}
            }
        }
        test
    }

    /// `None` if the tangent or the adjoint is not finite.
    fn dot_product_error(
        &self,
        run: &Run,
        only: Option<&Input>,
        weight: &mut impl FnMut() -> f64,
    ) -> Option<f64> {
        let Sizes { states, forcing: forcings, parameters, .. } = run.propagator.sizes();
        let mut lists =
            [states, forcings * run.grid.len(), parameters].map(|length| vec![0.0; length]);
        for input in only.map_or(&self.inputs[..], std::slice::from_ref) {
            let stride = [states, forcings, parameters][input.list];
            let entries = lists[input.list].iter_mut().skip(input.index).step_by(stride);
            for entry in entries {
                *entry = weight() * input.size;
            }
        }
        let [initial, forcing, parameters] = lists;
        let change = Controls::new(initial).with_forcing(forcing).with_parameters(parameters);
        let weights =
            DMatrix::from_fn(states, run.times().len(), |state, _| weight() / self.sizes[state]);

        let forward = run.tangent(&change).ok()?.component_mul(&weights);
        let adjoint = run.raw_adjoint(&weights).ok()?;
        let reverse: f64 = change.values().zip(adjoint.values()).map(|(&a, &b)| chain(a, b)).sum();
        let error = disagreement(forward.sum(), reverse, forward.abs().sum() + 1e-4);
        error.is_finite().then_some(error)
    }

    /// For each node, the logarithm of how much a small change in the initial state has grown,
    /// beyond the growth of the state itself.
    pub(crate) fn growth(&self) -> Vec<f64> {
        let mut weight = random_weights();
        let mut stepper = self.run.propagator.stepper();
        let mut fresh = || self.sizes.iter().map(|size| weight() * size).collect::<Vec<_>>();
        let relative = |values: &[f64]| {
            values.iter().zip(&self.sizes).map(|(a, size)| (a / size).powi(2)).sum::<f64>().sqrt()
        };
        let lift =
            |values: &[f64]| values.iter().map(|&value| Dual::from(value)).collect::<Vec<_>>();
        let mut change = fresh();
        let mut stretch = 0.0;
        let mut growth = vec![0.0];
        let first = relative(self.run.state(0));
        let parameters = lift(&self.run.controls.parameters);
        for interval in 0..self.run.grid.len() {
            let (at, length) = self.run.inputs(interval);
            let state = Dual::zip(at.state, &change);
            let forcing = lift(at.forcing);
            let before = relative(&change);
            let next =
                stepper(&Inputs::new(&state, &forcing, &parameters, at.time.into()), length.into());
            change = next.iter().map(|value| value.tangent() / before).collect();
            match relative(&change) {
                factor if factor.is_normal() => stretch += factor.ln(),
                _ => change = fresh(),
            }
            let own = if first > 0.0 {
                (relative(self.run.state(interval + 1)) / first).max(1.0)
            } else {
                1.0
            };
            growth.push(stretch - own.ln());
        }
        growth
    }
}
