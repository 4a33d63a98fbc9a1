//! Seeded random numbers, in streams that do not depend on which thread draws them.

use rand::rngs::ChaCha8Rng;
use rand::{RngExt, SeedableRng};
use rand_distr::StandardNormal;

pub(crate) struct Normals(pub ChaCha8Rng);

impl Normals {
    pub(crate) fn new(seed: u64, stream: u64) -> Self {
        let mut generator = ChaCha8Rng::seed_from_u64(seed);
        generator.set_stream(stream);
        Self(generator)
    }

    #[inline]
    pub(crate) fn next(&mut self) -> f64 {
        self.0.sample(StandardNormal)
    }

    /// Between 0 and 1.
    pub(crate) fn uniform(&mut self) -> f64 {
        self.0.random()
    }
}
