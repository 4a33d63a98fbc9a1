//! How fields are held in memory: one after another, each with a halo of ghost cells.

use super::mesh::{MOST_AXES, Mesh, Offset};
use crate::linalg::{add_scaled, vectorised_if_long};

#[derive(Clone, Debug)]
pub(crate) struct Layout {
    sizes: [usize; MOST_AXES],
    pub(crate) halo: [usize; MOST_AXES],
    /// From a cell to the next along each axis.
    pub(crate) strides: [usize; MOST_AXES],
    /// The position of the first cell, which is also the farthest that a stencil reads.
    pub margin: usize,
    /// The length of one field.
    pub length: usize,
    /// Each ghost, with the position that it repeats.
    pub(crate) ghosts: Vec<(usize, Option<usize>)>,
    /// The cells that are land. What comes into the fields or goes out of them is 0 there.
    land: Vec<usize>,
    /// Their positions in a field.
    land_positions: Vec<usize>,
}

impl Layout {
    pub(crate) fn new(mesh: &Mesh, halo: [usize; MOST_AXES]) -> Self {
        let [across, up, deep] = std::array::from_fn(|axis| mesh.sizes[axis] + 2 * halo[axis]);
        let strides = [1, across, across * up];
        let mut layout = Self {
            sizes: mesh.sizes,
            halo,
            strides,
            margin: halo.iter().zip(strides).map(|(halo, stride)| halo * stride).sum(),
            length: across * up * deep,
            ghosts: Vec::new(),
            land: mesh.land().collect(),
            land_positions: Vec::new(),
        };
        layout.land_positions = mesh.land().map(|cell| layout.position(0, cell)).collect();
        for row in 0..up * deep {
            let [j, k] = [(row % up, 1), (row / up, 2)]
                .map(|(own, axis)| own as isize - halo[axis] as isize);
            let is_inside = (0..mesh.sizes[1] as isize).contains(&j)
                && (0..mesh.sizes[2] as isize).contains(&k);
            let inside = if is_inside { halo[0]..across - halo[0] } else { 0..0 };
            for column in (0..inside.start).chain(inside.end..across) {
                let source = mesh.cell_at([column as isize - halo[0] as isize, j, k]);
                layout
                    .ghosts
                    .push((row * across + column, source.map(|cell| layout.position(0, cell))));
            }
        }
        layout
    }

    /// Where a row of cells along the first axis starts in a field.
    #[inline]
    fn row_start(&self, row: usize) -> usize {
        match self.sizes[2] {
            1 => self.margin + row * self.strides[1],
            _ => {
                self.margin
                    + row % self.sizes[1] * self.strides[1]
                    + row / self.sizes[1] * self.strides[2]
            }
        }
    }

    fn row_starts(&self) -> impl Iterator<Item = usize> {
        (0..self.sizes[1] * self.sizes[2]).map(|row| self.row_start(row))
    }

    fn cells(&self) -> usize {
        self.sizes.iter().product()
    }

    #[inline]
    pub(crate) fn position(&self, field: usize, cell: usize) -> usize {
        field * self.length + self.row_start(cell / self.sizes[0]) + cell % self.sizes[0]
    }

    pub(crate) fn offset(&self, offset: Offset) -> isize {
        offset.iter().zip(self.strides).map(|(along, stride)| along * stride as isize).sum()
    }

    /// Sets the ghosts from the cells.
    pub(crate) fn fill(&self, fields: &mut [f64]) {
        for field in fields.chunks_exact_mut(self.length) {
            self.fill_one(field);
        }
    }

    #[inline]
    pub(super) fn fill_one(&self, field: &mut [f64]) {
        for &(ghost, source) in self.ghosts.iter() {
            field[ghost] = source.map_or(0.0, |source| field[source]);
        }
    }

    /// The adjoint of [`fill_one`](Self::fill_one), which leaves the ghosts zero.
    #[inline]
    pub(super) fn fold_one(&self, field: &mut [f64]) {
        for &(ghost, source) in &self.ghosts {
            let value = std::mem::take(&mut field[ghost]);
            if let Some(source) = source {
                field[source] += value;
            }
        }
    }

    /// Writes the cells of some fields to the front of `values`.
    pub(crate) fn unpad(&self, fields: &[f64], values: &mut [f64]) {
        for (field, values) in
            fields.chunks_exact(self.length).zip(values.chunks_exact_mut(self.cells()))
        {
            for (start, row) in self.row_starts().zip(values.chunks_exact_mut(self.sizes[0])) {
                row.copy_from_slice(&field[start..][..row.len()]);
            }
            self.land.iter().for_each(|&cell| values[cell] = 0.0);
        }
    }

    /// Adds a multiple of `values`, one per cell, to the cells of some fields.
    pub(crate) fn add(&self, fields: &mut [f64], factor: f64, values: &[f64]) {
        for (field, values) in
            fields.chunks_exact_mut(self.length).zip(values.chunks_exact(self.cells()))
        {
            for (start, row) in self.row_starts().zip(values.chunks_exact(self.sizes[0])) {
                vectorised_if_long(
                    row.len(),
                    #[inline(always)]
                    || add_scaled(&mut field[start..], factor, row),
                );
            }
            self.land_positions.iter().for_each(|&position| field[position] = 0.0);
        }
    }

    /// Fields with these values, one per cell, and with their ghosts set.
    pub(crate) fn padded(&self, values: &[f64]) -> Vec<f64> {
        let mut fields = vec![0.0; values.len() / self.cells() * self.length];
        self.add(&mut fields, 1.0, values);
        self.fill(&mut fields);
        fields
    }
}
