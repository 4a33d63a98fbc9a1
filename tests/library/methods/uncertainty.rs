//! Error bars, bands, noise levels and the chi-square test, against closed forms and dense solves.

use costate::fitting::Fitter;
use costate::models::Lorenz63;
use costate::{DMatrix, Fit, Observations, Problem, StudyReader, Unknown};

use crate::support::*;

#[test]
fn a_straight_line_matches_linear_regression_through_the_forecast() {
    let rows = samples(12, 1.0, 0.5, |t| 3.0 + 0.4 * t);
    let values = "initial.x.guess = 0\nparameters.slope.guess = 0\nwindow.end = 20";
    let fit = fit(&study("x' = slope", "step = 1", values, &rows, "of = 'x', sd = 'estimate'"));

    let (n, mean_t, spread) = (12.0, 6.5, 143.0);
    let slope = rows.iter().map(|(t, y)| (t - mean_t) * y).sum::<f64>() / spread;
    let offset = rows.iter().map(|(_, y)| y).sum::<f64>() / n - slope * mean_t;
    let noise = (rows.iter().map(|(t, y)| (y - offset - slope * t).powi(2)).sum::<f64>()
        / (n - 2.0))
        .sqrt();
    assert_close(value(&fit, "slope"), slope, 1e-12);
    assert_close(fit.estimated_sd("y").unwrap(), noise, 1e-12);
    assert_close(sd(&fit, "slope"), noise / spread.sqrt(), 1e-12);
    assert_close(
        fit.correlation("x", "slope").unwrap(),
        -mean_t / (mean_t * mean_t + spread / n).sqrt(),
        1e-12,
    );
    let curves = fit.curves();
    assert_eq!(curves.times.len(), 21);
    for (node, t) in curves.times.iter().enumerate() {
        let band = noise * (1.0 / n + (t - mean_t).powi(2) / spread).sqrt();
        assert_close(curves.states[0].sd[node].unwrap(), band, 1e-12);
        assert_close(curves.observed[0].sd[node].unwrap(), band, 1e-12);
    }
}

/// Two forcings with corrections and one without, split steps, and parameters everywhere.
const FORCED: &str = r#"
model.equations = """
x' = v + push
v' = -k*sin(x) + kick + known
"""
model.step = 0.5
window = { start = 0, end = END }
initial = { x = { guess = 1, sd = 2 }, v = "k/4" }
parameters = { k.guess = 1, bias = { guess = 0, sd = 0.3 } }
[forcing]
push = { guess = 0, sd = 0.2 }
known = "bias*t"
kick = { guess = "k*cos(t)/5", sd = 0.5 }
[[data]]
inline = "t,a,b\n0,1.1,\n0.7,0.9,-0.4\n0.8,1.0,\n1.5,0.3,-0.9\n2.25,-0.5,-0.7\n3,-0.8,0.1\n"
time = "t"
observe.a = { of = "x + bias", sd = SD }
observe.b = { of = "v", sd = 0.2 }
"#;

/// The Gauss-Newton Hessian of [`FORCED`], formed densely.
fn dense_hessian(problem: &Problem, fit: &Fit) -> DMatrix<f64> {
    let slopes = jacobian(problem, fit.unknowns(), |run| {
        run.comparisons().into_iter().flat_map(|series| series.residuals).collect()
    });
    let mut hessian = slopes.transpose() * slopes;
    for (i, (_, name)) in problem.unknowns().enumerate() {
        let priors = [("x", 2.0_f64), ("bias", 0.3), ("push", 0.2), ("kick", 0.5)];
        hessian[(i, i)] +=
            priors.iter().find(|(known, _)| *known == name).map_or(0.0, |(_, sd)| sd.powi(-2));
    }
    hessian
}

#[test]
fn the_sweep_matches_a_dense_solve_with_forcing_corrections() {
    let problem = problem(&FORCED.replace("END", "3").replace("SD", "0.1"));
    let fit = Fitter::new().joint().fit(&problem).unwrap();
    let mut gradient = problem.guess();
    problem.objective().cost_and_gradient(fit.unknowns(), &mut gradient).unwrap();
    assert!(fit.converged() && gradient.iter().all(|slope| slope.abs() < 1e-5), "{gradient:?}");

    let covariance = dense_hessian(&problem, &fit).try_inverse().unwrap();
    assert_close(sd(&fit, "k"), covariance[(1, 1)].sqrt(), 1e-7);
    assert_close(
        fit.correlation("x", "bias").unwrap(),
        covariance[(0, 2)] / (covariance[(0, 0)] * covariance[(2, 2)]).sqrt(),
        1e-7,
    );
    let every = |curves: costate::results::Curves| {
        [curves.states, curves.forcing, curves.observed].concat()
    };
    let slopes = jacobian(&problem, fit.unknowns(), |run| {
        every(run.curves()).into_iter().flat_map(|curve| curve.values).collect()
    });
    let variances = (&slopes * covariance * slopes.transpose()).diagonal();
    let bands: Vec<_> =
        every(fit.curves().clone()).into_iter().flat_map(|curve| curve.sd).collect();
    assert_eq!(bands.len(), 7 * 10);
    for (band, variance) in bands.iter().zip(&variances) {
        assert_close(band.unwrap(), variance.sqrt(), 1e-6);
    }
    // Ten observations, and one unknown without a prior.
    assert_eq!(fit.chi_square().dof, 9);
}

