//! The local transform filter: an analysis for each cell, from the observations near it.

use std::ops::Range;

use nalgebra::DMatrix;
use rayon::prelude::*;

use super::transform::{square_root, transform};
use crate::dynamics::{Edge, MOST_AXES, Position};
use crate::error::Result;
use crate::problem::FieldProblem;

/// The half-width of the taper, in radii. At one radius the taper is then close to exp(−½).
const WIDTH: f64 = 1.82;
/// A thread takes this many cells at a time.
const CELLS: usize = 64;

/// The function of Gaspari and Cohn (1999), which falls from 1 at 0 to 0 at 2.
fn taper(r: f64) -> f64 {
    match r {
        ..=1.0 => 1.0 + r * r * (-5.0 / 3.0 + r * (5.0 / 8.0 + r * (0.5 - 0.25 * r))),
        ..2.0 => {
            4.0 + r * (-5.0 + r * (5.0 / 3.0 + r * (5.0 / 8.0 + r * (-0.5 + r / 12.0))))
                - 2.0 / (3.0 * r)
        }
        _ => 0.0,
    }
}

/// A window's readings, sorted into bins at least as wide as the taper reaches.
struct Bins<'a> {
    problem: &'a FieldProblem,
    width: f64,
    counts: [usize; MOST_AXES],
    readings: Vec<Vec<(usize, Position)>>,
}

impl<'a> Bins<'a> {
    fn new(problem: &'a FieldProblem, readings: Range<usize>, radius: f64) -> Self {
        let counts = problem
            .mesh()
            .sizes
            .map(|size| ((size as f64 / (2.0 * WIDTH * radius)) as usize).clamp(1, size));
        let mut bins = Self {
            problem,
            width: WIDTH * radius,
            counts,
            readings: vec![Vec::new(); counts.iter().product()],
        };
        for (index, position) in readings.map(|reading| problem.position(reading)).enumerate() {
            let [i, j, k] = bins.bin_of(position);
            bins.readings[i + counts[0] * (j + counts[1] * k)].push((index, position));
        }
        bins
    }

    fn bin_of(&self, position: Position) -> [usize; MOST_AXES] {
        let along =
            |axis: usize| (position[axis] / self.problem.mesh().sizes[axis] as f64).rem_euclid(1.0);
        std::array::from_fn(|axis| {
            ((along(axis) * self.counts[axis] as f64) as usize).min(self.counts[axis] - 1)
        })
    }

    /// The readings that reach a cell, each with what its misfit is multiplied by.
    fn near(&self, cell: usize) -> Vec<(usize, f64)> {
        let mesh = self.problem.mesh();
        let place = self.problem.mesh().place(cell).map(|index| index as f64);
        let bin = self.bin_of(place);
        let counts = self.counts;
        let around = |axis: usize| {
            (0..counts[axis].min(3))
                .map(move |step| (bin[axis] + counts[axis] + step - 1) % counts[axis])
        };
        let weighted = |&(index, position): &(usize, Position)| {
            let [across, up, deep] = [0, 1, 2].map(|axis| {
                match (position[axis] - place[axis], mesh.sizes[axis] as f64) {
                    (gap, size) if mesh.edges[axis] == Edge::Periodic => {
                        gap - size * (gap / size).round()
                    }
                    (gap, _) => gap,
                }
            });
            let weight = taper((across * across + up * up + deep * deep).sqrt() / self.width);
            (weight > 0.0).then(|| (index, weight.sqrt()))
        };
        around(2)
            .flat_map(|k| around(1).map(move |j| j + counts[1] * k))
            .flat_map(|j| around(0).map(move |i| i + counts[0] * j))
            .flat_map(|bin| &self.readings[bin])
            .filter_map(weighted)
            .collect()
    }
}

/// Updates an ensemble, given the anomalies and means of its misfits. The unknown parameters take the mean of
/// the cells' weights. Says of each cell whether a reading reached it.
pub(crate) fn analyse(
    problem: &FieldProblem,
    ensemble: &mut DMatrix<f64>,
    (anomalies, means): (&DMatrix<f64>, &[f64]),
    readings: Range<usize>,
    radius: f64,
) -> Result<Vec<bool>> {
    let bins = Bins::new(problem, readings, radius);
    let members = ensemble.nrows();
    let cells = problem.mesh().cells();
    let (state, parameters) = ensemble.as_mut_slice().split_at_mut(members * problem.size());
    let mut shares = Vec::from_iter((0..cells.div_ceil(CELLS)).map(|_| Vec::new()));
    for field in state.chunks_mut(members * cells) {
        for (part, own) in shares.iter_mut().zip(field.chunks_mut(members * CELLS)) {
            part.push(own);
        }
    }
    let run = |(part, mut fields): (usize, Vec<&mut [f64]>)| {
        let mut sum = DMatrix::zeros(members, members);
        let mut reached = Vec::new();
        for (offset, cell) in (part * CELLS..cells).take(CELLS).enumerate() {
            let near = if problem.mesh().is_sea(cell) { bins.near(cell) } else { Vec::new() };
            reached.push(!near.is_empty());
            if near.is_empty() {
                continue;
            }
            let local = DMatrix::from_fn(members, near.len(), |member, k| {
                anomalies[(member, near[k].0)] * near[k].1
            });
            let weights = square_root(
                local,
                &Vec::from_iter(near.iter().map(|&(index, weight)| means[index] * weight)),
            )?;
            let mut own = DMatrix::from_fn(members, fields.len(), |member, field| {
                fields[field][offset * members + member]
            });
            transform(&mut own, &weights);
            for (field, own) in fields.iter_mut().zip(own.as_slice().chunks(members)) {
                field[offset * members..][..members].copy_from_slice(own);
            }
            sum += weights;
        }
        Ok((sum, reached))
    };
    let sums: Result<Vec<_>> = shares.into_par_iter().enumerate().map(run).collect();
    let (sums, reached): (Vec<_>, Vec<_>) = sums?.into_iter().unzip();
    let reached = reached.concat();
    if let count @ 1.. = reached.iter().filter(|is| **is).count() {
        let mut own = DMatrix::from_column_slice(members, parameters.len() / members, parameters);
        transform(&mut own, &(sums.into_iter().sum::<DMatrix<f64>>() / count as f64));
        parameters.copy_from_slice(own.as_slice());
    }
    Ok(reached)
}

#[cfg(test)]
mod tests {
    #[test]
    fn the_taper_has_its_published_values() {
        for (r, expected) in [
            (0.0, 1.0),
            (1.0, 5.0 / 24.0),
            (1.0 + 1e-13, 5.0 / 24.0),
            (1.5, 19.0 / 1152.0),
            (2.0 - 1e-9, 0.0),
        ] {
            assert!((super::taper(r) - expected).abs() < 1e-12, "{r}");
        }
    }
}
