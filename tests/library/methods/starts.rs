//! Each start, and the default's way among them.

use costate::fitting::{Fitter, Start};
use costate::models::Lorenz63;
use costate::{Observations, Problem, ProblemBuilder, Study, Unknown};

use crate::corrections::variants;
use crate::support::*;

const STARTS: [Start; 4] = [Start::Guess, Start::Data, Start::Improved, Start::Growing];

fn pendulum() -> Problem {
    Study::read("examples/pendulum/study.toml").unwrap().problem().unwrap().clone()
}

/// Adds noisy observations of `states`, from a run of Lorenz-63 that the fit does not see.
pub fn lorenz(guess: ProblemBuilder, states: &[&str], end: f64, every: f64) -> Problem {
    let times = Vec::from_iter((0..=(end / every) as u32).map(|k| f64::from(k) * every));
    let truth = Problem::builder(Lorenz63::new())
        .step(0.0125)
        .initial("x", 1.5)
        .initial("y", -1.5)
        .initial("z", 25.5);
    let truth = states
        .iter()
        .fold(truth, |truth, state| truth.observe(Observations::planned(*state, &*times).sd(0.7)));
    let data = truth.build().unwrap().simulate(&[]).unwrap().observe(1).unwrap().observations();
    data.into_iter().fold(guess.step(0.0125), ProblemBuilder::observe).build().unwrap()
}

pub fn lorenz_guess() -> ProblemBuilder {
    let guesses = [("x", 1.0), ("y", -2.0), ("z", 25.0)].into_iter();
    guesses.fold(Problem::builder(Lorenz63::new()), |builder, (name, guess)| {
        builder.initial(name, Unknown::guess(guess).prior(guess, 1.0))
    })
}

#[test]
fn every_start_reaches_the_pendulum_s_reference_minimum() {
    for start in STARTS {
        let fit = Fitter::new().start(start).fit(&pendulum()).unwrap();
        assert_close(fit.cost(), 7.038996516 / 2.0, 1e-9);
        assert_eq!((fit.start(), fit.attempts().len()), (start, 1));
    }
    assert!(pendulum().fit().unwrap().iterations() <= 8);
}

/// The figures come from an independent implementation.
#[test]
fn the_improved_guess_is_the_paper_s() {
    let guess = Fitter::new().start(Start::Improved).max_iterations(0).fit(&pendulum()).unwrap();
    assert_close(value(&guess, "omega"), 1.17761, 1e-4);
    assert_close(value(&guess, "theta"), -2.40675, 1e-4);
    assert_close(guess.cost(), 28.180 / 2.0, 1e-3);
}

#[test]
fn every_start_agrees_on_a_linear_problem_of_any_kind() {
    for problem in variants().iter().map(|builder| builder.build().unwrap()) {
        let best = problem.fit().unwrap().cost();
        for start in STARTS {
            match Fitter::new().start(start).fit(&problem) {
                Ok(fit) => assert_close(fit.cost(), best, 1e-10),
                Err(error) => {
                    assert!(start == Start::Improved && problem.guess().len() == 3, "{error}")
                }
            }
        }
    }
}

#[test]
fn the_default_moves_on_from_a_local_minimum_whether_or_not_the_noise_is_known() {
    let rows = samples(80, 0.25, 0.1, |t| (2.0 * t).cos());
    for sd in ["0.1", "'estimate'"] {
        let values = "initial = { x.guess = 0.5, v.guess = 0 }\nparameters.w.guess = 1";
        let fit = fit(&study(
            "x' = v\nv' = -w^2*x",
            "step = 0.05",
            values,
            &rows,
            &format!("of = 'x', sd = {sd}"),
        ));
        assert_close(value(&fit, "w").abs(), 2.0, 0.005);
        let [first, .., last] = fit.attempts() else { panic!("only one start was tried") };
        assert!(first.start == Start::Guess && first.objection.is_some());
        assert!(last.start == fit.start() && last.objection.is_none());
    }
}

#[test]
fn a_guess_that_runs_away_does_not_end_the_fit() {
    let rows = samples(6, 0.5, 0.0, |t| 1.0 / (4.0 - t));
    let fit =
        fit(&study("x' = x^2", "step = 0.01", "initial.x.guess = 1", &rows, "of = 'x', sd = 0.01"));
    assert_close(value(&fit, "x"), 0.25, 1e-7);
    assert!(
        fit.attempts()[0].cost.is_none()
            && fit.attempts()[0].objection.as_ref().unwrap().contains("infinite")
    );
}

