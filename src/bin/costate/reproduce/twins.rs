//! What the twin experiments with a filter and a smoother share.

use costate::output::internal::{Colour, Plot, pairs, with_curve};
use costate::results::Curve;
use costate::smoothing::{Pass, Smoothing};
use statrs::statistics::Statistics;

/// Uniform noise of unit variance from the generator of Park and Miller (1988), which any language
/// can repeat to the last digit.
pub(super) fn reference_noise() -> impl FnMut() -> f64 {
    const MULTIPLIER: u64 = 48271;
    const MODULUS: u64 = 2_147_483_647;
    let mut seed: u64 = 12345;
    move || {
        seed = seed * MULTIPLIER % MODULUS;
        12_f64.sqrt() * (seed as f64 / MODULUS as f64 - 0.5)
    }
}

/// The largest size. It is NaN if a value is, or if there are none, so that no claim on it holds.
pub(super) fn largest(values: &[f64]) -> f64 {
    Statistics::abs_max(values)
}

/// The least value, and NaN likewise.
pub(super) fn least(values: &[f64]) -> f64 {
    Statistics::min(values)
}

pub(super) fn mean(values: impl IntoIterator<Item = f64>) -> f64 {
    let (sum, count) =
        values.into_iter().fold((0.0, 0.0), |(sum, count), value| (sum + value, count + 1.0));
    sum / count
}

/// The root mean square difference of all the states, over some nodes.
pub(super) fn rms_error(
    pass: &Pass,
    truth: &[Curve],
    nodes: std::ops::RangeInclusive<usize>,
) -> f64 {
    let squares = pass.curves.states.iter().zip(truth).flat_map(|(found, truth)| {
        nodes.clone().map(|node| (found.values[node] - truth.values[node]).powi(2))
    });
    mean(squares).sqrt()
}

/// A pass of an estimator, or one of its curves, as a plot shows it.
pub(super) struct Shown<'a, T> {
    pub label: &'static str,
    pub colour: Colour,
    pub of: &'a T,
}

impl<'a> Shown<'a, Pass> {
    /// A prediction, and the filter and the smoother.
    pub fn passes(prediction: &'a Pass, smoothing: &'a Smoothing) -> [Self; 3] {
        [
            Self { label: "prediction", colour: Colour::Pale, of: prediction },
            Self { label: "filter", colour: Colour::Data, of: &smoothing.filter },
            Self { label: "smoother", colour: Colour::Model, of: &smoothing.smoother },
        ]
    }

    pub fn state(&self, index: usize) -> Shown<'a, Curve> {
        Shown { label: self.label, colour: self.colour, of: &self.of.curves.states[index] }
    }

    pub fn invariant(&self, index: usize) -> Shown<'a, Curve> {
        Shown { label: self.label, colour: self.colour, of: &self.of.curves.invariants[index] }
    }
}

/// The truth, and some estimates of it with or without their bands.
pub(super) fn against_truth<'a>(
    title: &str,
    times: &[f64],
    truth: &Curve,
    estimates: impl IntoIterator<Item = Shown<'a, Curve>>,
    has_bands: bool,
) -> Plot {
    let mut plot =
        Plot::new(title, "t").line(Colour::Truth, pairs(times, &truth.values)).labelled("truth");
    for Shown { label, colour, of: curve } in estimates {
        plot = if has_bands {
            with_curve(plot, colour, times, curve)
        } else {
            plot.line(colour, pairs(times, &curve.values))
        };
        plot = plot.labelled(label);
    }
    plot
}

#[cfg(test)]
mod tests {
    use super::{largest, least};

    #[test]
    fn a_nan_anywhere_is_the_extreme() {
        assert_eq!([largest(&[1.0, -3.0, 2.0]), least(&[1.0, -3.0, 2.0])], [3.0, -3.0]);
        for values in [&[f64::NAN, 1.0][..], &[1.0, f64::NAN, 2.0], &[]] {
            assert!(largest(values).is_nan() && least(values).is_nan());
        }
    }
}
