//! Angles, bounds, offsets and inflation in the filters.

use costate::StudyReader;
use costate::cycling::{Cycler, Cycling, Method};
use costate::results::WarningKind;

use super::message;
use crate::support::{assert_close, problem, samples, study};

const FILTERS: [Method; 5] = [Method::Ekf, Method::Etkf, Method::Enkf, Method::Enks, Method::Ienks];

fn cycle(method: Method, inflation: f64, study: &str) -> Cycling {
    let cycler = Cycler::new().method(method).members(100).inflation(inflation);
    cycler.cycle(&problem(study)).unwrap_or_else(|error| panic!("{method}: {error}"))
}

#[test]
fn a_heading_is_averaged_across_north_whether_the_reading_or_the_model_wraps_it() {
    let ways = [("next(a) = a", "a - 360*floor(a/360)"), ("next(a) = a - 360*floor(a/360)", "a")];
    for (equation, of) in ways {
        let observe = format!("of = '{of}', sd = 5, period = 360");
        let text =
            study(equation, "", "initial.a = { guess = 361, sd = 5 }", &[(1.0, 357.0)], &observe);
        for method in FILTERS {
            let analysis = cycle(method, 1.0, &text).analysis;
            assert!(
                (analysis.mean[0].rem_euclid(360.0) - 359.0).abs() < 0.1,
                "{method}: {}",
                analysis.mean
            );
            assert_close(analysis.sd[0], 12.5_f64.sqrt(), 0.15);
        }
    }
}

#[test]
fn parameters_stay_within_their_bounds_and_lognormal_ones_positive() {
    let rows = samples(12, 1.0, 0.05, |time| 2.0 - 0.04 * time);
    for prior in ["sd = 0.1, min = 0", "sd = 1, prior = 'lognormal'"] {
        let values = format!(
            "initial.x = {{ guess = 2, sd = 1 }}\nparameters.b = {{ guess = 0.05, {prior} }}"
        );
        let text = study("x' = b", "", &values, &rows, "of = 'x', sd = 0.1");
        for method in FILTERS.into_iter().chain([Method::Var3d, Method::Var4d]) {
            let found = cycle(method, 1.0, &text);
            let least = found.analysis.mean.row(1).min();
            assert!(least >= 0.0 && (least > 0.0 || prior.contains("min")), "{method}: {least}");
            assert!(
                !FILTERS.contains(&method) || found.parameters[0].value < 0.02,
                "{method}: {:?}",
                found.parameters
            );
        }
        assert!((0.0..0.02).contains(&problem(&text).smooth().unwrap().estimates[1].value));
    }
}

#[test]
fn a_level_under_a_root_stays_above_its_bound() {
    let rows = samples(30, 1.0, 0.06, |time| 0.0625 + (-0.5 * time).exp());
    let values = "initial.h = { guess = 1, sd = 0.2, min = 0 }\nmodel_error.h = 0.05";
    let text = study("h' = 0.1 - 0.4*sqrt(h)", "step = 0.05", values, &rows, "of = 'h', sd = 0.05");
    for method in [Method::Ekf, Method::Etkf, Method::Enkf, Method::Enks] {
        let found = cycle(method, 1.0, &text);
        assert!(found.analysis.mean.min() >= 0.0 && found.lost == 0.0, "{method}");
        assert!((found.analysis.mean.columns_range(15..).mean() - 0.0625).abs() < 0.02, "{method}");
    }
}

#[test]
fn a_bound_that_the_readings_pass_holds_only_at_the_start() {
    let rows = samples(10, 1.0, 0.0, |time| 1.0 + time);
    let text = study(
        "x' = 1",
        "",
        "initial.x = { guess = 1, sd = 0.2, min = 0, max = 2 }",
        &rows,
        "of = 'x', sd = 0.1",
    );
    for method in FILTERS {
        let found = cycle(method, 1.0, &text);
        assert_close(found.analysis.mean[9], 11.0, 1e-3);
        assert!(
            message(&found.warnings, WarningKind::Approximation)
                .unwrap()
                .contains("only at the start")
        );
    }
}

