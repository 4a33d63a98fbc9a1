//! Profiles and derived quantities, without corrections.

use costate::StudyReader;
use costate::fitting::Fitter;
use costate::results::WarningKind;

use super::argmin;
use crate::support::{assert_close, problem, samples, sd, study, value, warning};

fn saturating(parameters: &str, sd: &str, rows: &[(f64, f64)]) -> String {
    study(
        "x' = k*(top - x)",
        "",
        &format!("initial.x = 0\n{parameters}"),
        rows,
        &format!("of = 'x', sd = {sd}"),
    )
}

const PARAMETERS: &str = "parameters = { top.guess = 8, k = { guess = 0.5, min = 0 } }";

#[test]
fn a_profile_ends_where_the_least_cost_has_risen_enough() {
    let rows = samples(6, 1.0, 0.3, |time| 10.0 * (1.0 - (-0.3 * time).exp()));
    let least_squares = |top: f64| {
        let squares = |k: f64| {
            rows.iter().map(|(time, y)| (top * (1.0 - (-k * time).exp()) - y).powi(2)).sum()
        };
        squares(argmin(squares, [0.0, 2.0]))
    };
    for stated in ["0.4", "'estimate'"] {
        let fit =
            Fitter::new().profile().fit(&problem(&saturating(PARAMETERS, stated, &rows))).unwrap();
        let best = value(&fit, "top");
        let interval = fit.estimate("top").unwrap().interval.unwrap();
        for end in [interval.low, interval.high] {
            let rise = match stated {
                "0.4" => 0.5 * (least_squares(end) - least_squares(best)) / 0.16,
                _ => 0.5 * 4.0 * (least_squares(end) / least_squares(best)).ln(),
            };
            assert_close(rise, 1.9207, 2e-3);
        }
        assert!(interval.high - best > best - interval.low);
    }
}

#[test]
fn a_side_that_the_data_do_not_limit_is_open() {
    let rows = samples(5, 0.3, 0.2, |time| 10.0 * (1.0 - (-0.3 * time).exp()));
    let fit = Fitter::new().profile().fit(&problem(&saturating(PARAMETERS, "0.3", &rows))).unwrap();
    assert_eq!(fit.estimate("top").unwrap().interval.unwrap().high, f64::INFINITY, "{fit}");
    assert!(warning(&fit, WarningKind::Undetermined).unwrap().contains("open"));
}

#[test]
fn a_derived_quantity_takes_the_correlation_into_account() {
    let rows = samples(6, 1.0, 0.3, |time| 10.0 * (1.0 - (-0.3 * time).exp()));
    let derived =
        problem(&saturating(&format!("{PARAMETERS}\nderived.slope = 'k*top'"), "0.4", &rows))
            .fit()
            .unwrap();
    let values = "initial.x = 0\nparameters = { slope.guess = 3, k.guess = 0.5 }";
    let direct =
        problem(&study("x' = slope - k*x", "", values, &rows, "of = 'x', sd = 0.4")).fit().unwrap();
    assert_close(derived.derived()[0].value, value(&direct, "slope"), 1e-5);
    assert_close(derived.derived()[0].sd.unwrap(), sd(&direct, "slope"), 1e-4);
}

#[test]
fn a_derived_quantity_reads_only_parameters_and_has_a_name_of_its_own() {
    let mistakes = [
        ("d = 'k*x'", "the state `x`"),
        ("d = 'k*t'", "the time"),
        ("k = 'top'", "already uses"),
        ("d = 'kk'", "`kk`"),
    ];
    for (line, cause) in mistakes {
        let text = saturating(&format!("{PARAMETERS}\nderived.{line}"), "1", &[(1.0, 1.0)]);
        let error = StudyReader::new().parse(&text, ".").unwrap_err();
        assert!(error.message().contains(cause) && error.place().is_some(), "{error}");
    }
}
