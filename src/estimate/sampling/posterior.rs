//! What the chains of a sampler found.

use nalgebra::DMatrix;
use rayon::prelude::*;

use super::mixing::{self, Mixing};
use super::modes::{self, Mode};
use super::record::{Moments, Record};
use crate::estimate::fitting::Fit;
use crate::problem::{Curves, DerivedQuantity, Problem, Role, coarse_run, run_from};
use crate::warning::{Warning, WarningKind};

/// Chains have mixed if R-hat is below this,
const MIXED_R_HAT: f64 = 1.01;
/// and each has this effective size.
const MIXED_SIZE: f64 = 100.0;
/// Among many values of the path, some pass the usual R-hat by chance.
const PATH_R_HAT: f64 = 1.05;

/// The steps are tested at the extremes of this many unknowns.
const MOST_EXTREMES: usize = 8;

/// The draws of one number.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Marginal {
    /// Whether it is an initial value, a parameter, a noise level or a derived quantity.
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
    /// That of the tails: the smaller of those of the 5% and the 95% point.
    pub tail_ess: f64,
    /// The draws of each chain.
    pub draws: Vec<Vec<f64>>,
}

/// Draws from a posterior, and how far to trust them.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Posterior {
    /// The fit at the mode of most weight.
    pub fit: Fit,
    /// The unknown initial values and parameters, then the noise levels that were to be estimated.
    pub marginals: Vec<Marginal>,
    /// The derived quantities.
    pub derived: Vec<Marginal>,
    /// The modes that were found, by falling weight. Each has that share of the draws.
    pub modes: Vec<Mode>,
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
    /// The same for their tails.
    pub tail_ess: f64,
    /// How often the cost was evaluated, warm-up included.
    pub evaluations: usize,
    /// Reasons to distrust the draws.
    pub warnings: Vec<Warning>,
}

impl Marginal {
    fn new(role: Role, name: &str, draws: Vec<Vec<f64>>) -> Self {
        let all = draws.concat();
        let Mixing { r_hat, ess, tail_ess } = mixing::mixing(&draws);
        let mean = mixing::mean(&all);
        let sd = mixing::variance(&all).sqrt();
        let quantiles = mixing::quantiles(&all, [0.025, 0.5, 0.975]);
        Self { role, name: name.into(), mean, sd, quantiles, r_hat, ess, tail_ess, draws }
    }

    /// From the draws of the problem's unknown parameters, which are among the `marginals`.
    fn of_derived(quantity: &DerivedQuantity, problem: &Problem, marginals: &[Self]) -> Self {
        let unknowns = &problem.unknowns;
        let parameters = &marginals[unknowns.first_parameter()..unknowns.named.len()];
        let value = |chain: usize, draw: usize| {
            quantity.value(
                &unknowns.parameters_with(parameters.iter().map(|own| own.draws[chain][draw])),
            )
        };
        let chains = marginals.first().map_or(&[][..], |first| &first.draws).iter().enumerate();
        let draws =
            chains.map(|(chain, own)| (0..own.len()).map(|draw| value(chain, draw)).collect());
        Self::new(Role::Derived, &quantity.name, draws.collect())
    }
}

impl Posterior {
    /// The named unknowns at the draws in which one of them is least or greatest.
    pub(super) fn extreme_draws(&self) -> Vec<Vec<f64>> {
        let named = &self.marginals[..self.fit.problem().unknowns.named.len()];
        let draws = Vec::from_iter(named.iter().map(|marginal| marginal.draws.concat()));
        let extremes = draws.iter().rev().take(MOST_EXTREMES).flat_map(|own| {
            let order = |a: &usize, b: &usize| own[*a].total_cmp(&own[*b]);
            [(0..own.len()).min_by(order), (0..own.len()).max_by(order)]
        });
        extremes.flatten().map(|draw| draws.iter().map(|own| own[draw]).collect()).collect()
    }

    /// Adds a warning if the steps are too coarse at those, unless it has one.
    pub(super) fn warn_of_steps(&mut self) {
        let problem = self.fit.problem();
        let is_warned =
            self.warnings.iter().any(|warning| warning.kind() == WarningKind::CoarseStep);
        // Without its corrections, a draw's run can be quite another.
        if !is_warned && problem.corrections.is_empty() {
            let coarse = |named: &Vec<f64>| {
                coarse_run(problem, &run_from(problem, named, problem.last_node()))
            };
            self.warnings.extend(self.extreme_draws().iter().find_map(coarse));
        }
    }

