//! Models from the literature, written against the public interface alone.

mod burgers;
mod double_gyre;
mod lorenz63;
mod lorenz96;
mod mass_spring;
mod mixing_column;
mod pendulum;
mod rossby;
mod slow_ocean;

pub use burgers::Burgers;
pub use double_gyre::DoubleGyre;
pub use lorenz63::Lorenz63;
pub use lorenz96::Lorenz96;
pub use mass_spring::MassSpring;
pub use mixing_column::MixingColumn;
pub use pendulum::Pendulum;
pub use rossby::Rossby;
pub use slow_ocean::SlowOcean;

use crate::fields::{Cell, Edge, Stencil};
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
    MixingColumn(MixingColumn),
    SlowOcean(SlowOcean),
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
    Builtin {
        name: "mixing-column",
        description: "Four layers of water with chaotic mixing, whose diffusivity a coupling damps",
        model: Choice::MixingColumn(MixingColumn::new()),
    },
    Builtin {
        name: "slow-ocean",
        description: "A slow oscillator under Lorenz-63",
        model: Choice::SlowOcean(SlowOcean::new()),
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
            Choice::MixingColumn(model) => model.equations().join("\n"),
            Choice::SlowOcean(_) => SlowOcean::EQUATIONS.into(),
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
            Choice::MixingColumn(model) => model.signature(),
            Choice::SlowOcean(model) => model.signature(),
        }
    }

    fn evaluate<S: Scalar>(&self, at: &Inputs<S>, out: &mut [S]) {
        match self.model {
            Choice::Pendulum(model, _) => model.evaluate(at, out),
            Choice::Lorenz63(model, _) => model.evaluate(at, out),
            Choice::MassSpring(model) => model.evaluate(at, out),
            Choice::Rossby(model) => model.evaluate(at, out),
            Choice::Burgers(model) => model.evaluate(at, out),
            Choice::MixingColumn(model) => model.evaluate(at, out),
            Choice::SlowOcean(model) => model.evaluate(at, out),
        }
    }
}

/// One of the models of fields that a study can name with `builtin`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum BuiltinStencil {
    /// [`Lorenz96`].
    Lorenz96,
    /// [`DoubleGyre`].
    DoubleGyre,
}

impl BuiltinStencil {
    /// Every built-in model of fields.
    pub fn all() -> &'static [Self] {
        &[Self::Lorenz96, Self::DoubleGyre]
    }

    /// The name that a study uses.
    pub fn name(&self) -> &'static str {
        ["lorenz96", "double-gyre"][*self as usize]
    }

    /// What the model is, in a line.
    pub fn description(&self) -> &'static str {
        [
            "The ring of Lorenz (1996); it needs a `grid` with one axis",
            "A wind-driven shallow-water basin; it needs a `grid` with two axes",
        ][*self as usize]
    }

    /// The same model as a study would type it.
    pub fn equations(&self) -> &'static str {
        ["x[i]' = (x[i+1] - x[i-2])*x[i-1] - x[i] + F", DoubleGyre::EQUATIONS][*self as usize]
    }

    /// The edges of its axes.
    pub fn edges(&self) -> &'static [Edge] {
        [&[Edge::Periodic][..], &[Edge::Zero; 2]][*self as usize]
    }
}

impl Stencil for BuiltinStencil {
    fn signature(&self) -> Signature {
        match self {
            Self::Lorenz96 => Lorenz96::new().signature(),
            Self::DoubleGyre => DoubleGyre::new().signature(),
        }
    }

    fn evaluate<S: Scalar>(&self, at: &Cell<S>, out: &mut [S]) {
        match self {
            Self::Lorenz96 => Lorenz96::new().evaluate(at, out),
            Self::DoubleGyre => DoubleGyre::new().evaluate(at, out),
        }
    }
}
