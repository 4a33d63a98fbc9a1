//! The forced pendulum.

use std::f64::consts::PI;

use crate::{Inputs, Model, Scalar, Signature};

/// The forced, damped pendulum of Gebbie and Hsieh (2017): θ″ + θ′/q + (g/l) sin θ = f.
///
/// The state is `omega` and `theta`, and the angle is never wrapped. The parameters are `q` (100)
/// and `g_over_l` (1). With these and the forcing `f` = 1.5 cos(2t/3), it is chaotic.
#[derive(Clone, Copy, Debug, Default)]
pub struct Pendulum(Gravity);

#[derive(Clone, Copy, Debug, Default)]
enum Gravity {
    #[default]
    Exact,
    AtRest,
    AtApex,
}

impl Pendulum {
    /// The nonlinear pendulum.
    pub const fn new() -> Self {
        Self(Gravity::Exact)
    }

    /// Linearised about θ = 0, where sin θ ≈ θ. It is stable.
    pub const fn at_rest() -> Self {
        Self(Gravity::AtRest)
    }

    /// Linearised about θ = π, where sin θ ≈ π − θ. It is unstable.
    pub const fn at_apex() -> Self {
        Self(Gravity::AtApex)
    }
}

impl Model for Pendulum {
    fn signature(&self) -> Signature {
        Signature::rate(["omega", "theta"])
            .with_forcing(["f"])
            .with_parameters(["q", "g_over_l"])
            .with_defaults([100.0, 1.0])
    }

    fn evaluate<S: Scalar>(&self, at: &Inputs<S>, rate: &mut [S]) {
        let omega = at.state[0];
        let theta = at.state[1];
        let q = at.parameters[0];
        let g_over_l = at.parameters[1];
        let sine = match self.0 {
            Gravity::Exact => theta.sin(),
            Gravity::AtRest => theta,
            Gravity::AtApex => PI - theta,
        };
        rate[0] = -omega / q - g_over_l * sine + at.forcing[0];
        rate[1] = omega;
    }
}
