//! Switches and events.

use costate::cycling::{self, Cycler};
use costate::derivatives::{Controls, Propagator, TimeGrid};
use costate::{
    DMatrix, ErrorKind, Event, Inputs, Model, Observations, Problem, Scalar, Scheme, Signature,
    StudyReader, Unknown,
};

use super::{assert_matches, exact, last_value};
use crate::support::*;

const OF_X: &str = "of = 'x', sd = 0.01";
const MODELS: [&str; 3] = ["", "step = 0.05", "scheme = 'rosenbrock'"];

#[test]
fn the_time_of_a_switch_is_found_from_any_guess() {
    let form =
        |values: &[f64], t: f64| 2.0 * values[0] * (1.0 - (-0.5 * (t - values[1]).max(0.0)).exp());
    let rows = exact(20, 0.5, |t| form(&[1.0, 3.31], t));
    // On a node, at the start, and between nodes.
    for (model, guess) in MODELS.into_iter().zip([3.0, 0.0, 4.123]) {
        let values =
            format!("initial.x = 0\nparameters = {{ a.guess = 2, onset.guess = {guess} }}");
        let text = study("x' = -0.5*x + a*(t > onset)", model, &values, &rows, OF_X);
        checked_gradient(&problem(&text));
        assert_matches(&fit(&text), &[("a", 1.0), ("onset", 3.31)], &rows, 0.01, form);
    }
}

#[test]
fn a_switch_on_the_state_has_its_gradient() {
    // It grows at the rate 1 up to the level, and then at the rate a.
    let form = |values: &[f64], t: f64| {
        t.exp().min(values[1]) * (values[0] * (t - values[1].ln()).max(0.0)).exp()
    };
    let rows = exact(12, 0.25, |t| form(&[0.2, 3.0], t));
    for model in MODELS {
        let values = "initial.x = 1\nparameters = { a.guess = 0.4, level.guess = 2 }";
        let text = study("x' = x*if(x < level, 1, a)", model, values, &rows, OF_X);
        checked_gradient(&problem(&text));
        assert_matches(&fit(&text), &[("a", 0.2), ("level", 3.0)], &rows, 0.01, form);
    }
}

#[test]
fn each_stage_of_a_set_step_sees_its_own_side() {
    for pulse in [
        "(t > 0)*(t < 1)",
        "(t >= 1)*(t <= 2)",
        "(t > 0.1)*(t < 1.1)",
        "(floor(t) == 1)",
        "(1 - sign(t - 1))/2",
    ] {
        let text =
            study(&format!("x' = {pulse}"), "step = 0.25", "initial.x = 0", &[(3.0, 0.0)], OF_X);
        assert_close(last_value(&problem(&text)), 1.0, 1e-13);
    }
}

#[test]
fn doses_add_up_from_the_start_and_a_reading_sees_one_that_is_due() {
    let form = |values: &[f64], t: f64| {
        let doses = [0.0, 12.0, values[1], 36.0].into_iter().filter(|dose| *dose <= t);
        doses.map(|dose| (-values[0] * (t - dose)).exp()).sum::<f64>()
    };
    let rows = exact(16, 3.0, |t| form(&[0.15, 25.3], t));
    for model in MODELS {
        let values = "initial.x = 0\nparameters = { k.guess = 0.1, late.guess = 26, next = 12 }\n\
                      event = [{ at = [0, 'next', 'late', '3*12'], set.x = 'x + 1' }]";
        let text = study("x' = -k*x", model, values, &rows, OF_X);
        checked_gradient(&problem(&text));
        assert_matches(&fit(&text), &[("k", 0.15), ("late", 25.3)], &rows, 0.01, form);
    }
    let values = "initial.x = 0\nevent = [{ at = { start = 0, end = 3, every = 0.1 }, set.x = 'x + 1' }, { when = 't > 0.3', set.x = 'x + 100' }]";
    for model in ["", "step = 0.1", "step = '1/3'"] {
        assert_eq!(
            last_value(&problem(&study("x' = 0", model, values, &[(3.0, 0.0)], OF_X))),
            131.0
        );
    }
}

struct Ball;

impl Model for Ball {
    fn signature(&self) -> Signature {
        Signature::rate(["h", "v"]).with_parameters(["g"])
    }

    fn evaluate<S: Scalar>(&self, at: &Inputs<S>, rate: &mut [S]) {
        rate.copy_from_slice(&[at.state[1], -at.parameters[0]]);
    }
}

/// The height of a ball that is dropped from 2, under a gravity and with a restitution.
fn height(values: &[f64], t: f64) -> f64 {
    let [g, restitution] = [values[0], values[1]];
    let mut speed = (4.0 * g).sqrt();
    let mut flight = t + speed / g;
    while flight > 2.0 * speed / g {
        flight -= 2.0 * speed / g;
        speed *= restitution;
    }
    speed * flight - 0.5 * g * flight * flight
}

