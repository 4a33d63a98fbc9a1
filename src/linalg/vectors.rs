//! Loops that gain from the widest vector instructions that the processor has.
//!
//! They add in one fixed order, so the result does not depend on which instructions run.

use rayon::prelude::*;

/// Below this length, choosing the instructions costs more than it gains.
const LONG: usize = 20;

/// Runs `work`, which must be inlined, compiled for this processor if its loops have that `length`.
#[inline(always)]
pub(crate) fn vectorised_if_long<T>(length: usize, work: impl FnOnce() -> T) -> T {
    if length < LONG { work() } else { vectorised(work) }
}

/// Runs `work`, which must be inlined, compiled for this processor.
#[inline(always)]
pub(crate) fn vectorised<T>(work: impl FnOnce() -> T) -> T {
    pulp::Arch::new().dispatch(work)
}

#[inline(always)]
pub(crate) fn add_scaled(sum: &mut [f64], factor: f64, terms: &[f64]) {
    for (sum, term) in sum.iter_mut().zip(terms) {
        *sum += factor * term;
    }
}

/// A dot product of two slices of one length, in eight running sums.
#[inline(always)]
pub(crate) fn long_dot(a: &[f64], b: &[f64]) -> f64 {
    let (a, a_rest) = a.as_chunks::<8>();
    let (b, b_rest) = b.as_chunks::<8>();
    let mut sums = [0.0; 8];
    for (a, b) in a.iter().zip(b) {
        for lane in 0..8 {
            sums[lane] += a[lane] * b[lane];
        }
    }
    let halves: [f64; 4] = std::array::from_fn(|lane| sums[lane] + sums[lane + 4]);
    dot(a_rest, b_rest) + ((halves[0] + halves[2]) + (halves[1] + halves[3]))
}

#[inline]
pub(crate) fn dot(a: &[f64], b: &[f64]) -> f64 {
    a.iter().zip(b).fold(0.0, |sum, (a, b)| sum + a * b)
}

pub(crate) fn norm(vector: &[f64]) -> f64 {
    long_dot(vector, vector).sqrt()
}

/// Removes from `vector` its parts along an orthonormal `basis`.
pub(crate) fn orthogonalise(vector: &mut [f64], basis: &[Vec<f64>]) {
    if vector.len() * basis.len() < 50_000 {
        return vectorised(
            #[inline(always)]
            || basis.iter().for_each(|other| add_scaled(vector, -long_dot(other, vector), other)),
        );
    }
    let parts: Vec<_> = basis
        .par_iter()
        .with_min_len(1 + 50_000 / vector.len().max(1))
        .map(|other| {
            vectorised(
                #[inline(always)]
                || long_dot(other, vector),
            )
        })
        .collect();
    vectorised(
        #[inline(always)]
        || basis.iter().zip(parts).for_each(|(other, part)| add_scaled(vector, -part, other)),
    );
}

/// The vector of this `size` that is 1 at `index` and 0 elsewhere.
pub(crate) fn unit_vector(size: usize, index: usize) -> Vec<f64> {
    (0..size).map(|other| f64::from(other == index)).collect()
}
