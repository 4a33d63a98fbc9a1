//! The operators and the energy derived in `linear_models.md`.

use std::f64::consts::{PI, TAU};

use costate::derivatives::Propagator;
use costate::models::{Burgers, MassSpring, Rossby};
use costate::{DMatrix, Inputs, Scheme};

use crate::side_by_side::side_by_side;

#[test]
fn mass_spring_operators() {
    let (h, k, r) = (0.1, 30.0, 0.5);
    let springs =
        DMatrix::from_row_slice(3, 3, &[-2.0, 1.0, 0.0, 1.0, -2.0, 1.0, 0.0, 1.0, -2.0]) * k;
    let mut a = DMatrix::identity(6, 6);
    a.view_mut((0, 3), (3, 3)).fill_diagonal(h);
    a.view_mut((3, 0), (3, 3)).copy_from(&(h * &springs));
    a.view_mut((3, 3), (3, 3)).fill_diagonal(1.0 - r * h);
    let (model, state, parameters) = (MassSpring::new(3), [0.3, -0.7, 1.1, 0.2, 0.5, -0.4], [k, r]);
    let at = Inputs::new(&state, &[0.0], &parameters, 0.0);
    let automatic = Propagator::new(model, Scheme::Euler).unwrap().jacobians(&at, h).unwrap();
    insta::assert_snapshot!(
        side_by_side("A", &a, &automatic.state)
            + &side_by_side("B", &(DMatrix::identity(6, 1) * h), &automatic.forcing)
    );

    let [x, v] = [0, 3].map(|first| DMatrix::from_column_slice(3, 1, &state[first..][..3]));
    assert!((model.energy(&at) - 0.5 * (v.dot(&v) - x.dot(&(springs * &x)))).abs() < 1e-12);
}

#[test]
fn rossby_operators() {
    let (mut a, decay) = (DMatrix::identity(37, 37), (-0.01_f64).exp());
    for mode in 0..18 {
        let (n, m) = ((3 + mode % 3) as f64, (4 + mode / 3) as f64);
        let (sin, cos) = (29.0 * 1.7 / (TAU * n.hypot(m))).sin_cos();
        a.view_mut((2 * mode, 2 * mode), (2, 2))
            .copy_from(&(DMatrix::from_row_slice(2, 2, &[cos, sin, -sin, cos]) * decay));
    }
    let at = Inputs::new(&[0.5; 37], &[0.0; 36], &[0.01], 0.0);
    let automatic =
        Propagator::new(Rossby::new(), Scheme::Euler).unwrap().jacobians(&at, 1.0).unwrap();
    assert!((a - automatic.state).amax() < 1e-14);
    assert_eq!(automatic.forcing, DMatrix::identity(37, 36));
}

fn burgers_rates(modes: usize) -> DMatrix<f64> {
    let (propagator, state) =
        (Propagator::new(Burgers::new(modes), Scheme::Euler).unwrap(), vec![1.0; modes]);
    propagator.jacobians(&Inputs::new(&state, &[], &[], 0.0), 1.0).unwrap().state
        - DMatrix::identity(modes, modes)
}

#[test]
fn burgers_operator() {
    let entry =
        |i: usize, j: usize| 0.5 * (j + 1) as f64 * (f64::from(j == i + 1) - f64::from(j + 1 == i));
    insta::assert_snapshot!(side_by_side(
        "dq/dt",
        &DMatrix::from_fn(4, 4, entry),
        &burgers_rates(4)
    ));
}

#[test]
fn burgers_energy_is_conserved_at_any_size() {
    for modes in 1..=10 {
        let weighted =
            DMatrix::from_fn(modes, modes, |i, j| if i == j { (i + 1) as f64 } else { 0.0 })
                * burgers_rates(modes);
        assert_eq!(weighted, -weighted.transpose());

        let (model, mut state) = (Burgers::new(modes), Burgers::new(modes).exact_state(1.0));
        let (propagator, first) = (
            Propagator::new(model, Scheme::Rk4).unwrap(),
            model.energy(&Inputs::new(&state, &[], &[], 0.0)),
        );
        for _ in 0..1000 {
            state = propagator.step(&Inputs::new(&state, &[], &[], 0.0), 0.001).unwrap();
        }
        assert!((model.energy(&Inputs::new(&state, &[], &[], 0.0)) - first).abs() < 1e-12);
    }
}

#[test]
fn the_exact_coefficients_are_those_of_a_quadrature() {
    for (coefficient, k) in Burgers::new(8).exact_state(2.0).into_iter().zip(1..) {
        let places = (0..512).map(|i| f64::from(i) * PI / 256.0);
        let integral: f64 =
            places.map(|x| Burgers::exact(x, 2.0) * (f64::from(k) * x).sin() / 256.0).sum();
        assert!((coefficient - integral).abs() < 1e-12);
    }
}