    pub(crate) fn new(fit: Fit, noise: &[String], modes: Vec<Mode>, records: Vec<Record>) -> Self {
        let problem = fit.problem();
        let width = records[0].rows.len() / records[0].divergences.len();
        let column =
            |index: usize| {
                Vec::from_iter(records.iter().map(|record| {
                    Vec::from_iter(record.rows[index..].iter().step_by(width).copied())
                }))
            };
        let names = problem
            .unknowns
            .named
            .iter()
            .map(|named| (named.role, &named.name))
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
            .map(|draws| mixing::mixing(&draws))
            .collect();
        let of_path = || others.iter().skip(1);
        let r_hat = marginals
            .iter()
            .map(|marginal| marginal.r_hat)
            .chain(others.iter().map(|other| other.r_hat))
            .fold(1.0, f64::max);
        let sizes = marginals.iter().map(|own| own.ess).chain(of_path().map(|own| own.ess));
        let ess = sizes.reduce(f64::min).unwrap_or(0.0);
        let sizes =
            marginals.iter().map(|own| own.tail_ess).chain(of_path().map(|own| own.tail_ess));
        let tail_ess = sizes.reduce(f64::min).unwrap_or(0.0);
        let quantities = problem.unknowns.derived.iter().filter(|_| !marginals.is_empty());
        let derived =
            Vec::from_iter(quantities.map(|own| Marginal::of_derived(own, problem, &marginals)));

        let mut curves = Curves::of(problem, &fit.iterate.trajectory);
        let nodes = problem.times().len();
        curves.times = problem.times().to_vec();
        for (index, curve) in curves.each_mut().enumerate() {
            let merged = |node: usize| {
                let mut all = Moments::default();
                for record in records.iter() {
                    all.merge(record.moments[index * nodes + node]);
                }
                (
                    if all.count > 0.0 { all.mean } else { f64::NAN },
                    (all.count > 1.0).then(|| (all.squares / (all.count - 1.0)).sqrt()),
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
        warnings.extend(modes::warning(problem, &modes));
        for Marginal { name, .. } in derived.iter().filter(|own| !own.mean.is_finite()) {
            let message =
                format!("the derived quantity `{name}` is not finite in some of the draws");
            warnings.push(Warning::new(WarningKind::Undetermined, message));
        }
        let mut warn =
            |message: String| warnings.push(Warning::new(WarningKind::PoorMixing, message));
        let worst = marginals
            .iter()
            .max_by(|a, b| a.r_hat.total_cmp(&b.r_hat))
            .filter(|marginal| marginal.r_hat > MIXED_R_HAT);
        if worst.is_some() || r_hat > PATH_R_HAT {
            let (what, r_hat) = worst.map_or(("the path or the cost".into(), r_hat), |marginal| {
                (format!("`{}`", marginal.name), marginal.r_hat)
            });
            warn(format!(
                "the chains disagree on {what}: R-hat is {r_hat:.3}. Take more draws, or tighten the priors"
            ));
        }
        if ess < MIXED_SIZE * records.len() as f64 {
            warn(format!(
                "the effective sample size is only {ess:.0}, under {} for each chain. Take more draws",
                MIXED_SIZE
            ));
        } else if tail_ess < MIXED_SIZE * records.len() as f64 {
            warn(format!(
                "the effective sample size of the tails is only {tail_ess:.0}, under {MIXED_SIZE} for each chain, so the intervals are rough. Take more draws"
            ));
        }
        let draws = records.len() * records[0].divergences.len();
        let diverged =
            records.iter().flat_map(|record| &record.divergences).filter(|has| **has).count();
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
            derived,
            modes,
            tail_ess,
            curves,
            r_hat,
            ess,
            warnings,
        }
    }

    /// The unknown parameter, the unknown initial value of the state, the noise level or else the derived quantity of this name.
    pub fn marginal(&self, name: &str) -> Option<&Marginal> {
        self.marginals.iter().chain(&self.derived).find(|marginal| marginal.name == name)
    }
}
