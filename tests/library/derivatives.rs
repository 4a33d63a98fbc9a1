//! Steps, tangents, adjoints and Hessians against closed forms.

use costate::derivatives::{Controls, Propagator, TimeGrid};
use costate::models::{Builtin, Lorenz63};
use costate::{DMatrix, Inputs, Model, Scalar, Scheme, Signature};

use crate::support::*;

/// x′ = −k x² + f + c t.
struct Riccati;

impl Model for Riccati {
    fn signature(&self) -> Signature {
        Signature::rate(["x"]).with_forcing(["f"]).with_parameters(["k", "c"])
    }

    fn evaluate<S: Scalar>(&self, at: &Inputs<S>, rate: &mut [S]) {
        rate[0] =
            -at.parameters[0] * at.state[0].powi(2) + at.forcing[0] + at.parameters[1] * at.time;
    }
}

fn last_only(count: usize) -> DMatrix<f64> {
    DMatrix::from_fn(1, count + 1, |_, node| f64::from(node == count))
}

#[test]
fn each_scheme_has_its_order() {
    for (scheme, order) in [(Scheme::Euler, 1.0), (Scheme::Midpoint, 2.0), (Scheme::Rk4, 4.0)] {
        let error = |count: usize| {
            let grid = TimeGrid::uniform(0.0, 1.0 / count as f64, count).unwrap();
            let controls = Controls::new([1.0]).with_parameters([1.0, 0.0]);
            Propagator::new(Riccati, scheme).unwrap().run(&grid, &controls).unwrap().states()[count]
                - 0.5
        };
        assert_close((error(40) / error(80)).log2(), order, 0.02);
    }
}

#[test]
fn stages_see_their_own_time() {
    let at = Inputs::new(&[0.0], &[0.0], &[0.0, 2.0], 3.0);
    let next = [Scheme::Euler, Scheme::Midpoint, Scheme::Rk4]
        .map(|scheme| Propagator::new(Riccati, scheme).unwrap().step(&at, 1.0).unwrap()[0]);
    assert_eq!(next, [6.0, 7.0, 7.0]);
}

#[test]
fn runs_match_the_derivatives_of_the_exact_solution() {
    // x(1) = a / d, where d = 1 + k a.
    let (a, k, d) = (2.0_f64, 0.7_f64, 2.4_f64);
    let grid = TimeGrid::uniform(0.0, 0.001, 1000).unwrap();
    let run = Propagator::new(Riccati, Scheme::Rk4).unwrap();
    let run = run.run(&grid, &Controls::new([a]).with_parameters([k, 0.0])).unwrap();
    let (by_a, by_k) = (Controls::new([1.0]), Controls::new([0.0]).with_parameters([1.0, 0.0]));

    assert_close(run.tangent(&by_a).unwrap()[1000], d.powi(-2), 1e-10);
    assert_close(run.tangent(&by_k).unwrap()[1000], -(a / d).powi(2), 1e-10);
    let adjoint = run.adjoint(&last_only(1000)).unwrap();
    assert_close(adjoint.initial[0], d.powi(-2), 1e-10);
    assert_close(adjoint.parameters[0], -(a / d).powi(2), 1e-10);
    // A push at time s is worth ((1 + k a s) / d)².
    assert_close(adjoint.forcing[500], 0.001 * ((1.0 + k * a * 0.5005) / d).powi(2), 1e-6);

    let product = run.hessian_vector(&last_only(1000), &by_a).unwrap();
    assert_close(product.initial[0], -2.0 * k / d.powi(3), 1e-10);
    assert_close(product.parameters[0], -2.0 * a / d.powi(3), 1e-10);
    assert_close(
        run.hessian_vector(&last_only(1000), &by_k).unwrap().parameters[0],
        2.0 * (a / d).powi(3),
        1e-10,
    );
}

#[test]
fn the_hessian_of_the_cost_is_the_slope_of_its_gradient() {
    let values = "initial = { x = { guess = 1, sd = 0.5, prior = 'lognormal' }, v = 'k^2' }\n\
                  parameters = { k.guess = 0.8, noise = { guess = 0.4, sd = 1, mean = 1 } }\n\
                  forcing.f = { guess = 'k*cos(t)', sd = 2 }";
    let rows = samples(5, 0.35, 0.1, f64::exp);
    let observe = "of = 'x^2 + k', sd = 'noise', errors = 'lognormal'";
    let problem =
        problem(&study("x' = v\nv' = -k*sin(x) + f", "step = 0.25", values, &rows, observe));
    let direction: Vec<_> = (0..problem.guess().len()).map(|i| (i as f64).cos()).collect();
    let gradient = |by: f64| {
        let at: Vec<_> = problem.guess().iter().zip(&direction).map(|(x, d)| x + by * d).collect();
        let mut gradient = at.clone();
        problem.objective().cost_and_gradient(&at, &mut gradient).unwrap();
        gradient
    };
    let product = problem.hessian_vector(&problem.guess(), &direction).unwrap();
    for ((exact, up), down) in product.iter().zip(gradient(1e-6)).zip(gradient(-1e-6)) {
        assert_close(*exact, (up - down) / 2e-6, 1e-6);
    }
    checked_gradient(&problem);
}