#[test]
fn when_every_start_is_rejected_the_best_is_kept() {
    let rows = samples(20, 0.5, 0.1, |t| t.sin());
    let fit = fit(&study(
        "x' = -k*x",
        "step = 0.1",
        "initial.x.guess = 1\nparameters.k.guess = 1",
        &rows,
        "of = 'x', sd = 0.1",
    ));
    assert_eq!(fit.attempts().len(), 3);
    assert!(
        fit.attempts().iter().all(|attempt| attempt.objection.is_some()
            && attempt.cost.unwrap() >= fit.cost() * (1.0 - 1e-5))
    );
}

#[test]
fn a_parameter_is_found_through_chaos_without_any_correction() {
    let fit =
        lorenz(lorenz_guess().parameter("rho", Unknown::guess(25.0)), &["x", "y", "z"], 15.0, 0.25)
            .fit()
            .unwrap();
    assert!(fit.converged() && fit.chi_square().passed(), "{fit}");
    assert!((value(&fit, "rho") - 28.0).abs() < 3.0 * sd(&fit, "rho") && sd(&fit, "rho") < 0.1);
}

#[test]
fn a_model_error_tracks_hidden_states_over_a_window_whose_gradient_overflows() {
    let erring = ["x", "y", "z"]
        .into_iter()
        .fold(lorenz_guess(), |builder, state| builder.model_error(state, 0.5));
    let problem = lorenz(erring, &["x"], 900.0, 0.1);
    let fit = problem.fit().unwrap();
    assert!(fit.converged() && fit.chi_square().passed(), "{fit}");
    assert!(problem.costates(fit.unknowns()).is_err());

    // At the minimum, each model error is minus its variance times the costate that follows it.
    let (costates, errors) = (fit.costates().unwrap(), &fit.curves().model_errors[2].values);
    let largest = errors.iter().fold(0.0, |largest, error| error.abs().max(largest));
    for (error, costate) in errors.iter().zip(&costates.states[2].1[1..]) {
        assert!((error + 0.25 * 0.0125 * costate).abs() < 1e-3 * largest);
    }
}

#[test]
fn a_path_through_wrapped_angles_keeps_turning() {
    let rows = samples(40, 1.0, 0.1, |t| (2.0 * t).rem_euclid(std::f64::consts::TAU));
    let values = "initial.x.guess = 0\nparameters.w.guess = 0.3";
    let problem = problem(&study(
        "x' = w",
        "step = 0.5",
        values,
        &rows,
        "of = 'x', sd = 0.1, period = '2*pi'",
    ));
    assert_close(value(&Fitter::new().start(Start::Data).fit(&problem).unwrap(), "w"), 2.0, 0.005);
}

#[test]
fn a_guess_at_rest_does_not_leave_the_step_too_long_for_the_fit() {
    let text = |values: &str, rows: &[(f64, f64)]| {
        crate::support::study(
            "x' = v\nv' = mu*(1 - x^2)*v - x",
            "",
            values,
            rows,
            "of = 'x', sd = 0.02",
        )
    };
    let times = Vec::from_iter((1..=150).map(|k| (0.2 * f64::from(k), 0.0)));
    let truth =
        crate::support::problem(&text("initial = { x = 2, v = 0 }\nparameters.mu = 3", &times));
    let data = truth.simulate(&[]).unwrap().observe(1).unwrap().observations().remove(0);
    let rows = Vec::from_iter(data.times().iter().copied().zip(data.values().iter().copied()));
    let guesses = "initial = { x = { guess = 0 }, v = { guess = 0 } }\nparameters.mu = { guess = 1 }\nmodel_error.v = 0.01";
    let fit = crate::support::fit(&text(guesses, &rows));
    assert!(
        (crate::support::value(&fit, "mu") - 3.0).abs() < 3.0 * crate::support::sd(&fit, "mu"),
        "{fit}"
    );
    assert!(
        crate::support::warning(&fit, costate::results::WarningKind::CoarseStep).is_none(),
        "{fit}"
    );
}
