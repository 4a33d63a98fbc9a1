//! Gauss-Newton where its model of the cost is poor.

use costate::fitting::{Fitter, Start};

use crate::support::*;

/// A fit from the guess alone, of a curve in t.
fn curve(of: &str, parameters: &str, rows: &[(f64, f64)]) -> costate::Fit {
    let values = format!("initial.z = 0\nparameters = {{ {parameters} }}");
    let text = study("z' = 0", "", &values, rows, &format!("of = '{of}', sd = 'estimate'"));
    let fit = Fitter::new().start(Start::Guess).fit(&problem(&text)).unwrap();
    assert!(fit.converged() && fit.iterations() < 200, "{fit}");
    fit
}

/// The valley of Meyer's thermistor curve bends through many powers of ten in its amplitude.
#[test]
fn a_curved_valley_is_followed_to_its_end() {
    let rows = Vec::from_iter(samples(16, 5.0, 1e-3, |t| 0.0056 * (6181.0 / (t + 390.0)).exp()));
    let fit = curve("a*exp(b/(t + 45 + c))", "a.guess = 2, b.guess = 4e5, c.guess = 25000", &rows);
    for (name, truth) in [("a", 0.0056), ("b", 6181.0), ("c", 345.0)] {
        assert_close(value(&fit, name), truth, 1e-4);
    }
}

/// From here two exponentials are all but one.
#[test]
fn two_decays_are_told_apart_from_a_poor_guess() {
    let mut rows = samples(32, 10.0, 1e-6, |t| {
        0.375 + 1.94 * (-0.0129 * t).exp() - 1.46 * (-0.0221 * t).exp()
    });
    rows.insert(0, (0.0, 0.855));
    let guesses = "a.guess = 50, b.guess = 150, c.guess = -100, p.guess = 1, q.guess = 2";
    let fit = curve("a + b*exp(-t*p) + c*exp(-t*q)", guesses, &rows);
    assert_close(value(&fit, "p").min(value(&fit, "q")), 0.0129, 1e-3);
    assert_close(value(&fit, "p").max(value(&fit, "q")), 0.0221, 1e-3);
}
