//! The linear Burgers equation, in a few Fourier modes.

use crate::{Inputs, Model, Scalar, Signature};

/// The low-order model of Lakshmivarahan, Lewis and Phan (2013) for qₜ + sin(x) qₓ = 0.
///
/// The state `q1`, `q2`, … holds the coefficients of sin x, sin 2x, ….
#[derive(Clone, Copy, Debug)]
pub struct Burgers {
    modes: usize,
}

impl Burgers {
    /// The model with this many modes. The paper's experiments have 4.
    pub const fn new(modes: usize) -> Self {
        Self { modes }
    }

    /// The exact solution that starts as sin x.
    pub fn exact(x: f64, time: f64) -> f64 {
        x.sin() / (time.cosh() + time.sinh() * x.cos())
    }

    /// The first coefficients of that solution, one for each state.
    pub fn exact_state(&self, time: f64) -> Vec<f64> {
        let ratio = (0.5 * time).tanh();
        std::iter::successors(Some(1.0 - ratio * ratio), |last| Some(-ratio * last))
            .take(self.modes)
            .collect()
    }

    /// ½ Σ k qₖ², which the model conserves.
    pub fn energy<S: Scalar>(&self, at: &Inputs<S>) -> S {
        at.state
            .iter()
            .zip(1..)
            .fold(S::from(0.0), |sum, (&q, k)| sum + q * q * (0.5 * f64::from(k)))
    }

    pub(super) fn equations(&self) -> Vec<String> {
        let term =
            |k: usize| if (1..=self.modes).contains(&k) { format!("{k}*q{k}") } else { "0".into() };
        (1..=self.modes)
            .map(|k| format!("q{k}' = 0.5*({} - {})", term(k + 1), term(k - 1)))
            .collect()
    }
}

impl Model for Burgers {
    fn signature(&self) -> Signature {
        Signature::rate((1..=self.modes).map(|k| format!("q{k}"))).with_defaults([])
    }

    fn evaluate<S: Scalar>(&self, at: &Inputs<S>, rate: &mut [S]) {
        let term =
            |k: usize| at.state.get(k.wrapping_sub(1)).map_or(S::from(0.0), |&q| k as f64 * q);
        for (rate, k) in rate.iter_mut().zip(1..) {
            *rate = 0.5 * (term(k + 1) - term(k - 1));
        }
    }
}
