//! The implicit scheme, and starts at a steady state.

use costate::cycling::{self, Cycler};
use costate::derivatives::{Controls, Propagator, TimeGrid, check_model};
use costate::fitting::{Fitter, Method};
use costate::models::Lorenz63;
use costate::sampling::Sampler;
use costate::{Inputs, Model, Scalar, Scheme, Signature};

use super::{assert_matches, exact, last_value};
use crate::support::*;

/// x' = −x² cos t, whose solution from 1 is 1 / (1 + sin t).
struct Riccati;

impl Model for Riccati {
    fn signature(&self) -> Signature {
        Signature::rate(["x"])
    }

    fn evaluate<S: Scalar>(&self, at: &Inputs<S>, rate: &mut [S]) {
        rate[0] = -at.state[0] * at.state[0] * at.time.cos();
    }
}

#[test]
fn the_scheme_is_of_fifth_order_and_passes_the_checks() {
    let step = Propagator::new(Riccati, Scheme::Rosenbrock).unwrap();
    let error = |count: usize| {
        let grid = TimeGrid::uniform(0.0, 1.0 / count as f64, count).unwrap();
        step.run(&grid, &Controls::new([1.0])).unwrap().states()[count]
            - 1.0 / (1.0 + 1.0_f64.sin())
    };
    assert_close((error(20) / error(40)).log2(), 5.0, 0.06);
    let grid = TimeGrid::uniform(0.0, 0.02, 50).unwrap();
    let check =
        check_model(Lorenz63::new(), Scheme::Rosenbrock, &grid, &Controls::new([1.0, 1.0, 25.0]))
            .unwrap();
    assert!(check.passed(), "{check}");
}

/// A parent decays a million times as fast as its daughter, x, which decays at the rate k.
fn daughter(values: &[f64], t: f64) -> f64 {
    values[1] * 1e6 / (1e6 - values[0]) * ((-values[0] * t).exp() - (-1e6 * t).exp())
}

const CHAIN: &str = "x' = 1e6*parent - k*x\nparent' = -1e6*parent";

#[test]
fn a_stiff_model_gets_the_scheme_and_every_method() {
    let rows = exact(20, 0.25, |t| daughter(&[0.7, 2.0], t));
    let values = "initial = { x = 0, parent = { guess = 2, sd = 0.1 } }\nparameters.k = { guess = 0.7, sd = 0.02 }";
    let flat = "initial = { x = 0, parent.guess = 1 }\nparameters.k.guess = 0.2";
    let text = |values: &str| study(CHAIN, "", values, &rows, "of = 'x', sd = 0.01");
    let unknown = problem(&text(flat));
    assert_eq!(unknown.scheme(), Some(Scheme::Rosenbrock));
    assert!(unknown.steps().count < 1000 && !unknown.steps().are_equal);
    checked_gradient(&unknown);
    for method in [Method::GaussNewton, Method::Lbfgs] {
        let fit = Fitter::new().method(method).fit(&unknown).unwrap();
        assert_matches(&fit, &[("k", 0.7), ("parent", 2.0)], &rows, 0.01, daughter);
    }

    let problem = problem(&text(values));
    let exact_sd = sd(&problem.fit().unwrap(), "k");
    let expect = |mean: f64, sd: f64, tolerance: f64| {
        assert!((mean - 0.7).abs() < tolerance * exact_sd, "{mean}");
        assert_close(sd, exact_sd, tolerance);
    };
    let smoothed = &problem.smooth().unwrap().estimates[1];
    expect(smoothed.value, smoothed.sd.unwrap(), 0.01);
    let drawn = &Sampler::new().chains(1).draws(400).sample(&problem).unwrap().marginals[1];
    expect(drawn.mean, drawn.sd, 0.25);
    for method in [cycling::Method::Ekf, cycling::Method::Etkf] {
        let cycled =
            &Cycler::new().method(method).inflation(1.0).cycle(&problem).unwrap().parameters[0];
        expect(cycled.value, cycled.sd.unwrap(), 0.25);
    }
}

