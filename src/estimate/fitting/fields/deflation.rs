//! Many solves with one Hessian, by conjugate gradients that keep their directions (Erhel and Guyomarc'h 2000).
//!
//! Each solve starts from the best that the kept directions give, and searches only what is conjugate to them.
//! Once they span all that the data see, a solve takes almost no products.

use std::sync::Arc;

use rayon::prelude::*;

use super::hessian::Hessian;
use crate::error::{Error, Result};
use crate::linalg::{add_scaled, long_dot, vectorised};

/// The most iterations of one solve.
const MOST_ITERATIONS: usize = 2000;
/// The kept directions may have this many numbers, and more for a longer run.
const KEPT_VALUES: usize = 1 << 23;
/// Threads are worth waking for this many numbers.
const THREAD_WORK: usize = 50_000;

/// A direction p with pᵀ H p = 1, and H p.
struct Conjugate {
    direction: Vec<f64>,
    image: Vec<f64>,
}

#[derive(Clone)]
pub(super) struct Deflation {
    kept: Vec<Arc<Conjugate>>,
    room: usize,
}

/// The solution of H x = b, as far as it has come.
pub(super) struct Solve {
    pub solution: Vec<f64>,
    residual: Vec<f64>,
    /// How much it has lowered the error's energy, eᵀ H e. From a start of zero that tends to bᵀ H⁻¹ b.
    pub gain: f64,
    /// The gain of each iteration.
    gains: Vec<f64>,
    /// The last direction, if there was no room to keep it.
    latest: Option<Conjugate>,
    /// Whether it met a direction that the Hessian does not feel.
    pub is_singular: bool,
}

impl Solve {
    /// An estimate of the energy that is left in the error: what the last third of the iterations gained.
    /// With a prior on every control, the residual bounds it too.
    pub(super) fn error(&self, has_priors: bool) -> f64 {
        let recent = self.gains.len().checked_sub((self.gains.len() / 3).max(4));
        let estimate = recent.map_or(f64::INFINITY, |first| self.gains[first..].iter().sum());
        let squares = long_dot(&self.residual, &self.residual);
        if has_priors || squares == 0.0 { estimate.min(squares) } else { estimate }
    }

    fn advance(&mut self, along: &Conjugate, length: f64) {
        vectorised(
            #[inline(always)]
            || {
                add_scaled(&mut self.solution, length, &along.direction);
                add_scaled(&mut self.residual, -length, &along.image);
            },
        );
        self.gain += length * length;
    }
}

impl Deflation {
    /// It keeps no more directions than fit in memory, or than cost about as much to project on as a product.
    pub(super) fn new(hessian: &Hessian<'_>) -> Self {
        let problem = hessian.problem();
        let values = KEPT_VALUES.max(problem.size() * problem.readings.last_node());
        let room = hessian.room().min(values / problem.control_count().max(1));
        Self { kept: Vec::new(), room }
    }

    pub(super) fn len(&self) -> usize {
        self.kept.len()
    }

    /// If so, a solve no longer changes it.
    pub(super) fn is_full(&self) -> bool {
        self.kept.len() == self.room
    }

    /// The product of `vector` with one side of each kept direction.
    fn parts(&self, vector: &[f64], side: fn(&Conjugate) -> &[f64]) -> Vec<f64> {
        let part = |own: &Arc<Conjugate>| {
            vectorised(
                #[inline(always)]
                || long_dot(side(own), vector),
            )
        };
        self.kept.par_iter().with_min_len(1 + THREAD_WORK / vector.len().max(1)).map(part).collect()
    }

    /// Begins at `start`, where b − H x is `residual`.
    pub(super) fn begin(&self, start: Vec<f64>, residual: Vec<f64>) -> Solve {
        let lengths = self.parts(&residual, |own| &own.direction);
        let mut solve = Solve {
            solution: start,
            residual,
            gain: 0.0,
            gains: Vec::new(),
            latest: None,
            is_singular: false,
        };
        for (own, length) in self.kept.iter().zip(lengths) {
            solve.advance(own, length);
        }
        solve
    }

    /// Iterates until the solve `is_enough`, and says whether it came so far.
    pub(super) fn carry_on(
        &mut self,
        hessian: &mut Hessian<'_>,
        solve: &mut Solve,
        is_enough: impl Fn(&Solve) -> bool,
    ) -> Result<bool> {
        while !is_enough(solve) {
            if solve.gains.len() >= MOST_ITERATIONS || hessian.is_interrupted() {
                return Ok(false);
            }
            let mut direction = solve.residual.clone();
            let mut parts = self.parts(&direction, |own| &own.image);
            parts.extend(solve.latest.iter().map(|own| long_dot(&own.image, &direction)));
            vectorised(
                #[inline(always)]
                || {
                    for (own, part) in
                        self.kept.iter().map(Arc::as_ref).chain(&solve.latest).zip(parts)
                    {
                        add_scaled(&mut direction, -part, &own.direction);
                    }
                },
            );
            let mut image = hessian.product(&direction)?;
            let curvature = long_dot(&direction, &image);
            let slope = long_dot(&direction, &solve.residual);
            if !curvature.is_finite() {
                return Err(Error::run("the sensitivity to the unknowns overflows"));
            }
            // Without round-off the slope is the residual's square. What is left here is round-off alone.
            if slope <= 0.5 * long_dot(&solve.residual, &solve.residual)
                || slope * slope < 1e-20 * curvature * solve.gain
            {
                return Ok(true);
            }
            if curvature <= 1e-13 * long_dot(&direction, &direction) {
                solve.is_singular = true;
                return Ok(true);
            }
            let size = curvature.sqrt();
            for entry in direction.iter_mut().chain(&mut image) {
                *entry /= size;
            }
            let own = Conjugate { direction, image };
            solve.advance(&own, slope / size);
            solve.gains.push(slope * slope / curvature);
            if self.is_full() { solve.latest = Some(own) } else { self.kept.push(own.into()) }
        }
        Ok(true)
    }
}
