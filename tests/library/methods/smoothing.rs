//! The filter, the smoother and their budgets.

use costate::results::WarningKind;
use costate::smoothing::{Gain, Smoothing};
use costate::{DMatrix, Study};

use crate::support::{assert_close, problem, samples, study};

const SPRING: &str = "x' = v\nv' = -4*x - 0.1*v + f";
const PRIORS: &str = "initial.x = { guess = 1, sd = 1 }\ninitial.v = { guess = 0, sd = 1 }\nforcing.f = { guess = 'cos(t)', sd = 2 }";

fn spring(rows: &[(f64, f64)], more: &str) -> String {
    study(SPRING, "step = 0.1", &format!("{PRIORS}\n{more}"), rows, "of = 'x', sd = 0.1")
}

#[track_caller]
fn smooth(study: &str) -> Smoothing {
    problem(study).smooth().unwrap()
}

fn walk(values: &str, rows: &[(f64, f64)], sd: &str) -> String {
    study("next(x) = x", "", values, rows, &format!("of = 'x', sd = {sd}"))
}

#[test]
fn the_nile_has_the_noise_levels_of_durbin_and_koopman() {
    let found =
        Study::read("examples/nile/study.toml").unwrap().problem().unwrap().smooth().unwrap();
    assert_close(found.problem.estimated_sd("volume").unwrap().powi(2), 15099.0, 1e-3);
    assert_close(found.problem.estimated_model_error("level").unwrap().powi(2), 1469.1, 1e-3);
    assert_close(found.log_likelihood, -633.4646, 1e-6);
}

#[test]
fn a_linear_smoother_is_the_fit_with_data_between_steps_and_a_forecast() {
    let text = spring(&samples(15, 0.37, 0.1, f64::cos), "window.end = 7\nmodel_error.x = 0.05");
    let (found, fit) = (smooth(&text), problem(&text).fit().unwrap());
    let [smoothed, fitted] = [&found.smoother.curves, fit.curves()]
        .map(|curves| [&curves.states[..], &curves.forcing].concat());
    for (smoothed, fitted) in smoothed.iter().zip(&fitted) {
        for node in 0..fitted.values.len() {
            assert!((smoothed.values[node] - fitted.values[node]).abs() < 1e-8);
            assert_close(smoothed.sd[node].unwrap(), fitted.sd[node].unwrap(), 1e-8);
        }
    }
    assert_close(found.chi_square.statistic, 2.0 * fit.cost(), 1e-8);
    let last = found.problem.times().len() - 1;
    assert!(
        (found.filter.covariance(last).unwrap() - found.smoother.covariance(last).unwrap()).amax()
            < 1e-10
    );
}

#[test]
fn a_filter_fed_one_value_at_a_time_ends_where_the_whole_run_does() {
    let rows = samples(15, 0.37, 0.1, f64::cos);
    let problem = problem(&spring(&rows, "model_error.x = 0.05"));
    let (whole, mut filter) = (problem.smooth().unwrap(), problem.filter().unwrap());
    for (&(time, value), expected) in rows.iter().zip(&whole.innovations) {
        assert!((filter.observe("y", time, value).unwrap().value - expected.value).abs() < 1e-10);
    }
    assert_close(filter.log_likelihood(), whole.log_likelihood, 1e-10);
    assert!(filter.observe("y", 1.0, 0.0).unwrap_err().to_string().contains("cannot go to t = 1"));
    assert!(filter.observe("z", 6.0, 0.0).is_err());
}

#[test]
fn the_extended_filter_finds_a_parameter() {
    let rows = samples(60, 0.1, 0.01, |t| 1.0 / (1.0 + 9.0 * (-1.3 * t).exp()));
    let values = "initial.x = { guess = 0.1, sd = 0.02 }\nparameters.r = { guess = 1, sd = 0.5 }";
    let found =
        smooth(&study("x' = r*x*(1 - x)", "step = 0.05", values, &rows, "of = 'x', sd = 0.01"));
    let rate = &found.estimates[1];
    assert!(
        (rate.value - 1.3).abs() < 3.0 * rate.sd.unwrap() && rate.sd.unwrap() < 0.03,
        "{rate:?}"
    );
}

#[test]
fn a_vague_prior_and_sharp_data_give_the_mean_of_the_data() {
    for scale in [1e-30, 1.0, 1e30] {
        let rows = [1.0, 3.0, 2.0, 6.0].map(|value| (1.0, value * scale));
        let found = smooth(&walk(
            &format!("initial.x = {{ guess = 0, sd = {:e} }}", 1e12 * scale),
            &rows,
            &format!("{:e}", 1e-6 * scale),
        ));
        for (pass, node) in [(&found.filter, 1), (&found.smoother, 0)] {
            assert_close(pass.curves.states[0].values[node], 3.0 * scale, 1e-9);
            assert_close(pass.curves.states[0].sd[node].unwrap(), 0.5e-6 * scale, 1e-9);
        }
    }
}

#[test]
fn exact_observations_make_a_brownian_bridge() {
    let found = smooth(&walk("initial.x = 0\nmodel_error.x = 1", &[(4.0, 2.0), (4.0, 2.0)], "0"));
    assert!(found.problem.fit().unwrap_err().to_string().contains("positive"));
    let bridge = &found.smoother.curves.states[0];
    for node in 0..=4 {
        let time = node as f64;
        assert_close(bridge.values[node], time / 2.0, 1e-9);
        assert_close(bridge.sd[node].unwrap().powi(2), time * (4.0 - time) / 4.0, 1e-9);
    }
}

