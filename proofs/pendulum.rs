//! The operators derived in `pendulum.md`.

use costate::derivatives::Propagator;
use costate::models::Pendulum;
use costate::{DMatrix, Inputs, Scheme};

use crate::side_by_side::side_by_side;

/// The step, q and γ. None is 1, so that a misplaced factor shows.
const H: f64 = 0.1;
const Q: f64 = 7.0;
const GAMMA: f64 = 1.3;
const AT: Inputs<'static, f64> = Inputs::new(&[1.2959, -2.4667], &[0.9], &[Q, GAMMA], 0.0);

type Slope = fn(f64) -> f64;

/// Each form of the pendulum, with its c(θ).
const FORMS: [(&str, Pendulum, Slope); 3] = [
    ("nonlinear", Pendulum::new(), f64::cos),
    ("at rest", Pendulum::at_rest(), |_| 1.0),
    ("at the apex", Pendulum::at_apex(), |_| -1.0),
];

fn operators(a: [f64; 4], b: [f64; 2]) -> [DMatrix<f64>; 2] {
    [DMatrix::from_row_slice(2, 2, &a), DMatrix::from_row_slice(2, 1, &b)]
}

fn euler(state: &[f64], c: Slope, [h, q, gamma]: [f64; 3]) -> [DMatrix<f64>; 2] {
    operators([1.0 - h / q, -h * gamma * c(state[1]), h, 1.0], [h, 0.0])
}

pub fn midpoint(state: &[f64], c: Slope, [h, q, gamma]: [f64; 3]) -> [DMatrix<f64>; 2] {
    let (d, c, c_m) = (1.0 - h / (2.0 * q), c(state[1]), c(state[1] + h * state[0] / 2.0));
    let top = [
        1.0 - h * d / q - h * h * gamma * c_m / 2.0,
        h * h * gamma * c / (2.0 * q) - h * gamma * c_m,
    ];
    operators([top[0], top[1], h * d, 1.0 - h * h * gamma * c / 2.0], [h * d, h * h / 2.0])
}

fn compared(
    scheme: Scheme,
    derive: impl Fn(&[f64], Slope, [f64; 3]) -> [DMatrix<f64>; 2],
) -> String {
    let form = |(name, model, c): (&str, Pendulum, Slope)| {
        let automatic = Propagator::new(model, scheme).unwrap().jacobians(&AT, H).unwrap();
        let [a, b] = derive(AT.state, c, [H, Q, GAMMA]);
        side_by_side(&format!("A, {name}"), &a, &automatic.state)
            + &side_by_side(&format!("B, {name}"), &b, &automatic.forcing)
    };
    FORMS.map(form).concat()
}

#[test]
fn euler_operators() {
    insta::assert_snapshot!(compared(Scheme::Euler, euler));
}

#[test]
fn midpoint_operators() {
    insta::assert_snapshot!(compared(Scheme::Midpoint, midpoint));
}

#[test]
fn the_misprints_are_off_by_what_the_derivation_says() {
    let automatic = |model, scheme| Propagator::new(model, scheme).unwrap();
    let (omega, theta, f) = (AT.state[0], AT.state[1], AT.forcing[0]);

    let a3 = (1.0 - H / Q) * omega - (GAMMA * theta.sin() + f) * H;
    let step = automatic(Pendulum::new(), Scheme::Euler).step(&AT, H).unwrap();
    assert!((step[0] - a3 - 2.0 * H * f).abs() < 1e-15);

    let [_, a5] = euler(AT.state, f64::cos, [H, Q, GAMMA]);
    let b = automatic(Pendulum::new(), Scheme::Midpoint).jacobians(&AT, H).unwrap().forcing;
    assert!((b[1] - a5[1] - H * H / 2.0).abs() < 1e-15);

    // With l = 1, g is γ.
    let a6 = 1.0 - GAMMA * H;
    let a = automatic(Pendulum::at_rest(), Scheme::Euler).jacobians(&AT, H).unwrap().state;
    assert!((a[(0, 0)] - a6 - H * (GAMMA - 1.0 / Q)).abs() < 1e-15);
}