fn ball(rows: &[(f64, f64)], g: Unknown, restitution: Unknown) -> costate::ProblemBuilder {
    let (times, heights): (Vec<_>, Vec<_>) = rows.iter().copied().unzip();
    Problem::builder(Ball)
        .start(0.0)
        .initial("h", 2.0)
        .initial("v", 0.0)
        .parameter("g", g)
        .extra_parameter("e", restitution)
        .event(
            Event::when(|at| at.state[0].below(0.0)).set("v", |at| -at.parameters[1] * at.state[1]),
        )
        .observe(Observations::new("h", times, heights).sd(0.01))
}

#[test]
fn a_ball_in_rust_bounces_several_times_within_a_step() {
    let rows = exact(11, 0.5, |t| height(&[9.8, 0.8], t));
    let builder = ball(&rows, Unknown::guess(9.78), Unknown::guess(0.801));
    for builder in [builder.clone(), builder.step(0.5)] {
        let problem = builder.build().unwrap();
        checked_gradient(&problem);
        assert_matches(&problem.fit().unwrap(), &[("g", 9.8), ("e", 0.8)], &rows, 0.01, height);
    }
}

#[test]
fn each_member_of_an_ensemble_bounces_at_its_own_time() {
    let rows = exact(8, 0.3, |t| height(&[9.8, 0.8], t));
    let problem =
        ball(&rows, Unknown::guess(9.8).prior(9.8, 0.02), Unknown::guess(0.8).prior(0.8, 0.005))
            .build()
            .unwrap();
    let fit = problem.fit().unwrap();
    let cycled =
        Cycler::new().method(cycling::Method::Etkf).inflation(1.0).cycle(&problem).unwrap();
    assert!(
        cycled
            .warnings
            .iter()
            .any(|warning| warning.kind() == costate::results::WarningKind::Switch)
    );
    for (found, exact) in cycled.parameters.iter().zip(fit.estimates()) {
        assert!((found.value - exact.value).abs() < 0.1 * exact.sd.unwrap(), "{found:?}");
        assert_close(found.sd.unwrap(), exact.sd.unwrap(), 0.05);
    }
}

/// x' = 1 below 1, and p x above.
struct Threshold;

impl Model for Threshold {
    fn signature(&self) -> Signature {
        Signature::rate(["x"]).with_parameters(["p"])
    }

    fn evaluate<S: Scalar>(&self, at: &Inputs<S>, rate: &mut [S]) {
        rate[0] = at.state[0].below(1.0).select(1.0, at.parameters[0] * at.state[0]);
    }
}

#[test]
fn second_derivatives_follow_the_crossing_too() {
    let grid = TimeGrid::uniform(0.0, 0.01, 100).unwrap();
    let controls = Controls::new([0.333]).with_parameters([2.0]);
    let run = Propagator::new(Threshold, Scheme::Rk4).unwrap().run(&grid, &controls).unwrap();
    let last = DMatrix::from_fn(1, 101, |_, node| f64::from(node == 100));
    // x(1) = exp(p x₀)
    let end = (2.0 * 0.333_f64).exp();
    assert_close(run.adjoint(&last).unwrap().initial[0], 2.0 * end, 1e-7);
    let product = run.hessian_vector(&last, &Controls::new([1.0])).unwrap();
    assert_close(product.initial[0], 4.0 * end, 1e-5);
    assert_close(product.parameters[0], (1.0 + 2.0 * 0.333) * end, 1e-5);
}

#[test]
fn endless_chatter_is_an_error_that_says_when() {
    let bounce = "initial = { x = 2, v = 0 }\nevent = [{ when = 'x < 0', set.v = '-0.5*v' }]";
    let cases = [
        ("x' = -sign(x)", "initial.x = 1", "`x` chatters without end at t = 1"),
        ("x' = if(x < 2, 3, 0) - 1", "initial.x = 0", "`x` chatters without end at t = 1"),
        ("x' = v\nv' = -1", bounce, "an event chatters without end at t = 5.9999"),
    ];
    for (equations, values, message) in cases {
        for model in MODELS {
            let error = problem(&study(equations, model, values, &[(10.0, 0.0)], OF_X))
                .simulate(&[])
                .unwrap_err();
            assert!(error.kind() == ErrorKind::Run && error.message().contains(message), "{error}");
        }
    }
}

#[test]
fn a_mistaken_event_is_refused_at_its_place() {
    let mistakes = [
        ("at = [1], set.y = 1", "unknown state `y`"),
        ("at = [1], when = 'x > 1', set.x = 1", "`at`"),
        ("at = [1]", "`set`"),
        ("at = [], set.x = 1", "a list of times"),
        ("at = ['x'], set.x = 1", "the parameters alone"),
        ("at = ['log(0)'], set.x = 1", "cannot happen"),
        ("when = 't == 1', set.x = 1", "can never turn true"),
        ("at = [1], set.x = 'u'", "cannot read the forcing `u`"),
    ];
    for (event, message) in mistakes {
        let values = format!("initial.x = 0\nforcing.u = 1\nevent = [{{ {event} }}]");
        let error = StudyReader::new()
            .parse(&study("x' = u", "", &values, &[(2.0, 0.0)], OF_X), ".")
            .unwrap_err();
        assert!(error.to_string().contains(message) && error.place().is_some(), "{event}: {error}");
    }
}
