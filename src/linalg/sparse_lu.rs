//! Gaussian elimination of a sparse matrix, in an order that is fixed by its pattern alone.
//!
//! The pivots are the diagonal. That suits the matrix I − γhJ of an implicit step, which a shorter step
//! makes dominant, and it leaves no branch, so the elimination can be recorded on a tape.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::ops::{Div, Mul, Range, Sub};

/// What the entries may be.
pub(crate) trait Entry:
    Copy + From<f64> + Sub<Output = Self> + Mul<Output = Self> + Div<Output = Self>
{
}

impl<T: Copy + From<f64> + Sub<Output = T> + Mul<Output = T> + Div<Output = T>> Entry for T {}

/// Where the factors L and U have entries. They share one list of values, row after row.
#[derive(Debug)]
pub(crate) struct SparseLu {
    /// The unknowns, in the order of their elimination.
    order: Vec<usize>,
    /// The place of each unknown in that order.
    ranks: Vec<usize>,
    /// Where each row begins, in that order, and then the number of entries.
    starts: Vec<usize>,
    diagonals: Vec<usize>,
    /// The unknown of each entry. Within a row they are in the order of elimination.
    columns: Vec<u32>,
}

impl SparseLu {
    /// For a matrix whose `rows` have entries in these columns, and on the diagonal. It gives up if the
    /// factors would have more than the `most` entries.
    pub(crate) fn new(rows: &[Vec<usize>], most: usize) -> Option<Self> {
        let order = least_degree_order(rows, most)?;
        let mut ranks = vec![0; rows.len()];
        for (rank, &unknown) in order.iter().enumerate() {
            ranks[unknown] = rank;
        }
        let mut lu =
            Self { order, ranks, starts: vec![0], diagonals: Vec::new(), columns: Vec::new() };
        let mut last_met = vec![usize::MAX; rows.len()];
        let mut pending = BinaryHeap::new();
        for rank in 0..rows.len() {
            let unknown = lu.order[rank];
            let mut meet = |column: usize, pending: &mut BinaryHeap<_>| {
                if std::mem::replace(&mut last_met[column], rank) != rank {
                    pending.push(Reverse(lu.ranks[column]));
                }
            };
            for &column in rows[unknown].iter().chain([&unknown]) {
                meet(column, &mut pending);
            }
            while let Some(Reverse(other)) = pending.pop() {
                if other < rank {
                    for &column in &lu.columns[lu.diagonals[other] + 1..lu.starts[other + 1]] {
                        meet(column as usize, &mut pending);
                    }
                } else if other == rank {
                    lu.diagonals.push(lu.columns.len());
                }
                lu.columns.push(lu.order[other] as u32);
            }
            lu.starts.push(lu.columns.len());
        }
        Some(lu)
    }

    /// The number of values in the factors.
    pub(crate) fn len(&self) -> usize {
        self.columns.len()
    }

    /// Where an entry of the pattern stands among the values.
    pub(crate) fn position(&self, row: usize, column: usize) -> usize {
        let rank = self.ranks[row];
        let own = &self.columns[self.starts[rank]..self.starts[rank + 1]];
        self.starts[rank]
            + own.partition_point(|&other| self.ranks[other as usize] < self.ranks[column])
    }

    /// The multiplications in one factorisation.
    pub(crate) fn work(&self) -> usize {
        let lower = (0..self.order.len()).flat_map(|rank| &self.columns[self.lower(rank)]);
        lower.map(|&column| self.upper(self.ranks[column as usize]).len() + 1).sum()
    }

    #[inline]
    fn lower(&self, rank: usize) -> Range<usize> {
        self.starts[rank]..self.diagonals[rank]
    }

    #[inline]
    fn upper(&self, rank: usize) -> Range<usize> {
        self.diagonals[rank] + 1..self.starts[rank + 1]
    }

    /// Replaces the matrix by its factors, with the reciprocal of each pivot on the diagonal.
    pub(crate) fn factor<T: Entry>(&self, values: &mut [T]) {
        let mut row = vec![T::from(0.0); self.order.len()];
        for rank in 0..self.order.len() {
            let own = self.starts[rank]..self.starts[rank + 1];
            for (&column, &value) in self.columns[own.clone()].iter().zip(&values[own.clone()]) {
                row[column as usize] = value;
            }
            for &column in &self.columns[self.lower(rank)] {
                let earlier = self.ranks[column as usize];
                let multiple = row[column as usize] * values[self.diagonals[earlier]];
                row[column as usize] = multiple;
                self.subtract(self.upper(earlier), values, multiple, &mut row);
            }
            for (&column, value) in self.columns[own.clone()].iter().zip(&mut values[own]) {
                *value = row[column as usize];
            }
            values[self.diagonals[rank]] = T::from(1.0) / values[self.diagonals[rank]];
        }
    }

