//! What the chains of a sampler found.

use nalgebra::DMatrix;
use rayon::prelude::*;

use super::mixing;
use crate::estimate::chains::Walker;
use crate::estimate::fitting::Fit;
use crate::problem::{Curve, Curves, Problem, Role};
use crate::random::Normals;
use crate::warning::{Warning, WarningKind};

/// Chains have mixed if R-hat is below the first number, and each has the second as its effective size.
const MIXED: (f64, f64) = (1.01, 100.0);
/// Among many values of the path, some pass the usual R-hat by chance.
const PATH_R_HAT: f64 = 1.05;
/// The mixing of the path is judged at about this many of its values.
const PROBES: usize = 48;
/// About this many whole paths are kept, or as many as have the second number of values.
const PATHS: (usize, usize) = (100, 2_000_000);

/// The draws of one number.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Marginal {
    /// Whether it is an initial value, a parameter or a noise level.
    pub role: Role,
    /// The name of the state, parameter or series.
    pub name: String,
    /// The mean of the draws.
    pub mean: f64,
    /// Their standard deviation.
    pub sd: f64,
    /// Their 2.5%, 50% and 97.5% points.
    pub quantiles: [f64; 3],
    /// How far the chains disagree: the rank-normalised split R-hat, which should be below 1.01.
    pub r_hat: f64,
    /// The bulk effective sample size.
    pub ess: f64,
    /// The draws of each chain.
    pub draws: Vec<Vec<f64>>,
}

/// Draws from a posterior, and how far to trust them.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Posterior {
    /// The fit around which the chains started.
    pub fit: Fit,
    /// The unknown initial values and parameters, then the noise levels that were to be estimated.
    pub marginals: Vec<Marginal>,
    /// The mean and sd over the draws of everything that varies in time, forecast included.
    pub curves: Curves,
    /// The states of up to about 100 of the draws, each with a row per state and a column per time.
    pub paths: Vec<DMatrix<f64>>,
    /// The cost at each draw of each chain.
    pub costs: Vec<Vec<f64>>,
    /// For each draw of each chain, whether its trajectory diverged.
    pub divergences: Vec<Vec<bool>>,
    /// The largest R-hat of the marginals, the cost and some values along the path.
    pub r_hat: f64,
    /// The smallest effective sample size of the marginals and those values.
    pub ess: f64,
    /// How often the cost was evaluated, warm-up included.
    pub evaluations: usize,
    /// Reasons to distrust the draws.
    pub warnings: Vec<Warning>,
}

/// The number, mean and sum of squared departures of some values.
#[derive(Clone, Copy, Default)]
pub(crate) struct Moments(f64, f64, f64);

impl Moments {
    #[inline]
    fn merge(&mut self, Self(count, mean, squares): Self) {
        if count > 0.0 && mean.is_finite() {
            let (gap, share) = (mean - self.1, count / (self.0 + count));
            *self = Self(
                self.0 + count,
                self.1 + gap * share,
                self.2 + squares + gap * gap * self.0 * share,
            );
        }
    }
}

/// What one chain keeps of its draws.
pub(crate) struct Record {
    /// A row per draw: the marginals, the cost, and the probes.
    pub rows: Vec<f64>,
    pub divergences: Vec<bool>,
    /// For each curve, at each time.
    pub moments: Vec<Moments>,
    pub paths: Vec<DMatrix<f64>>,
    /// A path is kept from every so many draws.
    pub stride: usize,
    pub failed_forecasts: usize,
    pub evaluations: usize,
}

fn each_curve(curves: &mut Curves) -> impl Iterator<Item = &mut Curve> {
    let Curves { states, forcing, model_errors, observed, invariants, .. } = curves;
    [states, forcing, model_errors, observed, invariants].into_iter().flatten()
}

impl Record {
    pub(crate) fn new(problem: &Problem, draws: usize, chains: usize) -> Self {
        let kept =
            PATHS.0.min(PATHS.1 / (problem.times().len() * problem.state_count())).div_ceil(chains);
        let (rows, divergences, moments, paths) = Default::default();
        Self {
            rows,
            divergences,
            moments,
            paths,
            stride: draws.div_ceil(kept.max(1)),
            failed_forecasts: 0,
            evaluations: 0,
        }
    }

