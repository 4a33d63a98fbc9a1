//! One step with the user's own function, written once for every scalar.

use super::scheme::{Scheme, Tableau};
use crate::dynamics::model::{AnyModel, Evaluate, Inputs};

/// An input that is added to some states after each step, each with a weight.
#[derive(Clone, Debug)]
pub(crate) struct Push {
    pub name: String,
    pub weights: Vec<(usize, f64)>,
}

/// Takes steps with the user's own function, reusing its buffers.
pub(crate) struct Stepper<'a, S> {
    model: &'a dyn AnyModel,
    /// `None` for a map.
    scheme: Option<Scheme>,
    /// What the last forcings do after a step.
    pushes: &'a [Push],
    /// The rates of each stage.
    rates: Vec<Vec<S>>,
    stage: Vec<S>,
}

impl<'a, S: Evaluate> Stepper<'a, S> {
    pub(crate) fn new(
        model: &'a dyn AnyModel,
        scheme: Option<Scheme>,
        states: usize,
        pushes: &'a [Push],
    ) -> Self {
        // What a model forgets to set stays NaN, and so is noticed.
        let unset = || vec![S::from(f64::NAN); states];
        let stages = scheme.map_or(1, |scheme| scheme.tableau().shares.len());
        Self { model, scheme, pushes, rates: vec![unset(); stages], stage: unset() }
    }

    /// The state after a step of length `h`.
    pub(crate) fn step(&mut self, at: &Inputs<S>, h: S) -> &[S] {
        let (forcing, errors) = at.forcing.split_at(at.forcing.len() - self.pushes.len());
        let at = &Inputs { forcing, ..*at };
        S::evaluate(self.model, at, &mut self.rates[0]);
        match self.scheme {
            None => self.stage.copy_from_slice(&self.rates[0]),
            Some(scheme) => self.take_stages(at, h, scheme.tableau()),
        }
        for (push, &error) in self.pushes.iter().zip(errors) {
            for &(state, weight) in &push.weights {
                self.stage[state] += if weight == 1.0 { error } else { error * weight };
            }
        }
        &self.stage
    }

    /// Goes on from the first rate to the step's end.
    fn take_stages(&mut self, at: &Inputs<S>, h: S, Tableau { shares, weights, divisor }: Tableau) {
        let last = shares.len() - 1;
        for (previous, &share) in shares[1..].iter().enumerate() {
            self.next_rate(at, previous, if share == 1.0 { h } else { share * h });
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
        self.advance(at, last, if divisor == 1.0 { h } else { h / divisor });
    }

    /// Moves from the step's start along one of the rates.
    fn advance(&mut self, at: &Inputs<S>, rate: usize, by: S) {
        for ((stage, &start), &rate) in self.stage.iter_mut().zip(at.state).zip(&self.rates[rate]) {
            *stage = start + by * rate;
        }
    }

    fn next_rate(&mut self, at: &Inputs<S>, previous: usize, by: S) {
        self.advance(at, previous, by);
        let there = Inputs { state: &self.stage, time: at.time + by, ..*at };
        S::evaluate(self.model, &there, &mut self.rates[previous + 1]);
    }
}