    /// Takes a `multiple` of some `entries` of a row from `vector`.
    #[inline]
    fn subtract<T: Entry>(
        &self,
        entries: Range<usize>,
        values: &[T],
        multiple: T,
        vector: &mut [T],
    ) {
        for (&column, &value) in self.columns[entries.clone()].iter().zip(&values[entries]) {
            vector[column as usize] = vector[column as usize] - multiple * value;
        }
    }

    /// `first`, less the product of some `entries` of a row with `vector`.
    #[inline]
    fn remainder<T: Entry>(
        &self,
        first: T,
        entries: Range<usize>,
        values: &[T],
        vector: &[T],
    ) -> T {
        let terms = self.columns[entries.clone()].iter().zip(&values[entries]);
        terms.fold(first, |rest, (&column, &value)| rest - value * vector[column as usize])
    }

    /// Replaces the right-hand side by the solution.
    pub(crate) fn solve<T: Entry>(&self, factors: &[T], vector: &mut [T]) {
        for (rank, &unknown) in self.order.iter().enumerate() {
            vector[unknown] = self.remainder(vector[unknown], self.lower(rank), factors, vector);
        }
        for (rank, &unknown) in self.order.iter().enumerate().rev() {
            let rest = self.remainder(vector[unknown], self.upper(rank), factors, vector);
            vector[unknown] = rest * factors[self.diagonals[rank]];
        }
    }

    /// The same for the transposed matrix.
    pub(crate) fn solve_transposed(&self, factors: &[f64], vector: &mut [f64]) {
        for (rank, &unknown) in self.order.iter().enumerate() {
            vector[unknown] *= factors[self.diagonals[rank]];
            self.subtract(self.upper(rank), factors, vector[unknown], vector);
        }
        for (rank, &unknown) in self.order.iter().enumerate().rev() {
            self.subtract(self.lower(rank), factors, vector[unknown], vector);
        }
    }
}

/// Always takes next the unknown with the fewest neighbours, which keeps the factors sparse.
fn least_degree_order(rows: &[Vec<usize>], most: usize) -> Option<Vec<usize>> {
    let mut neighbours = vec![Vec::new(); rows.len()];
    for (row, columns) in rows.iter().enumerate() {
        for &column in columns.iter().filter(|&&column| column != row) {
            neighbours[row].push(column);
            neighbours[column].push(row);
        }
    }
    for own in &mut neighbours {
        own.sort_unstable();
        own.dedup();
    }
    // Among equals, those that have waited longest come first, so that a solve has independent work in a row.
    let mut queue = BinaryHeap::from_iter(
        neighbours.iter().enumerate().map(|(unknown, own)| Reverse((own.len(), 0, unknown))),
    );
    let mut changed_at = vec![0; rows.len()];
    let mut order = Vec::new();
    let mut entries = 0;
    while let Some(Reverse((_, since, unknown))) = queue.pop() {
        if since != changed_at[unknown] {
            continue;
        }
        order.push(unknown);
        let clique = std::mem::take(&mut neighbours[unknown]);
        entries += 2 * clique.len() + 1;
        if entries > most {
            return None;
        }
        for &other in &clique {
            let own = &mut neighbours[other];
            own.extend(&clique);
            own.sort();
            own.dedup();
            own.retain(|&neighbour| neighbour != other && neighbour != unknown);
            changed_at[other] = order.len();
            queue.push(Reverse((own.len(), order.len(), other)));
        }
    }
    Some(order)
}

#[cfg(test)]
mod tests {
    use nalgebra::{DMatrix, DVector};

    use super::SparseLu;

    #[test]
    fn solutions_match_a_dense_solve() {
        let size = 23;
        let rows = Vec::from_iter(
            (0..size).map(|row| vec![row, (row + 1) % size, (5 * row + 3) % size, row / 4]),
        );
        let lu = SparseLu::new(&rows, usize::MAX).unwrap();
        let mut dense = DMatrix::<f64>::zeros(size, size);
        let mut values = vec![0.0; lu.len()];
        for (row, columns) in rows.iter().enumerate() {
            for (index, &column) in columns.iter().enumerate() {
                let entry = if index == 0 { 5.0 } else { ((7 * row + index) as f64).sin() };
                dense[(row, column)] += entry;
                values[lu.position(row, column)] += entry;
            }
        }
        lu.factor(&mut values);
        let right = DVector::from_fn(size, |row, _| (row as f64).cos());
        let [mut plain, mut transposed] = [right.clone(), right.clone()];
        lu.solve(&values, plain.as_mut_slice());
        lu.solve_transposed(&values, transposed.as_mut_slice());
        assert!((&dense * plain - &right).amax() < 1e-14);
        assert!((dense.transpose() * transposed - &right).amax() < 1e-14);
        assert!(lu.len() < size * size / 2 && SparseLu::new(&rows, 50).is_none());
    }
}
