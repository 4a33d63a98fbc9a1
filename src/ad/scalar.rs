//! The trait that a model is generic over.

use std::fmt::Debug;
use std::iter::Sum;
use std::ops::{AddAssign, BitAnd, BitOr, DivAssign, MulAssign, Neg, Not, SubAssign};

use super::op::{Binary, Primitive, Unary};
use bounds::{Arithmetic, Decoy, Implies};

macro_rules! unary_methods {
    ($($(#[$doc:meta])* $name:ident => $op:ident,)*) => {$(
        $(#[$doc])*
        #[inline]
        fn $name(self) -> Self {
            Self::unary(Unary::$op, self)
        }
    )*};
}

macro_rules! binary_methods {
    ($($(#[$doc:meta])* $name:ident => $op:ident,)*) => {$(
        $(#[$doc])*
        #[inline]
        fn $name(self, other: impl Into<Self>) -> Self {
            Self::binary(Binary::$op, self, other.into())
        }
    )*};
}

/// A number that a model computes with: `f64`, a dual number, or a variable on the tape.
///
/// It mixes with `f64` on either side, and `S::from(1.5)` makes a constant. No comparison gives a
/// `bool`, because a step is recorded once and must hold for every input. Branch with
/// [`Condition::select`] instead.
///
/// ```
/// use costate::Scalar;
///
/// fn outflow<S: Scalar>(level: S) -> S {
///     level.above(0.0).select(2.0 * level.sqrt(), 0.0)
/// }
///
/// assert_eq!(outflow(9.0), 6.0);
/// assert_eq!(outflow(-1.0), 0.0);
/// ```
pub trait Scalar:
    Primitive
    + Copy
    + Debug
    + From<f64>
    + Sum
    + Neg<Output = Self>
    + Arithmetic<Self, Self>
    + Arithmetic<f64, Self>
    + AddAssign
    + SubAssign
    + MulAssign
    + DivAssign
    + AddAssign<f64>
    + SubAssign<f64>
    + MulAssign<f64>
    + DivAssign<f64>
    + Implies<f64, Is = f64>
    + Implies<f64, Is: Arithmetic<Self, Self> + Arithmetic<Decoy<Self>, Self>>
{
    unary_methods! {
        /// The absolute value. Its derivative at zero is zero.
        abs => Abs,
        /// −1, 0 or 1.
        sign => Sign,
        /// The largest whole number that is not above this one.
        floor => Floor,
        /// The square root.
        sqrt => Sqrt,
        /// The exponential.
        exp => Exp,
        /// The natural logarithm.
        ln => Ln,
        /// The sine, of radians.
        sin => Sin,
        /// The cosine, of radians.
        cos => Cos,
        /// The tangent, of radians.
        tan => Tan,
        /// The inverse sine.
        asin => Asin,
        /// The inverse cosine.
        acos => Acos,
        /// The inverse tangent.
        atan => Atan,
        /// The hyperbolic sine.
        sinh => Sinh,
        /// The hyperbolic cosine.
        cosh => Cosh,
        /// The hyperbolic tangent.
        tanh => Tanh,
    }

    binary_methods! {
        /// This number to any power.
        powf => Pow,
        /// The angle of the point (`other`, `self`).
        atan2 => Atan2,
        /// √(`self`² + `other`²). Its derivative at the origin is zero.
        hypot => Hypot,
        /// The smaller number: NaN if either is NaN, and `self` at a tie.
        min => Min,
        /// The larger number: NaN if either is NaN, and `self` at a tie.
        max => Max,
    }

    /// This number to a whole power, by multiplication.
    fn powi(self, exponent: i32) -> Self {
        let magnitude = exponent.unsigned_abs();
        let Some(top) = magnitude.checked_ilog2() else {
            return Self::from(1.0);
        };
        let mut power = self;
        for bit in (0..top).rev() {
            power = power * power;
            if magnitude >> bit & 1 == 1 {
                power *= self;
            }
        }
        if exponent < 0 { Self::from(1.0) / power } else { power }
    }

    /// The same value. Under a [`Coupling`](crate::fitting::Coupling) of strength ε, its derivative is
    /// multiplied by 1 − ε × `weight`.
    fn damped(self, weight: impl Into<Self>) -> Self {
        Self::coupling().map_or(self, |strength| {
            Self::binary(Binary::Scaled, self, 1.0 - weight.into() * strength)
        })
    }

    /// The same value, as the master system has it: under a coupling it has no derivative.
    fn master(self) -> Self {
        Self::coupling().map_or(self, |_| Self::binary(Binary::Scaled, self, Self::from(0.0)))
    }

    /// Zero, but under a coupling of strength ε it has ε times this number's derivative. So adding
    /// `g(x, x.master()).coupled()` to a rate couples it by the antisymmetric function g.
    fn coupled(self) -> Self {
        Self::coupling().map_or(Self::from(0.0), |strength| {
            Self::binary(Binary::Scaled, self, Self::from(strength)) - self.master()
        })
    }

    /// `self > other`.
    fn above(self, other: impl Into<Self>) -> Condition<Self> {
        other.into().below(self)
    }

    /// `self < other`.
    fn below(self, other: impl Into<Self>) -> Condition<Self> {
        Condition(Self::binary(Binary::Less, self, other.into()))
    }

    /// `self >= other`.
    fn at_least(self, other: impl Into<Self>) -> Condition<Self> {
        other.into().at_most(self)
    }

    /// `self <= other`.
    fn at_most(self, other: impl Into<Self>) -> Condition<Self> {
        Condition(Self::binary(Binary::LessOrEqual, self, other.into()))
    }

    /// `self == other`.
    fn equals(self, other: impl Into<Self>) -> Condition<Self> {
        Condition(Self::binary(Binary::Equal, self, other.into()))
    }
}

impl Scalar for f64 {}

/// The outcome of comparing two scalars. Combine conditions with `&`, `|` and `!`.
#[derive(Clone, Copy, Debug)]
pub struct Condition<S>(S);

impl<S: Scalar> Condition<S> {
    /// `then` where the condition holds, else `otherwise`.
    ///
    /// Both are computed, but the one not taken reaches neither the value nor its derivatives,
    /// even if it is NaN.
    pub fn select(self, then: impl Into<S>, otherwise: impl Into<S>) -> S {
        S::select(self.0, then.into(), otherwise.into())
    }

    /// That `value` is not zero.
    pub(crate) fn of(value: S) -> Self {
        Self(value)
    }
}

impl<S: Scalar> BitAnd for Condition<S> {
    type Output = Self;

    fn bitand(self, other: Self) -> Self {
        Self(self.select(other.0, 0.0))
    }
}

impl<S: Scalar> BitOr for Condition<S> {
    type Output = Self;

    fn bitor(self, other: Self) -> Self {
        Self(self.select(1.0, other.0))
    }
}

impl<S: Scalar> Not for Condition<S> {
    type Output = Self;

    fn not(self) -> Self {
        Self(self.select(0.0, 1.0))
    }
}

/// Lets `S: Scalar` alone imply `f64: Mul<S>` and its kin, so that `2.0 * x` compiles.
///
/// A `where` clause on a trait is not implied, but a bound on a supertrait's associated type is.
/// With that bound alone the compiler would take every `f64 * _` in a generic function for
/// `f64 * S`. A second bound, on `Decoy<S>`, makes it look at the right-hand side first.
mod bounds {
    use std::ops::{Add, Div, Mul, Sub};

    pub trait Implies<T> {
        type Is;
    }

    impl<T, U> Implies<T> for U {
        type Is = T;
    }

    pub trait Arithmetic<R, O>:
        Add<R, Output = O> + Sub<R, Output = O> + Mul<R, Output = O> + Div<R, Output = O>
    {
    }

    impl<T, R, O> Arithmetic<R, O> for T where
        T: Add<R, Output = O> + Sub<R, Output = O> + Mul<R, Output = O> + Div<R, Output = O>
    {
    }

    pub struct Decoy<S>(S);

    macro_rules! decoy {
        ($($operator:ident $method:ident),*) => {$(
            impl<S> $operator<Decoy<S>> for f64 {
                type Output = S;

                fn $method(self, decoy: Decoy<S>) -> S {
                    decoy.0
                }
            }
        )*};
    }

    decoy!(Add add, Sub sub, Mul mul, Div div);
}

/// Implements [`Scalar`] and its operators for a type that has `Primitive` and `From<f64>`.
macro_rules! implement_scalar {
    ([$($lifetime:lifetime)?] $scalar:ty) => {
        impl<$($lifetime)?> $crate::ad::Scalar for $scalar {}

        impl<$($lifetime)?> std::ops::Neg for $scalar {
            type Output = Self;

            #[inline]
            fn neg(self) -> Self {
                Self::unary(Unary::Neg, self)
            }
        }

        impl<$($lifetime)?> std::iter::Sum for $scalar {
            fn sum<I: Iterator<Item = Self>>(terms: I) -> Self {
                terms.reduce(|a, b| a + b).unwrap_or(Self::from(0.0))
            }
        }

        implement_scalar!([$($lifetime)?] $scalar, Add add AddAssign add_assign);
        implement_scalar!([$($lifetime)?] $scalar, Sub sub SubAssign sub_assign);
        implement_scalar!([$($lifetime)?] $scalar, Mul mul MulAssign mul_assign);
        implement_scalar!([$($lifetime)?] $scalar, Div div DivAssign div_assign);
    };
    ([$($lifetime:lifetime)?] $scalar:ty, $op:ident $method:ident $assign:ident $assign_method:ident) => {
        impl<$($lifetime,)? R: Into<Self>> std::ops::$op<R> for $scalar {
            type Output = Self;

            #[inline]
            fn $method(self, other: R) -> Self {
                Self::binary(Binary::$op, self, other.into())
            }
        }

        impl<$($lifetime)?> std::ops::$op<$scalar> for f64 {
            type Output = $scalar;

            #[inline]
            fn $method(self, other: $scalar) -> $scalar {
                <$scalar>::binary(Binary::$op, self.into(), other)
            }
        }

        impl<$($lifetime,)? R: Into<Self>> std::ops::$assign<R> for $scalar {
            #[inline]
            fn $assign_method(&mut self, other: R) {
                *self = Self::binary(Binary::$op, *self, other.into());
            }
        }
    };
}

pub(super) use implement_scalar;
