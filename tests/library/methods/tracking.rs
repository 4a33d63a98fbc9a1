//! Pontryagin tracking, and the terms that it finds.

use costate::results::WarningKind;
use costate::tracking::{Pattern, Tracker, Tracking};
use costate::{DMatrix, Study, StudyReader};

use crate::support::{assert_close, problem, samples, study};

fn tracked(study: &Study) -> Tracking {
    study.tracker().unwrap().track(study.problem().unwrap()).unwrap()
}

#[test]
fn a_term_left_out_of_lorenz_63_is_recovered() {
    let tracking = tracked(&Study::read("examples/missing-term/study.toml").unwrap());
    for pattern in [Pattern::whole(), Pattern::banded(1), Pattern::diagonal().windows(2)] {
        for part in tracking.missing_terms(pattern).unwrap().parts {
            assert_eq!(part.notable, [(1, 1)]);
            assert_close(part.matrix[(1, 1)], -1.0, 0.03);
            assert!(pattern == Pattern::whole() || part.matrix[(0, 2)] == 0.0);
        }
    }
}

#[test]
fn a_rate_that_changes_is_found_in_each_part_of_the_window() {
    let rows = samples(40, 0.1, 0.0, |t| {
        if t < 2.0 { (-0.5 * t).exp() } else { (0.3 * (t - 2.0) - 1.0).exp() }
    });
    let problem =
        problem(&study("x' = 0", "step = 0.1", "initial.x = 1", &rows, "of = 'x', sd = 0.001"));
    let tracking = Tracker::new(1.0).track(&problem).unwrap();
    let found = tracking.missing_terms(Pattern::whole().windows(2)).unwrap();
    assert_close(found.parts[0].matrix[0], (-0.05_f64).exp_m1() / 0.1, 1e-4);
    assert_close(found.parts[1].matrix[0], 0.03_f64.exp_m1() / 0.1, 1e-4);
    assert!(found.misfits[1] < 0.01 && found.misfits[0] > 100.0);
    assert!(
        found.warnings[0].kind() == WarningKind::PoorCorrection
            && found.warnings[0].to_string().contains("unstable: from t = 2")
    );
    assert!(tracking.missing_terms(Pattern::whole().windows(41)).is_err());
}

#[test]
fn terms_that_fit_worse_are_warned_of() {
    let rows = [(1.0, 1.0), (2.0, 0.01), (3.0, 1.0), (4.0, 1.0)];
    let problem = problem(&study("next(x) = x", "", "initial.x = 1", &rows, "of = 'x', sd = 0.01"));
    let found = Tracker::new(1.0).track(&problem).unwrap().missing_terms(Pattern::whole()).unwrap();
    assert!(found.warnings[0].to_string().contains("fits worse"));
}

fn with_control(control: &str) -> costate::Result<Study> {
    let values = format!("initial = {{ a = 0, b = 0 }}\ncontrol = {{ {control} }}");
    StudyReader::new().parse(
        &study("next(a) = a\nnext(b) = b", "", &values, &[(1.0, 1.0)], "of = 'a + b', sd = 1"),
        ".",
    )
}

#[test]
fn one_step_has_the_closed_form_for_each_way_to_write_a_control() {
    let cases: [(&str, &[f64]); 4] = [
        ("weight = 2", &[0.25, 0.25]),
        ("weight = [1, 0.5]", &[0.25, 0.5]),
        ("weight = [[2, 1], [1, 2]]", &[0.2, 0.2]),
        ("matrix = [1, 2], weight = 1", &[0.3]),
    ];
    for (control, expected) in cases {
        let found = tracked(&with_control(control).unwrap()).controls();
        assert!(
            (found - DMatrix::from_column_slice(expected.len(), 1, expected)).amax() < 1e-9,
            "{control}"
        );
    }
}

#[test]
fn a_bad_control_is_refused_at_its_line() {
    let cases = [
        ("weight = 0", "positive definite"),
        ("weight = [[1, 2], [2, 1]]", "positive definite"),
        ("weight = []", "each of the 2 controls"),
        ("weight = [1, 2, 3]", "each of the 2 controls"),
        ("matrix = [1], weight = 1", "for each state"),
        ("matrix = [[], []], weight = 1", "for each state"),
        ("matrix = [[1, 2], [3]], weight = 1", "the first row has 2 entries"),
        ("matrix = [1, 1]", "weight"),
    ];
    for (control, expected) in cases {
        let error = with_control(control).unwrap_err();
        assert!(
            error.to_string().contains(expected) && error.place().is_some(),
            "{control}: {error}"
        );
    }
}
