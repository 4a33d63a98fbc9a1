//! Symmetric matrices laid out for vector instructions, and the sparse ones that act on them.

use std::ops::{Deref, DerefMut};

use super::vectors::{add_scaled, long_dot};

/// Rows are padded with zeros to a multiple of this.
pub(crate) const ROW_BLOCK: usize = 8;

/// The entries of each row that are not zero, with their columns.
#[derive(Default)]
pub(crate) struct Sparse {
    entries: Vec<(usize, f64)>,
    ends: Vec<usize>,
}

impl Sparse {
    #[inline(always)]
    pub(crate) fn fill<R: Iterator<Item = f64>>(&mut self, rows: impl Iterator<Item = R>) {
        self.entries.clear();
        self.ends.clear();
        self.ends.push(0);
        for row in rows {
            self.entries.extend(row.enumerate().filter(|(_, entry)| *entry != 0.0));
            self.ends.push(self.entries.len());
        }
    }

    #[inline(always)]
    pub(crate) fn row(&self, index: usize) -> &[(usize, f64)] {
        &self.entries[self.ends[index]..self.ends[index + 1]]
    }
}

#[inline(always)]
pub(crate) fn sparse_dot(row: &[(usize, f64)], vector: &[f64]) -> f64 {
    row.iter().fold(0.0, |sum, &(column, entry)| sum + entry * vector[column])
}

pub(crate) struct Symmetric<const IS_SMALL: bool> {
    size: usize,
    stride: usize,
    entries: Aligned,
    scratch: [Aligned; 2],
}

/// Numbers that begin on a line of the cache, so that no vector straddles two.
struct Aligned {
    room: Vec<f64>,
    first: usize,
}

impl Aligned {
    fn zeros(length: usize) -> Self {
        let mut room = vec![0.0; length + ROW_BLOCK];
        let first = room.as_ptr().align_offset(size_of::<[f64; ROW_BLOCK]>()) % ROW_BLOCK;
        room.truncate(first + length);
        Self { room, first }
    }
}

impl Deref for Aligned {
    type Target = [f64];

    #[inline(always)]
    fn deref(&self) -> &[f64] {
        &self.room[self.first..]
    }
}

impl DerefMut for Aligned {
    #[inline(always)]
    fn deref_mut(&mut self) -> &mut [f64] {
        &mut self.room[self.first..]
    }
}

/// Writes a weighted sum of `rows`, as far as `sum` goes.
#[inline(always)]
fn combine(
    sum: &mut [f64],
    weights: impl Iterator<Item = (usize, f64)> + Clone,
    rows: &[f64],
    stride: usize,
) {
    for (index, sum) in sum.chunks_mut(5 * ROW_BLOCK).enumerate() {
        let weights = weights.clone();
        let rows = &rows[index * 5 * ROW_BLOCK..];
        match sum.len() / ROW_BLOCK {
            1 => in_registers::<ROW_BLOCK>(sum, weights, rows, stride),
            2 => in_registers::<{ 2 * ROW_BLOCK }>(sum, weights, rows, stride),
            3 => in_registers::<{ 3 * ROW_BLOCK }>(sum, weights, rows, stride),
            4 => in_registers::<{ 4 * ROW_BLOCK }>(sum, weights, rows, stride),
            _ => in_registers::<{ 5 * ROW_BLOCK }>(sum, weights, rows, stride),
        }
    }
}

#[inline(always)]
fn in_registers<const WIDTH: usize>(
    sum: &mut [f64],
    weights: impl Iterator<Item = (usize, f64)>,
    rows: &[f64],
    stride: usize,
) {
    let mut lanes = [0.0; WIDTH];
    for (row, weight) in weights {
        let row = &rows[row * stride..][..WIDTH];
        for lane in 0..WIDTH {
            lanes[lane] += weight * row[lane];
        }
    }
    sum.copy_from_slice(&lanes);
}

/// Copies as much as both hold. For a short row, a call to the system's routine costs more.
#[inline(always)]
fn copy(to: &mut [f64], from: &[f64]) {
    let length = to.len().min(from.len());
    if length > ROW_BLOCK {
        return to[..length].copy_from_slice(&from[..length]);
    }
    if length >= 4 {
        to[..4].copy_from_slice(&from[..4]);
        to[length - 4..length].copy_from_slice(&from[length - 4..length]);
    } else if length > 0 {
        for i in [0, length / 2, length - 1] {
            to[i] = from[i];
        }
    }
}

impl<const IS_SMALL: bool> Symmetric<IS_SMALL> {
    /// In a small matrix it is a constant, which takes the loops over a row away.
    #[inline(always)]
    fn stride(&self) -> usize {
        if IS_SMALL { ROW_BLOCK } else { self.stride }
    }

    pub(crate) fn zeros(size: usize) -> Self {
        let stride = size.next_multiple_of(ROW_BLOCK);
        let [entries, scratch @ ..] = [(); 3].map(|()| Aligned::zeros(size * stride));
        Self { size, stride, scratch, entries }
    }

    /// A vector with the padding that the methods expect.
    pub(crate) fn vector(&self) -> Vec<f64> {
        vec![0.0; self.stride()]
    }

