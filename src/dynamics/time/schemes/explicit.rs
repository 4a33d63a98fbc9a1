//! One explicit step, written once for every scalar.

use super::scheme::Tableau;
use crate::ad::Scalar;
use crate::dynamics::model::{AnyModel, Evaluate, Inputs};

/// An input that is added to some states over each step, each with a weight.
#[derive(Clone, Debug)]
pub(crate) struct Push {
    pub name: String,
    pub weights: Vec<(usize, f64)>,
}

/// Adds the `amounts` of some `pushes` to `state`.
pub(crate) fn add_pushes<S: Scalar>(pushes: &[Push], amounts: &[S], state: &mut [S]) {
    for (push, &amount) in pushes.iter().zip(amounts) {
        for &(index, weight) in &push.weights {
            state[index] += if weight == 1.0 { amount } else { amount * weight };
        }
    }
}

/// The stages of a step, whose buffers are reused.
pub(crate) struct Stages<S> {
    /// `None` for a map.
    tableau: Option<Tableau>,
    /// The rates of each stage.
    rates: Vec<Vec<S>>,
    stage: Vec<S>,
}

impl<S: Scalar> Stages<S> {
    pub(crate) fn new(tableau: Option<Tableau>, states: usize) -> Self {
        // What a model forgets to set stays NaN, and so is noticed.
        let unset = || vec![S::from(f64::NAN); states];
        let stages = tableau.map_or(1, |tableau| tableau.shares.len());
        Self { tableau, rates: vec![unset(); stages], stage: unset() }
    }

    /// The state after a step of length `h`. `evaluate` writes the rates at a state and a time.
    pub(crate) fn step(
        &mut self,
        state: &[S],
        time: S,
        h: S,
        mut evaluate: impl FnMut(&[S], S, &mut [S]),
    ) -> &mut [S] {
        evaluate(state, time, &mut self.rates[0]);
        let Some(Tableau { shares, weights, divisor }) = self.tableau else {
            self.stage.copy_from_slice(&self.rates[0]);
            return &mut self.stage;
        };
        let last = shares.len() - 1;
        for (previous, &share) in shares[1..].iter().enumerate() {
            let by = if share == 1.0 { h } else { share * h };
            self.advance(state, previous, by);
            evaluate(&self.stage, time + by, &mut self.rates[previous + 1]);
        }
        let (earlier, sums) = self.rates.split_at_mut(last);
        for (state, sum) in sums[0].iter_mut().enumerate() {
            let mut rates = earlier.iter().map(|rates| rates[state]);
            // Rates of equal weight are added first, which saves multiplications.
            let terms = weights[..last].chunk_by(|a, b| a == b).filter_map(|alike| {
                let together = rates.by_ref().take(alike.len()).reduce(|a, b| a + b)?;
                match alike[0] {
                    0.0 => None,
                    1.0 => Some(together),
                    weight => Some(weight * together),
                }
            });
            if let Some(earlier) = terms.reduce(|a, b| a + b) {
                *sum += earlier;
            }
        }
        self.advance(state, last, if divisor == 1.0 { h } else { h / divisor });
        &mut self.stage
    }

    /// Moves from the step's start along one of the rates.
    fn advance(&mut self, state: &[S], rate: usize, by: S) {
        for ((stage, &start), &rate) in self.stage.iter_mut().zip(state).zip(&self.rates[rate]) {
            *stage = start + by * rate;
        }
    }
}

/// Takes explicit steps with the user's own function.
pub(crate) struct Stepper<'a, S> {
    model: &'a dyn AnyModel,
    /// What the last forcings do after a step.
    pushes: &'a [Push],
    stages: Stages<S>,
}

impl<'a, S: Evaluate> Stepper<'a, S> {
    pub(crate) fn new(
        model: &'a dyn AnyModel,
        tableau: Option<Tableau>,
        states: usize,
        pushes: &'a [Push],
    ) -> Self {
        Self { model, pushes, stages: Stages::new(tableau, states) }
    }

    /// The state after a step of length `h`.
    pub(crate) fn step(&mut self, at: &Inputs<S>, h: S) -> &[S] {
        let (forcing, amounts) = at.forcing.split_at(at.forcing.len() - self.pushes.len());
        let next = self.stages.step(at.state, at.time, h, |state, time, rates| {
            S::evaluate(self.model, &Inputs::new(state, forcing, at.parameters, time), rates);
        });
        add_pushes(self.pushes, amounts, next);
        next
    }
}
