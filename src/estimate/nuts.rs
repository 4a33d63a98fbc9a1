//! The no-U-turn sampler of `nuts-rs`, on a walker's coordinates.

use std::collections::HashMap;
use std::fmt;

use nuts_rs::{
    Chain, CpuLogpFunc, CpuMath, CpuMathError, DiagNutsSettings, HasDims, KineticEnergyKind,
    LogpError, Settings,
};

use super::random::Normals;
use super::transport::Walker;
use crate::error::{Error, Result};

/// Past this many coordinates, an integrator that is exact for a Gaussian needs far fewer steps.
const MANY: usize = 100;

struct Density<'a>(Walker<'a>);

/// The model cannot be run there, which ends the trajectory as a divergence.
#[derive(Debug)]
struct NotFinite;

impl fmt::Display for NotFinite {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("the cost or its gradient is not finite")
    }
}

impl std::error::Error for NotFinite {}

impl LogpError for NotFinite {
    fn is_recoverable(&self) -> bool {
        true
    }
}

impl HasDims for Density<'_> {
    fn dim_sizes(&self) -> HashMap<String, u64> {
        HashMap::from([("unconstrained_parameter".into(), self.dim() as u64)])
    }
}

impl CpuLogpFunc for Density<'_> {
    type LogpError = NotFinite;
    type FlowParameters = ();
    type ExpandedVector = Vec<f64>;

    fn dim(&self) -> usize {
        self.0.len()
    }

    fn logp(&mut self, position: &[f64], gradient: &mut [f64]) -> Result<f64, NotFinite> {
        let potential = self.0.potential_and_gradient(position, gradient).ok_or(NotFinite)?;
        gradient.iter_mut().for_each(|slope| *slope = -*slope);
        Ok(-potential)
    }

    fn expand_vector<R: rand::Rng + ?Sized>(
        &mut self,
        _: &mut R,
        position: &[f64],
    ) -> Result<Vec<f64>, CpuMathError> {
        Ok(position.to_vec())
    }
}

/// Shows `visit` each of `count` positions and whether its trajectory diverged. The first `warm_up`
/// tune the step. Gives the number of gradients.
pub(super) fn run(
    walker: Walker<'_>,
    start: &[f64],
    [warm_up, count]: [usize; 2],
    normals: &mut Normals,
    mut visit: impl FnMut(&[f64], bool) -> Result<()>,
) -> Result<usize> {
    let failed = |error: &dyn fmt::Display| Error::run(format!("the sampler failed: {error}"));
    let mut settings = DiagNutsSettings {
        num_tune: warm_up as u64,
        num_draws: (count - warm_up) as u64,
        ..DiagNutsSettings::default()
    };
    if start.len() > MANY {
        settings.trajectory_kind = KineticEnergyKind::ExactNormal;
    }
    let mut chain = settings
        .new_chain(0, CpuMath::new(Density(walker)), &mut normals.0)
        .map_err(|error| failed(&error))?;
    chain.set_position(start).map_err(|error| failed(&error))?;
    let mut gradients = 0;
    for _ in 0..count {
        let (position, progress) = chain.draw().map_err(|error| failed(&error))?;
        gradients += progress.num_steps as usize;
        visit(&position, progress.diverging)?;
    }
    Ok(gradients)
}