    /// As one list, to send to another process: the counts, and then the parts.
    pub(crate) fn packed(self) -> Vec<f64> {
        let counts = [
            self.rows.len(),
            self.divergences.len(),
            self.moments.len(),
            self.failed_forecasts,
            self.evaluations,
        ];
        let moments =
            self.moments.iter().flat_map(|&Moments(count, mean, squares)| [count, mean, squares]);
        let parts = self
            .rows
            .iter()
            .copied()
            .chain(self.divergences.iter().map(|&has| f64::from(has)))
            .chain(moments);
        counts
            .into_iter()
            .map(|count| count as f64)
            .chain(parts)
            .chain(self.paths.iter().flatten().copied())
            .collect()
    }

    pub(crate) fn unpacked(packed: &[f64], problem: &Problem) -> Option<Self> {
        let (counts, mut rest) = packed.split_first_chunk::<5>()?;
        let ([rows, draws, moments, failed_forecasts, evaluations], (states, nodes)) =
            (counts.map(|count| count as usize), (problem.state_count(), problem.times().len()));
        Some(Self {
            rows: rest.split_off(..rows)?.to_vec(),
            divergences: rest.split_off(..draws.max(1))?.iter().map(|&has| has != 0.0).collect(),
            moments: rest
                .split_off(..moments.checked_mul(3)?)?
                .as_chunks()
                .0
                .iter()
                .map(|&[count, mean, squares]| Moments(count, mean, squares))
                .collect(),
            paths: rest
                .chunks_exact(states * nodes)
                .map(|path| DMatrix::from_column_slice(states, nodes, path))
                .collect(),
            stride: 1,
            failed_forecasts,
            evaluations,
        })
    }

    /// Takes in the walker's run, with a forecast whose corrections are drawn from their priors.
    pub(crate) fn add(
        &mut self,
        walker: &mut Walker<'_>,
        has_diverged: bool,
        normals: &mut Normals,
    ) {
        let (problem, path) = (&walker.problem, &mut walker.trajectory);
        let (last, nodes, states) =
            (problem.last_node(), problem.times().len(), problem.state_count());
        self.rows.extend(
            path.unknowns[..problem.slots.len()].iter().chain(&walker.levels).chain([&walker.cost]),
        );
        let probes = if problem.corrections.is_empty() || last == 0 { 0 } else { PROBES };
        self.rows.extend(
            (0..probes).map(|probe| path.state(last - probe * last / PROBES)[probe % states]),
        );
        let future = &mut path.forcing[last * problem.forcing.len()..];
        problem.corrections.draw(
            last..nodes - 1,
            &mut vec![0.0; problem.corrections.columns],
            future,
            || normals.next(),
        );
        self.failed_forecasts += usize::from(problem.forecast(path).is_err());
        for (index, curve) in each_curve(&mut problem.curves(path)).enumerate() {
            self.moments.resize(self.moments.len().max((index + 1) * nodes), Moments::default());
            self.moments[index * nodes..]
                .iter_mut()
                .zip(&curve.values)
                .for_each(|(moments, &value)| moments.merge(Moments(1.0, value, 0.0)));
        }
        self.divergences.push(has_diverged);
        if self.divergences.len().is_multiple_of(self.stride) {
            self.paths.push(DMatrix::from_iterator(
                states,
                nodes,
                path.states
                    .iter()
                    .copied()
                    .chain(std::iter::repeat_n(f64::NAN, states * nodes - path.states.len())),
            ));
        }
    }
}

impl Marginal {
    fn new(role: Role, name: &str, draws: Vec<Vec<f64>>) -> Self {
        let (all, (r_hat, ess)) = (draws.concat(), mixing::r_hat_and_ess(&draws));
        let (mean, sd, quantiles) = (
            mixing::mean(&all),
            mixing::variance(&all).sqrt(),
            mixing::quantiles(&all, [0.025, 0.5, 0.975]),
        );
        Self { role, name: name.into(), mean, sd, quantiles, r_hat, ess, draws }
    }
}

