//! Small studies at the edges, each with an answer worked by hand.

use costate::{ErrorKind, StudyReader};

use crate::support::*;

const OF_X: &str = "of = 'x', sd = 1";

#[test]
fn an_observation_between_steps_is_met_at_its_own_time() {
    let values = "initial.x = 1\nparameters.k.guess = 0.5";
    let problem = problem(&study("x' = -k*x", "step = 0.3", values, &[(1.0, 0.0)], OF_X));
    let (cost, gradient) = checked_gradient(&problem);
    assert_close(cost, 0.5 * (-1.0_f64).exp(), 1e-4);
    assert_close(gradient[0], -(-1.0_f64).exp(), 1e-4);
}

#[test]
fn a_split_step_keeps_its_forcing_and_its_one_correction() {
    let values = "initial.x = 0\nforcing.f = { guess = '1 + t', sd = 1 }";
    let problem = problem(&study("x' = f", "step = 1", values, &[(0.25, 0.0), (1.5, 0.0)], OF_X));
    assert_eq!(problem.times(), [0.0, 0.25, 1.0, 1.5]);
    // x(0.25) = 0.25 f₀ and x(1.5) = f₀ + 0.5 f₁, with f₀ = 1 and f₁ = 2.
    let (cost, gradient) = checked_gradient(&problem);
    assert_close(cost, 0.5 * (0.0625 + 4.0), 1e-14);
    assert_close(gradient[0], 0.0625 + 2.0, 1e-14);
    assert_close(gradient[1], 1.0, 1e-14);
}

#[test]
fn a_runaway_names_its_state_with_any_step() {
    for step in ["step = 0.01", ""] {
        let problem = problem(&study(
            "x' = 0\nrunaway' = runaway^2",
            step,
            "initial = { x.guess = 0, runaway = 1 }",
            &[(3.0, 1.0)],
            OF_X,
        ));
        for error in [problem.fit().unwrap_err(), problem.check(&problem.guess()).unwrap_err()] {
            assert_eq!(error.kind(), ErrorKind::Run);
            assert!(error.message().contains("`runaway` becomes infinite at t = 1.0"), "{error}");
        }
    }
}

#[test]
fn drag_is_differentiable_at_rest() {
    for speed in ["sqrt(x^2 + v^2)", "hypot(x, v)", "(x^2 + v^2)^0.5"] {
        let equations = format!("x' = -speed*x\nv' = -speed*v\nspeed = {speed}");
        let values = "initial = { x.guess = 0, v.guess = 0 }";
        let problem = problem(&study(&equations, "step = 0.1", values, &[(1.0, 1.0)], OF_X));
        assert_eq!(checked_gradient(&problem), (0.5, vec![-1.0, 0.0]));
    }
}

#[test]
fn a_branch_not_taken_stays_out_of_the_gradient() {
    let equations = "next(x) = if(x > 0, sqrt(x) + log(x), 3*x)";
    let problem = problem(&study(equations, "", "initial.x.guess = -4", &[(1.0, 0.0)], OF_X));
    assert_eq!(checked_gradient(&problem), (72.0, vec![-36.0]));
    assert_eq!(problem.hessian_vector(&[-4.0], &[1.0]).unwrap(), [9.0]);
}

#[test]
fn an_infinite_slope_that_no_unknown_reaches_does_no_harm() {
    // The tank starts empty, and settles where the inflow equals k √x.
    let values = "initial.x = 0\nparameters.k.guess = 1";
    let text = study(
        "x' = 1 - k*sqrt(x)",
        "step = 0.01",
        values,
        &[(0.0, 0.0), (30.0, 0.5)],
        "of = 'sqrt(x)', sd = 1",
    );
    checked_gradient(&problem(&text));
    assert_close(value(&fit(&text), "k"), 2.0, 1e-9);
}

#[test]
fn readings_at_one_time_all_count() {
    let values = "initial.x = 2\nparameters.k.guess = 'log(2)'";
    let text = study("x' = -k*x", "step = 0.01", values, &[(1.0, 0.9), (1.0, 1.3)], OF_X);
    assert_close(checked_gradient(&problem(&text)).1[0], 0.2, 1e-8);
    let fit = fit(&text);
    assert_close(value(&fit, "k"), (2.0_f64 / 1.1).ln(), 1e-8);
    assert_close(fit.cost(), 0.04, 1e-10);
}

#[test]
fn every_optimiser_backs_off_from_nan() {
    for guess in [1.0, 1e3] {
        let values = format!("initial.x = 0\nparameters.p.guess = {guess}");
        let text = study("next(x) = log(p)", "", &values, &[(1.0, 0.01_f64.ln())], OF_X);
        for method in METHODS {
            assert_close(value(&fit_by(method, &text), "p"), 0.01, 1e-8);
        }
    }
}

#[test]
fn an_angle_meets_its_reading_the_short_way_round() {
    let values = "initial.x = { guess = 350, sd = 10 }";
    let fit =
        fit(&study("next(x) = x", "", values, &[(1.0, 20.0)], "of = 'x', sd = 10, period = 360"));
    assert_close(value(&fit, "x"), 365.0, 1e-12);
    assert_close(sd(&fit, "x"), 50.0_f64.sqrt(), 1e-12);
}