#[test]
fn each_builtin_model_is_the_equations_that_it_lists() {
    for model in Builtin::all() {
        let signature = model.signature();
        let mut rest = String::from("window.end = 1\n");
        for (index, name) in signature.states().iter().enumerate() {
            rest += &format!("initial.{name} = {}\n", 0.5 + index as f64);
        }
        for (name, value) in signature.parameters().iter().zip(signature.defaults().unwrap()) {
            rest += &format!("parameters.{name} = {value}\n");
        }
        signature.forcing().iter().for_each(|name| rest += &format!("forcing.{name} = 'cos(t)'\n"));
        let [built_in, typed] = [
            format!("builtin = '{}'", model.name()),
            format!("equations = \"\"\"{}\"\"\"", model.equations()),
        ]
        .map(|source| problem(&format!("{rest}[model]\nstep = 0.01\n{source}")).run(&[]).unwrap());
        assert_eq!(built_in.states(), typed.states(), "{}", model.name());
    }
}

#[test]
fn lorenz63_passes_through_a_state_from_an_independent_integration() {
    let grid = TimeGrid::uniform(0.0, 1.0 / 960.0, 960).unwrap();
    let lorenz = Propagator::new(Lorenz63::new(), Scheme::Rk4).unwrap();
    let run = lorenz.run(&grid, &Controls::new([1.508870, -1.531271, 25.46091])).unwrap();
    for (found, expected) in run.states().column(960).iter().zip([2.7005369, 4.3887167, 16.6980448])
    {
        assert_close(*found, expected, 1e-7);
    }
}

#[test]
fn lists_of_the_wrong_length_are_refused() {
    let (lorenz, grid) = (
        Propagator::new(Lorenz63::new(), Scheme::Rk4).unwrap(),
        TimeGrid::uniform(0.0, 0.1, 2).unwrap(),
    );
    let run = lorenz.run(&grid, &Controls::new([1.0; 3])).unwrap();
    let errors = [
        lorenz.step(&Inputs::new(&[1.0; 3], &[], &[], 0.0), 0.1).unwrap_err(),
        lorenz.run(&grid, &Controls::new([1.0])).unwrap_err(),
        run.tangent(&Controls::new([1.0; 3]).with_forcing([1.0])).unwrap_err(),
        run.adjoint(&DMatrix::zeros(3, 2)).unwrap_err(),
    ];
    for (error, word) in errors.iter().zip(["parameters", "initial state", "forcing", "weights"]) {
        assert!(error.message().contains(word), "{error}");
    }
}

/// Up to eight unknowns go through tangents on lanes, and more through the adjoint.
#[test]
fn the_gradient_is_the_same_however_many_the_unknowns() {
    let equations =
        "x' = a*(y - x) + b*sin(c*t)\ny' = x*(d - z) - y + e*exp(-y^2) + f\nz' = x*y - g*z + h";
    let values = [
        ("x", 1.0),
        ("a", 10.0),
        ("z", 20.0),
        ("b", 0.5),
        ("c", 2.0),
        ("d", 28.0),
        ("e", 0.3),
        ("g", 2.7),
        ("h", 0.1),
    ];
    let gradient = |unknown: usize| {
        let lines = values.iter().enumerate().map(|(index, (name, value))| {
            let section = if "xz".contains(name) { "initial" } else { "parameters" };
            format!("{section}.{name}{} = {value}\n", if index < unknown { ".guess" } else { "" })
        });
        let values = String::from_iter(lines) + "initial.y = 'a - 9'\nforcing.f = 'cos(t)'";
        let rows = [(0.0, 1.0), (0.5, 2.0), (0.5, 3.0), (0.503, 1.0), (6.0, -4.0)];
        let problem =
            problem(&study(equations, "step = 0.01", &values, &rows, "of = 'x*y + a', sd = 1"));
        let (cost, gradient) = checked_gradient(&problem);
        assert_eq!(cost, problem.objective().cost(&problem.guess()).unwrap());
        Vec::from_iter(problem.unknowns().map(|(_, name)| name.to_string()).zip(gradient))
    };
    let all = gradient(values.len());
    for (name, slope) in (1..values.len()).flat_map(gradient) {
        assert_close(slope, all.iter().find(|own| own.0 == name).unwrap().1, 1e-9);
    }
}

#[test]
fn an_infinite_slope_that_no_observation_feels_does_no_harm() {
    let values = "initial = { x.guess = 2, w.guess = 0, v = 0 }";
    let text = study(
        "next(x) = x/2\nnext(w) = w\nnext(v) = sqrt(w)",
        "",
        values,
        &[(2.0, 0.0)],
        "of = 'x', sd = 1",
    );
    let (problem, mut gradient) = (problem(&text), [f64::NAN; 2]);
    problem.objective().cost_and_gradient(&problem.guess(), &mut gradient).unwrap();
    assert_eq!(gradient, [0.125, 0.0]);
}