/// Hairer and Wanner (1996) give these values at t = 1e11.
#[test]
fn robertsons_reactions_end_at_the_published_values() {
    let equations = "a' = -0.04*a + 1e4*b*c\nb' = 0.04*a - 1e4*b*c - 3e7*b^2\nc' = 3e7*b^2";
    let text = study(
        equations,
        "tolerance = 1e-9",
        "initial = { a = 1, b = 0, c = 0 }",
        &[(1e11, 0.0)],
        "of = 'a', sd = 1",
    );
    assert_close(last_value(&problem(&text)), 2.083340149701255e-8, 1e-4);
}

/// The jumps move with the unknown, far past the nodes that the guess gave them.
#[test]
fn the_slopes_hold_through_the_jumps_of_a_relaxation() {
    let equations = "x' = v\nv' = mu*(1 - x^2)*v - x";
    let values = "initial = { x = 2, v = 0 }\nparameters.mu.guess = 1000";
    let problem = problem(&study(equations, "", values, &[(2000.0, 0.0)], "of = 'x', sd = 1"));
    for mu in [1000.0, 1003.0] {
        let mut objective = problem.objective();
        let mut gradient = [0.0];
        let x = (2.0 * objective.cost_and_gradient(&[mu], &mut gradient).unwrap()).sqrt();
        // Between the jumps x is a function of t/mu, with dx/dt = x / (mu (1 − x²)).
        assert_close(gradient[0] / x, -2000.0 / mu * x / (mu * (1.0 - x * x)), 0.01);
    }
}

#[test]
fn a_steady_start_follows_the_parameters() {
    let form =
        |values: &[f64], t: f64| values[0] / values[1] * (3.0 - 2.0 * (-values[1] * t).exp());
    let rows = exact(15, 1.0, |t| form(&[0.6, 0.25], t));
    // The guess is at rest already, but its slopes are not.
    let values = "initial.x = { steady = true, guess = 1 }\nparameters = { a.guess = 0.1, b.guess = 0.1 }\nforcing.u = 'if(t < 0, 1, 3)'";
    let text = study("x' = a*u - b*x", "", values, &rows, "of = 'x', sd = 0.1");
    checked_gradient(&problem(&text));
    assert_matches(&fit(&text), &[("a", 0.6), ("b", 0.25)], &rows, 0.1, form);
}

#[test]
fn a_steady_start_keeps_what_is_conserved_and_stays_in_its_basin() {
    let first = |equations: &str, values: &str| {
        let problem = problem(&study(equations, "", values, &[(1.0, 0.0)], "of = 'x', sd = 1"));
        let (cost, gradient) = checked_gradient(&problem);
        ((2.0 * cost).sqrt(), gradient)
    };
    // x + volume × z stays 3 + volume.
    let values = "initial = { x = { steady = true, guess = 3 }, z = { steady = true, guess = 1 } }\nparameters.volume.guess = 3";
    let (x, gradient) = first("x' = 1e3*(z - x)\nz' = 1e3*(x - z)/volume", values);
    assert_close(x, 1.5, 1e-6);
    assert_close(gradient[0], 1.5 * -2.0 / 16.0, 1e-5);
    for (guess, rest) in [(1.99, 1.0), (2.01, 5.0)] {
        let values =
            format!("initial = {{ x = {{ steady = true, guess = {guess} }}, top.guess = 5 }}");
        let (x, gradient) = first("x' = -(x - 1)*(x - 2)*(x - top)\ntop' = 0", &values);
        assert_close(x, rest, 1e-9);
        assert!((gradient[0] - if rest == 5.0 { 5.0 } else { 0.0 }).abs() < 1e-7);
    }
}

#[test]
fn a_model_that_never_rests_says_so() {
    let values = "initial = { x = { steady = true, guess = 1 }, v = { steady = true, guess = 0 } }";
    for equations in
        ["x' = 1\nv' = -v", "x' = x^2\nv' = -v", "x' = v\nv' = (1 - x^2)*v - x", "x' = v\nv' = -x"]
    {
        let error = problem(&study(equations, "", values, &[(1.0, 0.0)], "of = 'x', sd = 1"))
            .simulate(&[])
            .unwrap_err();
        assert!(error.message().contains("no steady state"), "{equations}: {error}");
    }
}
