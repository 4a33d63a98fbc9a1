//! The moves of a Markov chain: a random walk (Metropolis and others 1953), and hybrid Monte Carlo
//! (Duane and others 1987).

use super::walker::Walker;
use crate::linalg::{add_scaled, long_dot};
use crate::random::Normals;

/// A trajectory has diverged once its energy has risen by this much.
const DIVERGED: f64 = 1000.0;
/// The mean length of a trajectory. A quarter of the period leaves a Gaussian's draws independent.
const LENGTH: f64 = std::f64::consts::FRAC_PI_2;

pub(crate) struct Chain<'a> {
    pub walker: Walker<'a>,
    pub position: Vec<f64>,
    /// The cost at that position.
    pub cost: f64,
    potential: f64,
    gradient: Vec<f64>,
    /// The most leapfrog steps in a move, or `None` for a random walk.
    leaps: Option<usize>,
    pub step: f64,
}

/// What came of a move.
pub(crate) struct Moved {
    /// The chance that it had of being accepted.
    pub chance: f64,
    pub is_accepted: bool,
    pub has_diverged: bool,
}

impl<'a> Chain<'a> {
    /// `None` if the run fails at `position`.
    pub(crate) fn new(
        walker: Walker<'a>,
        position: Vec<f64>,
        leaps: Option<usize>,
    ) -> Option<Self> {
        let size = position.len() as f64;
        let step = if leaps.is_some() { size.powf(-0.25) } else { 2.38 / size.sqrt() };
        let mut chain = Self {
            walker,
            gradient: position.clone(),
            position,
            cost: 0.0,
            potential: 0.0,
            leaps,
            step,
        };
        chain.set_temperature(1.0).map(|()| chain)
    }

    pub(crate) fn set_temperature(&mut self, temperature: f64) -> Option<()> {
        self.walker.temperature = temperature;
        self.potential = match self.leaps {
            Some(_) => self.walker.potential_and_gradient(&self.position, &mut self.gradient),
            None => self.walker.potential(&self.position),
        }?;
        self.cost = self.walker.cost;
        Some(())
    }

    /// Proposes a move, and accepts it by Metropolis's rule. If it does, the walker has its run.
    pub(crate) fn advance(&mut self, normals: &mut Normals) -> Moved {
        let mut position = self.position.clone();
        let mut gradient = self.gradient.clone();
        let mut momentum = Vec::from_iter(position.iter().map(|_| normals.next()));
        let kinetic = |momentum: &[f64]| 0.5 * long_dot(momentum, momentum);
        let reached = match self.leaps {
            None => {
                add_scaled(&mut position, self.step, &momentum);
                self.walker
                    .potential(&position)
                    .map(|potential| (potential, potential - self.potential))
            }
            Some(most) => {
                let energy = self.potential + kinetic(&momentum);
                let step = self.step * (0.8 + 0.4 * normals.uniform());
                let count =
                    (LENGTH * (0.5 + normals.uniform()) / step).ceil().min(most as f64) as usize;
                (0..count).try_fold((0.0, 0.0), |_, _| {
                    add_scaled(&mut momentum, -0.5 * step, &gradient);
                    add_scaled(&mut position, step, &momentum);
                    let potential = self.walker.potential_and_gradient(&position, &mut gradient)?;
                    add_scaled(&mut momentum, -0.5 * step, &gradient);
                    Some((potential, potential + kinetic(&momentum) - energy))
                        .filter(|(_, rise)| *rise < DIVERGED)
                })
            }
        };
        let chance = reached.map_or(0.0, |(_, rise)| (-rise).exp().min(1.0));
        let accepted = reached.filter(|_| normals.uniform() < chance);
        if let Some((potential, _)) = accepted {
            self.position = position;
            self.gradient = gradient;
            self.potential = potential;
            self.cost = self.walker.cost;
        }
        Moved {
            chance,
            is_accepted: accepted.is_some(),
            has_diverged: reached.is_none() && self.leaps.is_some(),
        }
    }

    /// Moves the step toward the one that is accepted as often as is best. `rate` is how fast.
    pub(crate) fn tune(&mut self, moved: &Moved, rate: f64) {
        let (best, longest) = if self.leaps.is_some() {
            (0.8, LENGTH)
        } else {
            (0.234 + 0.2 / self.position.len() as f64, 10.0)
        };
        self.step = (self.step * (rate * (moved.chance - best)).exp()).min(longest);
    }
}
