//! Samplers against posteriors that are known.

use costate::results::WarningKind;
use costate::sampling::{Marginal, Method, Posterior, Sampler};

use crate::support::{assert_close, fit, problem, samples, sd, study, value};

const ALGORITHMS: [Method; 3] = [Method::Nuts, Method::Hmc, Method::Metropolis];

#[track_caller]
fn sample(algorithm: Method, text: &str) -> Posterior {
    let posterior = Sampler::new().method(algorithm).seed(1).sample(&problem(text)).unwrap();
    assert!(posterior.r_hat < 1.03, "{algorithm}: {:?}", posterior.warnings);
    posterior
}

/// To four standard errors. Squares mix more slowly than the values, and may be far from Gaussian.
#[track_caller]
fn assert_moments(found: &Marginal, mean: f64, sd: f64) {
    let (error, is_right) =
        (4.0 / found.ess.min(2000.0).sqrt(), |miss: f64, allowed: f64| miss.abs() < allowed);
    assert!(
        is_right((found.mean - mean) / sd, error) && is_right(found.sd / sd - 1.0, error),
        "{}: {} ± {}, not {mean} ± {sd}",
        found.name,
        found.mean,
        found.sd
    );
}

#[test]
fn each_sampler_recovers_a_gaussian() {
    let text = study(
        "x' = a",
        "step = 1",
        "initial.x = { guess = 0 }\nparameters.a = { guess = 0 }",
        &[(1.0, 1.0), (2.0, 3.0), (3.0, 2.0)],
        "of = 'x', sd = 0.5",
    );
    for algorithm in ALGORITHMS {
        let posterior = sample(algorithm, &text);
        // The straight line's covariance is 0.25 × [[7/3, −1], [−1, 1/2]].
        let [x, a] = ["x", "a"].map(|name| posterior.marginal(name).unwrap());
        assert_moments(x, 1.0, (0.25_f64 * 7.0 / 3.0).sqrt());
        assert_moments(a, 0.5, 0.125_f64.sqrt());
        let products = x
            .draws
            .concat()
            .into_iter()
            .zip(a.draws.concat())
            .map(|(first, second)| (first - x.mean) * (second - a.mean));
        assert_close(products.sum::<f64>() / 4000.0, -0.25, 0.12);
    }
}

#[test]
fn a_bound_at_the_mode_gives_half_a_gaussian() {
    let text = study(
        "x' = 0",
        "step = 1",
        "initial.x = { guess = 1, min = 0 }",
        &[(1.0, 0.0)],
        "of = 'x', sd = 2",
    );
    let half = std::f64::consts::FRAC_2_PI;
    for algorithm in ALGORITHMS {
        let posterior = sample(algorithm, &text);
        assert_moments(&posterior.marginals[0], 2.0 * half.sqrt(), 2.0 * (1.0 - half).sqrt());
        assert!(posterior.marginals[0].draws.iter().flatten().all(|draw| *draw >= 0.0));
    }
}

#[test]
fn unknowns_that_the_data_do_not_feel_keep_their_priors_or_are_refused() {
    let text = |b: &str| {
        let values = format!(
            "initial.x = 1\nparameters = {{ a = {{ guess = 2, sd = 0.3, prior = 'lognormal' }}, b = {{ guess = 1{b} }} }}"
        );
        study("x' = 0*a*b", "step = 1", &values, &[(1.0, 1.0)], "of = 'x', sd = 1")
    };
    let (posterior, mean) =
        (sample(Method::Nuts, &text(", min = 0, max = 6")), 2.0 * 0.045_f64.exp());
    assert_moments(&posterior.marginals[0], mean, mean * 0.09_f64.exp_m1().sqrt());
    assert_moments(&posterior.marginals[1], 3.0, 3_f64.sqrt());
    assert!(
        Sampler::new()
            .sample(&problem(&text("")))
            .unwrap_err()
            .to_string()
            .contains("cannot determine `b`")
    );
}

#[test]
fn an_estimated_noise_level_gives_students_distribution() {
    let text = study(
        "x' = 0",
        "step = 1",
        "initial.x = { guess = 1 }",
        &samples(9, 1.0, 1.0, |_| 5.0),
        "of = 'x', sd = 'estimate'",
    );
    let (fit, posterior) = (fit(&text), sample(Method::Nuts, &text));
    assert_moments(
        &posterior.marginals[0],
        value(&fit, "x"),
        sd(&fit, "x") * (8.0_f64 / 6.0).sqrt(),
    );
    // The median of chi-square on 8 degrees of freedom is 7.344.
    assert_close(
        posterior.marginal("y").unwrap().quantiles[1],
        fit.estimated_sd("y").unwrap() * (8.0_f64 / 7.344).sqrt(),
        0.03,
    );
}

#[test]
fn the_bands_of_a_linear_path_are_those_of_the_fit_in_either_form() {
    for values in [
        "forcing.f = { guess = 0, sd = 1, knots = 4 }",
        "forcing.f = 0\nsubstitution.smoothing = 0.01",
    ] {
        let values =
            format!("{values}\ninitial.x = {{ guess = 0 }}\nmodel_error.x = 0.5\nwindow.end = 5");
        let text = study(
            "x' = f - x",
            "step = 0.1",
            &values,
            &samples(4, 1.0, 0.2, f64::sin),
            "of = 'x', sd = 0.2",
        );
        let (fit, posterior) = (fit(&text), sample(Method::Nuts, &text));
        let [exact, drawn] = [fit.curves(), &posterior.curves].map(|curves| &curves.states[0]);
        for node in [0, 15, 40, 50] {
            assert!(
                (drawn.values[node] - exact.values[node]).abs() < 0.1 * exact.sd[node].unwrap()
            );
            assert_close(drawn.sd[node].unwrap(), exact.sd[node].unwrap(), 0.08);
        }
    }
}

#[test]
fn a_seed_gives_the_same_draws_on_any_number_of_threads_and_short_chains_are_warned_of() {
    let problem = problem(&study(
        "x' = -x",
        "step = 0.5",
        "initial.x = { guess = 1 }\nmodel_error.x = 'estimate'",
        &samples(12, 1.0, 0.5, |_| 1.0),
        "of = 'x', sd = 0.1",
    ));
    let draws = |threads: usize, seed: u64| {
        let pool = rayon::ThreadPoolBuilder::new().num_threads(threads).build().unwrap();
        pool.install(|| Sampler::new().draws(20).warm_up(20).seed(seed).sample(&problem).unwrap())
    };
    let [one, three, other] = [draws(1, 7), draws(3, 7), draws(1, 8)];
    assert!(
        one.marginals == three.marginals
            && one.curves == three.curves
            && one.marginals != other.marginals
    );
    assert!(one.warnings.iter().any(|warning| warning.kind() == WarningKind::PoorMixing));
}
