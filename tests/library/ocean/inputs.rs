//! Parameters and forcings that are fields.

use costate::StudyReader;
use costate::cycling::{Cycler, Method as Filter};
use costate::fields::{Edge, Field, FieldForcing, FieldProblem, Mesh};
use costate::fitting::{Fitter, Method};
use costate::models::Lorenz96;
use costate::results::WarningKind;

use super::{assert_alike, last, problem};

const DATA: &str = "[[data]]\ninline = \"t,i,T\\n0.5,1,0.9\\n0.5,4.5,-0.2\\n1,2,0.4\\n1,7,0.3\\n2,3,0.1\"\ntime = 't'\nobserve.T.sd = 0.1";

fn rod(equations: &str, rest: &str) -> String {
    format!(
        "[model]\nequations = \"\"\"\n{equations}\n\"\"\"\ngrid.i = 9\nedges.i = 'wall'\nstep = 0.1\n[window]\nstart = 0\n{rest}\n{DATA}"
    )
}

#[test]
fn a_parameter_field_fits_as_a_state_that_never_changes() {
    let flow = "flux = (kappa + kappa[i+1])/2*(T[i+1] - T)\nT' = flux - flux[i-1]";
    let prior = "guess = '0.5 + 0.02*i', sd = 0.1, length = 2";
    let start = "[initial]\nT = { guess = 'cos(i)', sd = 0.3 }";
    let own =
        problem(&rod(flow, &format!("{start}\n[parameters]\nkappa = {{ field = true, {prior} }}")));
    let faked =
        problem(&rod(&format!("{flow}\nkappa' = 0"), &format!("{start}\nkappa = {{ {prior} }}")));
    assert!(own.check(&own.guess()).unwrap().passed());
    let [fit, dense] = [own.fit().unwrap(), faked.fit().unwrap()];
    assert_eq!((fit.method, dense.method), (Method::Incremental, Method::GaussNewton));
    assert_eq!(own.field_names(), ["T", "kappa"]);
    assert_alike(&fit.run.snapshots.values[0][1], &dense.run.snapshots.values[0][1], 1e-3);
    assert_alike(&fit.run.snapshots.sd[0][1], &dense.run.snapshots.sd[0][1], 0.015);
    assert!(own.dense().unwrap_err().message().contains("`kappa`"));
}

/// The second cell is read as 2 with an sd of 0.2, and its logarithm has the prior 0 ± 0.5.
#[test]
fn a_lognormal_field_has_its_minimum_in_the_logarithm() {
    let cells = problem(
        "model = { equations = 'next(T) = rate', grid.i = 3 }\nwindow.start = 0\ninitial.T = 0\n\
         parameters.rate = { field = true, guess = 1, sd = 0.5, prior = 'lognormal' }\n\
         [[data]]\ninline = \"t,i,T\\n1,1,2\"\ntime = 't'\nobserve.T.sd = 0.2",
    );
    let slope = |rate: f64| rate * (rate - 2.0) / 0.04 + rate.ln() / 0.25;
    let least =
        (1000..2000).map(|own| f64::from(own) / 1000.0).find(|rate| slope(*rate) > 0.0).unwrap();
    assert!(cells.check(&cells.guess()).unwrap().passed());
    assert_alike(&cells.fit().unwrap().run.snapshots.values[0][1], &[1.0, least, 1.0], 2e-3);
}

/// With T' = sin(i t), T is (1 − cos(i t)) / i.
#[test]
fn a_known_forcing_field_is_integrated_on_automatic_steps() {
    let heated = problem(
        "model = { equations = \"T' = Q\", grid.i = 4 }\nwindow.end = 3\ninitial.T = 0\nforcing.Q = { field = true, value = 'sin((i + 1)*t)' }",
    );
    let exact = [1.0, 2.0, 3.0, 4.0].map(|rate: f64| (1.0 - (3.0 * rate).cos()) / rate);
    assert_alike(&last(&heated), &exact, 1e-4);
}

/// The area under straight lines is that of their trapezoids.
#[test]
fn a_forcing_field_from_a_table_is_joined_by_straight_lines() {
    let rows = "t,i,Q\\n0,0,0\\n0,1,1\\n0.7,0,2\\n0.7,1,1\\n2,0,-1\\n2,1,3";
    let heated = problem(&format!(
        "model = {{ equations = \"T' = Q\", grid.i = 2 }}\nwindow.end = 2\ninitial.T = 0\n\
         forcing.Q = {{ field = true, inline = \"{rows}\", time = 't', column = 'Q' }}"
    ));
    assert_alike(&last(&heated), &[0.7 + 0.5 * 1.3, 0.7 + 2.0 * 1.3], 1e-9);
}