#[test]
fn future_corrections_widen_a_forecast() {
    let values = "initial.x.guess = 0\nforcing.f = { guess = 0, sd = 2 }\nwindow.end = 5";
    let fit = fit(&study("next(x) = x + f", "", values, &[(1.0, 7.0)], "of = 'x', sd = 1"));
    for (node, variance) in [5.0_f64, 1.0, 5.0, 9.0, 13.0, 17.0].into_iter().enumerate() {
        assert_close(fit.curves().states[0].sd[node].unwrap(), variance.sqrt(), 1e-12);
    }
}

#[test]
fn an_estimated_noise_level_maximises_the_marginal_likelihood() {
    // The model is made linear, so that the Laplace approximation is exact.
    let linear = FORCED.replace("END", "3").replace("k*sin(x)", "x").replace("1.5,0.3", "1.5,0.9");
    let joint = Fitter::new().joint();
    let noise = joint
        .fit(&problem(&linear.replace("SD", "'estimate'")))
        .unwrap()
        .estimated_sd("a")
        .unwrap();
    let minus_log_evidence = |noise: f64| {
        let problem = problem(&linear.replace("SD", &format!("{noise:?}")));
        let fit = joint.fit(&problem).unwrap();
        fit.cost() + 6.0 * noise.ln() + 0.5 * dense_hessian(&problem, &fit).determinant().ln()
    };
    let [below, at, above] = [0.999, 1.0, 1.001].map(|factor| minus_log_evidence(factor * noise));
    assert!(at < below && at < above, "{below} {at} {above}");
}

#[test]
fn noise_needs_more_observations_than_unknowns_and_survives_exact_data() {
    let text = |rows: &[(f64, f64)]| {
        study("next(x) = x", "", "initial.x.guess = 0", rows, "of = 'x', sd = 'estimate'")
    };
    assert!(
        problem(&text(&[(1.0, 2.0)])).fit().unwrap_err().message().contains("cannot be estimated")
    );
    let exact = fit(&text(&[(1.0, 2.0), (2.0, 2.0)]));
    assert_close(value(&exact, "x"), 2.0, 1e-14);
    assert!(exact.estimated_sd("y").unwrap() < 1e-10);
}

#[test]
fn the_chi_square_test_has_the_closed_form_of_two_degrees_of_freedom() {
    for (sd, passes) in [(1.0, true), (0.5, false)] {
        let rows = [(1.0, 1.0), (2.0, 2.0), (3.0, 3.0)];
        let test = fit(&study(
            "next(x) = x",
            "",
            "initial.x.guess = 0",
            &rows,
            &format!("of = 'x', sd = {sd:?}"),
        ))
        .chi_square();
        assert_close(test.statistic, 2.0 / (sd * sd), 1e-12);
        assert_close(test.p_value.unwrap(), f64::exp(-1.0 / (sd * sd)), 1e-10);
        assert_eq!((test.dof, test.passed()), (2, passes));
    }
}

#[test]
fn an_sd_can_come_from_a_column() {
    let text = "model.equations = 'next(x) = x'\ninitial.x.guess = 0\n[[data]]\ntime = 't'\n\
                inline = \"t,x,error\\n1,1,1\\n2,,\\n3,6,2\"\nobserve.x.sd.column = 'error'";
    let fit = StudyReader::new().parse(text, ".").unwrap().problem().unwrap().fit().unwrap();
    assert_close(value(&fit, "x"), 2.0, 1e-12);
    assert_eq!((fit.counts().used, fit.counts().missing), (2, 1));
}

#[test]
fn error_bars_cover_the_truth_as_often_as_they_claim() {
    const DRAWS: u64 = 200;
    let lorenz = |rho: Unknown, data: Observations| {
        let builder =
            Problem::builder(Lorenz63::new()).step(0.02).parameter("rho", rho).observe(data);
        builder
            .initial("x", Unknown::guess(1.5))
            .initial("y", -1.5)
            .initial("z", 25.0)
            .build()
            .unwrap()
    };
    let times: Vec<_> = (0..20).map(|k| 0.05 * f64::from(k)).collect();
    let truth = lorenz(Unknown::guess(28.0), Observations::planned("x", times).sd(0.05));
    let run = truth.simulate(&truth.guess()).unwrap();
    let (mut squares, mut rejected) = (0.0, 0);
    for seed in 0..DRAWS {
        let fit = lorenz(Unknown::guess(27.0), run.observe(seed).unwrap().observations().remove(0))
            .fit()
            .unwrap();
        squares += ((value(&fit, "rho") - 28.0) / sd(&fit, "rho")).powi(2);
        rejected += u32::from(!fit.chi_square().passed());
    }
    // Each limit is three standard errors from what is expected.
    assert_close(squares / DRAWS as f64, 1.0, 0.3);
    assert!((1..=19).contains(&rejected), "{rejected}");
}
