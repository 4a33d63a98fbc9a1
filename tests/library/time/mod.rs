//! Answers that do not depend on the time step, each against a closed form.

mod events;
mod fields;
mod optimiser;
mod steps;
mod stiff;
mod sudden;

use costate::results::{Warning, WarningKind};
use costate::{Fit, Problem};

use crate::support::{assert_close, value};

/// `function` at t = `spacing`, 2 × `spacing` and so on, without errors.
fn exact(count: u32, spacing: f64, function: impl Fn(f64) -> f64) -> Vec<(f64, f64)> {
    crate::support::samples(count, spacing, 0.0, function)
}

/// The first state at the window's end, in the run from the guess.
fn last_value(problem: &Problem) -> f64 {
    *problem.simulate(&problem.guess()).unwrap().curves().states[0].values.last().unwrap()
}

fn is_coarse(warnings: &[Warning]) -> bool {
    warnings.iter().any(|warning| warning.kind() == WarningKind::CoarseStep)
}

/// Holds a fit of exact `rows` to the `truth` of the closed form that gave them, and its sd to those that follow from
/// that form's own slopes.
#[track_caller]
fn assert_matches(
    fit: &Fit,
    truth: &[(&str, f64)],
    rows: &[(f64, f64)],
    sd: f64,
    form: impl Fn(&[f64], f64) -> f64,
) {
    let slopes = costate::DMatrix::from_fn(rows.len(), truth.len(), |row, column| {
        let moved = |by: f64| {
            let mut values = Vec::from_iter(truth.iter().map(|(_, value)| *value));
            values[column] *= 1.0 + by;
            form(&values, rows[row].0)
        };
        (moved(1e-6) - moved(-1e-6)) / (2e-6 * truth[column].1 * sd)
    });
    let covariance = slopes.tr_mul(&slopes).try_inverse().unwrap();
    for (index, &(name, exact)) in truth.iter().enumerate() {
        let exact_sd = covariance[(index, index)].sqrt();
        assert!((value(fit, name) - exact).abs() < 2e-3 * exact_sd, "{fit}");
        assert_close(crate::support::sd(fit, name), exact_sd, 2e-3);
    }
    assert!(!is_coarse(fit.warnings()), "{fit}");
}