/// With one knot the correction is steady, as a parameter is.
#[test]
fn corrections_to_a_forcing_field_have_their_derivatives_and_priors() {
    let flow = "T' = 0.3*(T[i+1] - 2*T + T[i-1]) - 0.2*T^3 + Q";
    let with = |section: &str, more: &str| {
        let keys = format!("field = true, guess = '0.1*i', sd = 0.4, length = 2{more}");
        problem(&rod(
            flow,
            &format!(
                "[initial]\nT = {{ guess = 'cos(i)', sd = 0.3 }}\n[{section}]\nQ = {{ {keys} }}"
            ),
        ))
    };
    for more in ["", ", knots = 1", ", knots = 4"] {
        let forced = with("forcing", more);
        let controls = Vec::from_iter((0..forced.control_count()).map(|own| (own as f64).sin()));
        assert!(forced.check(&controls).unwrap().passed(), "{more}");
    }
    let [steady, parameter] =
        [with("forcing", ", knots = 1"), with("parameters", "")].map(|own| own.fit().unwrap());
    assert!((steady.cost / parameter.cost - 1.0).abs() < 1e-6);
    assert_alike(&steady.run.snapshots.values[3][1], &parameter.run.snapshots.values[3][1], 1e-6);
}

#[test]
fn a_filter_takes_known_inputs_as_if_they_were_written_out() {
    let start = "[initial]\nT = { guess = 'cos(i)', sd = 0.3 }";
    let inputs = "[parameters]\nc = { field = true, value = '0.1*i' }\n[forcing]\nQ = { field = true, value = 'sin(i)' }";
    let given = problem(&rod("T' = Q - c*T", &format!("{start}\n{inputs}")));
    let written = problem(&rod("T' = sin(i) - 0.1*i*T", start));
    let filter = Cycler::new().method(Filter::Etkf).members(400);
    let [given, written] =
        [given, written].map(|own| filter.cycle_fields(&own).unwrap().analysis.mean);
    let at_end = |mean: &costate::DMatrix<f64>| {
        Vec::from_iter((0..9).map(|cell| mean[(cell, mean.ncols() - 1)]))
    };
    assert_alike(&at_end(&given), &at_end(&written), 0.06);
}

#[test]
fn from_rust_a_built_in_model_takes_a_field_for_its_parameter() {
    let ring = || {
        let builder =
            FieldProblem::builder(Lorenz96::new(), Mesh::new([("i", 8, Edge::Periodic)]).unwrap());
        builder.step(0.05).end(0.5).initial("x", Field::new(|at| at.index[0]))
    };
    let level = ring().parameter_field("F", Field::values([5.0; 8])).build().unwrap();
    assert_alike(&last(&level), &last(&ring().parameter("F", 5.0).build().unwrap()), 1e-12);
    assert!(ring().forcing_field("G", FieldForcing::steady([0.0; 8])).build().is_err());
    let fit = Fitter::new().fit_fields(&level);
    assert!(fit.unwrap_err().message().contains("no observations"));
}

#[test]
fn inputs_that_cannot_be_fields_are_refused() {
    for (text, cause) in [
        ("model.equations = \"T' = c\"\nparameters.c = { field = true, value = 1 }", "`grid`"),
        (
            "model = { equations = \"T' = c\", grid.i = 3 }\nparameters.c = { field = true, value = [1, 2] }",
            "3",
        ),
        (
            "model = { equations = \"T' = c\", grid.i = 3 }\nforcing.c = { field = true, guess = 0, knots = 2 }",
            "sd",
        ),
        (
            "model = { equations = \"T' = c\", grid.i = 3 }\nforcing.c = { field = true, value = 'T' }",
            "`",
        ),
        (
            "model = { equations = \"T' = c\", grid.i = 3 }\nparameters.c = { field = true, value = 'sin(t)' }",
            "the time",
        ),
        (
            "model = { equations = \"T' = 0\", grid.i = 3 }\nforcing.c = { field = true, value = [1, 2, 3] }\nevent = [{ at = [0], set.T = 'c' }]",
            "an event",
        ),
    ] {
        let error = StudyReader::new()
            .parse(&format!("window.end = 1\ninitial.T = 0\n{text}"), ".")
            .unwrap_err();
        assert!(error.message().contains(cause), "{error}");
    }
}

