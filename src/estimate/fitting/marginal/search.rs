//! Minimising the marginal cost: BFGS steps, and at the end a measured Hessian and Newton steps.

use nalgebra::{DMatrix, DVector};

use super::conditional::Conditional;
use super::likelihood::{Domain, Evaluation, Likelihood, Tilt};
use super::quadratic::{Probes, Quadratic, Surprise, step_limits};
use super::structure::Structure;
use crate::estimate::fitting::search::Search;
use crate::estimate::linearised::Iterate;
use crate::estimate::results::Stop;
use crate::problem::Problem;

/// The last step is taken once it would gain less than this, which makes it a fiftieth of an sd long.
const NEAR: f64 = 2e-4;
/// Where no step succeeds, a gain below this is put down to roughness.
const NEAR_ENOUGH: f64 = 0.02;
/// The length of a probe, in sd. Where L proves rough it is multiplied, up to the longest.
const PROBE: f64 = 0.01;
const WIDENING: f64 = 4.0;
const LONGEST_PROBE: f64 = 0.7;
/// A measured Hessian stands if it is within this factor of the one that set the probes,
const TRUSTED: f64 = 30.0;
/// or after this many that were not.
const MOST_SURPRISES: usize = 3;
const MOST_HALVINGS: usize = 12;
/// This many paths are held at once.
const BATCH: usize = 32;
const PROFILE_ITERATIONS: usize = 100;

pub(super) struct Descent<'a> {
    likelihood: &'a Likelihood<'a>,
    domains: Vec<Domain>,
    pub here: Evaluation,
    pub model: Quadratic,
    probe: f64,
}

/// The probes from one place, and how L rises along each.
struct Slopes {
    probes: Probes,
    rises: DVector<f64>,
    length: f64,
}

impl<'a> Descent<'a> {
    pub(super) fn new(likelihood: &'a Likelihood<'a>, here: Evaluation, model: Quadratic) -> Self {
        Self { domains: likelihood.domains(), likelihood, here, model, probe: PROBE }
    }

    /// Goes to the minimum. With `measures`, the model then has L's Hessian there.
    pub(super) fn minimise(&mut self, search: &mut Search<'_>, measures: bool) -> Stop {
        if self.domains.is_empty() {
            return Stop::Converged;
        }
        self.descend(search, measures).unwrap_or(Stop::NotFinite)
    }

    fn descend(&mut self, search: &mut Search<'_>, measures: bool) -> Option<Stop> {
        let mut slopes = self.slopes()?;
        let mut is_measured = false;
        let mut surprises = 0;
        loop {
            let step = self.model.step(&self.here.values, &self.domains)?;
            let gain = self.model.gain(&step);
            if gain < NEAR && (is_measured || !measures) {
                let ceiling = self.here.cost + NEAR;
                if let Some(last) = self.moved(&step).filter(|last| last.cost < ceiling) {
                    self.here = last;
                }
                return Some(Stop::Converged);
            } else if search.is_spent() {
                return Some(search.explain(Stop::IterationLimit));
            }
            let mut better = if gain < NEAR { None } else { self.line_search(step) };
            if better.is_none() && !is_measured {
                let Surprise { factor, downward } = self.measure(&slopes)?;
                surprises += usize::from(factor > TRUSTED);
                is_measured = factor <= TRUSTED || surprises > MOST_SURPRISES;
                better = downward.and_then(|direction| self.off_a_saddle(&direction));
                if better.is_none() {
                    if !is_measured {
                        slopes = self.slopes()?;
                    }
                    continue;
                }
            }
            is_measured = false;
            match better {
                Some(better) => {
                    let before = self.model.gradient.clone();
                    let step = DVector::from_column_slice(&better.values)
                        - DVector::from_column_slice(&self.here.values);
                    self.here = better;
                    search.record(self.here.joint_cost);
                    slopes = self.slopes()?;
                    self.model.update(&step, &before);
                    self.model.measure_gradient(&slopes.probes, &slopes.rises);
                }
                None if gain < NEAR_ENOUGH => return Some(Stop::Converged),
                None if slopes.length >= LONGEST_PROBE => return Some(Stop::Stalled),
                None => {
                    self.probe = WIDENING * slopes.length;
                    slopes = self.slopes()?;
                }
            }
        }
    }

    /// The values after a `change`. One that is meant to end on a bound does so exactly.
    fn values_after(&self, change: &DVector<f64>) -> Vec<f64> {
        let each = self.here.values.iter().zip(change).zip(&self.domains);
        each.map(|((&value, &change), Domain { bounds, .. })| match change {
            _ if change <= bounds.low - value => bounds.low,
            _ if change >= bounds.high - value => bounds.high,
            _ => value + change,
        })
        .collect()
    }

