//! A least-squares problem in square-root form, updated by Givens rotations.

use nalgebra::DMatrix;

/// The rows `[R | b]` of the cost ½ |R z + b|², with R square.
///
/// Rotations never square R, so they keep half the digits that normal equations would lose, and
/// they are indifferent to the scale of each column.
#[derive(Clone, Debug)]
pub(crate) struct Triangle {
    size: usize,
    entries: Vec<f64>,
    /// This many leading rows may have entries below the diagonal.
    disturbed: usize,
    /// The sum of the squared residuals that no choice of z can lower.
    pub leftover: f64,
}

impl Triangle {
    #[inline(always)]
    pub(crate) fn new(size: usize) -> Self {
        Self { size, entries: vec![0.0; size * (size + 1)], disturbed: 0, leftover: 0.0 }
    }

    #[inline(always)]
    pub(crate) fn rows(&self) -> impl Iterator<Item = &[f64]> {
        self.entries.chunks_exact(self.size + 1)
    }

    /// The first `count` rows, to be changed at will.
    #[inline(always)]
    pub(crate) fn leading_rows(&mut self, count: usize) -> impl Iterator<Item = &mut [f64]> {
        self.disturbed = self.disturbed.max(count);
        self.entries.chunks_exact_mut(self.size + 1).take(count)
    }

    /// Adds a residual, given as its slopes and then its value. The row is left zero.
    #[inline(always)]
    pub(crate) fn absorb(&mut self, row: &mut [f64]) {
        self.restore();
        for (column, pivot) in self.entries.chunks_exact_mut(self.size + 1).enumerate() {
            rotate(&mut pivot[column..], &mut row[column..], 0);
        }
        self.leftover += std::mem::take(&mut row[self.size]).powi(2);
    }

    /// Rotates a column's entries in the first `count` rows into `row`, which eliminates that
    /// variable. No later row may have one.
    #[inline(always)]
    pub(crate) fn eliminate(&mut self, column: usize, count: usize, row: &mut [f64]) {
        for other in self.leading_rows(count) {
            rotate(row, other, column);
        }
    }

    /// Shows `visit` the first `count` rows, and drops them with their variables. The rest of the first
    /// `window` variables move up, which leaves room for as many new ones.
    pub(crate) fn shift(
        &mut self,
        count: usize,
        window: usize,
        mut visit: impl FnMut(usize, &[f64]),
    ) {
        let width = self.size + 1;
        for (index, row) in self.rows().take(count).enumerate() {
            visit(index, row);
        }
        for row in 0..window - count {
            let to = row * width;
            let from = (row + count) * width;
            self.entries.copy_within(from + count..from + window, to);
            self.entries[to + window - count..to + window].fill(0.0);
            self.entries.copy_within(from + window..from + width, to + window);
        }
        self.entries[(window - count) * width..window * width].fill(0.0);
    }

    /// Makes R upper triangular again.
    #[inline(always)]
    fn restore(&mut self) {
        let width = self.size + 1;
        for row in 1..std::mem::take(&mut self.disturbed) {
            let (above, rest) = self.entries.split_at_mut(row * width);
            for (column, pivot) in above.chunks_exact_mut(width).enumerate() {
                rotate(&mut pivot[column..], &mut rest[column..width], 0);
            }
        }
    }
}

/// The square upper triangular R for which RᵀR is `matrix`ᵀ `matrix`.
pub(crate) fn triangular_root(matrix: &DMatrix<f64>) -> DMatrix<f64> {
    let size = matrix.ncols();
    let mut triangle = Triangle::new(size);
    let mut row = vec![0.0; size + 1];
    for source in matrix.row_iter() {
        for (entry, value) in row.iter_mut().zip(&source) {
            *entry = *value;
        }
        triangle.absorb(&mut row);
    }
    DMatrix::from_fn(size, size, |row, column| triangle.entries[row * (size + 1) + column])
}

/// Rotates two rows so that the second is zero in `column`.
#[inline(always)]
fn rotate(upper: &mut [f64], lower: &mut [f64], column: usize) {
    let a = upper[column];
    let b = lower[column];
    if b == 0.0 {
        return;
    }
    let square = a * a + b * b;
    let radius = if (1e-280..1e280).contains(&square) { square.sqrt() } else { a.hypot(b) };
    let cos = a / radius;
    let sin = b / radius;
    for (upper, lower) in upper.iter_mut().zip(&mut *lower) {
        (*upper, *lower) = (cos * *upper + sin * *lower, cos * *lower - sin * *upper);
    }
    upper[column] = radius;
    lower[column] = 0.0;
}
