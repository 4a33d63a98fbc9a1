//! The optimisers find the minimum, within bounds and in any units, and say why they stop.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use costate::Study;
use costate::fitting::{Fitter, Method, Stop};
use costate::results::WarningKind;

use crate::support::*;

const UPTAKE: &str = "x' = rate*(level - x)";

fn uptake(t: f64) -> f64 {
    200.0 * (1.0 - (-0.5 * t).exp())
}

#[test]
fn every_optimiser_recovers_exact_data_from_a_far_guess() {
    // From here an undamped step sends the rate to where the data no longer feel it.
    let values = "initial.x = 0\nparameters = { level.guess = 1, rate.guess = 1 }";
    let text =
        study(UPTAKE, "step = 0.01", values, &samples(10, 1.0, 0.0, uptake), "of = 'x', sd = 1");
    for method in METHODS {
        let fit = fit_by(method, &text);
        assert_close(value(&fit, "level"), 200.0, 1e-8);
        assert_close(value(&fit, "rate"), 0.5, 1e-8);
        assert!(fit.history().is_sorted_by(|earlier, later| later < earlier));
    }
}

#[test]
fn units_change_neither_the_answer_nor_the_path() {
    let in_units = |method, time: f64, size: f64| {
        let rows: Vec<_> =
            samples(10, 1.0, 5.0, uptake).iter().map(|(t, y)| (t * time, y * size)).collect();
        let (level, rate) = (50.0 * size, 2.0 / time);
        let values = format!(
            "initial.x.guess = 0\nparameters = {{ level.guess = {level:?}, rate.guess = {rate:?} }}"
        );
        let fit = fit_by(method, &study(UPTAKE, "", &values, &rows, "of = 'x', sd = 'estimate'"));
        let answers = [
            value(&fit, "level") / size,
            value(&fit, "rate") * time,
            sd(&fit, "rate") * time,
            fit.estimated_sd("y").unwrap() / size,
        ];
        (answers, fit.step() / time, fit.history()[3])
    };
    for method in METHODS {
        let plain = in_units(method, 1.0, 1.0);
        for (time, size) in [(3.15e7, 1e-12), (1e-6, 6e23)] {
            let scaled = in_units(method, time, size);
            scaled
                .0
                .iter()
                .zip(plain.0)
                .for_each(|(scaled, plain)| assert_close(*scaled, plain, 1e-5));
            assert_close(scaled.1, plain.1, 1e-12);
            assert_close(scaled.2, plain.2, 1e-8);
        }
    }
}

#[test]
fn every_optimiser_ends_on_the_bound_that_binds_and_leaves_the_one_that_does_not() {
    // With the slope held at 1, the best offset for y = 2t at t = 1, 2, 3 is 2.
    let values = "initial.x = { guess = 0, min = 0 }\nparameters.slope = { guess = 0.5, max = 1 }";
    let text = study(
        "x' = slope",
        "step = 1",
        values,
        &samples(3, 1.0, 0.0, |t| 2.0 * t),
        "of = 'x', sd = 1",
    );
    for method in METHODS {
        let fit = fit_by(method, &text);
        assert_eq!(value(&fit, "slope"), 1.0);
        assert_close(value(&fit, "x"), 2.0, 1e-5);
        assert!(
            warning(&fit, WarningKind::ActiveBound)
                .unwrap()
                .starts_with("`slope` is at its upper bound, 1.")
        );
        assert_eq!(fit.warnings().len(), 1);
    }
}

#[test]
fn priors_pull_as_they_should() {
    let rows = [(1.0, 8.0)];
    let normal = fit(&study(
        "next(x) = x",
        "",
        "initial.x = { guess = 9, mean = 3, sd = 1 }",
        &rows,
        "of = 'x', sd = 2",
    ));
    assert_close(value(&normal, "x"), 4.0, 1e-12);
    assert_close(sd(&normal, "x"), 0.8_f64.sqrt(), 1e-12);

    let values = "initial.x = { guess = 100, mean = 2, sd = 1, prior = 'lognormal' }";
    let lognormal =
        fit(&study("next(x) = x", "", values, &rows, "of = 'x', sd = 1, errors = 'lognormal'"));
    assert_close(value(&lognormal, "x"), 4.0, 1e-9);
    assert_close(lognormal.cost(), 2.0_f64.ln().powi(2), 1e-12);
}

#[test]
fn a_noise_parameter_takes_its_maximum_likelihood() {
    let values = "initial.x.guess = 0\nparameters.noise.guess = 0.1";
    let text = study(
        "next(x) = x",
        "",
        values,
        &[(1.0, 1.0), (2.0, 3.0), (3.0, 8.0)],
        "of = 'x', sd = 'noise'",
    );
    for method in METHODS {
        let (fit, noise) = (fit_by(method, &text), (26.0_f64 / 3.0).sqrt());
        assert_close(value(&fit, "noise"), noise, 1e-5);
        assert_close(sd(&fit, "noise"), noise / 6.0_f64.sqrt(), 1e-5);
        assert_close(fit.cost(), 1.5 + 3.0 * noise.ln(), 1e-10);
    }
}

