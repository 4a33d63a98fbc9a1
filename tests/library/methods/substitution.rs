//! The substitution form, the starts for sparse data, and annealing.

use costate::fitting::{Annealing, Fitter, Method, Start};
use costate::{DMatrix, Problem, Study, StudyReader};

use crate::support::{
    METHODS, assert_close, checked_gradient, fit, fit_by, problem, samples, sd, study, value,
};

fn case_c() -> Problem {
    Study::read("examples/lorenz-sparse/study.toml").unwrap().problem().unwrap().clone()
}

/// The references are from an independent implementation, whose cost is twice ours.
#[test]
fn the_cost_its_gradient_and_the_analysis_match_an_independent_calculation() {
    let (problem, table) =
        (case_c(), include_str!("../../../src/bin/costate/reproduce/lorenz/case_c.csv"));
    let rows = Vec::from_iter(table.lines().skip(1).map(|line| {
        Vec::from_iter(line.split(',').skip(1).map(|cell| cell.parse::<f64>().unwrap()))
    }));
    let joined = DMatrix::from_fn(3, 1201, |state, node| {
        let (row, share) = (node / 30, (node % 30) as f64 / 30.0);
        rows[row][state] * (1.0 - share) + rows[40.min(row + 1)][state] * share
    });
    let (cost, gradient) = problem.path_cost(&joined).unwrap();
    assert_close(2.0 * cost, 361235.9133, 1e-9);
    [-503.5639610, 197.5976094, -236.0390969]
        .into_iter()
        .enumerate()
        .for_each(|(state, slope)| assert_close(2.0 * gradient[state], slope, 1e-8));
    assert_close(
        2.0 * problem
            .path_cost(&problem.objective_analysis(&[0.0, 0.0, 23.0], 0.01).unwrap())
            .unwrap()
            .0,
        405877.8129,
        1e-8,
    );
    checked_gradient(&problem);
}

#[test]
fn sparse_data_stop_descent_but_not_the_default_fit() {
    let problem = case_c();
    let fit = problem.fit().unwrap();
    assert_close(2.0 * fit.cost(), 556.4325589, 1e-9);
    assert_close(fit.curves().states[0].sd[600].unwrap(), 0.1912154, 1e-6);
    assert!(
        fit.warnings().is_empty() && fit.attempts()[0].cost.unwrap() > 2.0 * fit.cost(),
        "{fit}"
    );
    let replayed = fit.problem().run(fit.unknowns()).unwrap();
    assert_close(replayed.states()[(0, 1200)], fit.curves().states[0].values[1200], 1e-12);
    assert_close(
        Fitter::new().start(Start::Continuation).fit(&problem).unwrap().cost(),
        fit.cost(),
        1e-9,
    );
}

#[test]
fn the_forward_form_has_the_same_cures() {
    let text = std::fs::read_to_string("examples/lorenz-sparse/study.toml")
        .unwrap()
        .replace("[substitution]\nsmoothing = 1e-5", "");
    let study = StudyReader::new().parse(&text, "examples/lorenz-sparse").unwrap();
    let [default, ensemble, guess] =
        [None, Some(Start::Ensemble), Some(Start::Guess)].map(|start| {
            start
                .into_iter()
                .fold(Fitter::new(), Fitter::start)
                .fit(study.problem().unwrap())
                .unwrap()
        });
    assert!(default.chi_square().passed() && !guess.chi_square().passed());
    assert_close(default.cost(), ensemble.cost(), 1e-8);
}

#[test]
fn for_a_map_both_forms_are_one_problem() {
    let rows = samples(25, 2.0, 0.1, |t| 1.0 + (0.4 * t).sin());
    let values = "initial = { x = { guess = 1 }, v = 'k' }\nparameters.k = { guess = 0.2, min = 0 }\nforcing.f = 'k'\nwindow.end = 55\nmodel_error = { x = 0.05, v = 0.02 }";
    let text = |form: &str| {
        study(
            "next(x) = x + v\nnext(v) = v - k*sin(x + v - 1) + 0.01*f",
            "",
            &format!("{values}\n{form}"),
            &rows,
            "of = 'x', sd = 'estimate'",
        )
    };
    let forward = fit(&text(""));
    for method in [Method::GaussNewton, Method::Lbfgs] {
        let substituted = fit_by(method, &text("substitution = {}"));
        assert_close(value(&substituted, "k"), value(&forward, "k"), 1e-5);
        assert_close(sd(&substituted, "k"), sd(&forward, "k"), 1e-4);
        assert_eq!(substituted.chi_square().dof, forward.chi_square().dof);
        let [a, b] = [&forward, &substituted].map(|fit| {
            fit.curves()
                .states
                .iter()
                .chain(&fit.curves().model_errors)
                .chain(&fit.curves().forcing)
        });
        for (a, b) in a.zip(b) {
            for node in [0, 7, 49, 50, 55] {
                assert!((a.values[node] - b.values[node]).abs() < 1e-4, "{} {node}", a.name);
                assert_close(b.sd[node].unwrap(), a.sd[node].unwrap(), 1e-3);
            }
        }
    }
}

