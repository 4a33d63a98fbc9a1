//! A slow ocean under a fast and chaotic atmosphere.

use crate::{Inputs, Model, Scalar, Signature};

/// Lorenz-63 (`x`, `y`, `z`) coupled to a damped oscillator (`p`, `q`), which stands for an ocean.
///
/// The atmosphere drives the ocean through `drive` (0.02), and the ocean moves its Rayleigh number
/// through `feedback` (0.5).
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct SlowOcean;

impl SlowOcean {
    /// The model.
    pub const fn new() -> Self {
        Self
    }

    pub(super) const EQUATIONS: &str = "x' = 10*(y - x)\ny' = (28 + feedback*p)*x - y - x*z\nz' = x*y - 8/3*z\np' = -0.02*p - 0.3*q + drive*x\nq' = 0.3*p - 0.02*q";
}

impl Model for SlowOcean {
    fn signature(&self) -> Signature {
        Signature::rate(["x", "y", "z", "p", "q"])
            .with_parameters(["drive", "feedback"])
            .with_defaults([0.02, 0.5])
    }

    fn evaluate<S: Scalar>(&self, at: &Inputs<S>, rate: &mut [S]) {
        let [x, y, z, p, q] = std::array::from_fn(|state| at.state[state]);
        rate[0] = 10.0 * (y - x);
        rate[1] = (28.0 + at.parameters[1] * p) * x - y - x * z;
        rate[2] = x * y - 8.0 / 3.0 * z;
        rate[3] = -0.02 * p - 0.3 * q + at.parameters[0] * x;
        rate[4] = 0.3 * p - 0.02 * q;
    }
}
