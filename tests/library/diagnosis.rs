//! Sensitivities, singular values, exponents and verdicts, against closed forms and dense solves.

use costate::diagnosis::Spectrum;
use costate::{DMatrix, Problem, Scalar};

use crate::corrections::{hessian, variants};
use crate::methods::starts::{lorenz, lorenz_guess};
use crate::support::*;

#[test]
fn a_sensitivity_follows_the_decay_back_in_time() {
    let problem = problem(
        "model = { equations = \"x' = f - x\", step = 0.01 }\ninitial.x = 3\nforcing.f = 0\nwindow.end = 2",
    );
    let square = problem.sensitivity(&[], |path| path.at(1.0, |at| at.state[0].powi(2))).unwrap();
    let mean =
        problem.sensitivity(&[], |path| path.mean(|at| at.state[0] + at.forcing[0])).unwrap();
    let at_one = 3.0 * (-1.0_f64).exp();
    assert_close(square.value, at_one * at_one, 1e-9);
    for (node, &t) in square.times.iter().enumerate().take(199) {
        let costate = if node <= 100 { 2.0 * at_one * (t - 1.0).exp() } else { 0.0 };
        assert_close(square.states[0].1[node], costate, 1e-9);
        assert_close(
            square.forcing[0].1[node],
            if node < 100 { costate * 0.01_f64.exp_m1() } else { 0.0 },
            1e-9,
        );
    }
    assert_close(mean.states[0].1[0], 0.5 * (1.0 - (-2.0_f64).exp()), 1e-4);
    assert_close(mean.forcing[0].1[100], 0.005 * (2.0 - (-0.995_f64).exp()), 1e-4);
}

#[test]
fn the_costates_of_a_fit_are_those_of_the_adjoint_run() {
    for problem in variants().iter().map(|builder| builder.build().unwrap()) {
        let fit = problem.fit().unwrap();
        let (swept, plain) = (fit.costates().unwrap(), problem.costates(fit.unknowns()).unwrap());
        let numbers = |of: costate::derivatives::Sensitivity| {
            of.states.into_iter().chain(of.forcing).flat_map(|(_, slopes)| slopes)
        };
        numbers(swept)
            .zip(numbers(plain))
            .for_each(|(swept, plain)| assert!((swept - plain).abs() < 1e-6, "{swept} {plain}"));
    }
}

#[track_caller]
fn assert_spectrum(spectrum: &Spectrum, matrix: DMatrix<f64>) {
    let expected =
        Vec::from_iter(matrix.singular_values().iter().copied().filter(|value| *value > 1e-4));
    let found = Vec::from_iter(
        spectrum.log10.iter().map(|value| 10_f64.powf(*value)).filter(|value| *value > 1e-4),
    );
    assert_eq!(found.len(), expected.len(), "{found:?} {expected:?}");
    found
        .into_iter()
        .zip(expected)
        .for_each(|(found, expected)| assert_close(found, expected, 1e-5));
}

#[test]
fn the_spectra_are_those_of_the_dense_matrices() {
    for builder in variants() {
        let problem = builder.build().unwrap();
        let diagnosis = problem.diagnose().unwrap();
        let fit = diagnosis.fit.as_ref().unwrap();
        // The data's share of the Hessian, and the prior's, which is left when the data are vague.
        let vague = costate::Covariance::new(["x", "v"], DMatrix::identity(2, 2) * 1e16).unwrap();
        let Ok(without_data) = builder.observation_covariance(vague).build() else { continue };
        let prior = hessian(&without_data);
        let seen = (hessian(&problem) - &prior).symmetric_eigen();
        let seen = DMatrix::from_diagonal(&seen.eigenvalues.map(|value| value.max(0.0).sqrt()))
            * seen.eigenvectors.transpose();
        let errors = prior.try_inverse().unwrap().cholesky().unwrap().l();
        let spreads = fit.curves().states.iter().map(|curve| {
            DMatrix::from_vec(curve.values.len(), 1, curve.values.clone()).variance().sqrt()
        });
        let spreads = DMatrix::from_diagonal(&DMatrix::from_iterator(2, 1, spreads).column(0));
        let last = jacobian(&problem, fit.unknowns(), |run| {
            run.curves().states.iter().map(|curve| *curve.values.last().unwrap()).collect()
        });

        assert_spectrum(&diagnosis.product, &seen * &errors);
        assert_spectrum(&diagnosis.observability, seen.columns(0, 2) * &spreads);
        assert_spectrum(&diagnosis.controllability, spreads.try_inverse().unwrap() * last * errors);
    }
}