/// Centred differences are exact for a parabola, also where observations split the steps.
#[test]
fn every_method_finds_a_parabola_on_uneven_nodes() {
    let rows = Vec::from_iter([0.13, 0.5, 0.77, 1.31, 2.0].map(|t| (t, 1.0 + 1.5 * t * t)));
    let values = "initial.x = { guess = 0 }\nparameters.a = { guess = 1 }\nmodel_error.x = 0.3\nsubstitution = {}";
    for method in METHODS {
        let fit = fit_by(
            method,
            &study("x' = a*t", "step = 0.25", values, &rows, "of = 'x', sd = 0.1")
                .replace("a = { guess = 1 }", "a = { guess = 1, sd = 1e4 }"),
        );
        assert_close(value(&fit, "a"), 3.0, 1e-5);
        assert_close(value(&fit, "x"), 1.0, 1e-5);
    }
}

#[test]
fn the_truncation_error_has_its_closed_form() {
    let errors = |model: &str, values: &str| {
        let problem = problem(&study(
            "x' = x",
            model,
            &format!("initial.x = 1\n{values}"),
            &[(1.0, 1.0)],
            "of = 'x', sd = 1",
        ));
        problem.truncation(&problem.guess()).unwrap()
    };
    let (euler, centred) = (
        errors("step = 0.1\nscheme = 'euler'", ""),
        errors("step = 0.1", "model_error.x = 1\nsubstitution = {}"),
    );
    assert_close(euler.errors[5], 0.5_f64.exp() * (0.1_f64.exp_m1() / 0.1 - 1.0), 1e-8);
    assert_close(centred.errors[5], 0.5_f64.exp() * (0.1_f64.sinh() / 0.1 - 1.0), 1e-7);
    assert_close(euler.covariance()[0], euler.errors.norm_squared() / 10.0, 1e-12);
    assert_close(
        euler.autocorrelation(9)[0],
        euler.errors[0] * euler.errors[9] / euler.errors.norm_squared(),
        1e-12,
    );
}

#[test]
fn annealing_leaves_a_local_minimum_that_descent_stays_in() {
    let rows = samples(40, 0.25, 0.1, |t| (3.0 * t).cos());
    let values = "initial = { x = 1, v = 0 }\nparameters.w = { guess = 1.3, min = 0.1, max = 6 }";
    let problem =
        problem(&study("x' = w*v\nv' = -w*x", "step = 0.05", values, &rows, "of = 'x', sd = 0.1"));
    let fitter = Fitter::new().start(Start::Guess);
    assert!(fitter.fit(&problem).unwrap().cost() > 1000.0);
    for annealing in [Annealing::new(), Annealing::new().random_walk().moves(3000)] {
        for (annealing, seed) in [(annealing, 1), (annealing, 2), (annealing.bohachevsky(0.0), 3)] {
            let fit = fitter.clone().annealing(annealing).seed(seed).fit(&problem).unwrap();
            assert!(
                fit.converged() && (value(&fit, "w") - 3.0).abs() < 0.01,
                "{annealing:?}: {fit}"
            );
        }
    }
}

#[test]
fn what_the_form_cannot_take_is_refused_at_its_line() {
    let cases = [
        ("substitution = {}", "needs a model error in `x`"),
        ("model_error.x = 1\nsubstitution.smoothing = -1", "must be 0 or more"),
        ("model_error.x = 1\nsubstitution.smoothing = { z = 1 }", "unknown state `z`"),
        (
            "model_error.x = 1\nforcing.f = { guess = 0, sd = 1 }\nsubstitution = {}",
            "cannot correct the forcing",
        ),
        (
            "covariance = [{ of = 'model_error', names = ['x'], matrix = [[-1]] }]",
            "positive diagonal",
        ),
        ("covariance = [{ of = 'prior', names = ['q'], matrix = [[1]] }]", "`q`"),
    ];
    for (values, expected) in cases {
        let text = study(
            "x' = -x",
            "",
            &format!("initial.x = 1\n{values}"),
            &[(1.0, 1.0)],
            "of = 'x', sd = 1",
        );
        let error = StudyReader::new().parse(&text, ".").unwrap_err();
        assert!(
            error.to_string().contains(expected) && error.place().is_some(),
            "{values}: {error}"
        );
    }
}