#[test]
fn a_window_of_no_length_has_only_its_initial_state() {
    let text = study("x' = -x", "", "initial.x.guess = 0", &[(0.0, 1.0), (0.0, 3.0)], OF_X);
    assert_eq!(checked_gradient(&problem(&text)), (5.0, vec![-4.0]));
    let fit = fit(&text);
    assert_close(value(&fit, "x"), 2.0, 1e-12);
    assert_eq!(fit.curves().times, [0.0]);
}

#[test]
fn a_study_without_unknowns_is_only_scored() {
    let fit = fit(&study("next(x) = x + 1", "", "initial.x = 0", &[(1.0, 2.0), (3.0, 1.0)], OF_X));
    assert_eq!((fit.cost(), fit.iterations(), fit.chi_square().dof), (2.5, 0, 2));
}

#[test]
fn expressions_mean_what_they_mean_in_mathematics() {
    let (x, t) = (0.3_f64, 2.0_f64);
    let cases = [
        ("-x^2", -0.09),
        ("2^3^2", 512.0),
        ("2**-1 * -2^2", -2.0),
        ("(-2)^2 - (-x)^3", 4.027),
        ("2^-x^2", 2.0_f64.powf(-0.09)),
        ("1 - 2 - 3 + 8/4/2", -3.0),
        ("1.5e1 + .5 + 2. + 1E-1", 17.6),
        ("(x < 1) + (x <= 0.3) + (x > 1) + (x >= 1) + (x == 0.3) + (x != 0.3)", 3.0),
        ("if(x > 0 and t > 3 or x < 1, 7, 8) + if(x > 1 || t > 3, 10, 20)", 27.0),
        ("min(3, x, 1) + max(t, 1) + abs(-x) + sign(-x) + floor(-x)", 0.6),
        ("sin(x) + cos(x)*tan(x) + pi", 2.0 * x.sin() + std::f64::consts::PI),
        ("asin(x) - acos(x)*atan(x) + atan2(x, -t)", x.asin() - x.acos() * x.atan() + x.atan2(-t)),
        ("sinh(x) - cosh(x)*tanh(t) + exp(x)", x.sinh() - x.cosh() * t.tanh() + x.exp()),
        ("log(t) + ln(x)*sqrt(t) + log10(1000) + hypot(3, 4)", t.ln() + x.ln() * t.sqrt() + 8.0),
        ("gamma + E*I + exp*exp(0) + θ  # all the user's own", 1.0 + 6.0 + 4.0 + 5.0),
    ];
    for (expression, expected) in cases {
        let text = format!(
            "window = {{ start = 2, end = 3 }}\ninitial.x = 0.3\n\
             parameters = {{ gamma = 1, E = 2, I = 3, exp = 4, 'θ' = 5 }}\n\
             model.equations = \"next(x) = {expression}\""
        );
        let curves = problem(&text).simulate(&[]).unwrap().curves();
        assert_close(curves.states[0].values[1], expected, 1e-14);
    }
}

#[test]
fn parameters_reach_the_cost_by_every_road() {
    // x(1) = a² + b, and the observation is c × x(1).
    let values = "initial.x = 'a^2'\nforcing.f = 'b*(1 + t)'\nparameters = { a.guess = 2, b.guess = 3, c.guess = 0.5 }";
    let problem =
        problem(&study("next(x) = x + f", "", values, &[(1.0, 1.5)], "of = 'c*x', sd = 1"));
    assert_eq!(checked_gradient(&problem), (2.0, vec![4.0, 1.0, 14.0]));
}

#[test]
fn a_twin_experiment_recovers_what_was_set() {
    let text = "model.equations = \"x' = -k*x\"\ninitial.x = 5\nparameters.k.guess = 1\n[[data]]\n\
                times = { start = 0, end = 4, every = 0.1 }\nobserve.x.sd = 0.01";
    let truth = StudyReader::new().set("k", 0.3).parse(text, ".").unwrap();
    assert!(truth.problem().unwrap().fit().unwrap_err().message().contains("no values"));
    let run = truth.problem().unwrap().simulate(&truth.problem().unwrap().guess()).unwrap();
    let table = |seed| truth.tables(&run.observe(seed).unwrap().observations()).unwrap().remove(0);
    assert_eq!(table(1), table(1));
    assert_ne!(table(1), table(2));

    let folder = tempfile::tempdir().unwrap();
    std::fs::write(folder.path().join("twin.csv"), table(1)).unwrap();
    let twin = StudyReader::new().data(folder.path().join("twin.csv")).parse(text, ".").unwrap();
    let fit = twin.problem().unwrap().fit().unwrap();
    assert_eq!((fit.counts().used, fit.estimate("k").unwrap().guess), (41, 1.0));
    assert!((value(&fit, "k") - 0.3).abs() < 3.0 * sd(&fit, "k") && sd(&fit, "k") < 1e-3);
}

#[test]
fn an_exact_balance_stays_exact_where_the_next_step_needs_it() {
    let values = "initial = { x = 0, y = 0.3 }\nparameters = { a = 0.1, b = 0.3 }";
    for balance in ["a*b - a*y", "a*y - a*b"] {
        let equations = format!("next(x) = sqrt(x) + {balance}\nnext(y) = y");
        let fit = fit(&study(&equations, "", values, &[(3.0, 0.0)], OF_X));
        assert_eq!(fit.cost(), 0.0);
    }
}
