//! Models from the literature, written against the public interface alone.

mod lorenz63;
mod pendulum;

pub use lorenz63::Lorenz63;
pub use pendulum::Pendulum;

use crate::{Inputs, Model, Scalar, Signature};

/// One of the models that a study can name with `builtin`.
#[derive(Clone, Copy, Debug)]
pub struct Builtin {
    name: &'static str,
    description: &'static str,
    equations: &'static str,
    model: Choice,
}

#[derive(Clone, Copy, Debug)]
enum Choice {
    Pendulum(Pendulum),
    Lorenz63(Lorenz63),
}

const ALL: &[Builtin] = &[
    Builtin {
        name: "pendulum",
        description: "The forced, damped pendulum of Gebbie and Hsieh (2017)",
        equations: "omega' = -omega/q - g_over_l*sin(theta) + f\ntheta' = omega",
        model: Choice::Pendulum(Pendulum::new()),
    },
    Builtin {
        name: "pendulum-at-rest",
        description: "The pendulum linearised about hanging down, which is stable",
        equations: "omega' = -omega/q - g_over_l*theta + f\ntheta' = omega",
        model: Choice::Pendulum(Pendulum::at_rest()),
    },
    Builtin {
        name: "pendulum-at-apex",
        description: "The pendulum linearised about standing upright, which is unstable",
        equations: "omega' = -omega/q + g_over_l*(theta - pi) + f\ntheta' = omega",
        model: Choice::Pendulum(Pendulum::at_apex()),
    },
    Builtin {
        name: "lorenz63",
        description: "The convection model of Lorenz (1963)",
        equations: "x' = sigma*(y - x)\ny' = rho*x - y - x*z\nz' = x*y - beta*z",
        model: Choice::Lorenz63(Lorenz63::new()),
    },
];

impl Builtin {
    /// Every built-in model.
    pub fn all() -> &'static [Self] {
        ALL
    }

    /// The name that a study uses.
    pub fn name(&self) -> &'static str {
        self.name
    }

    /// What the model is, in a line.
    pub fn description(&self) -> &'static str {
        self.description
    }

    /// The same model as a study would type it.
    pub fn equations(&self) -> &'static str {
        self.equations
    }
}

impl Model for Builtin {
    fn signature(&self) -> Signature {
        match self.model {
            Choice::Pendulum(model) => model.signature(),
            Choice::Lorenz63(model) => model.signature(),
        }
    }

    fn evaluate<S: Scalar>(&self, at: &Inputs<S>, out: &mut [S]) {
        match self.model {
            Choice::Pendulum(model) => model.evaluate(at, out),
            Choice::Lorenz63(model) => model.evaluate(at, out),
        }
    }
}
