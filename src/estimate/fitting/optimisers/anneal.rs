//! Simulated annealing (Kirkpatrick, Gelatt and Vecchi 1983).

use super::gauss_newton;
use crate::error::{Error, Result};
use crate::estimate::chains::{Chain, Whitening};
use crate::estimate::fitting::search::Search;
use crate::estimate::linearised::Iterate;
use crate::problem::{Problem, Trajectory};
use crate::random::Normals;

/// The metric is found anew this many times, and each counts as an iteration.
const STAGES: usize = 50;
const MOST_LEAPS: usize = 30;
/// The constant in the rule of Bohachevsky, Johnson and Stein (1986).
const BETA: f64 = 3.5;

/// The settings of simulated annealing, for [`Fitter::annealing`](crate::fitting::Fitter::annealing).
///
/// A move that raises the cost by ΔJ is accepted with the chance exp(−ΔJ / temperature). By default
/// the moves are by hybrid Monte Carlo, and the temperature falls geometrically to 1.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
#[must_use]
pub struct Annealing {
    is_random_walk: bool,
    temperature: Option<f64>,
    floor: Option<f64>,
    moves: Option<usize>,
}

/// The lowest cost that a chain has seen.
struct Best {
    cost: f64,
    run: Trajectory<f64>,
}

impl Annealing {
    /// The default settings.
    pub fn new() -> Self {
        Self::default()
    }

    /// Moves by a random walk, which needs no gradient but suits only a few unknowns.
    pub fn random_walk(self) -> Self {
        Self { is_random_walk: true, ..self }
    }

    /// Sets the first temperature. The default is the cost at the minimum below the start, divided for
    /// n > 16 unknowns by √(n / 16).
    pub fn temperature(self, temperature: f64) -> Self {
        Self { temperature: Some(temperature), ..self }
    }

    /// Uses the rule of Bohachevsky, Johnson and Stein (1986) in place of a schedule. The temperature
    /// is the cost's height above `floor`, an estimate of its least value, over 3.5. A cost below the
    /// floor takes its place.
    pub fn bohachevsky(self, floor: f64) -> Self {
        Self { floor: Some(floor), ..self }
    }

    /// Sets the number of moves. The default is 1,000, or 20,000 for a random walk.
    pub fn moves(self, moves: usize) -> Self {
        Self { moves: Some(moves), ..self }
    }

    /// Moves `iterate` to the minimum below the best point seen or below the last, whichever is lower.
    pub(crate) fn run(
        &self,
        problem: &Problem,
        iterate: &mut Iterate,
        seed: u64,
        search: &mut Search<'_>,
    ) -> Result<()> {
        let size = iterate.unknowns().len();
        let descend = |iterate: &mut Iterate| {
            gauss_newton::minimise(problem, iterate, &mut Search::new(100, &|_| ()), 1e-6)
        };
        descend(iterate);
        let hottest = self
            .temperature
            .unwrap_or((iterate.magnitude() * (4.0 / (size as f64).sqrt()).min(1.0)).max(1.0));
        if size == 0 {
            return Ok(());
        } else if !(hottest.is_finite() && hottest > 0.0 && self.floor.is_none_or(f64::is_finite)) {
            return Err(Error::input("annealing needs a positive temperature and a finite floor"));
        }
        let moves = self.moves.unwrap_or(if self.is_random_walk { 20_000 } else { 1000 });
        let mut normals = Normals::new(seed, 1);
        let mut floor = self.floor;
        let mut step = None;
        let mut best = Best { cost: iterate.cost.total(), run: iterate.trajectory.clone() };
        for stage in 0..STAGES {
            if moves == 0 || search.is_interrupted() {
                break;
            }
            let scheduled = hottest * hottest.max(1.0).powf(-(stage as f64) / (STAGES - 1) as f64);
            let temperature = |cost: f64, floor: Option<f64>| {
                floor.map_or(scheduled, |floor| ((cost - floor) / BETA).max(1e-3))
            };
            let whitening = Whitening::for_annealing(
                problem,
                iterate,
                temperature(iterate.cost.total(), floor),
            )?;
            let Some(mut chain) = Chain::new(
                whitening.walker(),
                vec![0.0; size],
                (!self.is_random_walk).then_some(MOST_LEAPS),
            ) else {
                break;
            };
            let mut reached = chain.walker.trajectory.clone();
            chain.step = step.unwrap_or(chain.step);
            for _ in stage * moves / STAGES..(stage + 1) * moves / STAGES {
                floor = floor.map(|floor| floor.min(chain.cost));
                if chain.walker.temperature != temperature(chain.cost, floor) {
                    chain.set_temperature(temperature(chain.cost, floor));
                }
                let moved = chain.advance(&mut normals);
                chain.tune(&moved, 0.3);
                if moved.is_accepted {
                    reached.clone_from(&chain.walker.trajectory);
                    if chain.cost < best.cost {
                        best = Best { cost: chain.cost, run: reached.clone() };
                    }
                }
            }
            step = Some(chain.step);
            let next = Iterate::along(problem, reached)
                .or_else(|_| Iterate::along(problem, best.run.clone()))?;
            // A chain that has strayed onto a plateau would not find its way back.
            let has_strayed = floor.is_none()
                && size < 100
                && next.cost.total() > best.cost + (3 + size) as f64 * scheduled;
            *iterate = if has_strayed { Iterate::along(problem, best.run.clone())? } else { next };
            search.record(iterate.cost.total());
        }
        let mut other = Iterate::along(problem, best.run)?;
        descend(iterate);
        descend(&mut other);
        if other.cost.total() < iterate.cost.total() {
            *iterate = other;
        }
        Ok(())
    }
}
