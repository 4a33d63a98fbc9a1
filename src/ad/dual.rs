//! Dual numbers: the tangent-linear model.
//!
//! Each partial derivative comes from `num-dual` and shares no formula with the tape's reversal,
//! so each checks the other. The wrapper adds the rule that a zero contributes zero, and takes
//! values from the `f64` operations so that they match the model's to the last bit.

use num_dual::{Dual64, DualNum};

use super::op::{Binary, Primitive, Unary, chain};
use super::scalar::implement_scalar;

/// A value with its derivative along one direction.
#[derive(Clone, Copy, Debug)]
pub struct Dual(Dual64);

implement_scalar!([] Dual);

impl Dual {
    #[inline]
    pub(crate) fn new(value: f64, tangent: f64) -> Self {
        Self(Dual64::new(value, tangent))
    }

    /// Pairs each value with its tangent.
    pub(crate) fn zip(values: &[f64], tangents: &[f64]) -> Vec<Self> {
        values.iter().zip(tangents).map(|(&value, &tangent)| Self::new(value, tangent)).collect()
    }

    #[inline]
    pub(crate) fn real(self) -> f64 {
        self.0.re
    }

    #[inline]
    pub(crate) fn tangent(self) -> f64 {
        self.0.eps
    }

    /// This number's contribution to a result's tangent, given the result's slope in it.
    #[inline]
    fn through(self, slope: impl FnOnce(Dual64) -> f64) -> f64 {
        if self.tangent() == 0.0 {
            return 0.0;
        }
        chain(self.tangent(), slope(Dual64::new(self.real(), 1.0)))
    }
}

impl From<f64> for Dual {
    #[inline]
    fn from(value: f64) -> Self {
        Self::new(value, 0.0)
    }
}

#[inline]
fn unary_slope(op: Unary, x: Dual64) -> f64 {
    match op {
        Unary::Neg => (-x).eps,
        Unary::Abs => (x * Unary::Sign.apply(x.re)).eps,
        Unary::Sign | Unary::Floor => 0.0,
        // `num-dual` gives 0 × ∞ here.
        Unary::Sqrt if x.re == 0.0 => 1.0 / x.re,
        Unary::Sqrt => x.sqrt().eps,
        Unary::Exp => x.exp().eps,
        Unary::Ln => x.ln().eps,
        Unary::Sin | Unary::InlineSin => x.sin().eps,
        Unary::Cos | Unary::InlineCos => x.cos().eps,
        Unary::Tan => x.tan().eps,
        Unary::Asin => x.asin().eps,
        Unary::Acos => x.acos().eps,
        Unary::Atan => x.atan().eps,
        Unary::Sinh => x.sinh().eps,
        Unary::Cosh => x.cosh().eps,
        Unary::Tanh => {
            // `num-dual` divides sinh by cosh, which overflows in a steep switch.
            let side = x.re.signum();
            let decay = (x * (-2.0 * side)).exp();
            side * ((-decay + 1.0) / (decay + 1.0)).eps
        }
    }
}

/// The slope of `op` in whichever of `a` and `b` carries a tangent.
#[inline]
fn binary_slope(op: Binary, a: Dual64, b: Dual64) -> f64 {
    let in_a = a.eps != 0.0;
    match op {
        Binary::Scaled => (a * b.re).eps,
        Binary::Add => (a + b).eps,
        Binary::Sub => (a - b).eps,
        Binary::Mul | Binary::Chain if in_a => (a * b.re).eps,
        Binary::Mul | Binary::Chain => (b * a.re).eps,
        Binary::Div if in_a => (a / b.re).eps,
        Binary::Div => chain(a.re / b.re, -b.ln().eps),
        Binary::Pow if in_a && a.re == 0.0 => chain(b.re, a.re.powf(b.re - 1.0)),
        Binary::Pow if in_a => chain(a.re.powf(b.re), (a.ln() * b.re).eps),
        Binary::Pow => chain(a.re.powf(b.re), (b * a.re.ln()).eps),
        Binary::Atan2 | Binary::Hypot if a.re == 0.0 && b.re == 0.0 => 0.0,
        Binary::Atan2 if a.re.abs() <= b.re.abs() => (a / b).atan().eps,
        Binary::Atan2 => -(b / a).atan().eps,
        Binary::Hypot => {
            let size = a.re.abs().max(b.re.abs());
            size * ((a / size).powi(2) + (b / size).powi(2)).sqrt().eps
        }
        Binary::Min if a.re <= b.re => a.eps,
        Binary::Max if a.re >= b.re => a.eps,
        Binary::Min | Binary::Max => b.eps,
        Binary::Less | Binary::LessOrEqual | Binary::Equal => 0.0,
    }
}

impl Primitive for Dual {
    #[inline]
    fn unary(op: Unary, x: Self) -> Self {
        Self::new(op.apply(x.real()), x.through(|x| unary_slope(op, x)))
    }

    #[inline]
    fn binary(op: Binary, a: Self, b: Self) -> Self {
        let from_a = a.through(|a| binary_slope(op, a, Dual64::from_re(b.real())));
        let from_b = b.through(|b| binary_slope(op, Dual64::from_re(a.real()), b));
        Self::new(op.apply(a.real(), b.real()), from_a + from_b)
    }

    #[inline]
    fn select(condition: Self, a: Self, b: Self) -> Self {
        if condition.real() != 0.0 { a } else { b }
    }

    #[inline]
    fn fused(product: Binary, a: Self, b: Self, c: Self) -> Self {
        let tangent = Self::binary(product, a, b).tangent() + c.tangent();
        Self::new(f64::fused(product, a.real(), b.real(), c.real()), tangent)
    }
}
