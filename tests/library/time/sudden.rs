//! Features that are far briefer than the steps around them.

use costate::StudyReader;

use super::{assert_matches, exact, is_coarse, last_value};
use crate::support::*;

const OF_X: &str = "of = 'x', sd = 0.02";

#[test]
fn uptake_stops_when_the_substrate_is_gone() {
    for half in ["1e-2", "1e-6"] {
        let equations = format!("x' = 0.5*x*s/({half} + s)\ns' = -x*s/({half} + s)");
        let text = study(&equations, "", "initial = { x = 0.05, s = 10 }", &[(24.0, 0.0)], OF_X);
        assert_close(last_value(&problem(&text)), 5.05, 1e-6);
    }
}

#[test]
fn a_seed_grows_as_the_closed_form_does() {
    let text = study("x' = sqrt(x)", "", "initial.x = 1e-12", &[(3.0, 0.0)], OF_X);
    assert_close(last_value(&problem(&text)), (1.5_f64 + 1e-6).powi(2), 1e-6);
}

#[test]
fn a_pulse_is_followed_as_its_unknown_time_moves() {
    let form = |values: &[f64], t: f64| {
        let age = t - values[0];
        if age < 0.0 { 0.0 } else { 5.0 * (-0.05 * age + 0.5 * (0.05_f64 * 0.1).powi(2)).exp() }
    };
    let rows = exact(10, 5.0, |t| form(&[33.3], t));
    let equation = "x' = 5*exp(-(t - middle)^2/0.02)/(0.1*sqrt(2*pi)) - 0.05*x";
    let text = study(equation, "", "initial.x = 0\nparameters.middle.guess = 31", &rows, OF_X);
    assert_matches(&fit(&text), &[("middle", 33.3)], &rows, 0.02, form);
}

/// The last millivolts of each spike take less time than the last digit of t.
#[test]
fn a_neuron_fires_with_the_period_that_quadrature_gives() {
    let rate = |v: f64| (-(v + 65.0) + 2.0 * ((v + 50.0) / 2.0).exp() + 20.0) / 10.0;
    let period: f64 =
        (0..85_000).map(|part| 1e-3 / rate(-65.0 + 1e-3 * (f64::from(part) + 0.5))).sum();
    let equations = "x' = 0\nv' = (-(v + 65) + 2*exp((v + 50)/2) + 20)/10";
    let values =
        "initial = { x = 0, v = -65 }\nevent = [{ when = 'v > 20', set = { v = '-65', x = 't' } }]";
    let text = study(equations, "", values, &[(3.5 * period, 0.0)], OF_X);
    assert_close(last_value(&problem(&text)), 3.0 * period, 1e-5);
}

#[test]
fn a_run_into_a_pole_fails() {
    let problem = problem(&study("x' = -1/x", "", "initial.x = 1", &[(1.0, 0.0)], OF_X));
    let outcome = problem.simulate(&[]);
    assert!(outcome.map_or(true, |run| is_coarse(run.warnings())));
}

#[test]
fn a_stiff_state_has_the_variance_of_its_own_model_error() {
    let rows = samples(10, 1.0, 0.1, |_| 0.0);
    let text = study("x' = -1e4*x", "", "initial.x = 0\nmodel_error.x = 14", &rows, OF_X);
    // It forgets between the readings, so they are independent.
    let variance = 14.0 * 14.0 / 2e4 + 0.02 * 0.02;
    let density =
        |(_, y): &(f64, f64)| -0.5 * (y * y / variance + (std::f64::consts::TAU * variance).ln());
    let smoothed = problem(&text).smooth().unwrap();
    assert_close(smoothed.log_likelihood, rows.iter().map(density).sum(), 2e-3);
    assert!(is_coarse(&smoothed.warnings), "its bands between the readings are too narrow");
}

#[test]
fn an_event_that_would_be_misread_or_missed_is_named() {
    let text = |event: &str| {
        format!(
            "model.equations = \"x' = -x\"\ninitial.x = 1\n\
             window = {{ start = '2024-03-01', end = '2024-04-01', unit = 'day' }}\n\
             event = [{{ {event}, set.x = '1' }}]"
        )
    };
    let error = StudyReader::new().parse(&text("when = 't > 2024-03-15'"), ".").unwrap_err();
    assert!(error.message().contains("a date cannot stand within an expression"), "{error}");
    let late = StudyReader::new().parse(&text("at = ['2025-03-15']"), ".").unwrap();
    assert!(late.warnings().iter().any(|own| own.to_string().contains("never happens")));
}

#[test]
fn a_state_that_is_only_round_off_does_not_shorten_the_steps() {
    let equations = "x' = 3*(node - 2*x)\nnode' = 3*(x - 2*node + z)\nz' = 3*(node - 2*z)";
    let values = "initial = { x = 1, node = 1e-17, z = -1.0000000000000002 }";
    for model in ["", "scheme = 'rosenbrock'"] {
        let problem = problem(&study(equations, model, values, &[(1.0, 0.0)], OF_X));
        assert!(problem.steps().count < 1000, "{model}");
        assert_close(last_value(&problem), (-6.0_f64).exp(), 1e-5);
    }
}
