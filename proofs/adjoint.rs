//! The recursion and the gradients derived in `adjoint.md`.

use costate::models::Pendulum;
use costate::{DMatrix, Forcing, Observations, Problem, Scalar, Scheme, Unknown};

use crate::pendulum::midpoint;
use crate::side_by_side::side_by_side;

const STEPS: usize = 6;
const H: f64 = 0.3;
const Q: f64 = 7.0;
const GAMMA: f64 = 1.3;
const SIGMA: f64 = 0.5;
const CORRECTION_SD: f64 = 3.0;
/// The mean and sd of the prior on ω₀ and on θ₀.
const PRIORS: [(f64, f64); 2] = [(0.0, 5.0), (-2.8, 2.0)];
/// Nodes and angles. One node is observed twice.
const OBSERVED: [(usize, f64); 4] = [(0, -2.8), (2, -1.0), (2, -1.4), (6, 2.5)];
/// ω₀, θ₀ and the corrections.
const UNKNOWNS: [f64; 2 + STEPS] = [1.2959, -2.4667, 0.3, -0.2, 0.5, 0.0, -0.4, 0.1];

fn drive<S: Scalar>(t: S) -> S {
    1.5 * (2.0 / 3.0 * t + 0.3412).cos()
}

fn column(values: &[f64]) -> DMatrix<f64> {
    DMatrix::from_column_slice(values.len(), 1, values)
}

/// The run, without the library.
fn states() -> Vec<[f64; 2]> {
    let mut states = vec![[UNKNOWNS[0], UNKNOWNS[1]]];
    for k in 0..STEPS {
        let ([omega, theta], f) = (states[k], drive(k as f64 * H) + UNKNOWNS[2 + k]);
        let push = |omega: f64, theta: f64| -omega / Q - GAMMA * theta.sin() + f;
        let half = [omega + H / 2.0 * push(omega, theta), theta + H / 2.0 * omega];
        states.push([omega + H * push(half[0], half[1]), theta + H * half[0]]);
    }
    states
}

/// A column dₖ for each node.
fn misfits(states: &[[f64; 2]]) -> DMatrix<f64> {
    let mut misfits = DMatrix::zeros(2, STEPS + 1);
    for (k, y) in OBSERVED {
        misfits[(1, k)] += (states[k][1] - y) / SIGMA.powi(2);
    }
    misfits
}

/// A column μₖ for each node, with the recursion run on to k = 0; and each Bₖᵀ μₖ₊₁.
fn costates(states: &[[f64; 2]]) -> (DMatrix<f64>, Vec<f64>) {
    let (mut costates, mut by_forcing) = (misfits(states), vec![0.0; STEPS]);
    for k in (0..STEPS).rev() {
        let ([a, b], later) =
            (midpoint(&states[k], f64::cos, [H, Q, GAMMA]), costates.column(k + 1).into_owned());
        by_forcing[k] = b.dot(&later);
        costates.column_mut(k).gemv_tr(1.0, &a, &later, 1.0);
    }
    (costates, by_forcing)
}

fn problem() -> Problem {
    let [omega, theta] = PRIORS.map(|(mean, sd)| Unknown::guess(mean).prior(mean, sd));
    let angles =
        Observations::new("theta", OBSERVED.map(|(k, _)| k as f64 * H), OBSERVED.map(|(_, y)| y));
    Problem::builder(Pendulum::new())
        .scheme(Scheme::Midpoint)
        .step(H)
        .parameter("q", Q)
        .parameter("g_over_l", GAMMA)
        .initial("omega", omega)
        .initial("theta", theta)
        .forcing("f", Forcing::new(|at| drive(at.time)).corrected(CORRECTION_SD))
        .observe(angles.sd(SIGMA))
        .build()
        .unwrap()
}

#[test]
fn recursion() {
    let (states, run) = (states(), problem().run(&UNKNOWNS).unwrap());
    let lifted = |k: usize| {
        // The adjoint of the run that starts at node k has μₖ as its initial part.
        let grid = costate::derivatives::TimeGrid::uniform(k as f64 * H, H, STEPS - k).unwrap();
        let forcing: Vec<_> = (k..STEPS).map(|k| drive(k as f64 * H) + UNKNOWNS[2 + k]).collect();
        let controls = costate::derivatives::Controls::new(states[k])
            .with_parameters([Q, GAMMA])
            .with_forcing(forcing);
        let rest = costate::derivatives::Propagator::new(Pendulum::new(), Scheme::Midpoint)
            .unwrap()
            .run(&grid, &controls)
            .unwrap();
        rest.adjoint(&misfits(&states).columns(k, STEPS + 1 - k).into()).unwrap().initial
    };
    let automatic = DMatrix::from_row_iterator(STEPS + 1, 2, (0..=STEPS).flat_map(lifted));
    let by_hand = DMatrix::from_row_iterator(STEPS + 1, 2, states.concat());
    insta::assert_snapshot!(
        side_by_side("x, a row per node", &by_hand, &run.states().transpose())
            + &side_by_side("μ, a row per node", &costates(&states).0.transpose(), &automatic)
    );
}

#[test]
fn gradients() {
    let states = states();
    let (costates, by_forcing) = costates(&states);
    let priors = [0, 1].map(|i| (UNKNOWNS[i] - PRIORS[i].0) / PRIORS[i].1.powi(2));
    let by_initial = costates.columns(0, 1) + column(&priors);
    let by_corrections = column(&by_forcing) + column(&UNKNOWNS[2..]) / CORRECTION_SD.powi(2);

    let mut automatic = UNKNOWNS;
    problem().objective().cost_and_gradient(&UNKNOWNS, &mut automatic).unwrap();
    insta::assert_snapshot!(
        side_by_side("∂J/∂x₀", &by_initial, &column(&automatic[..2]))
            + &side_by_side("∂J/∂u", &by_corrections, &column(&automatic[2..]))
    );

    let equation_13 = costates.columns(1, 1) + misfits(&states).columns(0, 1) + column(&priors);
    let [a, _] = midpoint(&states[0], f64::cos, [H, Q, GAMMA]);
    let missing = (a.transpose() - DMatrix::identity(2, 2)) * costates.columns(1, 1);
    assert!(
        missing.norm() > 0.1 && (column(&automatic[..2]) - equation_13 - missing).norm() < 1e-12
    );
}
