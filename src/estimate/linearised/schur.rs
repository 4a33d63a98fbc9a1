//! The Schur complement: the small dense problem in the named unknowns, once the rest are eliminated.
//!
//! Columns are scaled to unit length before any decision is made, so none depends on units.

use nalgebra::{DMatrix, DVector};

use super::directions::Direction;
use crate::linalg::{Svd, Triangle, svd, triangular_root};

/// A direction whose singular value is below this share of the largest is undetermined. Round-off
/// in a long sweep stays some hundred times lower.
const RANK_TOLERANCE: f64 = 1e-11;

/// The cost ½ |`matrix` δ + `residual`|² of a change δ.
#[derive(Clone, Debug)]
pub(crate) struct SchurComplement {
    pub matrix: DMatrix<f64>,
    pub residual: DVector<f64>,
    /// The length of each column: how far a unit of that unknown moves the residuals.
    pub lengths: Vec<f64>,
    /// Whether every unknown has a prior, so that none is undetermined however badly they are scaled.
    is_proper: bool,
}

/// The least and the most that a number may be.
#[derive(Clone, Copy)]
pub(crate) struct Limits {
    pub low: f64,
    pub high: f64,
}

impl Limits {
    pub(super) const NONE: Self = Self { low: f64::NEG_INFINITY, high: f64::INFINITY };
}

/// The Euclidean length, without overflow.
fn length(values: &[f64]) -> f64 {
    values.iter().fold(0.0, |length, value| length.hypot(*value))
}

impl SchurComplement {
    pub(crate) fn new(triangle: &Triangle, is_proper: bool) -> Self {
        let rows: Vec<_> = triangle.rows().collect();
        let size = rows.len();
        let matrix = DMatrix::from_fn(size, size, |row, column| rows[row][column]);
        Self { is_proper, ..Self::of(matrix, DVector::from_fn(size, |row, _| rows[row][size])) }
    }

    /// For a triangular `matrix` that need not have full rank.
    pub(crate) fn of(matrix: DMatrix<f64>, residual: DVector<f64>) -> Self {
        let lengths = matrix.column_iter().map(|column| length(column.as_slice())).collect();
        Self { matrix, residual, lengths, is_proper: false }
    }

    pub(crate) fn gradient(&self) -> DVector<f64> {
        self.matrix.tr_mul(&self.residual)
    }

    pub(crate) fn squares_after(&self, change: &DVector<f64>) -> f64 {
        (&self.matrix * change + &self.residual).norm_squared()
    }

    /// How much `change` lowers the cost.
    pub(crate) fn gain(&self, change: &DVector<f64>) -> f64 {
        let moved = &self.matrix * change;
        -moved.dot(&(&self.residual + 0.5 * &moved))
    }

    /// The change that minimises the cost plus ½ Σ (`damping` δ)², within `limits`.
    ///
    /// This is the active-set method of Stark and Parker (1995). A change that ends on a limit
    /// equals it exactly.
    pub(crate) fn solve(&self, damping: &[f64], limits: &[Limits]) -> DVector<f64> {
        let size = limits.len();
        let mut change = DVector::zeros(size);
        let mut held: Vec<_> =
            limits.iter().map(|limit| limit.low == 0.0 || limit.high == 0.0).collect();
        for _ in 0..10 * (size + 1) {
            let step = self.step_from(&change, damping, &held);
            let limit = |i: usize| if step[i] < 0.0 { limits[i].low } else { limits[i].high };
            let room = (0..size)
                .filter(|&i| step[i] != 0.0)
                .map(|i| (i, (limit(i) - change[i]) / step[i]));
            if let Some((i, share)) =
                room.filter(|(_, share)| *share < 1.0).min_by(|a, b| a.1.total_cmp(&b.1))
            {
                change += share.max(0.0) * &step;
                change[i] = limit(i);
                held[i] = true;
                continue;
            }
            change += step;

            let residual = &self.matrix * &change + &self.residual;
            let inward_pull = |i: usize| {
                let slope = self.matrix.column(i).dot(&residual) + damping[i].powi(2) * change[i];
                let sign = if change[i] == limits[i].low { -1.0 } else { 1.0 };
                (i, sign * slope / self.lengths[i].hypot(damping[i]))
            };
            let noise = 1e-13 * self.residual.norm();
            let pulls = (0..size)
                .filter(|&i| held[i] && limits[i].low < limits[i].high)
                .map(inward_pull)
                .filter(|(_, pull)| *pull > noise);
            match pulls.max_by(|a, b| a.1.total_cmp(&b.1)) {
                Some((i, _)) => held[i] = false,
                None => break,
            }
        }
        change
    }

    /// The shortest step from `change` to a minimum over the unknowns that are not `held`.
    fn step_from(&self, change: &DVector<f64>, damping: &[f64], held: &[bool]) -> DVector<f64> {
        let residual = &self.matrix * change + &self.residual;
        let mut step = DVector::zeros(change.len());
        for (direction, image) in self.decompose(damping, held) {
            let Some(sd) = direction.sd else { continue };
            let (top, bottom) = image.as_slice().split_at(change.len());
            let pull: f64 = (0..change.len())
                .map(|i| top[i] * residual[i] + bottom[i] * damping[i] * change[i])
                .sum();
            step -= pull * sd * direction.vector;
        }
        step
    }

