//! The adjoint derived in `implicit_step.md`.

use costate::derivatives::{Controls, Propagator, TimeGrid};
use costate::{DMatrix, Inputs, Model, Scalar, Scheme, Signature};
use nalgebra::{Matrix2, Vector2};

use crate::side_by_side::side_by_side;

const START: [f64; 2] = [1.3, 0.4];
const P: f64 = 50.0;
const T: f64 = 0.7;
const H: f64 = 0.2;
const MU: [f64; 2] = [0.6, -1.1];

/// The coefficients of Rodas5P (Steinebach 2023). The rows of the lower triangles a and C follow one another.
const GAMMA: f64 = 0.21193756319429014;
#[rustfmt::skip]
const A: [f64; 15] = [
    3.0,
    2.849394379747939, 0.45842242204463923,
    -6.954028509809101, 2.489845061869568, -10.358996098473584,
    2.8029986275628964, 0.5072464736228206, -0.3988312541770524, -0.04721187230404641,
    -7.502846399306121, 2.561846144803919, -11.627539656261098, -0.18268767659942256, 0.030198172008377946,
];
#[rustfmt::skip]
const C: [f64; 28] = [
    -14.155112264123755,
    -17.97296035885952, -2.859693295451294,
    147.12150275711716, -1.41221402718213, 71.68940251302358,
    165.43517024871676, -0.4592823456491126, 42.90938336958603, -5.961986721573306,
    24.854864614690072, -3.0009227002832186, 47.4931110020768, 5.5814197821558125, -0.6610691825249471,
    30.91273214028599, -3.1208243349937974, 77.79954646070892, 34.28646028294783, -19.097331116725623, -28.087943162872662,
    37.80277123390563, -3.2571969029072276, 112.26918849496327, 66.9347231244047, -40.06618937091002, -54.66780262877968, -9.48861652309627,
];
const SHARES: [f64; 8] = [
    0.0,
    0.6358126895828704,
    0.4095798393397535,
    0.9769306725060716,
    0.4288403609558664,
    1.0,
    1.0,
    1.0,
];
const DRIFTS: [f64; 8] = [
    GAMMA,
    -0.42387512638858027,
    -0.3384627126235924,
    1.8046452872882734,
    2.325825639765069,
    0.0,
    0.0,
    0.0,
];

/// The last stages each go on from the one before.
fn a(i: usize, j: usize) -> f64 {
    if j >= 5 { 1.0 } else { A[i.min(5) * (i.min(5) - 1) / 2 + j] }
}

fn c(i: usize, j: usize) -> f64 {
    C[i * (i - 1) / 2 + j]
}

struct Pair;

impl Model for Pair {
    fn signature(&self) -> Signature {
        Signature::rate(["x", "y"]).with_parameters(["p"])
    }

    fn evaluate<S: Scalar>(&self, at: &Inputs<S>, rate: &mut [S]) {
        let [x, y] = [at.state[0], at.state[1]];
        rate.copy_from_slice(&[y - x * x, at.parameters[0] * (x - y) + at.time.sin()]);
    }
}

fn jacobian(z: &Vector2<f64>) -> Matrix2<f64> {
    Matrix2::new(-2.0 * z[0], 1.0, P, -P)
}

#[test]
fn adjoint() {
    let start = Vector2::from(START);
    let inverse = (Matrix2::identity() - GAMMA * H * jacobian(&start)).try_inverse().unwrap();
    let [mut z, mut k] = [[start; 8]; 2];
    for i in 0..8 {
        z[i] += (0..i).map(|j| a(i, j) * k[j]).sum::<Vector2<f64>>();
        let rates = Vector2::new(
            z[i][1] - z[i][0].powi(2),
            P * (z[i][0] - z[i][1]) + (T + SHARES[i] * H).sin(),
        );
        let carried: Vector2<f64> = (0..i).map(|j| c(i, j) * k[j]).sum();
        k[i] = GAMMA
            * inverse
            * (H * rates + carried + DRIFTS[i] * H * H * Vector2::new(0.0, T.cos()));
    }

    let [mut of_z, mut of_k] = [[Vector2::zeros(); 8]; 2];
    (of_z[7], of_k[7]) = (MU.into(), MU.into());
    let mut of_jacobian = Matrix2::zeros();
    let mut of_p = 0.0;
    for i in (0..8).rev() {
        let lambda = GAMMA * inverse.transpose() * of_k[i];
        of_z[i] += H * jacobian(&z[i]).transpose() * lambda;
        of_p += H * (z[i][0] - z[i][1]) * lambda[1];
        for (j, earlier) in of_k[..i].iter_mut().enumerate() {
            *earlier += c(i, j) * lambda + a(i, j) * of_z[i];
        }
        of_jacobian += H * lambda * k[i].transpose();
    }
    let of_start: Vector2<f64> = of_z.iter().sum();
    let through_matrix =
        [-2.0 * of_jacobian[(0, 0)], 0.0, of_jacobian[(1, 0)] - of_jacobian[(1, 1)]];
    let by_hand = DMatrix::from_row_slice(1, 3, &[of_start[0], of_start[1], of_p])
        + DMatrix::from_row_slice(1, 3, &through_matrix);

    let controls = Controls::new(START).with_parameters([P]);
    let grid = TimeGrid::uniform(T, H, 1).unwrap();
    let run = Propagator::new(Pair, Scheme::Rosenbrock).unwrap().run(&grid, &controls).unwrap();
    let automatic =
        run.adjoint(&DMatrix::from_column_slice(2, 2, &[0.0, 0.0, MU[0], MU[1]])).unwrap();
    let end = DMatrix::from_row_slice(1, 2, (z[7] + k[7]).as_slice());
    insta::assert_snapshot!(
        side_by_side("the step's end", &end, &run.states().columns(1, 1).transpose())
            + &side_by_side(
                "the slopes in x, y and p",
                &by_hand,
                &DMatrix::from_row_slice(1, 3, &[automatic.initial, automatic.parameters].concat())
            )
    );
    // The slope is shown to 1e-9, so it could not agree without the second derivatives.
    assert!(through_matrix[0].abs() > 1e-7, "{through_matrix:?}");
}
