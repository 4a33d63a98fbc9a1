//! Estimates and error bars that are right, or say that they are not.

mod coverage;
mod fields;
mod filters;
mod intervals;
mod marginal;
mod modes;

use costate::results::{Warning, WarningKind};
use rand::rngs::ChaCha8Rng;
use rand::{RngExt, SeedableRng};

fn normals(seed: u64) -> impl FnMut() -> f64 {
    let mut generator = ChaCha8Rng::seed_from_u64(seed);
    move || generator.sample(rand_distr::StandardNormal)
}

fn message(warnings: &[Warning], kind: WarningKind) -> Option<String> {
    warnings.iter().find(|warning| warning.kind() == kind).map(ToString::to_string)
}

/// Where a function of one number that falls and then rises is least, by golden sections.
fn argmin(function: impl Fn(f64) -> f64, [mut low, mut high]: [f64; 2]) -> f64 {
    for _ in 0..60 {
        let inset = 0.381966 * (high - low);
        if function(low + inset) < function(high - inset) { high -= inset } else { low += inset }
    }
    low
}