#[test]
fn the_smoother_keeps_its_digits_for_a_trend_in_unix_time() {
    for (epoch, spacing) in [(1.7e9, 1.0), (1.7e12, 1000.0), (1.7e9, 0.0625)] {
        let rows = samples(20, spacing, 0.1, |time| 3.0 + 0.05 * time / spacing);
        let mean = 10.5 * spacing;
        let sum = |term: &dyn Fn(f64, f64) -> f64| {
            rows.iter().map(|&(time, y)| term(time - mean, y)).sum::<f64>()
        };
        let slope = sum(&|time, y| time * y) / sum(&|time, _| time * time);
        let rows = Vec::from_iter(rows.iter().map(|(time, y)| (epoch + time, *y)));
        for (equations, b) in [("x' = 0", "parameters.b"), ("x' = 0\nb' = 0", "initial.b")] {
            let values = format!("initial.x.guess = 0\n{b}.guess = 0");
            let text = study(equations, "", &values, &rows, "of = 'x + b*t', sd = 0.1")
                .replace("window.start = 0", "");
            let smoothed = problem(&text).smooth().unwrap();
            assert_close(smoothed.estimates[1].value, slope, 1e-3);
            assert_close(
                smoothed.estimates[1].sd.unwrap(),
                0.1 / sum(&|time, _| time * time).sqrt(),
                1e-3,
            );
        }
    }
}

#[test]
fn inflation_that_blows_up_what_no_reading_sees_is_warned_of() {
    let rows = samples(100, 1.0, 1.0, |_| 0.0);
    let values = "initial = { a = { guess = 0, sd = 1 }, b = { guess = 5, sd = 1 } }";
    for (memory, is_blown_up) in [(1.0, true), (0.5, false)] {
        let text = study(
            &format!("next(a) = a\nnext(b) = {memory}*b"),
            "",
            values,
            &rows,
            "of = 'a', sd = 1",
        );
        for method in FILTERS {
            let warning = message(&cycle(method, 1.05, &text).warnings, WarningKind::Inflation);
            assert_eq!(warning.is_some_and(|text| text.contains("`b`")), is_blown_up, "{method}");
        }
    }
}

#[test]
fn the_local_filter_inflates_only_the_cells_that_a_reading_reaches() {
    let text = "model = { equations = 'next(T) = T', grid.i = 60 }\ninitial.T = { guess = 0, sd = 1 }\n\
                [[data]]\ntimes = { start = 0, end = 50, every = 1 }\nposition.i = [0]\nobserve.T.sd = 1";
    let study = StudyReader::new().parse(text, ".").unwrap();
    let cycler = Cycler::new().method(Method::Letkf).radius(2.0).inflation(1.1);
    let found = cycler.cycle_fields(study.fields().unwrap()).unwrap();
    assert_close(found.analysis.sd[(30, 50)], found.forecast.sd[(30, 0)], 1e-9);
    // Left to the readings, the variance would be 1/52.
    assert!(found.analysis.sd[(0, 50)] > 0.3);
}

#[test]
fn a_second_reading_at_the_same_time_does_not_use_up_another_diffuse_unknown() {
    let rows = [(1.0, -0.4), (1.0, -0.1), (3.0, 0.4), (3.0, 0.2), (7.0, -0.8), (9.0, 0.7)];
    for memory in [0.638738198817199, 0.3, 0.77, 0.91] {
        let values = "initial.x.guess = 1\nparameters.p.guess = 0.5";
        let problem = problem(&study(
            &format!("next(x) = {memory}*x + p"),
            "",
            values,
            &rows,
            "of = '1.03*x', sd = 1",
        ));
        let filtered = Cycler::new().method(Method::Ekf).cycle(&problem).unwrap();
        assert_close(
            filtered.parameters[0].value,
            problem.fit().unwrap().estimates()[1].value,
            1e-8,
        );
    }
}
