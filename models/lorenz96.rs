//! Lorenz's ring of sites, a caricature of the atmosphere along a circle of latitude.

use crate::fields::{Cell, Stencil};
use crate::{Scalar, Signature};

/// The model of Lorenz (1996), on a periodic line of any length.
///
/// The field is `x`. The parameter `F` (8) drives it. The advecting velocity is marked, with the
/// parameter `advection` (0) as its weight, in the split that conserves energy. The parameter `K` (0)
/// adds mixing, which is marked so that a coupling enhances it.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct Lorenz96 {
    has_marks: bool,
}

impl Lorenz96 {
    /// The usual model, whose only parameter is `F`.
    pub const fn new() -> Self {
        Self { has_marks: false }
    }

    /// The model with `advection` and `K`, for the couplings of Sugiura and others (2014).
    pub const fn marked() -> Self {
        Self { has_marks: true }
    }
}

impl Stencil for Lorenz96 {
    fn signature(&self) -> Signature {
        let count = if self.has_marks { 3 } else { 1 };
        Signature::rate(["x"])
            .with_parameters(["F", "advection", "K"].into_iter().take(count))
            .with_defaults([8.0, 0.0, 0.0].into_iter().take(count))
    }

    fn evaluate<S: Scalar>(&self, at: &Cell<S>, rate: &mut [S]) {
        let x = |offset: isize| at.get(0, [offset]);
        let transport = if self.has_marks {
            let velocity = |offset: isize| x(offset).damped(at.parameters[1]);
            velocity(-1) * x(1) - velocity(-2) * x(-1)
                + (at.parameters[2] * (x(1) - 2.0 * x(0) + x(-1))).damped(-1.0)
        } else {
            (x(1) - x(-2)) * x(-1)
        };
        rate[0] = transport - x(0) + at.parameters[0];
    }
}
