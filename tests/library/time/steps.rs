//! Error control: forcing, pulses, model errors, and the warnings of a step that is set.

use costate::cycling::{self, Cycler};
use costate::results::WarningKind;
use costate::{ErrorKind, StudyReader};

use super::{assert_matches, exact, is_coarse, last_value};
use crate::support::*;

const OF_X: &str = "of = 'x', sd = 0.1";

#[test]
fn a_brief_pulse_is_felt_however_it_is_written() {
    let root_pi = std::f64::consts::PI.sqrt();
    let pulses = [
        ("if(t > 137.2 and t < 137.21, 100, 0)", 1.0),
        ("100*(abs(t - 137.205) < 0.005)", 1.0),
        ("100*exp(-((t - 137.205)/0.01)^2)", root_pi),
        ("50*(tanh((t - 137.2)/0.001) - tanh((t - 137.21)/0.001))", 1.0),
        ("100*max(0, 1 - abs(t - 137.205)/0.01)", 1.0),
        ("10*(t - 100*floor(t/100) < 0.01)", 1.0),
        ("sin(t/100) > 0.9999999", 2.0 * 200.0 * 0.9999999_f64.acos()),
    ];
    for (pulse, area) in pulses {
        for (equation, values) in [
            (format!("x' = {pulse}"), String::new()),
            ("x' = u".into(), format!("forcing.u = '{pulse}'")),
        ] {
            let values = format!("initial.x = 0\n{values}");
            let problem = problem(&study(&equation, "", &values, &[(1000.0, 0.0)], OF_X));
            assert_close(last_value(&problem), area, 1e-5);
        }
    }
}

const SPIKE: &str = "initial.x = 0\nforcing.u = { time = 't', column = 'u', inline = \"t,u\\n0,0\\n137.2,0\\n137.3,10\\n137.4,0\\n1000,0\" }";

#[test]
fn a_table_is_followed_between_its_rows_and_a_set_step_that_misses_one_says_so() {
    let rows = [(1000.0, 0.0)];
    let automatic = problem(&study("x' = u*t", "", SPIKE, &rows, OF_X));
    assert_close(last_value(&automatic), 137.3, 1e-10);
    let set = problem(&study("x' = u*t + 1", "step = 5", SPIKE, &rows, OF_X));
    assert!(is_coarse(set.simulate(&set.guess()).unwrap().warnings()));
}

/// The response of x' = k (sin t − x), from rest.
fn lagged(k: f64, t: f64) -> f64 {
    k * (k * t.sin() - t.cos() + (-k * t).exp()) / (1.0 + k * k)
}

#[test]
fn a_forcing_lags_no_method_unless_the_step_is_set_and_then_each_warns() {
    let rows = exact(60, 0.5, |t| lagged(0.3, t));
    let values = "initial.x = { guess = 0, sd = 0.01 }\nmodel_error.x = 0.001\nforcing.u = 'sin(t)'\nparameters.k = { guess = 0.3, sd = 0.02 }";
    for (step, is_automatic) in [("", true), ("step = 0.5", false)] {
        let problem = problem(&study("x' = k*(u - x)", step, values, &rows, "of = 'x', sd = 0.01"));
        let fit = problem.fit().unwrap();
        let smoothed = problem.smooth().unwrap();
        let cycled = Cycler::new().method(cycling::Method::Ekf).cycle(&problem).unwrap();
        for warnings in [fit.warnings(), &smoothed.warnings, &cycled.warnings] {
            assert_eq!(is_coarse(warnings), !is_automatic, "{warnings:?}");
        }
        for k in [value(&fit, "k"), smoothed.estimates[1].value, cycled.parameters[0].value] {
            assert!(!is_automatic || (k - 0.3).abs() < 0.1 * sd(&fit, "k"), "{k}");
        }
    }
}

#[test]
fn a_model_error_has_the_variance_of_the_exact_process_from_a_level_guess() {
    let rows = samples(200, 1.0, 0.55, |_| 0.0);
    let values = "initial.x = { guess = 0, sd = 0.5 }\nmodel_error.x = 1";
    let text = |step: &str| study("x' = -2*x", step, values, &rows, "of = 'x', sd = 0.2");
    // The Kalman filter of the exact discretisation.
    let decay = (-2.0_f64).exp();
    let [mut mean, mut variance, mut log_likelihood] = [0.0, 0.25, 0.0];
    for (_, y) in &rows {
        mean *= decay;
        variance = decay * decay * variance + (1.0 - decay * decay) / 4.0;
        let total = variance + 0.04;
        log_likelihood -= 0.5 * ((y - mean).powi(2) / total + (std::f64::consts::TAU * total).ln());
        mean += variance / total * (y - mean);
        variance *= 0.04 / total;
    }
    let automatic = problem(&text("")).smooth().unwrap();
    assert!(
        (automatic.log_likelihood - log_likelihood).abs() < 0.1,
        "{}",
        automatic.log_likelihood
    );
    assert_close(
        automatic.filter.curves.states[0].sd.last().unwrap().unwrap(),
        variance.sqrt(),
        1e-3,
    );
    assert!(!is_coarse(&automatic.warnings));
    assert!(is_coarse(&problem(&text("step = 0.5")).smooth().unwrap().warnings));
}

