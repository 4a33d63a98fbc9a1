//! Models from the literature, written against the public interface alone.

mod burgers;
mod lorenz63;
mod mass_spring;
mod pendulum;
mod rossby;

pub use burgers::Burgers;
pub use lorenz63::Lorenz63;
pub use mass_spring::MassSpring;
pub use pendulum::Pendulum;
pub use rossby::Rossby;

use crate::{Inputs, Model, Scalar, Signature};

/// One of the models that a study can name with `builtin`.
#[derive(Clone, Copy, Debug)]
pub struct Builtin {
    name: &'static str,
    description: &'static str,
    model: Choice,
}

#[derive(Clone, Copy, Debug)]
enum Choice {
    Pendulum(Pendulum, &'static str),
    Lorenz63(Lorenz63, &'static str),
    MassSpring(MassSpring),
    Rossby(Rossby),
    Burgers(Burgers),
}

const ALL: &[Builtin] = &[
    Builtin {
        name: "pendulum",
        description: "The forced, damped pendulum of Gebbie and Hsieh (2017)",
        model: Choice::Pendulum(
            Pendulum::new(),
            "omega' = -omega/q - g_over_l*sin(theta) + f\ntheta' = omega",
        ),
    },
    Builtin {
        name: "pendulum-at-rest",
        description: "The pendulum linearised about hanging down, which is stable",
        model: Choice::Pendulum(
            Pendulum::at_rest(),
            "omega' = -omega/q - g_over_l*theta + f\ntheta' = omega",
        ),
    },
    Builtin {
        name: "pendulum-at-apex",
        description: "The pendulum linearised about standing upright, which is unstable",
        model: Choice::Pendulum(
            Pendulum::at_apex(),
            "omega' = -omega/q + g_over_l*(theta - pi) + f\ntheta' = omega",
        ),
    },
    Builtin {
        name: "lorenz63",
        description: "The convection model of Lorenz (1963)",
        model: Choice::Lorenz63(
            Lorenz63::new(),
            "x' = sigma*(y - x)\ny' = rho*x - y - x*z\nz' = x*y - beta*z",
        ),
    },
    Builtin {
        name: "mass-spring",
        description: "The chain of masses of Wunsch (2021); `size` sets their number",
        model: Choice::MassSpring(MassSpring::new(3)),
    },
    Builtin {
        name: "rossby",
        description: "Rossby waves over Stommel's gyre, after Wunsch (2021)",
        model: Choice::Rossby(Rossby::new()),
    },
    Builtin {
        name: "burgers",
        description: "The Burgers modes of Lakshmivarahan, Lewis and Phan (2013); `size` sets their number",
        model: Choice::Burgers(Burgers::new(4)),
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
    pub fn equations(&self) -> String {
        match self.model {
            Choice::Pendulum(_, text) | Choice::Lorenz63(_, text) => text.into(),
            Choice::MassSpring(model) => model.equations().join("\n"),
            Choice::Rossby(model) => model.equations().join("\n"),
            Choice::Burgers(model) => model.equations().join("\n"),
        }
    }

    /// The same model with this many masses or modes, if it comes in other sizes.
    pub fn with_size(self, size: usize) -> Option<Self> {
        let model = match self.model {
            Choice::MassSpring(_) => Choice::MassSpring(MassSpring::new(size)),
            Choice::Burgers(_) => Choice::Burgers(Burgers::new(size)),
            _ => return None,
        };
        Some(Self { model, ..self })
    }
}

impl Model for Builtin {
    fn signature(&self) -> Signature {
        match self.model {
            Choice::Pendulum(model, _) => model.signature(),
            Choice::Lorenz63(model, _) => model.signature(),
            Choice::MassSpring(model) => model.signature(),
            Choice::Rossby(model) => model.signature(),
            Choice::Burgers(model) => model.signature(),
        }
    }

    fn evaluate<S: Scalar>(&self, at: &Inputs<S>, out: &mut [S]) {
        match self.model {
            Choice::Pendulum(model, _) => model.evaluate(at, out),
            Choice::Lorenz63(model, _) => model.evaluate(at, out),
            Choice::MassSpring(model) => model.evaluate(at, out),
            Choice::Rossby(model) => model.evaluate(at, out),
            Choice::Burgers(model) => model.evaluate(at, out),
        }
    }
}
