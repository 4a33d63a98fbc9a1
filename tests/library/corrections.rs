//! Knots, model errors and full covariances, against dense solves and closed forms.

use costate::{
    Covariance, DMatrix, Forcing, Inputs, Model, Observations, Problem, ProblemBuilder, Scalar,
    Signature, Unknown,
};

use crate::support::*;

/// A damped spring, with a forcing on each state.
pub struct Spring;

impl Model for Spring {
    fn signature(&self) -> Signature {
        Signature::rate(["x", "v"]).with_forcing(["push", "kick"]).with_parameters(["lift"])
    }

    fn evaluate<S: Scalar>(&self, at: &Inputs<S>, rate: &mut [S]) {
        rate[0] = at.state[1] + at.forcing[0];
        rate[1] = at.parameters[0] - at.state[0] - 0.2 * at.state[1] + at.forcing[1];
    }
}

const TIMES: [f64; 6] = [0.0, 0.7, 1.0, 1.0, 2.2, 3.0];

fn spring() -> ProblemBuilder {
    Problem::builder(Spring)
        .step(0.5)
        .initial("x", Unknown::guess(1.0).prior(0.5, 2.0))
        .initial("v", Unknown::guess(0.0).prior(0.0, 1.0))
        .parameter("lift", Unknown::guess(0.0).prior(0.0, 1.0))
        .observe(Observations::new("x", TIMES, [1.1, 0.9, 0.6, 0.4, -0.5, -0.8]).sd(0.1))
        .observe(Observations::new("v", TIMES, [0.1, f64::NAN, -0.9, -0.7, -0.6, 0.2]).sd(0.2))
}

fn covariance(names: [&str; 2], entries: [f64; 3]) -> Covariance {
    Covariance::new(
        names,
        DMatrix::from_row_slice(2, 2, &[entries[0], entries[1], entries[1], entries[2]]),
    )
    .unwrap()
}

/// Every kind of correction and covariance, alone and all together.
pub fn variants() -> Vec<ProblemBuilder> {
    let knots = |count| Forcing::constant(0.1).corrected(0.5).knots(count);
    let additions: [&dyn Fn(ProblemBuilder) -> ProblemBuilder; 8] = [
        &|builder| builder.forcing("kick", knots(1)),
        &|builder| builder.forcing("kick", knots(7)).forcing("push", knots(3)),
        &|builder| builder.forcing("kick", knots(4)).forcing("push", knots(4)),
        &|builder| builder.forcing_covariance(covariance(["kick", "push"], [0.3, -0.1, 0.2])),
        &|builder| builder.model_error("v", 0.3),
        &|builder| builder.model_error_covariance(covariance(["v", "x"], [0.2, 0.05, 0.1])),
        &|builder| builder.prior_covariance(covariance(["lift", "x"], [1.0, 0.8, 2.0])),
        &|builder| builder.observation_covariance(covariance(["v", "x"], [0.04, 0.01, 0.01])),
    ];
    let together = additions.iter().fold(spring(), |builder, add| add(builder));
    additions.iter().map(|add| add(spring())).chain([together, spring()]).collect()
}

/// The Hessian of a cost that is quadratic, from its values alone.
pub fn hessian(problem: &Problem) -> DMatrix<f64> {
    let (count, mut objective) = (problem.guess().len(), problem.objective());
    let mut cost = |moved: &[usize]| {
        let mut at = vec![0.0; count];
        moved.iter().for_each(|&i| at[i] += 1.0);
        objective.cost(&at).unwrap()
    };
    DMatrix::from_fn(count, count, |i, j| cost(&[i, j]) - cost(&[i]) - cost(&[j]) + cost(&[]))
}

#[test]
fn the_sweep_matches_a_dense_solve_for_every_kind() {
    for builder in variants() {
        let problem = builder.build().unwrap();
        let (gradient, covariance) =
            (checked_gradient(&problem).1, hessian(&problem).try_inverse().unwrap());
        let step = &covariance * DMatrix::from_vec(gradient.len(), 1, gradient);
        let fit = problem.fit().unwrap();
        for ((found, guess), step) in fit.unknowns().iter().zip(problem.guess()).zip(&step) {
            assert!((found - guess + step).abs() < 1e-8, "{found} {guess} {step}");
        }

        let every = |curves: &costate::results::Curves| {
            [&curves.states[..], &curves.forcing, &curves.model_errors].concat()
        };
        let slopes = jacobian(&problem, fit.unknowns(), |run| {
            every(&run.curves()).into_iter().flat_map(|curve| curve.values).collect()
        });
        let variances = (&slopes * covariance * slopes.transpose()).diagonal();
        for (band, variance) in
            every(fit.curves()).into_iter().flat_map(|curve| curve.sd).zip(&variances)
        {
            assert_close(band.unwrap(), variance.sqrt(), 1e-6);
        }
    }
}

