//! Lorenz's three-variable model of convection.

use crate::{Inputs, Model, Scalar, Signature};

/// The model of Lorenz (1963).
///
/// The state is `x`, `y` and `z`. The parameters are `sigma` (10), `rho` (28) and `beta` (8/3),
/// with which it is chaotic.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct Lorenz63;

impl Lorenz63 {
    /// The model.
    pub const fn new() -> Self {
        Self
    }
}

impl Model for Lorenz63 {
    fn signature(&self) -> Signature {
        Signature::rate(["x", "y", "z"]).with_parameters(["sigma", "rho", "beta"]).with_defaults([
            10.0,
            28.0,
            8.0 / 3.0,
        ])
    }

    fn evaluate<S: Scalar>(&self, at: &Inputs<S>, rate: &mut [S]) {
        let x = at.state[0];
        let y = at.state[1];
        let z = at.state[2];
        let sigma = at.parameters[0];
        let rho = at.parameters[1];
        let beta = at.parameters[2];
        rate[0] = sigma * (y - x);
        rate[1] = rho * x - y - x * z;
        rate[2] = x * y - beta * z;
    }
}