impl Posterior {
    pub(crate) fn new(fit: Fit, noise: &[String], records: Vec<Record>) -> Self {
        let (problem, width) =
            (fit.problem(), records[0].rows.len() / records[0].divergences.len());
        let column =
            |index: usize| {
                Vec::from_iter(records.iter().map(|record| {
                    Vec::from_iter(record.rows[index..].iter().step_by(width).copied())
                }))
            };
        let names = problem
            .slots
            .iter()
            .map(|slot| (slot.role, &slot.name))
            .chain(noise.iter().map(|name| (Role::Noise, name)));
        let marginals: Vec<_> = Vec::from_iter(names)
            .into_par_iter()
            .enumerate()
            .map(|(index, (role, name))| Marginal::new(role, name, column(index)))
            .collect();
        let varies =
            |draws: &Vec<Vec<f64>>| draws.iter().flatten().any(|value| *value != draws[0][0]);
        let others: Vec<_> = (marginals.len()..width)
            .into_par_iter()
            .map(column)
            .filter(varies)
            .map(|draws| mixing::r_hat_and_ess(&draws))
            .collect();
        let of_path = || others.iter().skip(1);
        let r_hat = marginals
            .iter()
            .map(|marginal| marginal.r_hat)
            .chain(others.iter().map(|other| other.0))
            .fold(1.0, f64::max);
        let ess = marginals
            .iter()
            .map(|marginal| marginal.ess)
            .chain(of_path().map(|other| other.1))
            .reduce(f64::min)
            .unwrap_or(0.0);

        let (mut curves, nodes) = (problem.curves(&fit.iterate.trajectory), problem.times().len());
        curves.times = problem.times().to_vec();
        for (index, curve) in each_curve(&mut curves).enumerate() {
            let merged = |node: usize| {
                let mut all = Moments::default();
                records.iter().for_each(|record| all.merge(record.moments[index * nodes + node]));
                (
                    if all.0 > 0.0 { all.1 } else { f64::NAN },
                    (all.0 > 1.0).then(|| (all.2 / (all.0 - 1.0)).sqrt()),
                )
            };
            (curve.values, curve.sd) = (0..nodes).map(merged).unzip();
        }

        let kept = [
            WarningKind::PoorFit,
            WarningKind::CorrelatedResiduals,
            WarningKind::CoarseStep,
            WarningKind::Switch,
            WarningKind::UnusedData,
        ];
        let mut warnings = Vec::from_iter(
            fit.warnings().iter().filter(|warning| kept.contains(&warning.kind())).cloned(),
        );
        let mut warn =
            |message: String| warnings.push(Warning::new(WarningKind::PoorMixing, message));
        let worst = marginals
            .iter()
            .max_by(|a, b| a.r_hat.total_cmp(&b.r_hat))
            .filter(|marginal| marginal.r_hat > MIXED.0);
        if worst.is_some() || r_hat > PATH_R_HAT {
            let (what, r_hat) = worst.map_or(("the path or the cost".into(), r_hat), |marginal| {
                (format!("`{}`", marginal.name), marginal.r_hat)
            });
            warn(format!(
                "the chains disagree on {what}: R-hat is {r_hat:.3}. Take more draws, or tighten the priors"
            ));
        }
        if ess < MIXED.1 * records.len() as f64 {
            warn(format!(
                "the effective sample size is only {ess:.0}, under {} for each chain. Take more draws",
                MIXED.1
            ));
        }
        let (draws, diverged) = (
            records.len() * records[0].divergences.len(),
            records.iter().flat_map(|record| &record.divergences).filter(|has| **has).count(),
        );
        if diverged > 0 {
            warn(format!(
                "{diverged} of {draws} trajectories diverged, so the draws may miss a part of the posterior. Add priors or bounds that keep the model where it runs well"
            ));
        }
        if let failed @ 1.. = records.iter().map(|record| record.failed_forecasts).sum::<usize>() {
            warnings.push(Warning::new(WarningKind::ForecastCutShort, format!("the forecast does not stay finite in {failed} of {draws} draws, which its band leaves out from then on")));
        }
        Self {
            costs: column(marginals.len()),
            evaluations: records.iter().map(|record| record.evaluations).sum(),
            divergences: records.iter().map(|record| record.divergences.clone()).collect(),
            paths: records.into_iter().flat_map(|record| record.paths).collect(),
            fit,
            marginals,
            curves,
            r_hat,
            ess,
            warnings,
        }
    }

    /// The unknown parameter, the unknown initial value of the state, or else the noise level, of this name.
    pub fn marginal(&self, name: &str) -> Option<&Marginal> {
        self.marginals.iter().find(|marginal| marginal.name == name)
    }
}