#[test]
fn each_covariance_enters_the_cost_as_its_inverse() {
    let (entries, [a, b]) = ([2.0, 0.6, 0.5], [0.7, -0.4]);
    let form = 0.5 * (0.5 * a * a - 1.2 * a * b + 2.0 * b * b) / (1.0 - 0.36);
    let still = Problem::builder(Spring)
        .scheme(costate::Scheme::Euler)
        .step(0.25)
        .start(0.0)
        .parameter("lift", 0.0);
    let known = still.clone().initial("x", 0.0).initial("v", 0.0);
    let blind = || Observations::new("nothing", [0.25], [0.0]).of(|_| 0.0.into()).sd(1.0);
    let cost = |builder: ProblemBuilder, at: &[f64]| {
        builder.build().unwrap().objective().cost(at).unwrap()
    };

    let unknown =
        still.initial("x", Unknown::guess(0.0)).initial("v", Unknown::guess(0.0)).observe(blind());
    assert_close(
        cost(unknown.prior_covariance(covariance(["v", "x"], entries)), &[b, a]),
        form,
        1e-14,
    );
    assert_close(
        cost(
            known
                .clone()
                .observe(blind())
                .forcing_covariance(covariance(["push", "kick"], entries)),
            &[a, b],
        ),
        form,
        1e-14,
    );
    assert_close(
        cost(
            known.clone().observe(blind()).model_error_covariance(covariance(["x", "v"], entries)),
            &[a, b],
        ),
        form / 0.25,
        1e-14,
    );
    // At the second time only `v` is observed, with its own variance.
    let observed = known.observe(Observations::new("x", [0.25], [a])).observe(Observations::new(
        "v",
        [0.25, 0.5],
        [b, 1.0],
    ));
    assert_close(
        cost(observed.observation_covariance(covariance(["x", "v"], entries)), &[]),
        form + 1.0,
        1e-14,
    );
}

#[test]
fn synthetic_errors_have_their_covariance() {
    let times = Vec::from_iter((0..4000).map(|k| f64::from(k) / 100.0));
    let resting = Problem::builder(Spring)
        .step(0.01)
        .initial("x", 0.0)
        .initial("v", 0.0)
        .parameter("lift", 0.0);
    let observed = resting
        .observe(Observations::planned("x", &*times))
        .observe(Observations::planned("v", times));
    let problem =
        observed.observation_covariance(covariance(["x", "v"], [2.0, 0.6, 0.5])).build().unwrap();
    let drawn = problem.simulate(&[]).unwrap().observe(1).unwrap().observations();
    for (i, j, expected) in [(0, 0, 2.0), (0, 1, 0.6), (1, 1, 0.5)] {
        assert_close(
            drawn[i].values().iter().zip(drawn[j].values()).map(|(a, b)| a * b).sum::<f64>()
                / 4000.0,
            expected,
            0.1,
        );
    }
}

#[test]
fn a_matrix_that_is_no_covariance_is_refused() {
    for (entries, words) in [
        ([1.0, 2.0, 2.0, 1.0], "positive definite"),
        ([1.0, 0.1, 0.2, 1.0], "symmetric"),
        ([0.0, 0.0, 0.0, 1.0], "diagonal"),
    ] {
        let error =
            Covariance::new(["x", "v"], DMatrix::from_row_slice(2, 2, &entries)).unwrap_err();
        assert!(error.message().contains(words), "{error}");
    }
    let misnamed =
        spring().prior_covariance(covariance(["x", "lfit"], [1.0, 0.0, 1.0])).build().unwrap_err();
    assert_eq!(misnamed.help(), Some("did you mean `lift`?"));
}

#[test]
fn knots_are_joined_by_lines_and_fade_in_a_forecast() {
    let values = "initial.x = 0\nforcing.f = { guess = 0, sd = 1, knots = 3 }\nwindow.end = 8";
    let problem = problem(&study("next(x) = f", "", values, &[(4.0, 0.0)], "of = 'x', sd = 1"));
    let forcing = problem.simulate(&[2.0, 6.0, -4.0]).unwrap().curves().forcing.remove(0).values;
    assert_eq!(forcing, [2.0, 4.0, 6.0, 1.0, -4.0, -2.0, 0.0, 0.0, 0.0]);
}

#[test]
fn a_model_error_adds_variance_in_proportion_to_time_on_any_step() {
    for step in ["step = 1", "step = 0.3"] {
        let values = "initial.x = 0\nmodel_error.x = 2\nwindow.end = 5";
        let fit = fit(&study("x' = 0", step, values, &[(2.0, 9.0)], "of = 'x', sd = 1"));
        let curve = &fit.curves().states[0];
        assert_close(*curve.values.last().unwrap(), 8.0, 1e-10);
        assert_close(curve.sd.last().unwrap().unwrap(), (8.0_f64 / 9.0 + 12.0).sqrt(), 1e-10);
    }
}

/// Durbin and Koopman (2012) give the variances 15099 and 1469.1 for their local level model.
#[test]
fn the_nile_has_its_published_noise_levels() {
    let fit =
        costate::Study::read("examples/nile/study.toml").unwrap().problem().unwrap().fit().unwrap();
    assert!(fit.converged());
    assert_close(fit.estimated_sd("volume").unwrap().powi(2), 15099.0, 1e-4);
    assert_close(fit.estimated_model_error("level").unwrap().powi(2), 1469.1, 1e-4);
}

#[test]
fn a_model_error_that_is_not_there_is_estimated_as_next_to_nothing() {
    let rows = Vec::from_iter((1..=40).map(|k| (f64::from(k), f64::from(k % 2))));
    let fit = fit(&study(
        "next(x) = x",
        "",
        "initial.x.guess = 0\nmodel_error.x = 'estimate'",
        &rows,
        "of = 'x', sd = 0.5",
    ));
    assert!(fit.estimated_model_error("x").unwrap() < 1e-3);
}
