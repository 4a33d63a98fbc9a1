//! The modes of a posterior: finding them from starts spread over the priors, and weighing them.
//!
//! A chain does not cross from one mode to another that is far off. So each mode has chains of its own, and a
//! share of the draws that is its share of the posterior's mass.

use nalgebra::DVector;
use rand::seq::SliceRandom;
use rayon::prelude::*;
use statrs::distribution::{ContinuousCDF, Normal};

use crate::error::{Result, plain};
use crate::estimate::chains::Whitening;
use crate::estimate::fitting::{Fitter, Reached};
use crate::linalg::long_dot;
use crate::problem::{NamedUnknown, Problem};
use crate::random::Normals;
use crate::warning::{Warning, WarningKind};

/// Modes are distinct if they are this many sd apart. Chains cross between closer ones.
const APART: f64 = 4.0;
/// A minimum that is this much less likely than the best, in logarithms, is not worth weighing.
const HOPELESS: f64 = 25.0;
const MOST_MODES: usize = 16;
/// A mode of less weight is left out.
const LIGHTEST: f64 = 1e-3;
/// A mass is found from this many draws of the mode's Gaussian approximation.
const WEIGHING_DRAWS: usize = 2000;
/// Weights that are less accurate than this share are said to be rough.
const ROUGH: f64 = 0.1;
/// Apart from the streams of the chains.
const STREAM: u64 = 1 << 40;

/// One mode of a posterior.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Mode {
    /// Its share of the mass of all that were found.
    pub weight: f64,
    /// The standard error of its mass, as a share of that. It is 0 for a lone mode, which is not weighed.
    pub weight_error: f64,
    /// The cost there.
    pub cost: f64,
    /// The unknown initial values and parameters there, in the order of the marginals.
    pub values: Vec<f64>,
}

/// A value at this `share` of the way through its prior, or else its bounds, or else some range about its `estimate`.
fn spread(named: &NamedUnknown, estimate: f64, share: f64) -> f64 {
    let unknown = named.unknown;
    let normal = Normal::standard();
    let within = |centre: f64, sd: f64, [low, high]: [f64; 2]| {
        let [from, to] = [low, high].map(|bound| normal.cdf((bound - centre) / sd));
        centre + sd * normal.inverse_cdf((from + share * (to - from)).clamp(1e-12, 1.0 - 1e-12))
    };
    let bounds = [unknown.min, unknown.max];
    let centre = unknown.centre();
    named.clamp(match unknown.prior.map(|prior| prior.sd_at(centre)) {
        Some(sd) if unknown.is_lognormal() => {
            within(centre.ln(), sd / centre, bounds.map(|bound| bound.max(0.0).ln())).exp()
        }
        Some(sd) => within(centre, sd, bounds),
        None if (unknown.max - unknown.min).is_finite() => {
            unknown.min + share * (unknown.max - unknown.min)
        }
        None => within(0.0, estimate.abs().max(centre.abs()).max(f64::MIN_POSITIVE), bounds),
    })
}

/// That many sets of the named unknowns, in a Latin hypercube.
fn starts(first: &Reached, count: usize, seed: u64) -> Vec<Vec<f64>> {
    let mut normals = Normals::new(seed, STREAM);
    let mut starts = vec![Vec::new(); count];
    for (named, &estimate) in first.problem.unknowns.named.iter().zip(first.iterate.unknowns()) {
        let mut strata = Vec::from_iter(0..count);
        strata.shuffle(&mut normals.0);
        for (start, stratum) in starts.iter_mut().zip(strata) {
            start.push(spread(named, estimate, (stratum as f64 + 0.5) / count as f64));
        }
    }
    starts
}

fn is_isolated(Reached { problem, iterate, stop, .. }: &Reached) -> bool {
    stop.is_success() && iterate.directions(problem).iter().all(|direction| direction.sd.is_some())
}

fn are_apart(one: &Reached, other: &Reached) -> bool {
    let count = one.problem.unknowns.named.len();
    let gap =
        DVector::from_fn(count, |i, _| one.iterate.unknowns()[i] - other.iterate.unknowns()[i]);
    [one, other].iter().any(|own| (&own.iterate.sweep.schur.matrix * &gap).norm() > APART)
}

/// Adds each of the `candidates` that is apart from all before it.
fn add_distinct(modes: &mut Vec<Reached>, candidates: impl IntoIterator<Item = Reached>) {
    for candidate in candidates {
        if modes.len() < MOST_MODES && modes.iter().all(|mode| are_apart(mode, &candidate)) {
            modes.push(candidate);
        }
    }
}