#[test]
fn the_spectra_of_a_saddle_do_not_overflow() {
    // Over 2,000 steps x grows by 2^2000, and y shrinks by as much. Both rest at 0.
    let saddle = |extra: &str| {
        let values = format!(
            "initial = {{ x = {{ guess = 0, sd = 1 }}, y = {{ guess = 0, sd = 1 }} }}\n{extra}"
        );
        let rows = samples(200, 10.0, 0.0, |_| 0.0);
        problem(&study("next(x) = 2*x\nnext(y) = y/2", "", &values, &rows, "of = 'x + y', sd = 1"))
            .diagnose()
            .unwrap()
    };
    let (digits, fixed, erring) =
        (2000.0 * 2_f64.log10(), saddle(""), saddle("model_error = { x = 1, y = 1 }"));
    assert_close(fixed.controllability.log10[0], digits, 1e-12);
    assert_close(fixed.controllability.log10[1], -digits, 1e-12);
    assert_close(fixed.observability.log10[0], digits, 1e-9);
    assert_close(fixed.lyapunov_exponents[1], -2_f64.ln(), 1e-12);
    assert_eq!((fixed.product.effective_rank(), fixed.linear_horizons[0].1), (1, None));

    // With model errors, the variances are geometric series.
    assert_close(erring.controllability.log10[0], digits + 0.5 * (4.0_f64 / 3.0).log10(), 1e-12);
    assert_close(erring.controllability.log10[1], 0.5 * (4.0_f64 / 3.0).log10(), 1e-9);
    assert_close(erring.product.log10[0], erring.controllability.log10[0], 1e-8);
    assert_eq!(erring.product.effective_rank(), 200);
}

/// The accepted exponents are 0.906, 0 and −14.572. Their sum is the divergence, −(σ + 1 + β).
#[test]
fn lorenz63_has_its_lyapunov_spectrum() {
    let problem: Problem = lorenz_guess().step(0.01).end(1000.0).build().unwrap();
    let exponents = problem.run(&problem.guess()).unwrap().lyapunov_exponents();
    assert!((exponents[0] - 0.906).abs() < 0.03 && exponents[1].abs() < 0.01, "{exponents:?}");
    assert_close(exponents.iter().sum(), -41.0 / 3.0, 1e-4);
}

#[test]
fn the_verdict_says_what_to_change() {
    let chaotic = lorenz(lorenz_guess(), &["x"], 60.0, 1.0).diagnose().unwrap();
    assert_eq!(chaotic.can_fit, Some(false));
    assert!(
        chaotic.verdict.contains("Lyapunov times") && chaotic.verdict.contains("model error"),
        "{}",
        chaotic.verdict
    );
    // A change a hundred times smaller takes about ln(100) / 0.9 longer to grow.
    let horizons = Vec::from_iter(chaotic.linear_horizons.iter().map(|(_, time)| time.unwrap()));
    assert!(
        horizons.is_sorted() && (4.0..25.0).contains(&(horizons[2] - horizons[0])),
        "{horizons:?}"
    );

    let rows = samples(30, 1.0, 0.1, f64::sin);
    let verdict = |equations: &str, values: &str| {
        let diagnosis =
            problem(&study(equations, "step = 0.25", values, &rows, "of = 'x', sd = 0.1"))
                .diagnose()
                .unwrap();
        (diagnosis.can_fit.unwrap(), diagnosis.verdict)
    };
    let cases = [
        (
            "x' = f",
            "initial.x = 0\nforcing.f = { guess = 0, sd = 2 }",
            true,
            "no test of the model",
        ),
        (
            "x' = f",
            "initial.x = 0\nforcing.f = { guess = 0, sd = 2, knots = 3 }",
            false,
            "Add knots",
        ),
        (
            "x' = f",
            "initial.x = 0\nforcing.f = { guess = 0, sd = 0.05 }",
            false,
            "Raise the sd of the corrections",
        ),
        (
            "x' = 0\nv' = f",
            "initial = { x = 0, v = 0 }\nforcing.f = { guess = 0, sd = 2 }",
            false,
            "steer only 1 of the state's 2",
        ),
        ("x' = a", "initial.x = 0\nparameters.a.guess = 1", false, "make more parameters unknown"),
        (
            "x' = cos(t)\nv' = 0",
            "initial = { x.guess = 1, v = 0 }",
            true,
            "see 1 of the 2 directions",
        ),
    ];
    for (equations, values, can_fit, words) in cases {
        let found = verdict(equations, values);
        assert!(found.0 == can_fit && found.1.contains(words), "{}", found.1);
    }
}

#[test]
fn a_scan_gives_the_cost_at_each_point_on_any_number_of_threads() {
    let values = "initial.x = 0\nparameters = { a.guess = 1, b.guess = 1 }";
    let problem =
        problem(&study("next(x) = a + sqrt(b)", "", values, &[(1.0, 0.0)], "of = 'x', sd = 1"));
    let axes = [(1, vec![-1.0, 4.0]), (0, vec![0.0, 1.0, 2.0])];
    for threads in [1, 3] {
        let pool = rayon::ThreadPoolBuilder::new().num_threads(threads).build().unwrap();
        let costs = pool.install(|| problem.scan(&problem.guess(), &axes, || ())).unwrap();
        assert_eq!(costs, [None, None, None, Some(2.0), Some(4.5), Some(8.0)]);
    }
}