#[test]
fn a_minimum_where_the_slope_vanishes_counts_as_converged() {
    let fit = fit(&study(
        "next(x) = p^2",
        "",
        "initial.x = 0\nparameters.p.guess = 1",
        &[(1.0, -1.0)],
        "of = 'x', sd = 1",
    ));
    assert_close(value(&fit, "p"), 0.0, 1e-6);
}

#[test]
fn an_automatic_step_is_refined_for_the_fitted_values() {
    // At the guess nothing moves, so any step looks good.
    let values = "initial.x = 1\nparameters.k.guess = 0";
    let rows =
        [0.01, 0.02, 0.05, 0.1, 5.0, 10.0, 15.0, 20.0, 25.0].map(|t: f64| (t, (-20.0 * t).exp()));
    let text = study("x' = -k*x", "", values, &rows, "of = 'x', sd = 0.001");
    let fit = fit(&text);
    assert!(fit.step() < problem(&text).step());
    assert_close(value(&fit, "k"), 20.0, 1e-6);
}

#[test]
fn each_way_of_failing_is_named() {
    let values = "initial.x = 0\nparameters.p.guess = 1";
    let stop = |method, equations: &str, limit| {
        let problem = problem(&study(equations, "", values, &[(1.0, 50.0)], "of = 'x', sd = 1"));
        let fit = Fitter::new().method(method).max_iterations(limit).fit(&problem).unwrap();
        assert!(!fit.converged() && warning(&fit, WarningKind::NotConverged).is_some());
        fit.stop()
    };
    for method in METHODS {
        assert_eq!(stop(method, "next(x) = p^5", 1), Stop::IterationLimit);
        assert_eq!(stop(method, "next(x) = if(p < 2, p, -p)", 500), Stop::Stalled);
        assert_eq!(stop(method, "next(x) = if(p < 2, p, sqrt(-p))", 500), Stop::NotFinite);
    }
}

#[test]
fn progress_is_reported_at_every_iteration() {
    let values = "initial.x = 0\nparameters = { level.guess = 100, rate.guess = 1 }";
    let problem = problem(&study(
        UPTAKE,
        "step = 0.1",
        values,
        &samples(10, 1.0, 5.0, uptake),
        "of = 'x', sd = 5",
    ));
    let calls = Arc::new(AtomicUsize::new(0));
    let seen = Arc::clone(&calls);
    let fitter = Fitter::new().on_progress(move |now| {
        assert_eq!(now.iteration, seen.fetch_add(1, Ordering::Relaxed) + 1)
    });
    assert_eq!(fitter.fit(&problem).unwrap().iterations(), calls.load(Ordering::Relaxed));
}

/// The figures come from an independent implementation, checked by automatic differentiation.
#[test]
fn the_chaotic_pendulum_has_its_reference_gradient_and_minimum() {
    let study = Study::read("examples/pendulum/study.toml").unwrap();
    let (cost, gradient) = checked_gradient(study.problem().unwrap());
    assert_eq!(gradient.len(), 5002);
    assert_close(cost, 51272.91297 / 2.0, 1e-9);
    for (found, doubled) in
        gradient.iter().zip([27064.20331, 13525.86761, 269.9793017, 268.6790476])
    {
        assert_close(*found, doubled / 2.0, 1e-7);
    }

    let fit = Fitter::new().method(Method::GaussNewton).fit(study.problem().unwrap()).unwrap();
    assert_close(fit.cost(), 7.038996516 / 2.0, 1e-9);
    assert_close(value(&fit, "omega"), 1.281078, 1e-6);
    assert_eq!(study.problem().unwrap().objective().cost(fit.unknowns()).unwrap(), fit.cost());
}

#[test]
fn a_guess_far_below_the_data_is_not_taken_for_a_minimum() {
    let rows = samples(10, 1.0, 0.0, |t| 5e20 * (-0.3 * t).exp());
    let values = "initial.x.guess = 1\nparameters.k.guess = 1";
    for method in METHODS {
        let fit = fit_by(
            method,
            &study("x' = -k*x", "step = 0.01", values, &rows, "of = 'x', sd = 1e18"),
        );
        assert_close(value(&fit, "x"), 5e20, 1e-8);
    }
}

#[test]
fn a_valley_too_narrow_for_descent_is_not_taken_for_a_minimum() {
    let values = "initial.x.guess = 0\nparameters.slope.guess = 0";
    let text = study(
        "next(x) = x",
        "",
        values,
        &samples(10, 1.0, 0.1, |t| t),
        "of = 'x + slope*(t + 1.7e9)', sd = 0.1",
    );
    assert_close(value(&fit(&text), "slope"), 1.0, 0.05);
    let descent = Fitter::new().method(Method::Lbfgs).fit(&problem(&text)).unwrap();
    assert!(!descent.converged() || descent.chi_square().passed(), "{descent}");
}

#[test]
fn an_automatic_step_sees_cycles_and_pulses_between_the_observations() {
    let rows = samples(50, 16.0, 0.0, |_| 0.0);
    for (rate, last) in [("cos(2*pi*t)", 0.0), ("10*(t >= 23.1)*(t < 23.6)", 5.0)] {
        let problem = problem(&study(
            &format!("x' = {rate}"),
            "",
            "initial.x = 0",
            &rows,
            "of = 'x', sd = 1",
        ));
        assert_close(
            *problem.simulate(&[]).unwrap().curves().states[0].values.last().unwrap(),
            last,
            0.05,
        );
    }
}
