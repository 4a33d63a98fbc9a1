//! The no-U-turn sampler of `nuts-rs`, on a walker's coordinates.

use std::cell::RefCell;
use std::collections::{HashMap, VecDeque};
use std::fmt;

use nuts_rs::{
    Chain, CpuLogpFunc, CpuMath, CpuMathError, DiagNutsSettings, HasDims, KineticEnergyKind,
    LogpError, Settings,
};

use crate::error::{Error, Result};
use crate::estimate::chains::{Walker, Whitening};
use crate::random::Normals;

/// Past this many coordinates, an integrator that is exact for a Gaussian needs far fewer steps.
const MANY: usize = 100;
/// Its step is an angle, and for a Gaussian every angle is accepted. Half a turn only mirrors the position, and so
/// never changes the distance from the centre. A quarter gives an independent draw.
const LONGEST_TURN: f64 = std::f64::consts::FRAC_PI_2;

/// A draw is one of the last few positions tried, so a run of up to this many values is kept that long.
const SHORT_RUN: usize = 1 << 12;
const RECENT: usize = 8;

/// The latest walkers, the newest last, each with the position at which it holds a run.
type Recent<'a> = VecDeque<(Vec<f64>, Walker<'a>)>;

struct Density<'a, 'b>(&'b RefCell<Recent<'a>>);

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

impl HasDims for Density<'_, '_> {
    fn dim_sizes(&self) -> HashMap<String, u64> {
        HashMap::from([("unconstrained_parameter".into(), self.dim() as u64)])
    }
}

impl CpuLogpFunc for Density<'_, '_> {
    type LogpError = NotFinite;
    type FlowParameters = ();
    type ExpandedVector = Vec<f64>;

    fn dim(&self) -> usize {
        self.0.borrow()[0].1.len()
    }

    fn logp(&mut self, position: &[f64], gradient: &mut [f64]) -> Result<f64, NotFinite> {
        let recent = &mut *self.0.borrow_mut();
        recent.rotate_left(1);
        let (held, walker) = recent.back_mut().ok_or(NotFinite)?;
        held.clear();
        let potential = walker.potential_and_gradient(position, gradient).ok_or(NotFinite)?;
        held.extend(position);
        for slope in gradient.iter_mut() {
            *slope = -*slope;
        }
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

/// Shows `visit` each of `count` positions, whether its trajectory diverged, and any walker that holds the run
/// there. The first `warm_up` tune the step. Gives the number of gradients.
pub(crate) fn run(
    whitening: &Whitening<'_>,
    start: &[f64],
    [warm_up, count]: [usize; 2],
    normals: &mut Normals,
    mut visit: impl FnMut(&[f64], bool, Option<&mut Walker<'_>>) -> Result<()>,
) -> Result<usize> {
    let is_short = whitening.problem.times().len() * whitening.problem.state_count() <= SHORT_RUN;
    let walkers = (0..if is_short { RECENT } else { 1 }).map(|_| (Vec::new(), whitening.walker()));
    let recent = RefCell::new(walkers.collect());
    let failed = |error: &dyn fmt::Display| Error::run(format!("the sampler failed: {error}"));
    let mut settings = DiagNutsSettings {
        num_tune: warm_up as u64,
        num_draws: (count - warm_up) as u64,
        ..DiagNutsSettings::default()
    };
    if start.len() > MANY {
        settings.trajectory_kind = KineticEnergyKind::ExactNormal;
        settings.adapt_options.step_size_settings.adapt_options.dual_average.max_step_size =
            LONGEST_TURN;
    }
    let mut chain = settings
        .new_chain(0, CpuMath::new(Density(&recent)), &mut normals.0)
        .map_err(|error| failed(&error))?;
    chain.set_position(start).map_err(|error| failed(&error))?;
    let mut gradients = 0;
    for _ in 0..count {
        let (position, progress) = chain.draw().map_err(|error| failed(&error))?;
        gradients += progress.num_steps as usize;
        let recent = &mut *recent.borrow_mut();
        let found = recent.iter_mut().find(|(held, _)| *held == *position).map(|(held, walker)| {
            held.clear();
            walker
        });
        visit(&position, progress.diverging, found)?;
    }
    Ok(gradients)
}
