//! A correlation between cells, applied through its square root and never formed.
//!
//! Along each axis the root is the kernel exp(−d / L), which two recursive passes apply in a time that
//! does not depend on L. Cells a distance d apart then have a correlation close to
//! (1 + d / L) exp(−d / L).

use std::sync::Arc;

use crate::dynamics::{Edge, Mesh};

#[derive(Debug)]
pub(crate) struct Correlation {
    mesh: Mesh,
    /// What the kernel falls by from one cell to the next.
    decay: f64,
    /// Along each axis, the factors that give every cell a variance of 1.
    scales: [Vec<f64>; 2],
}

/// Replaces each of `count` rows, of some `width`, by the sum of all of them under the kernel.
fn smooth(rows: &mut [f64], width: usize, decay: f64, is_periodic: bool) {
    let count = rows.len() / width;
    let source = rows.to_vec();
    for is_backward in [false, true] {
        let row = |turn: usize| if is_backward { count - 1 - turn } else { turn } * width;
        let mut carried = vec![0.0; width];
        let pass_over = |carried: &mut [f64], turn: usize| {
            for (sum, value) in carried.iter_mut().zip(&source[row(turn)..]) {
                *sum = decay * (*sum + value);
            }
        };
        if is_periodic {
            for turn in 0..count {
                pass_over(&mut carried, turn);
            }
            for sum in carried.iter_mut() {
                *sum /= 1.0 - decay.powf(count as f64);
            }
        }
        for turn in 0..count {
            for (value, sum) in rows[row(turn)..].iter_mut().zip(&carried) {
                *value += sum;
            }
            pass_over(&mut carried, turn);
        }
    }
}

impl Correlation {
    /// `length` is in cells.
    pub(crate) fn new(mesh: &Mesh, length: f64) -> Self {
        let decay = (-1.0 / length).exp();
        let scales = [0, 1].map(|axis| {
            let size = mesh.sizes[axis];
            if mesh.edges[axis] == Edge::Periodic {
                let mut response = Vec::from_iter((0..size).map(|cell| f64::from(cell == 0)));
                smooth(&mut response, 1, decay, true);
                return vec![
                    response.iter().map(|value| value * value).sum::<f64>().powf(-0.5);
                    size
                ];
            }
            let mut squares = vec![1.0; size];
            smooth(&mut squares, 1, decay * decay, false);
            squares.iter().map(|sum| sum.powf(-0.5)).collect()
        });
        Self { mesh: mesh.clone(), decay, scales }
    }

    /// Multiplies a field by the root, or by its transpose.
    pub(crate) fn apply(&self, field: &mut [f64], is_transposed: bool) {
        let [across, up] = self.mesh.edges.map(|edge| edge == Edge::Periodic);
        let scale = |field: &mut [f64]| {
            for (row, outer) in field.chunks_exact_mut(self.mesh.sizes[0]).zip(&self.scales[1]) {
                for (value, inner) in row.iter_mut().zip(&self.scales[0]) {
                    *value *= inner * outer;
                }
            }
        };
        if is_transposed {
            scale(field);
        }
        for row in field.chunks_exact_mut(self.mesh.sizes[0]) {
            smooth(row, 1, self.decay, across);
        }
        smooth(field, self.mesh.sizes[0], self.decay, up);
        if !is_transposed {
            scale(field);
        }
    }
}

/// How controls become changes in a field.
#[derive(Clone, Debug)]
pub(crate) struct FieldCovariance {
    pub field: usize,
    /// `None` without a prior.
    pub sd: Option<f64>,
    /// The centre of the prior, if it is not the guess.
    pub mean: Option<f64>,
    pub correlation: Option<Arc<Correlation>>,
}

impl FieldCovariance {
    /// Turns controls into a change in the field or, transposed, slopes in the field into slopes in the controls.
    pub(crate) fn apply(&self, values: &mut [f64], is_transposed: bool) {
        for correlation in self.correlation.iter() {
            correlation.apply(values, is_transposed);
        }
        if let Some(sd) = self.sd {
            for value in values.iter_mut() {
                *value *= sd;
            }
        }
    }
}
