//! The derivative check passes what is right, chaos included, and names what is wrong.

use costate::derivatives::{Check, Controls, TestKind, TimeGrid, check_model};
use costate::models::{Builtin, Lorenz63};
use costate::results::WarningKind;
use costate::{Inputs, Model, Scalar, Scheme, Signature};

use crate::support::*;

#[derive(Clone, Copy)]
enum Fault {
    /// The slope in `b` is off by a thousandth for every scalar but `f64`, though the value is right.
    Slope,
    Value,
    Singular,
    Unset,
}

impl Model for Fault {
    fn signature(&self) -> Signature {
        Signature::rate(["x", "y"]).with_parameters(["a", "b"]).with_defaults([1.0, 2.0])
    }

    fn evaluate<S: Scalar>(&self, at: &Inputs<S>, rate: &mut [S]) {
        let error = if size_of::<S>() == size_of::<f64>() { 0.0 } else { 1e-3 };
        let (a, b) = (at.parameters[0], at.parameters[1]);
        rate[0] = a * at.state[1];
        match self {
            Self::Slope => rate[1] = -(b + error * (b - 2.0)) * at.state[0],
            Self::Value => rate[1] = -b * at.state[0] + error,
            Self::Singular => rate[1] = (a - 1.0).sqrt() - b * at.state[0],
            Self::Unset => {}
        }
    }
}

fn check(fault: Fault) -> costate::Result<Check> {
    check_model(fault, Scheme::Euler, &TimeGrid::uniform(0.0, 0.1, 20)?, &Controls::new([1.0, 0.5]))
}

fn failures(check: &Check) -> Vec<(TestKind, &str)> {
    check.failures().filter_map(|test| Some((test.kind, test.input.as_deref()?))).collect()
}

#[test]
fn it_names_the_input_whose_slope_is_wrong() {
    let check = check(Fault::Slope).unwrap();
    assert_eq!(failures(&check), [(TestKind::Taylor, "b")]);
    assert!(check.to_string().starts_with("the Taylor test fails for `b` at t = "), "{check}");
}

#[test]
fn it_names_the_state_whose_recording_differs() {
    assert_eq!(failures(&check(Fault::Value).unwrap()), [(TestKind::Values, "y")]);
}

#[test]
fn it_names_the_input_whose_slope_is_infinite() {
    let check = check(Fault::Singular).unwrap();
    assert_eq!(
        failures(&check),
        [TestKind::DualsAgainstTape, TestKind::Taylor, TestKind::DotProduct]
            .map(|kind| (kind, "a"))
    );
}

#[test]
fn a_rate_that_is_never_set_is_refused() {
    assert!(check(Fault::Unset).unwrap_err().message().contains("`y`"));
}

#[test]
fn an_unknown_with_an_infinite_slope_fails_the_check_and_the_fit() {
    let values = "initial.x = 0\nparameters = { a.guess = 1, p.guess = 0 }";
    let problem =
        problem(&study("next(x) = a + sqrt(p)", "", values, &[(1.0, 3.0)], "of = 'x', sd = 1"));
    assert!(
        failures(&problem.check(&problem.guess()).unwrap()).iter().all(|(_, input)| *input == "p")
    );
    assert!(!problem.check(&problem.guess()).unwrap().passed());
    assert!(problem.fit().unwrap_err().message().contains("the slope of `x` in `p`"));
}

#[test]
fn every_builtin_model_passes_with_every_scheme() {
    for (model, scheme) in Builtin::all().iter().flat_map(|model| {
        [Scheme::Euler, Scheme::Midpoint, Scheme::Rk4].map(|scheme| (model, scheme))
    }) {
        let controls = Controls::new(vec![0.7; model.signature().states().len()]);
        let check =
            check_model(*model, scheme, &TimeGrid::uniform(0.0, 0.01, 500).unwrap(), &controls)
                .unwrap();
        assert!(check.passed(), "{} by {scheme}: {check}", model.name());
    }
}

#[test]
fn it_holds_on_a_run_whose_tangent_overflows() {
    let (grid, controls) =
        (TimeGrid::uniform(0.0, 0.02, 50_000).unwrap(), Controls::new([1.0, 1.0, 25.0]));
    let check = check_model(Lorenz63::new(), Scheme::Rk4, &grid, &controls).unwrap();
    assert!(check.passed(), "{check}");
}

#[test]
fn it_holds_for_a_cost_that_finite_differences_cannot_resolve() {
    // The map doubles errors at each step: by 1e30 in the first window, and past 1e308 in the second.
    for (count, words) in [(100, "finite differences"), (1200, "overflows")] {
        let rows = samples(count, 1.0, 0.1, |_| 0.5);
        let values = "initial.x.guess = 0.3\nparameters.r.guess = 3.9999";
        let problem =
            problem(&study("next(x) = r*x*(1 - x)", "", values, &rows, "of = 'x', sd = 0.1"));
        let check = problem.check(&problem.guess()).unwrap();
        assert!(check.passed(), "{check}");
        assert_eq!(check.warnings()[0].kind(), WarningKind::Chaos);
        assert!(check.warnings()[0].to_string().contains(words));
    }
}

#[test]
fn it_holds_at_a_minimum_and_in_any_units() {
    for unit in [1e-9, 1.0, 1e9] {
        for noise in [0.0, 0.05] {
            let rows = samples(8, 1.0 / unit, noise * unit, |t| unit * (-0.3 * unit * t).exp());
            let values = format!("initial.x.guess = {unit:?}\nparameters.k.guess = {unit:?}");
            let text = study(
                "x' = -k*x",
                &format!("step = {:?}", 0.01 / unit),
                &values,
                &rows,
                &format!("of = 'x', sd = {:?}", 0.05 * unit),
            );
            let check = problem(&text).check(fit(&text).unknowns()).unwrap();
            assert!(check.passed() && check.warnings().is_empty(), "{check}");
        }
    }
}

#[test]
fn a_slope_that_a_step_wipes_out_passes_under_chaos() {
    let rows = crate::support::samples(200, 1.0, 0.1, |_| 0.6);
    let values = "initial.x = { guess = 0.5 }\nparameters.r = { guess = 3.9 }";
    let problem = crate::support::problem(&crate::support::study(
        "next(x) = r*x*(1 - x)",
        "",
        values,
        &rows,
        "of = 'x', sd = 0.1",
    ));
    assert!(problem.check(&problem.guess()).unwrap().passed());
}
