//! Drawing from the posterior, in parallel chains.

use std::fmt;
use std::sync::atomic::{AtomicUsize, Ordering};

use rayon::prelude::*;

use super::modes::{self, Mode};
use super::nuts;
use super::posterior::Posterior;
use super::record::Record;
use crate::error::{Error, Result};
use crate::estimate::chains::{Chain, Walker, Whitening};
use crate::estimate::fitting::Reached;
use crate::estimate::fitting::{Fit, Fitter};
use crate::estimate::results::{Observer, Progress};
use crate::linalg::add_scaled;
use crate::problem::Problem;
use crate::problem::with_steps_covering;
use crate::random::Normals;

const MOST_LEAPS: usize = 1000;
const MOST_STARTS: usize = 100_000;
/// The most numbers that the draws may take: 4 GB.
const MAX_ENTRIES: usize = 1 << 29;

/// How a chain moves.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Method {
    /// The no-U-turn sampler (Hoffman and Gelman 2014).
    #[default]
    Nuts,
    /// Hybrid Monte Carlo (Duane and others 1987).
    Hmc,
    /// A random walk (Metropolis and others 1953), which suits only a few unknowns. Each draw comes
    /// after four moves per unknown, and at most 200.
    Metropolis,
}

/// The name that the command line uses.
impl fmt::Display for Method {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Nuts => "nuts",
            Self::Hmc => "hmc",
            Self::Metropolis => "metropolis",
        })
    }
}

/// Draws from the posterior of a problem, which is proportional to exp(−J) within the bounds.
///
/// It fits first, and then again from [starts](Self::starts) spread over the priors, to find other modes.
/// Around each mode the chains use its Gauss-Newton factor as their metric, and take its share of the draws.
///
/// ```
/// use costate::models::Pendulum;
/// use costate::sampling::Sampler;
/// use costate::{Observations, Problem, Unknown};
///
/// let problem = Problem::builder(Pendulum::new())
///     .step(0.1)
///     .initial("omega", 0.0)
///     .initial("theta", Unknown::guess(0.5).min(0.0))
///     .observe(Observations::new("theta", [0.0, 1.0], [0.1, -0.1]).sd(0.2))
///     .build()?;
/// let posterior = Sampler::new().seed(1).sample(&problem)?;
/// assert!(posterior.marginal("theta").unwrap().quantiles[0] > 0.0);
/// # Ok::<(), costate::Error>(())
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct Sampler {
    method: Method,
    chains: usize,
    draws: usize,
    warm_up: usize,
    starts: usize,
    seed: u64,
    fitter: Fitter,
    observer: Observer,
}

impl Default for Sampler {
    fn default() -> Self {
        Self {
            method: Method::default(),
            chains: 4,
            draws: 1000,
            warm_up: 150,
            starts: 24,
            seed: 0,
            fitter: Fitter::new(),
            observer: Observer::default(),
        }
    }
}

impl Sampler {
    /// Four chains of NUTS, each with 150 draws of warm-up and 1,000 that are kept.
    pub fn new() -> Self {
        Self::default()
    }

    /// Chooses how the chains move.
    pub fn method(self, method: Method) -> Self {
        Self { method, ..self }
    }

    /// Sets the number of chains.
    pub fn chains(self, chains: usize) -> Self {
        Self { chains, ..self }
    }

    /// Sets the number of draws that each chain keeps.
    pub fn draws(self, draws: usize) -> Self {
        Self { draws, ..self }
    }

    /// Sets the number of draws that each chain first spends on tuning its step.
    pub fn warm_up(self, warm_up: usize) -> Self {
        Self { warm_up, ..self }
    }

    /// Sets the number of starts from which other modes are sought. The default is 24.
    pub fn starts(self, starts: usize) -> Self {
        Self { starts, ..self }
    }

    /// Sets the seed, which gives the same draws on any number of threads. The default is 0.
    pub fn seed(self, seed: u64) -> Self {
        Self { seed, ..self }
    }

    /// Sets how the problem is fitted first.
    pub fn fitter(self, fitter: Fitter) -> Self {
        Self { fitter, ..self }
    }

    /// Calls `observer` after each draw, from any thread. Its iterations are those of all the chains.
    pub fn on_progress(self, observer: impl Fn(&Progress) + Send + Sync + 'static) -> Self {
        Self { observer: Observer::new(observer), ..self }
    }