    #[inline(always)]
    pub(crate) fn row(&self, index: usize) -> &[f64] {
        &self.entries[index * self.stride()..][..self.size]
    }

    #[inline(always)]
    pub(crate) fn diagonal(&self, index: usize) -> f64 {
        self.entries[index * (self.stride() + 1)]
    }

    /// Sets the entries, in the order of the rows.
    #[inline(always)]
    pub(crate) fn read(&mut self, entries: &[f64]) {
        let stride = self.stride();
        for (own, row) in self.entries.chunks_exact_mut(stride).zip(entries.chunks_exact(self.size))
        {
            copy(own, row);
        }
    }

    #[inline(always)]
    pub(crate) fn write(&self, entries: &mut [f64]) {
        for (own, row) in
            self.entries.chunks_exact(self.stride()).zip(entries.chunks_exact_mut(self.size))
        {
            copy(row, own);
        }
    }

    #[inline(always)]
    pub(crate) fn times(
        &self,
        vector: impl Iterator<Item = (usize, f64)> + Clone,
        product: &mut [f64],
    ) {
        combine(&mut product[..self.stride()], vector, &self.entries, self.stride());
    }

    /// vᵀ X v, and what it would be if X were only its diagonal.
    #[inline(always)]
    pub(crate) fn quadratic(&mut self, vector: &[(usize, f64)]) -> (f64, f64) {
        let uncorrelated =
            vector.iter().fold(0.0, |sum, &(i, entry)| sum + entry * entry * self.diagonal(i));
        if vector.len() < 2 {
            return (uncorrelated, uncorrelated);
        }
        let stride = self.stride();
        let product = &mut self.scratch[0][..stride];
        combine(product, vector.iter().copied(), &self.entries, stride);
        (sparse_dot(vector, product), uncorrelated)
    }

    /// Subtracts a bᵀ + b aᵀ.
    #[inline(always)]
    pub(crate) fn subtract_outer(&mut self, a: &[f64], b: &[f64]) {
        let stride = self.stride();
        let a = &a[..stride];
        let b = &b[..stride];
        for ((row, &own_a), &own_b) in self.entries.chunks_exact_mut(stride).zip(a).zip(b) {
            for ((entry, a), b) in row.iter_mut().zip(a).zip(b) {
                *entry -= own_a * b + own_b * a;
            }
        }
    }

    /// Subtracts v vᵀ.
    #[inline(always)]
    pub(crate) fn subtract_square(&mut self, vector: &[f64]) {
        let stride = self.stride();
        for (row, &own) in self.entries.chunks_exact_mut(stride).zip(vector) {
            add_scaled(row, -own, &vector[..stride]);
        }
    }

    /// Adds `factor` × v vᵀ.
    #[inline(always)]
    pub(crate) fn add_outer(&mut self, factor: f64, vector: &[(usize, f64)]) {
        let stride = self.stride();
        for &(i, a) in vector {
            for &(j, b) in vector.iter() {
                self.entries[i * stride + j] += factor * (a * b);
            }
        }
    }

    /// Replaces X with M X Mᵀ, given each row of M.
    #[inline(always)]
    pub(crate) fn sandwich<R: Iterator<Item = (usize, f64)> + Clone>(
        &mut self,
        row_of: impl Fn(usize) -> R,
    ) {
        let size = self.size;
        let stride = self.stride();
        let [half, turned] = &mut self.scratch;
        for (i, row) in half.chunks_exact_mut(stride).enumerate() {
            combine(row, row_of(i), &self.entries, stride);
        }
        for (j, row) in turned.chunks_exact_mut(stride).enumerate() {
            for (entry, source) in row.iter_mut().zip(half.chunks_exact(stride)) {
                *entry = source[j];
            }
        }
        for i in 0..size {
            let (above, row) = self.entries.split_at_mut(i * stride);
            combine(
                &mut row[..if IS_SMALL { ROW_BLOCK } else { (i + 1).next_multiple_of(ROW_BLOCK) }],
                row_of(i),
                turned,
                stride,
            );
            for (other, entry) in above.chunks_exact_mut(stride).zip(&*row) {
                other[i] = *entry;
            }
        }
    }

    /// Replaces X with P − P N P. Says whether each variance keeps this `share` of the terms that
    /// cancelled in it.
    #[inline(always)]
    pub(crate) fn set_reduced(&mut self, p: &Self, n: &Self, share: f64) -> bool {
        self.entries.copy_from_slice(&n.entries);
        self.sandwich(|i| p.row(i).iter().copied().enumerate());
        for (own, p) in self.entries.iter_mut().zip(&*p.entries) {
            *own = p - *own;
        }
        let [roots, sizes] = self.scratch.each_mut().map(|scratch| &mut scratch[..self.size]);
        for (i, root) in roots.iter_mut().enumerate() {
            *root = n.diagonal(i).abs().sqrt();
        }
        let mut is_sound = true;
        for i in 0..p.size {
            for (size, entry) in sizes.iter_mut().zip(p.row(i)) {
                *size = entry.abs();
            }
            is_sound &=
                self.entries[i * (p.stride() + 1)] >= share * long_dot(sizes, roots).powi(2);
        }
        is_sound
    }
}
