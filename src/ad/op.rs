//! The operations that every scalar has, and their meaning on `f64`.

/// An operation on one number.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Unary {
    Neg,
    Abs,
    Sign,
    Floor,
    Sqrt,
    Exp,
    Ln,
    Sin,
    Cos,
    Tan,
    Asin,
    Acos,
    Atan,
    Sinh,
    Cosh,
    Tanh,
    /// The sine and cosine of [`super::sine`].
    InlineSin,
    InlineCos,
}

/// An operation on two numbers. Comparisons give 1 or 0.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Binary {
    Add,
    Sub,
    Mul,
    Div,
    Pow,
    Atan2,
    Hypot,
    Min,
    Max,
    Less,
    LessOrEqual,
    Equal,
    /// The product of the chain rule: see [`chain`].
    Chain,
    /// The first operand, with the second as its slope.
    Scaled,
}

/// A product that is zero when either factor is, even if the other is infinite or NaN.
///
/// This keeps an unused branch, or a norm at zero, out of a derivative. The rule is symmetric so
/// that the tangent and the adjoint, which meet the factors in opposite order, agree.
#[inline]
pub(crate) fn chain(a: f64, b: f64) -> f64 {
    if (a == 0.0) | (b == 0.0) { 0.0 } else { a * b }
}

impl Unary {
    #[inline(always)]
    pub(crate) fn apply(self, x: f64) -> f64 {
        match self {
            Self::Neg => -x,
            Self::Abs => x.abs(),
            Self::Sign if x == 0.0 => 0.0,
            Self::Sign => x.signum(),
            Self::Floor => x.floor(),
            Self::Sqrt => x.sqrt(),
            Self::Exp => x.exp(),
            Self::Ln => x.ln(),
            Self::Sin => x.sin(),
            Self::Cos => x.cos(),
            Self::Tan => x.tan(),
            Self::Asin => x.asin(),
            Self::Acos => x.acos(),
            Self::Atan => x.atan(),
            Self::Sinh => x.sinh(),
            Self::Cosh => x.cosh(),
            Self::Tanh => x.tanh(),
            Self::InlineSin => super::sine::evaluate(x, false),
            Self::InlineCos => super::sine::evaluate(x, true),
        }
    }
}

impl Binary {
    #[inline(always)]
    pub(crate) fn apply(self, a: f64, b: f64) -> f64 {
        match self {
            Self::Add => a + b,
            Self::Sub => a - b,
            Self::Mul => a * b,
            Self::Div => a / b,
            Self::Pow => a.powf(b),
            Self::Atan2 => a.atan2(b),
            Self::Hypot => a.hypot(b),
            // Unlike `f64::min` and `f64::max`, these do not swallow a NaN.
            Self::Min if a <= b || a.is_nan() => a,
            Self::Max if a >= b || a.is_nan() => a,
            Self::Min | Self::Max => b,
            Self::Less => f64::from(a < b),
            Self::LessOrEqual => f64::from(a <= b),
            Self::Equal => f64::from(a == b),
            Self::Chain => chain(a, b),
            Self::Scaled => a,
        }
    }
}

/// What a scalar implements. It cannot be named outside the crate, which seals [`super::Scalar`].
pub trait Primitive: Sized {
    fn unary(op: Unary, x: Self) -> Self;
    fn binary(op: Binary, a: Self, b: Self) -> Self;
    /// `a` where `condition` is not zero, else `b`.
    fn select(condition: Self, a: Self, b: Self) -> Self;

    /// The strength of the coupling, while coupled derivatives are being recorded.
    #[inline]
    fn coupling() -> Option<f64> {
        None
    }
    /// The `product` of `a` and `b`, plus `c`. A scalar that holds a number rounds only once.
    fn fused(product: Binary, a: Self, b: Self, c: Self) -> Self {
        Self::binary(Binary::Add, Self::binary(product, a, b), c)
    }
}

impl Primitive for f64 {
    #[inline]
    fn unary(op: Unary, x: Self) -> Self {
        op.apply(x)
    }

    #[inline]
    fn binary(op: Binary, a: Self, b: Self) -> Self {
        op.apply(a, b)
    }

    #[inline]
    fn select(condition: Self, a: Self, b: Self) -> Self {
        if condition != 0.0 { a } else { b }
    }

    #[inline]
    fn fused(product: Binary, a: Self, b: Self, c: Self) -> Self {
        if product == Binary::Chain && (a == 0.0 || b == 0.0) { c } else { a.mul_add(b, c) }
    }
}