    /// Fits the problem, and runs the chains.
    pub fn sample(&self, problem: &Problem) -> Result<Posterior> {
        self.sample_with(problem, |count, chain| {
            (0..count).into_par_iter().with_max_len(1).map(chain).collect()
        })
    }

    /// The same, with the chains run wherever `deal` likes, such as on the ranks of a cluster.
    ///
    /// `deal` receives the number of chains and a function that runs one, and gives back what that gave for
    /// each, in order. The function gives the same in every process that has the same sampler and problem.
    pub fn sample_with(
        &self,
        problem: &Problem,
        deal: impl FnOnce(usize, &(dyn Fn(usize) -> Vec<f64> + Sync)) -> Vec<Vec<f64>>,
    ) -> Result<Posterior> {
        let entries = self
            .chains
            .saturating_mul(self.draws)
            .saturating_mul(problem.unknowns.named.len() + 64);
        if self.chains == 0
            || self.draws < 10
            || self.warm_up < 10
            || entries > MAX_ENTRIES
            || self.warm_up > MAX_ENTRIES
        {
            return Err(Error::input(
                "a sampler needs a chain or more, each with 10 or more draws and as many of warm-up, that together take under 4 GB",
            ));
        } else if self.starts > MOST_STARTS {
            return Err(Error::input(format!(
                "a sampler takes up to {MOST_STARTS} starts, not {}",
                self.starts
            )));
        } else if problem.unknown_count() == 0 && !problem.estimates_noise() {
            return Err(Error::input("there are no unknowns to sample")
                .with_help("give an initial value or a parameter a guess"));
        }
        let (mut first, mut attempts) = self.fitter.reach(problem)?;
        // The steps suit the mode, and the draws may go where they do not.
        if let Some(finer) = with_steps_covering(&first.problem, &outskirts(&first)) {
            (first, attempts) = self.fitter.reach(&problem.with_steps_of(&finer)?)?;
        }
        let mut minima = modes::find(&self.fitter, first, self.starts, self.seed);
        for reached in minima.iter_mut().filter(|reached| reached.problem.coupling.is_some()) {
            reached.problem.propagator = problem.propagator.clone();
        }
        let (modes, mut minima): (Vec<_>, Vec<_>) =
            modes::weigh(minima, self.seed)?.into_iter().unzip();
        let whitenings =
            minima.iter().map(|own| Whitening::for_sampling(&own.problem, &own.iterate));
        let whitenings = whitenings.collect::<Result<Vec<_>>>()?;
        let done = AtomicUsize::new(0);
        let run = |chain: usize| self.chain(&modes, &whitenings, chain, &done);
        let mut dealt =
            deal(self.chains, &|chain| run(chain).map_or(Vec::new(), Record::packed)).into_iter();
        // A chain that failed is run again here, for its error.
        let record = |chain: usize| {
            dealt
                .next()
                .and_then(|packed| Record::unpacked(&packed, whitenings[0].problem))
                .map_or_else(|| run(chain), Ok)
        };
        let records = (0..self.chains).map(record).collect::<Result<Vec<_>>>()?;
        let names = Vec::from_iter(whitenings[0].noise.iter().map(|noise| noise.name.clone()));
        let fit = Fit::new(minima.swap_remove(0), &self.fitter, attempts);
        let mut posterior = Posterior::new(fit, &names, modes, records);
        posterior.warn_of_steps();
        Ok(posterior)
    }

