//! The third axis.

use std::f64::consts::PI;

use costate::fields::{Cell, Edge, Field, FieldProblem, Mesh, Stencil};
use costate::fitting::{Fitter, Method};
use costate::{Scalar, Signature};

use super::{assert_alike, last, problem};

const LAPLACIAN: &str =
    "T[i+1,j,k] + T[i-1,j,k] + T[i,j+1,k] + T[i,j-1,k] + T[i,j,k+1] + T[i,j,k-1] - 6*T";

/// The tall box is cut into strips.
#[test]
fn a_mode_of_a_box_decays_as_its_closed_form() {
    for (sizes, scheme) in [([8, 6, 5], "rk4"), ([8, 6, 200], "rk4"), ([8, 6, 5], "rosenbrock")] {
        let [ni, nj, nk] = sizes.map(f64::from);
        let box_ = problem(&format!(
            "[model]\nequations = \"T' = 0.5*({LAPLACIAN})\"\ngrid = {{ i = {ni}, j = {nj}, k = {nk} }}\n\
             edges = {{ j = 'wall', k = 'zero' }}\nstep = 0.02\nscheme = '{scheme}'\n[window]\nend = 1\n\
             [initial]\nT = 'sin(2*pi*i/ni)*cos(pi*(j + 0.5)/nj)*sin(3*pi*(k + 1)/(nk + 1))'"
        ));
        let waves = [2.0 * PI / ni, PI / nj, 3.0 * PI / (nk + 1.0)];
        let decay = (-waves.iter().map(|wave| 1.0 - wave.cos()).sum::<f64>()).exp();
        let mode = |cell: i32| {
            let [i, j, k] =
                [cell % sizes[0], cell / sizes[0] % sizes[1], cell / sizes[0] / sizes[1]]
                    .map(f64::from);
            decay
                * (waves[0] * i).sin()
                * (waves[1] * (j + 0.5)).cos()
                * (waves[2] * (k + 1.0)).sin()
        };
        assert_alike(&last(&box_), &Vec::from_iter((0..sizes.iter().product()).map(mode)), 1e-7);
    }
}

fn observed(sizes: &str) -> FieldProblem {
    problem(&format!(
        "model = {{ equations = \"T' = c*({LAPLACIAN}) - 0.1*(1 + k/nk)*T^3\", grid = {sizes}, edges.k = 'wall', step = 0.1 }}\n\
         window.start = 0\ninitial.T = {{ guess = 'sin(i + 2*j + 3*k)', sd = 0.5, length = 1.5 }}\nparameters.c = {{ guess = 0.3, sd = 0.1 }}\n\
         [[data]]\ninline = \"t,i,j,k,T\\n0.5,1,2,0.5,0.3\\n1,2.5,0.25,1.75,-0.4\\n1,0,1,2,0.1\"\ntime = 't'\nobserve.T.sd = 0.1"
    ))
}

#[test]
fn a_box_has_exact_derivatives_and_the_fit_of_its_dense_form() {
    let tall = observed("{ i = 12, j = 10, k = 120 }");
    assert!(tall.check(&tall.guess()).unwrap().passed());
    let small = observed("{ i = 4, j = 3, k = 3 }");
    let incremental = Fitter::new().method(Method::Incremental).fit_fields(&small).unwrap();
    let dense = small.dense().unwrap().fit().unwrap();
    assert!((incremental.cost - dense.cost()).abs() < 1e-5 * dense.cost());
    assert_eq!(incremental.run.levels[0], [0.5, 1.75, 2.0]);
}

struct Sinking;

impl Stencil for Sinking {
    fn signature(&self) -> Signature {
        Signature::map(["x"])
    }

    fn evaluate<S: Scalar>(&self, at: &Cell<S>, next: &mut [S]) {
        next[0] = at.get(0, [0, 0, -1]) + at.index[1];
    }
}

#[test]
fn a_stencil_reads_levels() {
    let mesh =
        Mesh::new([("i", 1, Edge::Wall), ("j", 2, Edge::Wall), ("k", 3, Edge::Zero)]).unwrap();
    let first = Field::new(|at| 10.0 * (at.level() + 1.0));
    let sinking =
        FieldProblem::builder(Sinking, mesh).end(1.0).initial("x", first).build().unwrap();
    assert_eq!(last(&sinking), [0.0, 1.0, 10.0, 11.0, 20.0, 21.0]);
}
