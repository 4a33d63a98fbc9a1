//! Sugiura and others (2014): a coupling damps the adjoint, so that 4D-Var can span chaos.
//!
//! Their ocean model is out of reach, so small models stand in for it.

mod exponents;
mod fits;

use super::Part;

pub const TITLE: &str = "Regularised 4D-Var, with small models standing in for the ocean model of Sugiura and others (2014)";

pub(super) const PARTS: [Part; 3] = [
    Part { name: "conditional exponents", run: exponents::exponents },
    Part { name: "Lorenz-96", run: fits::ring_fits },
    Part { name: "a slow ocean", run: fits::ocean },
];
