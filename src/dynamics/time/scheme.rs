//! Time schemes, written once for every scalar.

use std::fmt;

use crate::dynamics::model::{AnyModel, Evaluate, Inputs};

/// How a rate is turned into a step. A map ignores it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Scheme {
    /// Forward Euler: first order.
    Euler,
    /// The explicit midpoint rule: second order.
    Midpoint,
    /// The classical Runge-Kutta scheme: fourth order.
    #[default]
    Rk4,
}

impl Scheme {
    pub(crate) const ALL: [Self; 3] = [Self::Rk4, Self::Midpoint, Self::Euler];

    /// Halving the step divides the error by two to this power.
    pub(crate) fn order(self) -> i32 {
        match self {
            Self::Euler => 1,
            Self::Midpoint => 2,
            Self::Rk4 => 4,
        }
    }
}

/// The name that a study file uses.
impl fmt::Display for Scheme {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Euler => "euler",
            Self::Midpoint => "midpoint",
            Self::Rk4 => "rk4",
        })
    }
}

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
    rates: [Vec<S>; 4],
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
        Self { model, scheme, pushes, rates: std::array::from_fn(|_| unset()), stage: unset() }
    }

    /// The state after a step of length `h`.
    pub(crate) fn step(&mut self, at: &Inputs<S>, h: S) -> &[S] {
        let (forcing, errors) = at.forcing.split_at(at.forcing.len() - self.pushes.len());
        let at = &Inputs { forcing, ..*at };
        S::evaluate(self.model, at, &mut self.rates[0]);
        match self.scheme {
            None => self.stage.copy_from_slice(&self.rates[0]),
            Some(Scheme::Euler) => self.advance(at, 0, h),
            Some(Scheme::Midpoint) => {
                self.next_rate(at, 0, 0.5 * h);
                self.advance(at, 1, h);
            }
            Some(Scheme::Rk4) => {
                self.next_rate(at, 0, 0.5 * h);
                self.next_rate(at, 1, 0.5 * h);
                self.next_rate(at, 2, h);
                let [k1, k2, k3, k4] = &mut self.rates;
                for (i, sum) in k4.iter_mut().enumerate() {
                    *sum += k1[i] + 2.0 * (k2[i] + k3[i]);
                }
                self.advance(at, 3, h / 6.0);
            }
        }
        for (push, &error) in self.pushes.iter().zip(errors) {
            for &(state, weight) in &push.weights {
                self.stage[state] += if weight == 1.0 { error } else { error * weight };
            }
        }
        &self.stage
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
