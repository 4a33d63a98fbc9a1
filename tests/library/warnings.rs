//! Each warning appears when it should, and not otherwise.

use costate::results::WarningKind;

use crate::support::*;

const DECAY: &str = "initial.x.guess = 1\nparameters.k.guess = 1";

fn decay(sd: f64) -> Vec<(f64, f64)> {
    samples(30, 0.25, sd, |t| 5.0 * (-0.6 * t).exp())
}

#[test]
fn a_sound_fit_has_no_warning() {
    for noise in [0.0, 0.04] {
        let fit =
            fit(&study("x' = -k*x", "step = 0.05", DECAY, &decay(noise), "of = 'x', sd = 0.05"));
        assert_eq!(fit.warnings(), []);
    }
}

#[test]
fn unknowns_that_act_only_together_have_no_error_bars() {
    for (rate, guess) in [("a + b", 0.2), ("a*b", 1e6), ("a/b", 3.0)] {
        let values = format!(
            "initial.x.guess = 1\nparameters = {{ a.guess = {:?}, b.guess = {guess:?} }}",
            1.0 / guess
        );
        let fit = fit(&study(
            &format!("x' = -({rate})*x"),
            "step = 0.05",
            &values,
            &decay(0.04),
            "of = 'x', sd = 0.05",
        ));
        assert!(
            warning(&fit, WarningKind::Undetermined)
                .unwrap()
                .contains("determine `a` and `b` separately")
        );
        assert_eq!(["a", "b"].map(|name| fit.estimate(name).unwrap().sd), [None, None]);
        assert_eq!((fit.correlation("a", "x"), fit.chi_square().dof), (None, 28));

        // What the data do determine is as it would be without the redundancy.
        let plain = crate::support::fit(&study(
            "x' = -k*x",
            "step = 0.05",
            DECAY,
            &decay(0.04),
            "of = 'x', sd = 0.05",
        ));
        assert_close(sd(&fit, "x"), sd(&plain, "x"), 1e-6);
        assert_close(
            fit.curves().states[0].sd[50].unwrap(),
            plain.curves().states[0].sd[50].unwrap(),
            1e-6,
        );
    }
}

#[test]
fn a_state_that_nothing_observes_has_no_band() {
    let values = format!("{DECAY}\ninitial.hidden.guess = 1");
    let fit = fit(&study(
        "x' = -k*x\nhidden' = x",
        "step = 0.05",
        &values,
        &decay(0.04),
        "of = 'x', sd = 0.05",
    ));
    assert!(
        warning(&fit, WarningKind::Undetermined)
            .unwrap()
            .contains("determine the initial `hidden`.")
    );
    assert!(fit.curves().state("hidden").unwrap().sd.iter().all(Option::is_none));
    assert!(fit.curves().state("x").unwrap().sd.iter().all(Option::is_some));
}

#[test]
fn a_model_that_misses_something_is_rejected_with_correlated_residuals() {
    let fit = fit(&study("x' = -k", "step = 0.25", DECAY, &decay(0.04), "of = 'x', sd = 0.05"));
    assert!(warning(&fit, WarningKind::PoorFit).is_some());
    assert!(warning(&fit, WarningKind::CorrelatedResiduals).unwrap().contains("`y`"));
}

#[test]
fn a_coarse_step_is_measured_against_the_noise() {
    let coarse = |sd: f64| {
        let fit = fit(&study(
            "x' = -k*x",
            "step = 0.25\nscheme = 'euler'",
            DECAY,
            &decay(0.0),
            &format!("of = 'x', sd = {sd:?}"),
        ));
        warning(&fit, WarningKind::CoarseStep)
    };
    assert!(coarse(0.05).unwrap().starts_with("the step, 0.25, is too coarse"));
    assert_eq!(coarse(5.0), None);
}

#[test]
fn a_forecast_that_runs_away_is_cut_short_and_the_fit_stands() {
    let values = "initial.x.guess = 0.4\nwindow.end = 5";
    let fit = fit(&study("x' = x^2", "step = 0.01", values, &[(1.0, 1.0)], "of = 'x', sd = 0.1"));
    assert_close(value(&fit, "x"), 0.5, 1e-8);
    assert!(warning(&fit, WarningKind::ForecastCutShort).unwrap().contains("`x` becomes infinite"));
    assert!((1.9..2.1).contains(fit.curves().times.last().unwrap()));
}

#[test]
fn data_outside_the_window_are_counted_and_left_out() {
    let rows = [(-1.0, 9.0), (1.0, 2.0), (3.0, 9.0)];
    let fit = fit(&study(
        "next(x) = x",
        "",
        "initial.x.guess = 0\nwindow.end = 2",
        &rows,
        "of = 'x', sd = 1",
    ));
    assert_close(value(&fit, "x"), 2.0, 1e-12);
    assert!(
        warning(&fit, WarningKind::UnusedData).unwrap().starts_with("2 observations lie outside")
    );
}

#[test]
fn on_a_large_grid_a_rate_that_jumps_cell_by_cell_is_warned_of() {
    for (rate, jumps) in [
        ("if(x > 2, -0.2, -1)", true),
        ("if(x > 2, 1 - x, -1)", false),
        ("if(t > 2, -0.2, -1)", false),
    ] {
        let text = format!(
            "model = {{ equations = \"x[i]' = a*{rate}\", grid.i = 200, step = 0.01 }}\nwindow.start = 0\n\
             initial.x = '2.5 + i/ni'\nparameters.a.guess = 1\n\
             data = [{{ time = 't', observe.x.sd = 1, inline = \"t,i,x\\n4,0,0\" }}]"
        );
        let study = costate::StudyReader::new().parse(&text, ".").unwrap();
        let fit = study.fields().unwrap().fit().unwrap();
        assert_eq!(
            fit.warnings.iter().any(|warning| warning.kind() == WarningKind::Switch),
            jumps,
            "{rate}"
        );
    }
}

#[test]
fn a_free_run_warns_of_a_step_that_is_far_too_long() {
    for (step, count) in [("step = 1", 1), ("step = 0.1", 0)] {
        let problem = problem(&study(
            "x' = -2.9*x",
            step,
            "initial.x = 4",
            &[(10.0, 0.0)],
            "of = 'x', sd = 1",
        ));
        assert_eq!(problem.simulate(&[]).unwrap().warnings().len(), count);
    }
}
