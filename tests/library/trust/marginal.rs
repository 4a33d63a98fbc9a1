//! Marginal fits of a first-order process, against a scalar Kalman filter.

use std::f64::consts::TAU;

use costate::fitting::{Fitter, Method};
use costate::results::WarningKind;
use costate::{DMatrix, Fit};

use super::{argmin, message, normals};
use crate::support::{assert_close, fit, problem, sd, study, value, warning};

fn rows(count: u32) -> Vec<(f64, f64)> {
    let mut normal = normals(3);
    let mut state = 0.5;
    let row = |time| {
        let reading = state + 0.7 * normal();
        state = 0.6 * state + normal();
        (f64::from(time), reading)
    };
    (0..count).map(row).collect()
}

struct Filtered {
    log_likelihood: f64,
    mean: f64,
    variance: f64,
}

/// For a memory, a model error and a reading's sd, from a standard normal. It ends at the last reading.
fn kalman(rows: &[(f64, f64)], [memory, error, sd]: [f64; 3]) -> Filtered {
    let mut own = Filtered { log_likelihood: 0.0, mean: 0.0, variance: 1.0 };
    for &(time, reading) in rows {
        if time > 0.0 {
            own.mean *= memory;
            own.variance = memory * memory * own.variance + error * error;
        }
        let total = own.variance + sd * sd;
        own.log_likelihood -= 0.5 * ((TAU * total).ln() + (reading - own.mean).powi(2) / total);
        own.mean += own.variance / total * (reading - own.mean);
        own.variance *= sd * sd / total;
    }
    own
}

fn process(equation: &str, values: &str, sd: &str, rows: &[(f64, f64)]) -> String {
    let values = format!("initial.x = {{ guess = 0, sd = 1 }}\n{values}");
    study(equation, "", &values, rows, &format!("of = 'x', sd = {sd}"))
}

/// The likeliest memory, and its sd, for known noise levels.
fn exact(rows: &[(f64, f64)], reading_sd: f64) -> (f64, f64) {
    let cost = |memory| -kalman(rows, [memory, 1.0, reading_sd]).log_likelihood;
    let best = argmin(cost, [0.0, 1.0]);
    (best, 1e-3 / (cost(best + 1e-3) - 2.0 * cost(best) + cost(best - 1e-3)).sqrt())
}

#[test]
fn every_route_gives_the_kalman_answer() {
    let rows = rows(200);
    let (best, best_sd) = exact(&rows, 0.7);
    let a = "parameters.a.guess = 0.1\n";
    let ways = [
        ("next(x) = a*x", "model_error.x = 1"),
        ("next(x) = a*x", "model_error.x = 1\nsubstitution = {}"),
        ("next(x) = a*x + f", "forcing.f = { guess = 0, sd = 1 }"),
    ];
    for (equation, noise) in ways {
        let problem = problem(&process(equation, &format!("{a}{noise}"), "0.7", &rows));
        for method in [Method::GaussNewton, Method::Lbfgs] {
            let fit = Fitter::new().method(method).fit(&problem).unwrap();
            assert!(fit.converged() && fit.is_marginal() && fit.warnings().is_empty(), "{fit}");
            assert_close(value(&fit, "a"), best, 1e-4);
            assert_close(sd(&fit, "a"), best_sd, 0.01);
            assert_close(
                fit.log_likelihood(),
                kalman(&rows, [best, 1.0, 0.7]).log_likelihood,
                1e-8,
            );
        }
        let smoothed = problem.smooth().unwrap();
        assert_close(smoothed.estimates[1].value, best, 1e-4);
        assert_close(smoothed.log_likelihood, kalman(&rows, [best, 1.0, 0.7]).log_likelihood, 1e-8);

        let joint = Fitter::new().joint().fit(&problem).unwrap();
        assert!(value(&joint, "a") > best + 2.0 * best_sd && !joint.is_marginal());
        assert!(warning(&joint, WarningKind::JointBias).unwrap().contains("bias"));
        assert_close(
            joint.log_likelihood(),
            kalman(&rows, [value(&joint, "a"), 1.0, 0.7]).log_likelihood,
            1e-8,
        );
    }
}

#[test]
fn the_smoother_finds_a_time_scale_from_exact_readings() {
    let rows = rows(100);
    let (memory, _) = exact(&rows, 0.0);
    let values =
        "parameters.tau = { guess = 8, min = 0 }\nmodel_error.x = 1\nderived.a = 'exp(-1/tau)'";
    let smoothed =
        problem(&process("next(x) = exp(-1/tau)*x", values, "0", &rows)).smooth().unwrap();
    assert_close(smoothed.derived[0].value, memory, 1e-3);
}