    /// Independent directions that span the unknowns which move the residuals and are not `held`,
    /// each with the unit vector along which it moves them.
    fn decompose(&self, damping: &[f64], held: &[bool]) -> Vec<(Direction, DVector<f64>)> {
        let size = self.lengths.len();
        let free: Vec<_> = (0..size).filter(|&i| !held[i] && self.lengths[i].is_normal()).collect();
        if free.is_empty() {
            return Vec::new();
        }
        if self.is_proper
            && free.len() == size
            && damping.iter().all(|weight| *weight == 0.0)
            && let Some(inverse) =
                self.matrix.solve_upper_triangular(&DMatrix::identity(size, size))
        {
            let direction =
                |k: usize| Direction { vector: inverse.column(k).into(), sd: Some(1.0) };
            return (0..size)
                .map(|k| (direction(k), DVector::from_fn(2 * size, |row, _| f64::from(row == k))))
                .collect();
        }
        let scales: Vec<_> = free.iter().map(|&i| self.lengths[i].hypot(damping[i])).collect();
        let scaled = DMatrix::from_fn(2 * size, free.len(), |row, column| {
            let i = free[column];
            let damped = if row == size + i { damping[i] } else { 0.0 };
            (if row < size { self.matrix[(row, i)] } else { damped }) / scales[column]
        });
        if !scaled.iter().all(|entry| entry.is_finite()) {
            return Vec::new();
        }
        let Some(Svd { left, values, right }) = svd(&scaled) else { return Vec::new() };
        let smallest = RANK_TOLERANCE * values.max();
        let direction = |(k, &value): (usize, &f64)| {
            let mut vector = DVector::zeros(size);
            for (column, &i) in free.iter().enumerate() {
                vector[i] = right[(column, k)] / scales[column];
            }
            (
                Direction { vector, sd: (value > smallest).then(|| 1.0 / value) },
                left.column(k).into(),
            )
        };
        values.iter().enumerate().map(direction).collect()
    }

    /// Half the log-determinant of the Hessian in the unknowns at these `positions`. One that adds nothing to
    /// those before it is left out.
    pub(crate) fn log_determinant(&self, mut positions: Vec<usize>) -> f64 {
        positions.retain(|&position| self.lengths[position].is_normal());
        loop {
            let root = triangular_root(&self.matrix.select_columns(&positions));
            let is_lost = |index: &usize| {
                !self.is_proper
                    && root[(*index, *index)].abs()
                        < RANK_TOLERANCE * self.lengths[positions[*index]]
            };
            match (0..positions.len()).find(is_lost) {
                Some(index) => positions.remove(index),
                None => return root.diagonal().iter().map(|pivot| pivot.abs().ln()).sum(),
            };
        }
    }

    /// Independent directions that span the first `count` unknowns, with the rest held.
    pub(crate) fn leading_directions(&self, sizes: &[f64], count: usize) -> Vec<Direction> {
        let leading = Self {
            matrix: self.matrix.view((0, 0), (count, count)).into(),
            residual: self.residual.rows(0, count).into(),
            lengths: self.lengths[..count].to_vec(),
            is_proper: self.is_proper,
        };
        let mut directions = leading.directions(&sizes[..count]);
        for direction in &mut directions {
            direction.vector.resize_vertically_mut(sizes.len(), 0.0);
        }
        directions
    }

    /// Independent directions that span all the unknowns.
    ///
    /// An unknown is undetermined outright if moving it by its own size, given in `sizes`, does
    /// next to nothing, as happens to a rate so fast that it is over before the first observation.
    pub(crate) fn directions(&self, sizes: &[f64]) -> Vec<Direction> {
        let size = sizes.len();
        let noise = RANK_TOLERANCE
            * self.lengths.iter().zip(sizes).map(|(a, b)| a * b).fold(0.0, f64::max).min(1.0);
        let is_unseen = |i: usize| {
            !self.lengths[i].is_normal()
                || (!self.is_proper && sizes[i] > 0.0 && self.lengths[i] * sizes[i] < noise)
        };
        let unseen: Vec<_> = (0..size).map(is_unseen).collect();
        let seen =
            self.decompose(&vec![0.0; size], &unseen).into_iter().map(|(direction, _)| direction);
        // These vectors are long, so that whatever depends on them at all counts as undetermined.
        let alone = |i: usize| {
            let reach = 1e6 * if sizes[i] > 0.0 { sizes[i] } else { 1.0 };
            Direction {
                vector: DVector::from_fn(size, |row, _| if row == i { reach } else { 0.0 }),
                sd: None,
            }
        };
        seen.chain((0..size).filter(|&i| unseen[i]).map(alone)).collect()
    }
}
