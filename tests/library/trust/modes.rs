//! Several modes, and many unknowns, in a sampler.

use costate::results::WarningKind;
use costate::sampling::Sampler;

use super::message;
use crate::support::{assert_close, problem, samples, study};

#[test]
fn each_mode_has_the_weight_that_quadrature_gives() {
    let rows = samples(10, 1.0, 0.05, |time| 3.0 * (-0.25 * time).exp());
    // The modes differ in their priors, and in their widths.
    let rate = |k: f64| if k > 0.0 { k * k } else { 4.0 * k * k };
    let density = |k: f64| {
        let squares: f64 =
            rows.iter().map(|(time, y)| ((3.0 * (-rate(k) * time).exp() - y) / 0.05).powi(2)).sum();
        (-0.5 * (squares + (k - 0.3).powi(2))).exp()
    };
    let mass =
        |sign: f64| (1..20_000).map(|index| density(sign * f64::from(index) / 1e4)).sum::<f64>();
    let share = mass(1.0) / (mass(1.0) + mass(-1.0));

    let values = "initial.x = 3\nparameters.k = { guess = -0.1, mean = 0.3, sd = 1 }\nderived.size = 'abs(k)'";
    let problem = problem(&study(
        "x' = -k^2*(2.5 - 1.5*k/abs(k))*x",
        "",
        values,
        &rows,
        "of = 'x', sd = 0.05",
    ));
    let posterior = Sampler::new().sample(&problem).unwrap();
    assert_eq!(posterior.modes.len(), 2);
    assert_close(posterior.modes[0].weight, share, 0.01);
    let draws = posterior.marginal("k").unwrap().draws.concat();
    assert_close(draws.iter().filter(|k| **k > 0.0).count() as f64 / 4000.0, share, 0.01);
    assert_close(
        posterior.marginal("size").unwrap().mean,
        draws.iter().map(|k| k.abs()).sum::<f64>() / 4000.0,
        1e-12,
    );
    assert!(
        message(&posterior.warnings, WarningKind::SeveralModes).unwrap().contains("2 were found")
    );
    assert!(posterior.r_hat < 1.01);
    assert_eq!(Sampler::new().starts(0).sample(&problem).unwrap().modes.len(), 1);
}

#[test]
fn mirrored_modes_under_an_estimated_model_error_differ_only_by_the_prior() {
    let rows = samples(60, 1.0, 0.3, |time| 2.0 + (0.4 * time).sin());
    let values = "initial.x = { guess = 2, sd = 1 }\nparameters.k = { guess = 0.5, sd = 1 }\nmodel_error.x = 'estimate'";
    let problem = problem(&study("next(x) = 0.5*x + k^2", "", values, &rows, "of = 'x', sd = 0.3"));
    let modes = Sampler::new().draws(100).sample(&problem).unwrap().modes;
    let size = modes[0].values[1];
    assert_close(modes[1].values[1], -size, 0.01);
    assert_close(modes[0].weight / modes[1].weight, size.exp(), 0.05);
}

#[test]
fn a_gaussian_of_101_unknowns_is_sampled_as_well_as_one_of_100() {
    let each = |line: fn(usize) -> String| Vec::from_iter((0..101).map(line)).join("\n");
    let equations = each(|i| format!("next(x{i}) = x{i}"));
    let values = each(|i| format!("initial.x{i} = {{ guess = 0, sd = 1 }}"));
    let problem = problem(&study(&equations, "", &values, &[(1.0, 3.0)], "of = 'x0', sd = 1"));
    let posterior = Sampler::new().sample(&problem).unwrap();
    assert!(
        posterior.r_hat < 1.02 && posterior.tail_ess > 1000.0,
        "{} {}",
        posterior.r_hat,
        posterior.tail_ess
    );
    for marginal in &posterior.marginals[1..] {
        assert_close(marginal.sd, 1.0, 0.1);
    }
}
