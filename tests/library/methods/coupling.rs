//! Coupled derivatives, growth rates, regularised 4D-Var and nudging.

use costate::StudyReader;
use costate::fitting::{Fitter, Method, Start};
use costate::results::WarningKind;

use crate::fields::fields;
use crate::support::{assert_close, problem, study, value};

fn exponents(equations: &str, rest: &str, strength: f64) -> Vec<f64> {
    let problem = problem(&format!(
        "model = {{ equations = \"\"\"{equations}\"\"\", step = 0.01 }}\nwindow.end = 200\ninitial = {{ a = 0, b = 0 }}\n{rest}"
    ));
    problem.stability(&[]).unwrap().lyapunov(2, strength).unwrap().values
}

#[test]
fn each_way_to_couple_has_its_closed_form() {
    let cases = [
        ("a' = a", "coupling = { strength = 1, restore = 'a' }", 0.5),
        ("a' = damp(a, 3)", "", -0.5),
        ("a' = a + couple(3*sin(master(a) - a))", "", -0.5),
    ];
    for (first, rest, expected) in cases {
        let [free, coupled] =
            [0.0, 0.5].map(|strength| exponents(&format!("{first}\nb' = -2*b"), rest, strength));
        [(free[0], 1.0), (free[1], -2.0), (coupled[0], expected)]
            .into_iter()
            .for_each(|(found, expected)| assert_close(found, expected, 1e-6));
    }
}

/// Equations E7 to E9 of Sugiura and others (2014), with rates of 1 and −2 in one block.
#[test]
fn the_coarse_grid_and_mixing_have_their_closed_forms_on_lanes_and_written_out() {
    let cases = [
        ("(1 - 3*i)*x", "coarse = 2", [0.693, -1.443]),
        ("x", "mixing.x = 0.25, restore = 'all'", [0.5, 0.0]),
    ];
    for (rate, coupling, expected) in cases {
        let text = format!(
            "model = {{ equations = \"x[i]' = {rate}\", grid.i = 2, step = 0.005 }}\nwindow.end = 150\ninitial.x = 0\ncoupling = {{ strength = 0.5, {coupling} }}"
        );
        let problem = fields(StudyReader::new(), &text);
        for stability in
            [problem.stability(&[]).unwrap(), problem.dense().unwrap().stability(&[]).unwrap()]
        {
            assert!(
                stability
                    .lyapunov(2, 0.5)
                    .unwrap()
                    .values
                    .iter()
                    .zip(expected)
                    .all(|(found, expected)| (found - expected).abs() < 0.01),
                "{coupling}"
            );
        }
    }
}

#[test]
fn singular_values_are_those_of_the_dense_tangent() {
    let text = "model = { builtin = 'lorenz96', grid.i = 12, step = 0.05 }\nwindow.end = 0.5\ninitial.x = '4 + 3*sin(i*i)'\ncoupling = { strength = 1, restore = 'x' }";
    let problem = fields(StudyReader::new(), text);
    let run = problem.dense().unwrap().run(&[]).unwrap();
    let column = |site: usize| {
        run.tangent(&costate::derivatives::Controls::new(Vec::from_iter(
            (0..12).map(|other| f64::from(other == site)),
        )))
        .unwrap()
        .column(10)
        .into_owned()
    };
    let expected =
        costate::DMatrix::from_columns(&Vec::from_iter((0..12).map(column))).singular_values();
    for stability in
        [problem.stability(&[]).unwrap(), problem.dense().unwrap().stability(&[]).unwrap()]
    {
        stability
            .singular(3, 0.0)
            .unwrap()
            .values
            .iter()
            .zip(&expected)
            .for_each(|(found, expected)| assert_close(*found, *expected, 1e-6));
        let damped = expected[0] * (-0.5_f64).exp();
        assert_close(
            stability.deformation(1, 1.0, 2.0).unwrap()[0],
            (-1.0_f64).exp_m1() / (1.0 + (damped / 2.0).powi(2)),
            1e-3,
        );
    }
}

