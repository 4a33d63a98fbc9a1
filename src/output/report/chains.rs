//! The plots of a sampler's chains.

use super::layer::Colour;
use super::plot::{Figures, Plot};
use crate::sampling::{Marginal, Posterior};

const BINS: usize = 36;
/// A trace shows this many chains, each thinned to this many draws.
const MOST_CHAINS: usize = 8;
const MOST_DRAWS: usize = 250;
const COLOURS: [Colour; 4] = [Colour::Model, Colour::Data, Colour::Other, Colour::Pale];

pub fn figures(posterior: &Posterior, names: &[String]) -> Vec<Figures> {
    let marginals = || names.iter().zip(posterior.marginals.iter().chain(&posterior.derived));
    let traces = marginals()
        .map(|(name, marginal)| trace(name, &marginal.draws))
        .chain([trace("cost", &posterior.costs)]);
    vec![
        Figures::new(
            "Marginals",
            "The density of each unknown's draws.",
            marginals().map(|(name, marginal)| histogram(name, marginal)),
        ),
        Figures::new(
            "Traces",
            "Each colour is a chain. Chains that have mixed look like one band of noise.",
            traces,
        ),
    ]
}

fn trace(name: &str, chains: &[Vec<f64>]) -> Plot {
    let mut plot = Plot::new(name, "draw").narrow();
    for (draws, colour) in chains.iter().zip(COLOURS.into_iter().cycle()).take(MOST_CHAINS) {
        let shown = draws.iter().enumerate().step_by(draws.len().div_ceil(MOST_DRAWS));
        plot = plot.line(colour, shown.map(|(index, &value)| (index as f64, value)).collect());
    }
    plot
}

fn histogram(name: &str, Marginal { draws, quantiles: [low, _, high], .. }: &Marginal) -> Plot {
    let (draws, reach) = (draws.concat(), 0.5 * (high - low));
    let from = draws.iter().copied().fold(*low, f64::min).max(low - reach);
    let to = draws.iter().copied().fold(*high, f64::max).min(high + reach);
    let width = (to - from) / BINS as f64;
    let mut densities = [0.0; BINS];
    for value in &draws {
        let place = (value - from) / width;
        if (0.0..=BINS as f64).contains(&place) {
            densities[(place as usize).min(BINS - 1)] += 1.0 / (width * draws.len() as f64);
        }
    }
    let outline = densities.iter().enumerate().flat_map(|(bin, &density)| {
        [bin, bin + 1].map(|edge| (from + edge as f64 * width, density))
    });
    let outline = [(from, 0.0)].into_iter().chain(outline).chain([(to, 0.0)]);
    Plot::new(name, "").narrow().guides(&[0.0]).line(Colour::Model, outline.collect())
}
