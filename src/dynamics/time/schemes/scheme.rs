//! The time schemes, and their coefficients.

use std::fmt;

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
    /// A linearly implicit scheme for stiff models: fifth order, and L-stable. It is Rodas5P of Steinebach (2023).
    Rosenbrock,
}

/// A Runge-Kutta scheme in which each stage goes from the step's start along the rate of the stage before.
#[derive(Clone, Copy)]
pub(crate) struct Tableau {
    /// For each stage, the share of the step that it goes.
    pub shares: &'static [f64],
    /// The step's rate is the stages' rates times these, over the `divisor`. The last is 1.
    pub weights: &'static [f64],
    pub divisor: f64,
}

impl Scheme {
    pub(crate) const ALL: [Self; 4] = [Self::Rk4, Self::Rosenbrock, Self::Midpoint, Self::Euler];

    /// That of an explicit scheme.
    pub(crate) fn tableau(self) -> Option<Tableau> {
        Some(match self {
            Self::Rosenbrock => return None,
            Self::Euler => Tableau { shares: &[0.0], weights: &[1.0], divisor: 1.0 },
            Self::Midpoint => Tableau { shares: &[0.0, 0.5], weights: &[0.0, 1.0], divisor: 1.0 },
            Self::Rk4 => Tableau {
                shares: &[0.0, 0.5, 0.5, 1.0],
                weights: &[1.0, 2.0, 2.0, 1.0],
                divisor: 6.0,
            },
        })
    }

    /// Halving the step divides the error by two to this power.
    pub(crate) fn order(self) -> i32 {
        match self {
            Self::Euler => 1,
            Self::Midpoint => 2,
            Self::Rk4 => 4,
            Self::Rosenbrock => 5,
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
            Self::Rosenbrock => "rosenbrock",
        })
    }
}