#[test]
fn the_search_finds_where_stability_begins_and_says_where_it_is_lost() {
    let lorenz = |state: &str| {
        problem(&format!(
            "model = {{ builtin = 'lorenz63', step = 0.01 }}\nwindow.end = 500\ninitial = {{ x = 1, y = 1, z = 25 }}\ncoupling = {{ strength = 1, restore = '{state}' }}"
        ))
    };
    let [all, z] = ["all", "z"]
        .map(|state| lorenz(state).stability(&[]).unwrap().weakest_coupling(10.0).unwrap());
    assert!((all.weakest.unwrap() - 0.906).abs() < 0.05 && all.warnings.is_empty());
    assert!(z.warnings.iter().any(|warning| warning.to_string().contains("not monotone")));
}

#[test]
fn a_coupling_fits_a_chaotic_ring_that_exact_derivatives_cannot() {
    let text = |initial: &str, data: &str| {
        format!(
            "model = {{ builtin = 'lorenz96', grid.i = 40, step = 0.05 }}\nwindow.start = 0\ninitial.x = {initial}\ncoupling = {{ strength = 2, restore = 'x' }}\n[[data]]\n{data}\nobserve.x.sd = 1"
        )
    };
    let study = StudyReader::new()
        .parse(&text("'2 + 5*sin(i*i)'", "times = { start = 0.2, end = 3, every = 0.2 }"), ".")
        .unwrap();
    let truth = study.fields().unwrap();
    let table =
        study.tables(&truth.observe(&truth.simulate(&[]).unwrap(), 1).unwrap()).unwrap().remove(0);
    let text = text(
        "{ guess = '2 + 5*sin(i*i) + 1.4*cos(7*i*i)', sd = 1 }",
        &format!("time = 't'\ninline = \"\"\"{table}\"\"\""),
    );
    let fit = |strength: f64, method, limit| {
        Fitter::new()
            .method(method)
            .max_iterations(limit)
            .fit_fields(&fields(StudyReader::new().coupling(strength), &text))
            .unwrap()
    };
    let [coupled, exact] = [2.0, 0.0].map(|strength| fit(strength, Method::GaussNewton, 20));
    assert!(
        coupled.cost < exact.cost && coupled.history.is_sorted_by(|a, b| a > b),
        "{} {}",
        coupled.cost,
        exact.cost
    );
    assert_close(fit(2.0, Method::Incremental, 1).cost, coupled.history[1], 0.02);
    let problem = fields(StudyReader::new(), &text);
    let check = problem.check(&problem.guess()).unwrap();
    assert!(
        check.passed()
            && check.warnings().iter().any(|warning| warning.kind() == WarningKind::Coupled),
        "{check}"
    );
}

#[test]
fn nudging_finds_a_parameter_through_chaos() {
    let text = |values: &str, rows: &[(f64, f64)]| {
        study(
            "x' = 10*(y - x)\ny' = rho*x - y - x*z\nz' = x*y - 8/3*z",
            "step = 0.01",
            values,
            rows,
            "of = 'y', sd = 0.5",
        )
    };
    let times = Vec::from_iter((0..=800).map(|k| (0.01 * f64::from(k), 0.0)));
    let truth = problem(&text("initial = { x = 1, y = 1, z = 25 }\nparameters.rho = 28", &times));
    let data = truth.simulate(&[]).unwrap().observe(1).unwrap().observations().remove(0);
    let rows = Vec::from_iter(data.times().iter().copied().zip(data.values().iter().copied()));
    let problem = problem(&text(
        "initial = { x.guess = 3, y.guess = 3, z.guess = 15 }\nparameters.rho.guess = 20",
        &rows,
    ));
    assert!(!Fitter::new().start(Start::Guess).fit(&problem).unwrap().chi_square().passed());
    let fit = Fitter::new().nudging(10.0).fit(&problem).unwrap();
    assert_close(value(&fit, "rho"), 28.0, 0.01);
    // The gains start at 10, and keep only what fits the noise.
    let mean_gain =
        fit.curves().forcing[1].values.iter().map(|gain| gain.abs()).sum::<f64>() / 801.0;
    assert!(fit.converged() && mean_gain < 2.5, "{mean_gain} {fit}");
}
