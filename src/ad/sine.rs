//! A sine and cosine that compiled code can run inline.
//!
//! A call to the system's library makes a loop save and reload all its registers, which takes most
//! of the time of a model such as the pendulum. These err by less than 2ε of the result plus 1e-32 of
//! the argument. The
//! formula is written once, over [`Machine`], so the interpreter and compiled code give the same
//! bits.

use std::f64::consts::{FRAC_1_PI, PI};

/// Arguments beyond this go to the system's library.
pub(super) const LIMIT: f64 = 1e9;
/// π less its nearest `f64`.
const PI_REMAINDER: f64 = 1.224_646_799_147_353_2e-16;
/// Adding this rounds to a whole number, whose parity is then the last bit.
const ROUNDER: f64 = 1.5 * (1_u64 << 52) as f64;

/// The Taylor coefficients of (sin r − r) / r³ in r². On |r| ≤ π/2 they leave an error of 1e-18.
const SERIES: [f64; 10] = {
    let mut series = [0.0; 10];
    let mut factorial = 1.0;
    let mut term = 0;
    while term < series.len() {
        factorial *= -(((2 * term + 2) * (2 * term + 3)) as f64);
        series[term] = 1.0 / factorial;
        term += 1;
    }
    series
};

/// The operations that the formula needs.
pub(super) trait Machine {
    type Value: Copy;

    fn constant(&mut self, value: f64) -> Self::Value;
    fn add(&mut self, a: Self::Value, b: Self::Value) -> Self::Value;
    fn multiply(&mut self, a: Self::Value, b: Self::Value) -> Self::Value;
    /// a × b + c, rounded once.
    fn fuse(&mut self, a: Self::Value, b: Self::Value, c: Self::Value) -> Self::Value;
    /// `value`, negated if the last bit of `parity` is set.
    fn flip(&mut self, value: Self::Value, parity: Self::Value) -> Self::Value;
    /// `value`, kept between −1 and 1.
    fn limit(&mut self, value: Self::Value) -> Self::Value;
}

/// sin x = (−1)ᵏ sin(x − kπ), and cos x = (−1)ᵏ sin(x − (k − ½)π), for the k that leaves least.
pub(super) fn formula<M: Machine>(machine: &mut M, x: M::Value, is_cosine: bool) -> M::Value {
    let [per_pi, rounder, back, half] =
        [FRAC_1_PI, ROUNDER, -ROUNDER, 0.5].map(|value| machine.constant(value));
    let (rounded, turns) = if is_cosine {
        let shifted = machine.fuse(x, per_pi, half);
        let rounded = machine.add(shifted, rounder);
        let whole = machine.add(rounded, back);
        let less_half = machine.constant(-0.5);
        (rounded, machine.add(whole, less_half))
    } else {
        let rounded = machine.fuse(x, per_pi, rounder);
        (rounded, machine.add(rounded, back))
    };
    let r = [-PI, -PI_REMAINDER].into_iter().fold(x, |r, part| {
        let part = machine.constant(part);
        machine.fuse(turns, part, r)
    });

    // Estrin's scheme: pairs of terms, then pairs of pairs, which can all run at once.
    let square = machine.multiply(r, r);
    let mut terms = SERIES.map(|value| machine.constant(value));
    let mut count = SERIES.len();
    let mut power = square;
    while count > 1 {
        for pair in 0..count.div_ceil(2) {
            let low = 2 * pair;
            let high = 2 * pair + 1;
            terms[pair] = if high < count {
                machine.fuse(terms[high], power, terms[low])
            } else {
                terms[low]
            };
        }
        count = count.div_ceil(2);
        if count > 1 {
            power = machine.multiply(power, power);
        }
    }
    let signed = machine.flip(r, rounded);
    let cube = machine.multiply(signed, square);
    let sine = machine.fuse(cube, terms[0], signed);
    machine.limit(sine)
}

struct Plain;

impl Machine for Plain {
    type Value = f64;

    fn constant(&mut self, value: f64) -> f64 {
        value
    }

    fn add(&mut self, a: f64, b: f64) -> f64 {
        a + b
    }

    fn multiply(&mut self, a: f64, b: f64) -> f64 {
        a * b
    }

    fn fuse(&mut self, a: f64, b: f64, c: f64) -> f64 {
        a.mul_add(b, c)
    }

    fn flip(&mut self, value: f64, parity: f64) -> f64 {
        f64::from_bits(value.to_bits() ^ (parity.to_bits() << 63))
    }

    fn limit(&mut self, value: f64) -> f64 {
        value.clamp(-1.0, 1.0)
    }
}

pub(super) fn evaluate(x: f64, is_cosine: bool) -> f64 {
    match (x.abs() < LIMIT, is_cosine) {
        (true, _) => formula(&mut Plain, x, is_cosine),
        (false, false) => x.sin(),
        (false, true) => x.cos(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn they_match_the_system_library() {
        let near_zeros = (-200..200).map(|k| f64::from(k) * PI / 2.0);
        let spread = (0..200_000).map(|k| f64::from(k - 100_000) * 1.234_567e-4);
        let magnitudes = (-3000..1200).map(|k| 10_f64.powf(f64::from(k) / 100.0));
        for x in near_zeros.chain(spread).chain(magnitudes) {
            for (found, exact) in [(evaluate(x, false), x.sin()), (evaluate(x, true), x.cos())] {
                assert!(
                    (found - exact).abs() <= 2.0 * f64::EPSILON * exact.abs() + 1e-32 * x.abs(),
                    "at {x}"
                );
            }
        }
        assert_eq!([evaluate(0.0, false), evaluate(0.0, true)], [0.0, 1.0]);
        assert!(evaluate(f64::INFINITY, false).is_nan());
    }
}
