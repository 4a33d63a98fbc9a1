//! Loops that gain from the widest vector instructions that the processor has.
//!
//! They add in one fixed order, so the result does not depend on which instructions run.

/// Below this length, choosing the instructions costs more than it gains.
const LONG: usize = 20;

/// Runs `work`, which must be inlined, compiled for this processor if its loops have that `length`.
#[inline(always)]
pub(super) fn widened<T>(length: usize, work: impl FnOnce() -> T) -> T {
    if length < LONG { work() } else { wide(work) }
}

/// Runs `work`, which must be inlined, compiled for this processor.
#[inline(always)]
pub(super) fn wide<T>(work: impl FnOnce() -> T) -> T {
    pulp::Arch::new().dispatch(work)
}

#[inline(always)]
pub(super) fn add_scaled(sum: &mut [f64], factor: f64, terms: &[f64]) {
    for (sum, term) in sum.iter_mut().zip(terms) {
        *sum += factor * term;
    }
}

/// A dot product of two slices of one length, in eight running sums.
#[inline(always)]
pub(super) fn long_dot(a: &[f64], b: &[f64]) -> f64 {
    let ((a, a_rest), (b, b_rest)) = (a.as_chunks::<8>(), b.as_chunks::<8>());
    let mut sums = [0.0; 8];
    for (a, b) in a.iter().zip(b) {
        for lane in 0..8 {
            sums[lane] += a[lane] * b[lane];
        }
    }
    let halves: [f64; 4] = std::array::from_fn(|lane| sums[lane] + sums[lane + 4]);
    crate::problem::dot(a_rest, b_rest) + ((halves[0] + halves[2]) + (halves[1] + halves[3]))
}
