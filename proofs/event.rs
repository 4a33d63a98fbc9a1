//! The jump derived in `event.md`.

use costate::{DMatrix, Event, Inputs, Model, Problem, Scalar, Signature};
use nalgebra::{Matrix2, Vector2};

use crate::side_by_side::side_by_side;

const G: f64 = 9.8;
const W: f64 = 0.3;
const E: f64 = 0.8;
const START: [f64; 2] = [2.0, 0.5];
const T: f64 = 1.0;

struct Ball;

impl Model for Ball {
    fn signature(&self) -> Signature {
        Signature::rate(["h", "v"])
    }

    fn evaluate<S: Scalar>(&self, at: &Inputs<S>, rate: &mut [S]) {
        rate.copy_from_slice(&[at.state[1], S::from(-G)]);
    }
}

#[test]
fn jump() {
    let tau = (START[1] - W + ((START[1] - W).powi(2) + 2.0 * G * START[0]).sqrt()) / G;
    let before = Vector2::new(START[1] - G * tau, -G);
    let after = Vector2::new(W - E * (before[0] - W), -G);
    let reset = Matrix2::new(1.0, 0.0, 0.0, -E);
    let jump = reset + (after - reset * before) * Vector2::x().transpose() / (before[0] - W);
    let flight = |time: f64| Matrix2::new(1.0, time, 0.0, 1.0);
    let by_hand = flight(T - tau) * jump * flight(tau);

    let bounce =
        Event::when(|at| at.state[0].below(W * at.time)).set("v", |at| W - E * (at.state[1] - W));
    let builder =
        Problem::builder(Ball).step(T).end(T).initial("h", START[0]).initial("v", START[1]);
    let run = builder.event(bounce).build().unwrap().run(&[]).unwrap();
    let row = |state: usize| {
        run.adjoint(&DMatrix::from_fn(2, 2, |row, node| f64::from(row == state && node == 1)))
            .unwrap()
            .initial
    };
    let automatic = DMatrix::from_row_slice(2, 2, &[row(0), row(1)].concat());
    let by_hand = DMatrix::from_column_slice(2, 2, by_hand.as_slice());
    insta::assert_snapshot!(side_by_side("the Jacobian across the bounce", &by_hand, &automatic));
    assert!((jump - reset).norm() > 1.0, "the time's own slope matters");
}