#[test]
fn steps_are_chosen_again_where_a_fit_has_gone() {
    let form = |values: &[f64], t: f64| (-values[0] * t).exp();
    let times = (0..24).map(|k| 1e-4 * 2.0_f64.powi(k));
    let rows = Vec::from_iter(times.map(|t| (t, form(&[400.0], t))));
    let values = "initial.x = 1\nparameters.k = { guess = 0.01, min = 0 }";
    let fit = fit(&study("x' = -k*x", "", values, &rows, "of = 'x', sd = 0.01"));
    assert_matches(&fit, &[("k", 400.0)], &rows, 0.01, form);
}

#[test]
fn a_scan_has_steps_for_its_far_end() {
    let values = "initial.x = 0\nparameters.k.guess = 0.3";
    let problem =
        problem(&study("x' = k*(sin(t) - x)", "", values, &[(30.0, 0.0)], "of = 'x', sd = 1"));
    let rates = vec![0.3, 30.0, 3000.0];
    let costs = problem.scan(&problem.guess(), &[(0, rates.clone())], || ()).unwrap();
    for (cost, k) in costs.into_iter().zip(rates) {
        assert_close(cost.unwrap(), 0.5 * lagged(k, 30.0).powi(2), 1e-4);
    }
}

#[test]
fn the_tolerance_sets_the_error() {
    let error = |tolerance: &str| {
        let text = study(
            "x' = v\nv' = -x",
            tolerance,
            "initial = { x = 1, v = 0 }",
            &[(100.0, 0.0)],
            OF_X,
        );
        (last_value(&problem(&text)) - 100.0_f64.cos()).abs()
    };
    // The range of x is 2.
    assert!((1e-5..2e-2).contains(&error("tolerance = 1e-2")));
    assert!(error("") < 2e-6 && error("tolerance = 1e-9") < 2e-9);
    for model in ["tolerance = 0", "tolerance = 1e-6\nstep = 1"] {
        let error = StudyReader::new()
            .parse(&study("x' = 1", model, "initial.x = 0", &[(1.0, 0.0)], OF_X), ".")
            .unwrap_err();
        assert!(
            error.kind() == ErrorKind::Input
                && error.place().is_some()
                && error.message().contains("tolerance")
        );
    }
}

#[test]
fn a_correction_for_each_step_keeps_equal_steps_that_hold_their_forcing() {
    let values = "initial.x = 0\nforcing.u = { guess = 't', sd = 1 }";
    let problem = problem(&study("x' = u", "", values, &[(1.0, 0.0), (2.0, 0.0)], OF_X));
    assert_eq!((problem.step(), problem.steps().count), (1.0 / 128.0, 256));
    assert_close(last_value(&problem), 2.0 - 1.0 / 128.0, 1e-12);
}

#[test]
fn a_tank_runs_dry_under_its_root() {
    let form = |values: &[f64], t: f64| (2.0 - 0.5 * values[0] * t).max(0.0).powi(2);
    let rows = exact(12, 1.0, |t| form(&[0.42], t));
    for outflow in ["sqrt(x)", "x^0.5", "if(x > 0, sqrt(x), 0)", "sqrt(2*x)/sqrt(2)"] {
        let text = study(
            &format!("x' = -c*{outflow}"),
            "",
            "initial.x = 4\nparameters.c.guess = 0.7",
            &rows,
            OF_X,
        );
        checked_gradient(&problem(&text));
        let fit = fit(&text);
        assert_matches(&fit, &[("c", 0.42)], &rows, 0.1, form);
        assert!(fit.curves().states[0].values.iter().all(|level| *level > -1e-12));
    }
    // Two tanks come level, and stay so.
    let text =
        study("x' = -sqrt(x - z)\nz' = sqrt(x - z)", "", "initial = { x = 3, z = 1 }", &rows, OF_X);
    assert_close(last_value(&problem(&text)), 2.0, 1e-9);
}

#[test]
fn only_a_declared_bound_holds_a_state_that_is_driven_out_of_its_root() {
    let drained =
        |initial: &str| problem(&study("x' = -1 - sqrt(x)", "", initial, &[(5.0, 0.0)], OF_X));
    assert_eq!(last_value(&drained("initial.x = { guess = 1, min = 0 }")), 0.0);
    for initial in ["initial.x = 1", "initial.x = -1"] {
        let error = drained(initial).simulate(&[]).unwrap_err();
        assert!(error.message().contains("the rate of `x` is not a number"), "{error}");
    }
    let forecast = problem(&study(
        "x' = -1 - sqrt(x)",
        "",
        "initial.x = 1\nwindow.end = 5",
        &[(0.1, 0.0)],
        OF_X,
    ));
    let run = forecast.simulate(&[]).unwrap();
    assert!(run.warnings().iter().any(|warning| warning.kind() == WarningKind::ForecastCutShort));
}