#[test]
fn an_observation_that_contradicts_a_certainty_is_named() {
    let error = problem(&walk("initial.x = { guess = 0, sd = 1 }", &[(1.0, 2.0), (3.0, 2.5)], "0"))
        .smooth()
        .unwrap_err();
    assert!(error.to_string().contains("`y` = 2.5 at t = 3 cannot be reconciled"), "{error}");
}

#[test]
fn a_budget_adds_up_and_only_the_filter_jumps() {
    let early = samples(4, 1.0, 0.1, |t| 3.0 * (2.0 * t).cos()).into_iter();
    let rows =
        Vec::from_iter(early.chain(samples(80, 0.1, 0.1, |t| 3.0 * (2.0 * t).cos()).split_off(41)));
    let found = smooth(&spring(&rows, "invariants.energy = '2*x^2 + v^2/2'"));
    for pass in [&found.problem.predict().unwrap(), &found.filter, &found.smoother] {
        let (budget, energy) = (&pass.budgets[0], &pass.curves.invariants[0]);
        for (step, pair) in energy.values.windows(2).enumerate() {
            let sum = budget.dynamics[step]
                + budget.forcing[step]
                + budget.controls[step]
                + budget.jumps[step];
            assert!((pair[1] - pair[0] - sum).abs() < 1e-10);
            assert!(budget.dynamics[step] <= 1e-12, "friction only takes energy");
        }
        let slopes = DMatrix::from_row_slice(
            1,
            2,
            &[4.0 * pass.curves.states[0].values[25], pass.curves.states[1].values[25]],
        );
        assert_close(
            energy.sd[25].unwrap().powi(2),
            (&slopes * pass.covariance(25).unwrap() * slopes.transpose())[0],
            1e-9,
        );
    }
    assert!(found.smoother.budgets[0].jumps.iter().all(|jump| jump.abs() < 1e-9));
    let trends = Vec::from_iter(
        found
            .warnings
            .iter()
            .filter(|warning| warning.kind() == WarningKind::FalseTrend)
            .map(ToString::to_string),
    );
    assert!(trends[0].contains("jumps in `energy`") && trends[1].contains("density"), "{trends:?}");
}

#[test]
fn the_steady_gain_is_where_the_filter_ends_and_any_other_is_worse() {
    let problem = problem(&spring(&samples(150, 0.3, 0.1, f64::cos), ""));
    let (gain, last) = (problem.steady_gain().unwrap(), problem.times().len() - 1);
    let (optimal, fixed) =
        (problem.smooth().unwrap().filter, problem.predict_and_correct(&gain).unwrap());
    let [before, after] = gain.covariances.clone().unwrap();
    assert!((&gain.matrix - before.column(0) / (before[0] + 0.01)).amax() < 1e-9);
    for pass in [&optimal, &fixed] {
        assert!((pass.covariance(last).unwrap() - &after).amax() < 1e-9);
    }
    assert_close(fixed.curves.states[1].values[last], optimal.curves.states[1].values[last], 1e-8);
    let other = problem.predict_and_correct(&Gain::new(0.7 * gain.matrix)).unwrap();
    assert!(other.covariance(last).unwrap().trace() > after.trace());
}

#[test]
fn the_green_function_is_the_change_that_the_last_value_makes() {
    let mut rows = samples(5, 0.5, 0.1, f64::cos);
    let green = smooth(&spring(&[&rows[..], &[(3.5, 9.0)]].concat(), "window.end = 4"))
        .green_function("y", 2.45)
        .unwrap();
    let before = smooth(&spring(&rows, "window.end = 4")).smoother.curves.states;
    rows[4].1 += 1.0;
    let after = smooth(&spring(&rows, "window.end = 4")).smoother.curves.states;
    assert!(
        (green - DMatrix::from_fn(2, 41, |i, node| after[i].values[node] - before[i].values[node]))
            .amax()
            < 1e-9
    );
}

#[test]
fn the_null_space_is_what_the_data_cannot_see_in_any_units() {
    for unit in [1.0, 1e6_f64] {
        let values = format!(
            "initial = {{ a = {{ guess = 1 }}, b = {{ guess = {unit} }}, c = {{ guess = 1 }} }}"
        );
        let text = study(
            "a' = c\nb' = 0\nc' = 0",
            "step = 0.5",
            &values,
            &samples(3, 1.0, 0.1, |t| t),
            &format!("of = 'a + b/{unit}', sd = 1"),
        );
        let problem = problem(&text);
        let found = problem.resolution(&problem.guess()).unwrap();
        assert_eq!((problem.direct_resolution(&problem.guess()).unwrap().rank, found.rank), (1, 2));
        assert_close(found.null_space[1] / found.null_space[0], -unit, 1e-8);
        assert_close(found.matrix[(2, 2)], 1.0, 1e-12);
    }
}

#[test]
fn a_filter_that_loses_a_parameter_without_a_prior_names_it() {
    let (values, rows) = ("initial.x = 1\nparameters.k.guess = 0.1", [(0.001, 9.0), (5.0, 1.0)]);
    let text = study("x' = k*x^2", "step = 0.01", values, &rows, "of = 'x', sd = 1");
    let problem = problem(&text);
    let mut filter = problem.filter().unwrap();
    filter.observe("y", 0.001, 9.0).unwrap();
    let error = filter.advance_to(5.0).unwrap_err();
    assert!(error.help().unwrap().contains("give `k` an `sd`"), "{error}");
}