/// The inverse Hessian of the Kalman cost, after checking that a Newton step from `at` is negligible.
fn covariance_at(rows: &[(f64, f64)], at: [f64; 3]) -> DMatrix<f64> {
    let cost = |moves: [(usize, f64); 2]| {
        let mut moved = at;
        moves.iter().for_each(|&(index, sign)| moved[index] += 1e-4 * sign);
        -kalman(rows, moved).log_likelihood
    };
    let second = |i, j| {
        cost([(i, 1.0), (j, 1.0)]) - cost([(i, 1.0), (j, -1.0)]) - cost([(i, -1.0), (j, 1.0)])
            + cost([(i, -1.0), (j, -1.0)])
    };
    let covariance = DMatrix::from_fn(3, 3, |i, j| second(i, j) / 4e-8).try_inverse().unwrap();
    let gradient = DMatrix::from_fn(3, 1, |i, _| {
        (cost([(i, 1.0), (i, 0.0)]) - cost([(i, -1.0), (i, 0.0)])) / 2e-4
    });
    assert!(gradient.dot(&(&covariance * &gradient)) < 1e-5, "{at:?}");
    covariance
}

#[test]
fn error_bars_and_bands_allow_for_the_noise_levels_however_those_are_stated() {
    let rows = rows(1500);
    let levels =
        |fit: &Fit| [fit.estimated_model_error("x").unwrap(), fit.estimated_sd("y").unwrap()];
    let parameters = |fit: &Fit| [value(fit, "q"), value(fit, "s")];
    type Levels<'a> = &'a dyn Fn(&Fit) -> [f64; 2];
    let ways: [(_, _, _, Levels); 2] = [
        ("next(x) = a*x", "model_error.x = 'estimate'", "'estimate'", &levels),
        (
            "next(x) = a*x + q*f",
            "forcing.f = { guess = 0, sd = 1 }\nparameters.q = { guess = 2, min = 0 }\nparameters.s.guess = 0.3",
            "'s'",
            &parameters,
        ),
    ];
    for (equation, noise, stated, found) in ways {
        let fit =
            fit(&process(equation, &format!("parameters.a.guess = 0.1\n{noise}"), stated, &rows));
        let [error, reading_sd] = found(&fit);
        let at = [value(&fit, "a"), error, reading_sd];
        let covariance = covariance_at(&rows, at);
        assert_close(sd(&fit, "a"), covariance[0].sqrt(), 0.02);

        let slopes = DMatrix::from_fn(3, 1, |index, _| {
            let mut moved = at;
            moved[index] += 1e-6;
            (kalman(&rows, moved).mean - kalman(&rows, at).mean) / 1e-6
        });
        let added = slopes.dot(&(&covariance * &slopes));
        let band = fit.curves().states[0].sd[rows.len() - 1].unwrap();
        assert_close(band * band - kalman(&rows, at).variance, added, 0.05);
    }
}

#[test]
fn a_bound_holds_and_a_profile_follows_the_marginal_cost() {
    let rows = rows(200);
    let (best, _) = exact(&rows, 0.7);
    let bounded = |bound: f64| {
        let values = format!("parameters.a = {{ guess = 0.1, max = {bound} }}\nmodel_error.x = 1");
        Fitter::new()
            .profile()
            .fit(&problem(&process("next(x) = a*x", &values, "0.7", &rows)))
            .unwrap()
    };
    let interval = bounded(best + 0.02).estimate("a").unwrap().interval.unwrap();
    let likelihood = |memory| kalman(&rows, [memory, 1.0, 0.7]).log_likelihood;
    assert_eq!(interval.high, best + 0.02);
    assert_close(likelihood(best) - likelihood(interval.low), 1.9207, 1e-3);
    let held = bounded(0.3);
    assert!(held.converged() && held.estimate("a").unwrap().is_at_bound, "{held}");
}

#[test]
fn a_product_of_parameters_is_undetermined_but_still_unbiased() {
    let rows = rows(200);
    let (best, best_sd) = exact(&rows, 0.7);
    let values =
        "parameters = { b.guess = 0.5, c.guess = 0.4 }\nmodel_error.x = 1\nderived.a = 'b*c'";
    let fit = fit(&process("next(x) = b*c*x", values, "0.7", &rows));
    assert!(
        warning(&fit, WarningKind::Undetermined).is_some()
            && fit.estimate("b").unwrap().sd.is_none()
    );
    assert_close(fit.derived()[0].value, best, 1e-3);
    assert_close(fit.derived()[0].sd.unwrap(), best_sd, 0.02);
}

#[test]
fn a_parameter_that_only_adds_is_not_warned_of() {
    let values = "parameters.b.guess = 1\nmodel_error.x = 1";
    let problem = problem(&process("next(x) = 0.6*x + b", values, "0.7", &rows(50)));
    let joint = Fitter::new().joint().fit(&problem).unwrap();
    assert_eq!(message(joint.warnings(), WarningKind::JointBias), None);
    assert_eq!(joint.estimates(), problem.fit().unwrap().estimates());
}

#[test]
fn an_error_bar_that_hangs_on_a_poorly_known_level_is_warned_of() {
    let mut normal = normals(5);
    let rows = Vec::from_iter((0..40).map(f64::from).map(|time| (time, 0.3 * time + normal())));
    let fit = fit(&process(
        "next(x) = x + b",
        "parameters.b.guess = 1\nmodel_error.x = 'estimate'",
        "1",
        &rows,
    ));
    assert!(warning(&fit, WarningKind::ErrorBars).unwrap().contains("poorly known"), "{fit}");
}
