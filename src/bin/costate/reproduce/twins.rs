//! What the twin experiments with a filter and a smoother share.

use costate::output::internal::{Colour, Plot, with_curve};
use costate::results::Curve;
use costate::smoothing::Pass;

/// Uniform noise of unit variance from the generator of Park and Miller (1988), which any language
/// can repeat to the last digit.
pub(super) fn reference_noise() -> impl FnMut() -> f64 {
    let mut seed: u64 = 12345;
    move || {
        seed = seed * 48271 % 2_147_483_647;
        12_f64.sqrt() * (seed as f64 / 2_147_483_647.0 - 0.5)
    }
}

pub(super) fn largest(values: &[f64]) -> f64 {
    values.iter().fold(0.0, |largest, value| value.abs().max(largest))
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

/// The truth, and some estimates of it with or without their bands.
pub(super) fn against_truth(
    title: &str,
    times: &[f64],
    truth: &Curve,
    estimates: &[(&str, Colour, &Curve)],
    has_bands: bool,
) -> Plot {
    let line =
        |curve: &Curve| Vec::from_iter(times.iter().copied().zip(curve.values.iter().copied()));
    let plot = Plot::new(title, "t").line(Colour::Truth, line(truth)).labelled("truth");
    estimates.iter().fold(plot, |plot, &(label, colour, curve)| {
        if has_bands {
            with_curve(plot, colour, times, curve)
        } else {
            plot.line(colour, line(curve))
        }
        .labelled(label)
    })
}