    /// One chain, made of a run about each mode.
    fn chain(
        &self,
        modes: &[Mode],
        whitenings: &[Whitening<'_>],
        index: usize,
        done: &AtomicUsize,
    ) -> Result<Record> {
        let [normals, of_forecasts] =
            [2, 3].map(|stream| Normals::new(self.seed, stream + 2 * index as u64));
        let record = Record::new(whitenings[0].problem, self.draws, self.chains);
        let limit = (modes.len() * self.warm_up + self.draws) * self.chains;
        let mut chain = ChainInProgress { normals, of_forecasts, record, done, limit };
        let shares = modes::shares(modes, self.draws, (index as f64 + 0.5) / self.chains as f64);
        for (whitening, &draws) in whitenings.iter().zip(&shares).filter(|(_, draws)| **draws > 0) {
            self.run(whitening, draws, &mut chain)?;
        }
        chain.record.interleave(&shares, &mut chain.normals);
        Ok(chain.record)
    }

    /// Warms up about one mode, and adds that many `draws` to the chain.
    fn run(
        &self,
        whitening: &Whitening<'_>,
        draws: usize,
        chain: &mut ChainInProgress<'_>,
    ) -> Result<()> {
        let ChainInProgress { normals, of_forecasts, record, done, limit } = chain;
        let mut walker = whitening.walker();
        let count = self.warm_up + draws;
        let start = start(&mut walker, normals)?;
        let mut seen = 0;
        let mut cost = walker.cost;
        let mut visit = |position: &[f64], has_diverged: bool, there: Option<&mut Walker<'_>>| {
            seen += 1;
            if seen > self.warm_up {
                let mut add = |walker: &mut Walker<'_>| {
                    record.add(walker, has_diverged, of_forecasts);
                    walker.cost
                };
                cost = match there {
                    Some(walker) => add(walker),
                    None => {
                        walker
                            .potential(position)
                            .ok_or_else(|| Error::run("the cost is not finite at a draw"))?;
                        add(&mut walker)
                    }
                };
            }
            self.observer.callback()(&Progress {
                iteration: done.fetch_add(1, Ordering::Relaxed) + 1,
                limit: *limit,
                cost,
            });
            Ok(())
        };
        let evaluations = match self.method {
            Method::Nuts => nuts::run(whitening, &start, [self.warm_up, count], normals, visit)?,
            method => {
                let (leaps, thinning) = if method == Method::Hmc {
                    (Some(MOST_LEAPS), 1)
                } else {
                    (None, 200.min(4 * start.len()))
                };
                let mut chain = Chain::new(whitening.walker(), start, leaps)
                    .ok_or_else(|| Error::run("the chain cannot start"))?;
                for turn in 0..count * thinning {
                    let moved = chain.advance(normals);
                    if turn < self.warm_up * thinning {
                        chain.tune(&moved, 2.0 * (turn as f64 + 10.0).powf(-0.6));
                    }
                    if (turn + 1) % thinning == 0 {
                        visit(&chain.position, moved.has_diverged, None)?;
                    }
                }
                chain.walker.evaluations
            }
        };
        record.evaluations += evaluations;
        Ok(())
    }
}

struct ChainInProgress<'a> {
    normals: Normals,
    of_forecasts: Normals,
    record: Record,
    /// The draws of all the chains so far, and how many there will be.
    done: &'a AtomicUsize,
    limit: usize,
}

/// A draw from the Gauss-Newton approximation, pulled in until its cost is not far above what that expects.
fn start(walker: &mut Walker<'_>, normals: &mut Normals) -> Result<Vec<f64>> {
    let mut position = Vec::from_iter((0..walker.len()).map(|_| normals.next()));
    let mut gradient = vec![0.0; position.len()];
    let allowed =
        walker.potential(&gradient).unwrap_or(f64::INFINITY) + 20.0 + position.len() as f64;
    for _ in 0..60 {
        if walker
            .potential_and_gradient(&position, &mut gradient)
            .is_some_and(|potential| potential < allowed)
        {
            return Ok(position);
        }
        for coordinate in position.iter_mut() {
            *coordinate *= 0.5;
        }
    }
    Err(Error::run("the cost or its gradient is not finite anywhere near the fit"))
}

/// Values of the named unknowns that lie far out on each side of a minimum, if its run has no corrections.
fn outskirts(Reached { problem, iterate, .. }: &Reached) -> Vec<Vec<f64>> {
    const REACH: f64 = 5.0;
    const MOST_DIRECTIONS: usize = 8;
    let mut directions = iterate.directions(problem);
    directions.retain(|direction| direction.sd.is_some() && problem.corrections.is_empty());
    let widest = directions.iter().rev().take(MOST_DIRECTIONS);
    let points = widest.flat_map(|direction| {
        [-REACH, REACH].map(|reach| {
            let mut point = iterate.unknowns().to_vec();
            add_scaled(
                &mut point,
                reach * direction.sd.unwrap_or(0.0),
                direction.vector.as_slice(),
            );
            problem.unknowns.clamp(&mut point);
            point
        })
    });
    points.collect()
}