    fn moved(&self, change: &DVector<f64>) -> Option<Evaluation> {
        self.likelihood.at(self.values_after(change), &self.here)
    }

    /// How far L rises over each change, unless it cannot be had for one.
    fn rises(&self, changes: Vec<DVector<f64>>) -> Option<Vec<f64>> {
        let mut rises = Vec::new();
        for batch in changes.chunks(BATCH) {
            let values = batch.iter().map(|change| self.values_after(change));
            let ends = self.likelihood.at_each(values.collect(), &self.here)?;
            rises.extend(ends.iter().map(|end| end.cost - self.here.cost));
        }
        Some(rises)
    }

    /// Probes long enough that roughness makes a thousandth of a second difference.
    pub(super) fn probes(&self, shortening: f64) -> Option<(Probes, f64)> {
        let length =
            (1e3 * self.here.roughness).sqrt().max(self.probe).min(LONGEST_PROBE) * shortening;
        Some((self.model.probes(&self.here.values, &self.domains, length)?, length))
    }

    /// Measures the gradient, with shorter probes if the model cannot be run at the end of one.
    fn slopes(&mut self) -> Option<Slopes> {
        let slopes = [1.0, 0.1, 0.01].into_iter().find_map(|shortening| {
            let (probes, length) = self.probes(shortening)?;
            let rises = self.rises(probes.moves.column_iter().map(DVector::from).collect())?;
            Some(Slopes { probes, rises: DVector::from_vec(rises), length })
        })?;
        self.model.measure_gradient(&slopes.probes, &slopes.rises);
        Some(slopes)
    }

    fn measure(&mut self, Slopes { probes, rises, length }: &Slopes) -> Option<Surprise> {
        let count = rises.len();
        let pairs = (0..count).flat_map(|i| (0..=i).map(move |j| (i, j)));
        let sums = pairs.map(|(i, j)| probes.moves.column(i) + probes.moves.column(j));
        let packed = self.rises(sums.collect())?;
        let pairs =
            DMatrix::from_fn(count, count, |i, j| packed[i.max(j) * (i.max(j) + 1) / 2 + i.min(j)]);
        self.model.measure(probes, rises, &pairs, *length)
    }

    /// Backtracks until L falls by a fair share of what its slope promises.
    fn line_search(&self, mut step: DVector<f64>) -> Option<Evaluation> {
        for _ in 0..MOST_HALVINGS {
            let slope = self.model.gradient.dot(&step);
            if -slope < 0.1 * NEAR {
                break;
            }
            let trial = self.moved(&step);
            let rise = trial.as_ref().map_or(f64::INFINITY, |trial| trial.cost - self.here.cost);
            if rise < 0.01 * slope {
                return trial;
            }
            step *= (0.5 * slope / (slope - rise)).clamp(0.2, 0.5);
        }
        None
    }

    fn off_a_saddle(&self, direction: &DVector<f64>) -> Option<Evaluation> {
        let limits = step_limits(&self.here.values, &self.domains);
        [1.0, -1.0, 0.2, -0.2].into_iter().find_map(|share| {
            let within = |i: usize, _| (share * direction[i]).clamp(limits[i].low, limits[i].high);
            let trial = self.moved(&DVector::from_fn(limits.len(), within))?;
            (trial.cost < self.here.cost - NEAR).then_some(trial)
        })
    }

    /// The values at the end of each of some probes.
    pub(super) fn ends_of(&self, probes: &Probes) -> Vec<Vec<f64>> {
        probes.moves.column_iter().map(|change| self.values_after(&change.into())).collect()
    }
}

/// The least L over what the `problem` does not hold, and the path there. It starts `near` another path.
pub(crate) fn least_cost(
    problem: &Problem,
    tilt: &Tilt,
    near: &Conditional,
) -> Option<(f64, Conditional)> {
    let mut likelihood = Likelihood::new(problem);
    likelihood.tilt = tilt.clone();
    likelihood.is_linear = Structure::of(problem, &near.iterate.trajectory).is_linear;
    let named = near.iterate.unknowns();
    let path =
        likelihood.path(&likelihood.values(named, &near.problem), &near.iterate, named).ok()?;
    let mut free = problem.clone();
    free.adopt_noise_levels(&path.problem);
    let joint = Iterate::along(&free, path.iterate.trajectory.clone()).ok()?;
    let model = Quadratic::new(likelihood.first_root(&free, &joint));
    let mut descent = Descent::new(&likelihood, likelihood.along(path)?, model);
    descent.minimise(&mut Search::new(PROFILE_ITERATIONS, &|_| ()), false);
    Some((descent.here.cost, likelihood.path_of(&descent.here).ok()?))
}
