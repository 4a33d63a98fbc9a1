//! A correlation between cells, applied through its square root and never formed.
//!
//! Along each axis the root is the kernel exp(−d / L), which two recursive passes apply in a time that
//! does not depend on L. Cells a distance d apart then have a correlation close to
//! (1 + d / L) exp(−d / L). A pass stops at land, so nothing is correlated across it.

use std::sync::Arc;

use crate::dynamics::{Edge, Mesh};

#[derive(Debug)]
pub(crate) struct Correlation {
    mesh: Mesh,
    /// What the kernel falls by from one cell to the next.
    decay: f64,
    /// The factor that gives each cell a variance of 1.
    scales: Vec<f64>,
    /// 1 at sea and 0 on land, if there is any.
    sea: Option<Vec<f64>>,
}

/// Some rows of cells, along which a kernel runs.
struct Rows<'a> {
    width: usize,
    is_periodic: bool,
    sea: Option<&'a [f64]>,
}

impl Rows<'_> {
    /// For each column, the share of what leaves a cell that comes round to it again.
    fn returns(&self, count: usize, decay: f64) -> Vec<f64> {
        let is_ring = |column: usize| {
            self.sea
                .is_none_or(|sea| sea[column..].iter().step_by(self.width).all(|own| *own == 1.0))
        };
        let whole = if self.is_periodic { decay.powf(count as f64) } else { 0.0 };
        (0..self.width)
            .map(|column| if self.is_periodic && is_ring(column) { whole } else { 0.0 })
            .collect()
    }

    /// Replaces each row by the sum of all of them under the kernel.
    fn smooth(&self, rows: &mut [f64], decay: f64) {
        let count = rows.len() / self.width;
        let source = rows.to_vec();
        let returns = self.returns(count, decay);
        for is_backward in [false, true] {
            let row = |turn: usize| if is_backward { count - 1 - turn } else { turn } * self.width;
            let mut carried = vec![0.0; self.width];
            let stop_at_land = |carried: &mut [f64], turn: usize| {
                for (sum, sea) in
                    carried.iter_mut().zip(self.sea.map_or(&[][..], |sea| &sea[row(turn)..]))
                {
                    *sum *= sea;
                }
            };
            let pass_over = |carried: &mut [f64], turn: usize| {
                for (sum, value) in carried.iter_mut().zip(&source[row(turn)..]) {
                    *sum = decay * (*sum + value);
                }
                stop_at_land(carried, turn);
            };
            if self.is_periodic {
                (0..count).for_each(|turn| pass_over(&mut carried, turn));
                carried.iter_mut().zip(&returns).for_each(|(sum, back)| *sum /= 1.0 - back);
            }
            for turn in 0..count {
                stop_at_land(&mut carried, turn);
                for (value, sum) in rows[row(turn)..].iter_mut().zip(&carried) {
                    *value += sum;
                }
                pass_over(&mut carried, turn);
            }
        }
    }

    /// The same under the square of the kernel.
    fn smooth_squares(&self, rows: &mut [f64], decay: f64) {
        let count = rows.len() / self.width;
        let source = rows.to_vec();
        self.smooth(rows, decay * decay);
        // On a ring the kernel is (aᵈ + aⁿ⁻ᵈ) / (1 − aⁿ), whose square has a term that is the same at any distance.
        for (column, back) in
            self.returns(count, decay).into_iter().enumerate().filter(|(_, back)| *back > 0.0)
        {
            let total: f64 = source[column..].iter().step_by(self.width).sum();
            for value in rows[column..].iter_mut().step_by(self.width) {
                *value = (*value * (1.0 - back * back) + 2.0 * back * total) / (1.0 - back).powi(2);
            }
        }
    }
}

impl Correlation {
    /// `length` is in cells.
    pub(crate) fn new(mesh: &Mesh, length: f64) -> Self {
        let sea = mesh
            .has_mask()
            .then(|| Vec::from_iter((0..mesh.cells()).map(|cell| f64::from(mesh.is_sea(cell)))));
        let mut own =
            Self { mesh: mesh.clone(), decay: (-1.0 / length).exp(), scales: Vec::new(), sea };
        // One path leads from a control to a cell, an axis at a time, so its variance is a sum of squared kernels.
        let mut variances = own.sea.clone().unwrap_or_else(|| vec![1.0; mesh.cells()]);
        for axis in 0..mesh.axes().len() {
            own.along(axis, &mut variances, |rows, values| rows.smooth_squares(values, own.decay));
        }
        own.scales =
            variances.iter().map(|sum| if *sum > 0.0 { sum.powf(-0.5) } else { 0.0 }).collect();
        own
    }

    /// Does some `work` on each set of rows that lie along an axis.
    fn along(&self, axis: usize, field: &mut [f64], work: impl Fn(&Rows<'_>, &mut [f64])) {
        let width = self.mesh.sizes[..axis].iter().product();
        let length = width * self.mesh.sizes[axis];
        let is_periodic = self.mesh.edges[axis] == Edge::Periodic;
        for (index, values) in field.chunks_exact_mut(length).enumerate() {
            let sea = self.sea.as_ref().map(|sea| &sea[index * length..][..length]);
            work(&Rows { width, is_periodic, sea }, values);
        }
    }

    /// Multiplies a field by the root, or by its transpose.
    pub(crate) fn apply(&self, field: &mut [f64], is_transposed: bool) {
        let scale = |field: &mut [f64], by: &[f64]| {
            field.iter_mut().zip(by).for_each(|(value, own)| *value *= own)
        };
        let smooth = |field: &mut [f64], axis| {
            self.along(axis, field, |rows, values| rows.smooth(values, self.decay))
        };
        let axes = 0..self.mesh.axes().len();
        if is_transposed {
            scale(field, &self.scales);
            axes.rev().for_each(|axis| smooth(field, axis));
        } else {
            scale(field, self.sea.as_deref().unwrap_or_default());
            axes.for_each(|axis| smooth(field, axis));
            scale(field, &self.scales);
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
    /// Whether all this is of the logarithm.
    pub is_lognormal: bool,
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