/// The `first` fit, and then the other minima that fits from that many starts reach.
pub(super) fn find(fitter: &Fitter, first: Reached, count: usize, seed: u64) -> Vec<Reached> {
    if first.problem.unknowns.named.is_empty() || !is_isolated(&first) {
        return vec![first];
    }
    let fitter = fitter.for_refits();
    let refit = |start: Vec<f64>| {
        let found = fitter.refit(&first.problem, &start).filter(is_isolated)?;
        Some((found.unlikeliness(), found)).filter(|(_, found)| are_apart(found, &first))
    };
    let mut found: Vec<_> = starts(&first, count, seed).into_par_iter().filter_map(refit).collect();
    found.sort_by(|a, b| a.0.total_cmp(&b.0));
    let ceiling = found.iter().fold(first.unlikeliness(), |least, own| least.min(own.0)) + HOPELESS;
    let mut joint = Vec::new();
    add_distinct(&mut joint, found.into_iter().filter(|own| own.0 < ceiling).map(|own| own.1));

    let marginalise = |own| fitter.marginalise(own, &first.problem, None).ok().filter(is_isolated);
    let others: Vec<_> = joint.into_par_iter().filter_map(marginalise).collect();
    let mut modes = vec![first];
    add_distinct(&mut modes, others);
    modes
}

/// The logarithm of a mode's mass by importance sampling, and the standard error of that.
fn log_mass(whitening: &Whitening<'_>, seed: u64) -> (f64, f64) {
    let mut walker = whitening.walker();
    let mut normals = Normals::new(seed, STREAM + 1);
    let logarithms = Vec::from_iter((0..WEIGHING_DRAWS).map(|_| {
        let position = Vec::from_iter((0..whitening.len()).map(|_| normals.next()));
        0.5 * long_dot(&position, &position) - walker.potential(&position).unwrap_or(f64::INFINITY)
    }));
    let largest = logarithms.iter().copied().fold(f64::MIN, f64::max);
    let ratios = Vec::from_iter(logarithms.iter().map(|logarithm| (logarithm - largest).exp()));
    let sum: f64 = ratios.iter().sum();
    let error =
        (long_dot(&ratios, &ratios) / (sum * sum) - 1.0 / WEIGHING_DRAWS as f64).max(0.0).sqrt();
    (largest + sum.ln() + whitening.log_scale(), error)
}

/// Those of the `minima` that have weight, the heaviest first.
pub(super) fn weigh(minima: Vec<Reached>, seed: u64) -> Result<Vec<(Mode, Reached)>> {
    let is_alone = minima.len() == 1;
    let mass = |own: &Reached| {
        if is_alone {
            Ok((0.0, 0.0))
        } else {
            Ok(log_mass(&Whitening::for_sampling(&own.problem, &own.iterate)?, seed))
        }
    };
    let masses = minima.par_iter().map(mass).collect::<Result<Vec<_>>>()?;
    let largest = masses.iter().map(|mass| mass.0).fold(f64::MIN, f64::max);
    let mode = |(reached, (mass, weight_error)): (Reached, (f64, f64))| {
        let values = reached.iterate.unknowns()[..reached.problem.unknowns.named.len()].to_vec();
        let cost = reached.iterate.cost.total();
        (Mode { weight: (mass - largest).exp(), weight_error, cost, values }, reached)
    };
    let mut modes = Vec::from_iter(minima.into_iter().zip(masses).map(mode));
    modes.sort_by(|a, b| b.0.weight.total_cmp(&a.0.weight));
    modes.truncate(modes.partition_point(|(mode, _)| mode.weight >= LIGHTEST).max(1));
    let total: f64 = modes.iter().map(|(mode, _)| mode.weight).sum();
    for (mode, _) in &mut modes {
        mode.weight = if total > 0.0 { mode.weight / total } else { 1.0 };
    }
    Ok(modes)
}

/// How many of a chain's `draws` fall to each mode. The `offset`, from 0 to 1, decides the rounding.
pub(super) fn shares(modes: &[Mode], draws: usize, offset: f64) -> Vec<usize> {
    let mut weight = 0.0;
    let mut dealt = 0;
    let share = |(index, mode): (usize, &Mode)| {
        weight += mode.weight;
        let due = if index + 1 == modes.len() {
            draws
        } else {
            draws.min((weight * draws as f64 + offset) as usize)
        };
        due - std::mem::replace(&mut dealt, due)
    };
    modes.iter().enumerate().map(share).collect()
}

pub(super) fn warning(problem: &Problem, modes: &[Mode]) -> Option<Warning> {
    let [first, second, ..] = modes else { return None };
    let gap = |i: &usize| {
        let [one, other] = [first, second].map(|mode| mode.values[*i]);
        (one - other).abs() / (one.abs() + other.abs() + f64::MIN_POSITIVE)
    };
    let position = (0..first.values.len()).max_by(|a, b| gap(a).total_cmp(&gap(b)))?;
    let place = |mode: &Mode| {
        let value = plain(format!("{:.2e}", mode.values[position]).parse().unwrap_or(f64::NAN));
        format!("{:.1}% near {value}", 100.0 * mode.weight)
    };
    let is_rough = modes.iter().any(|mode| mode.weight_error > ROUGH);
    let message = format!(
        "the posterior has several modes: {} were found, and {} has {}. The draws cover each by its weight{}, so a mean \
         or an sd may describe none of them",
        modes.len(),
        problem.unknowns.named[position],
        Vec::from_iter(modes.iter().map(place)).join(", "),
        if is_rough { ", which is only roughly known" } else { "" },
    );
    Some(Warning::new(WarningKind::SeveralModes, message))
}