#[test]
fn heights_along_tracks_more_than_halve_the_error_of_a_wind_stress() {
    let basin = |jet: f64| {
        let study = StudyReader::new().set("jet", jet).read("examples/wind-stress/study.toml");
        study.unwrap().fields().unwrap().clone()
    };
    let stress = |basin: FieldProblem| {
        basin.simulate(&basin.guess()).unwrap().snapshots.values[0][3].clone()
    };
    let truth = stress(basin(1.0));
    let error = |found: &[f64]| {
        found.iter().zip(&truth).fold(0.0, |norm, (found, truth)| (found - truth).hypot(norm))
    };
    let fit = Fitter::new().draws(0).fit_fields(&basin(0.0)).unwrap();
    assert!(fit.converged() && fit.warnings.is_empty(), "{:?}", fit.warnings);
    assert!(error(&fit.run.snapshots.values[0][3]) < 0.5 * error(&stress(basin(0.0))));
}

/// Each cell is a problem of its own, with the variance 1 / (1 + 1 / sd²). The data see far more directions than
/// this memory keeps, so the draws run in pairs.
#[test]
fn draws_in_pairs_give_the_closed_form_on_any_number_of_threads() {
    let sd = |cell: usize| 0.1 + (cell % 50) as f64 / 50.0;
    let rows = String::from_iter((0..1000).map(|cell| format!("\\n1,{cell},0,{}", sd(cell))));
    let text = format!(
        "model = {{ equations = 'next(T) = T', grid.i = 1000 }}\nwindow.start = 0\ninitial.T = {{ guess = 0, sd = 1 }}\n\
         [[data]]\ninline = \"t,i,T,error{rows}\"\ntime = 't'\nobserve.T.sd.column = 'error'"
    );
    let study = StudyReader::new().memory(1_400_000).parse(&text, ".").unwrap();
    let [found, again] = [1, 2].map(|threads| {
        let pool = rayon::ThreadPoolBuilder::new().num_threads(threads).build().unwrap();
        pool.install(|| {
            Fitter::new().draws(101).fit_fields(study.fields().unwrap()).unwrap().run.snapshots.sd
        })
    });
    assert_eq!(found, again);
    let ratios =
        found[0][0].iter().enumerate().map(|(cell, own)| own * (1.0 + sd(cell).powi(-2)).sqrt());
    assert_alike(&[ratios.sum::<f64>() / 1000.0], &[1.0], 0.05);
}

const WALK: &str = "model = { equations = 'next(T) = T + f + c', grid.i = 2 }\nwindow.start = 0\ninitial.T = { guess = 0, sd = 1 }\n\
    forcing.f = { field = true, guess = 0, sd = 0.5 }\nparameters.c = 0\n\
    [[data]]\ninline = \"t,i,T\\n4,0,1.5\"\ntime = 't'\nobserve.T.sd = 1";

/// The reading has the variance 1 + 4 × 0.5² + 1.
#[test]
fn corrections_to_a_forcing_are_integrated_out_of_the_likelihood_and_bias_parameters() {
    let exact = -0.5 * (1.5 * 1.5 / 3.0 + (std::f64::consts::TAU * 3.0).ln());
    assert_alike(&[problem(WALK).fit().unwrap().log_likelihood.unwrap()], &[exact], 1e-6);
    let drifting = problem(&WALK.replace("c = 0", "c = { guess = 0, sd = 1 }")).fit().unwrap();
    assert!(drifting.warnings.iter().any(|own| own.kind() == WarningKind::JointBias));
}

#[test]
fn setting_the_guess_at_a_field_keeps_its_prior_or_warns() {
    let set = |text: &str| StudyReader::new().set("T", 5.0).parse(text, ".").unwrap();
    assert_alike(
        &set(WALK).fields().unwrap().fit().unwrap().run.snapshots.values[0][0],
        &[0.5, 0.0],
        1e-6,
    );
    assert!(
        set(&WALK.replace("sd = 1 }", "sd = 1, length = 2 }")).warnings()[0]
            .to_string()
            .contains("moves the prior")
    );
}

#[test]
fn a_forcing_that_the_steps_pass_over_is_warned_of() {
    let rows = String::from_iter((0..=20).map(|day| format!("\\n{day},0,{}", u8::from(day == 4))));
    for (step, forcing, kind) in [
        ("", "value = '(t > 3.01 + i)*(t < 3.02 + i)'".into(), WarningKind::Switch),
        (
            ", step = 5",
            format!("inline = \"t,i,f{rows}\", time = 't', column = 'f'"),
            WarningKind::CoarseStep,
        ),
    ] {
        let pulsed = problem(&format!(
            "model = {{ equations = \"T' = f\", grid.i = 1{step} }}\nwindow.end = 20\ninitial.T = 0\nforcing.f = {{ field = true, {forcing} }}"
        ));
        assert_eq!(pulsed.simulate(&[]).unwrap().warnings[0].kind(), kind);
    }
}
