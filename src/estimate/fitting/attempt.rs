//! One attempt at a fit: start, minimise, settle the noise levels, and refine an automatic step.

use argmin::solver::gradientdescent::SteepestDescent;
use argmin::solver::quasinewton::LBFGS;

use super::fitter::{Fitter, Method};
use super::noise_levels::NoiseSearch;
use super::optimisers::{Wolfe, descent, gauss_newton, regularised};
use super::search::Search;
use super::starts::Start;
use crate::error::Result;
use crate::estimate::linearised::{BackwardSweep, Band, Feedback, Iterate, Target, Variance};
use crate::estimate::results::{ChiSquare, Stop, warnings};
use crate::problem::{Level, Problem};

const LBFGS_MEMORY: usize = 10;
const MAX_NOISE_ROUNDS: usize = 200;
/// An automatic step is refined while its error, in standard deviations, exceeds the first number
/// of a pair and the steps stay within the second.
const REFINEMENT: [(f64, usize); 2] = [(1e-4, 1 << 15), (0.1, 1 << 17)];

/// What came of one start.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Attempt {
    /// Where it started.
    pub start: Start,
    /// Its iterations over the whole window.
    pub iterations: usize,
    /// The cost that it reached, unless it failed outright.
    pub cost: Option<f64>,
    /// Why the fit moved on from it; `None` if it was accepted.
    pub objection: Option<String>,
}

/// Where an attempt ended.
#[derive(Clone)]
pub(crate) struct Reached {
    /// With the noise levels and the step that the attempt settled on.
    pub problem: Problem,
    pub iterate: Iterate,
    pub start: Start,
    pub stop: Stop,
    pub history: Vec<f64>,
    /// How far the time scheme's error moves the fitted values, in standard deviations.
    pub step_error: f64,
}

impl Reached {
    pub(crate) fn from(
        start: Start,
        fitter: &Fitter,
        problem: &Problem,
        search: &mut Search<'_>,
    ) -> Result<Self> {
        let (mut problem, mut iterate) = (problem.clone(), start.iterate(fitter, problem, search)?);
        search.begin_at(iterate.cost.total());
        if fitter.method == Method::Anneal {
            fitter.annealing.run(&problem, &mut iterate, fitter.seed, search)?;
        }
        loop {
            let stop = minimise_with_noise(fitter.method, &mut problem, &mut iterate, search)?;
            let stop = search.explain(stop);
            // Nudging holds its data through a step on purpose, which would count as an error.
            let [step_error, lasting] =
                if fitter.gain.is_some() { [0.0; 2] } else { step_errors(&problem, &iterate) };
            match (!search.is_spent()).then(|| refined(&problem, &iterate, step_error)).flatten() {
                Some(finer) => (problem, iterate) = finer,
                None => {
                    return Ok(Self {
                        problem,
                        iterate,
                        start,
                        stop,
                        history: search.history.clone(),
                        step_error: lasting,
                    });
                }
            }
        }
    }

    /// A reason to think that another start could do better.
    pub(crate) fn objection(&self) -> Option<&'static str> {
        let Self { problem, iterate, .. } = self;
        let test = ChiSquare::of(problem, iterate);
        let has_pattern = || {
            let mut series = problem.series.iter().zip(problem.comparisons(&iterate.trajectory));
            series.any(|(series, comparison)| {
                warnings::significant_autocorrelation(&comparison, series.magnitude).is_some()
            })
        };
        if !test.passed() {
            Some("the chi-square test rejects it")
        } else if !self.stop.is_success()
            && (self.stop != Stop::IterationLimit || test.noise_was_fitted)
        {
            Some("it did not converge")
        } else if test.noise_was_fitted && has_pattern() {
            // A fitted noise level grows to cover any misfit, so only the pattern can tell.
            Some("its residuals are correlated")
        } else {
            None
        }
    }

    /// Whether it is the better of two attempts. Costs at different noise levels are compared as
    /// likelihoods.
    pub(crate) fn beats(&self, other: &Self) -> bool {
        let score = |Self { problem, iterate, .. }: &Self| {
            let levels =
                problem.readings.iter().map(|reading| match problem.series[reading.series].level {
                    Level::Estimated(level) => level.ln(),
                    _ => 0.0,
                });
            iterate.cost.total() + levels.sum::<f64>() + log_determinant(problem, iterate)
        };
        let (lead, tie) = (score(other) - score(self), 1e-5 * other.iterate.magnitude());
        lead > tie
            || (lead >= -tie && self.stop == Stop::Converged && other.stop != Stop::Converged)
    }
}

fn minimise_with_noise(
    method: Method,
    problem: &mut Problem,
    iterate: &mut Iterate,
    search: &mut Search<'_>,
) -> Result<Stop> {
    let mut noise = NoiseSearch::default();
    for _ in 0..MAX_NOISE_ROUNDS {
        let stop = match method {
            Method::GaussNewton if problem.coupling.is_some() => {
                regularised::minimise(problem, iterate, search)
            }
            Method::GaussNewton | Method::Anneal | Method::Incremental => {
                gauss_newton::minimise(problem, iterate, search, gauss_newton::TOLERANCE)
            }
            Method::Lbfgs => descent::minimise(
                || LBFGS::new(Wolfe::default(), LBFGS_MEMORY),
                problem,
                iterate,
                search,
            ),
            Method::GradientDescent => descent::minimise(
                || SteepestDescent::new(Wolfe::default()),
                problem,
                iterate,
                search,
            ),
        };
        if !problem.estimates_noise() {
            return Ok(stop);
        }
        let has_settled = noise.update(problem, iterate)?;
        *iterate = Iterate::along(problem, iterate.trajectory.clone())?;
        if has_settled || !stop.is_success() {
            return Ok(stop);
        }
    }
    Ok(Stop::NoiseUnsettled)
}

/// How far the time scheme's error moves the fitted values, in standard deviations.
///
/// The sweep carries the error of each step on to the observations.
///
/// The second number is what a new fit would not absorb: the largest shift of an estimate in its own
/// sd, with the change in the residuals. Under chaos it can be far smaller.
fn step_errors(problem: &Problem, iterate: &Iterate) -> [f64; 2] {
    if problem.scheme().is_none() {
        return [0.0; 2];
    }
    if let Some(form) = &problem.path_form {
        // The model error is there to cover some of it.
        let squares = form.truncation_squares(problem, &iterate.trajectory);
        return [if squares > iterate.cost.squares { squares.sqrt() } else { 0.0 }; 2];
    }
    let jumps = problem.step_errors(&iterate.trajectory, true);
    let sweep =
        BackwardSweep::new(problem, &iterate.linear, Target { unknowns: None, gaps: &jumps });
    let Some(sweep) = sweep.ok().filter(|sweep| sweep.squares().is_finite()) else {
        return [f64::INFINITY; 2];
    };
    let (whole, count) = (sweep.squares().sqrt(), problem.slots.len());
    if whole <= iterate.round_off(problem, 1e-12) {
        return [0.0; 2];
    }
    let change =
        sweep.schur.solve(&vec![0.0; count], &vec![(f64::NEG_INFINITY, f64::INFINITY); count]);
    let directions = iterate.directions(problem);
    let shift = |i: usize| {
        Some(change[i].abs() / Variance::along(&directions, |k| directions[k].vector[i]).sd()?)
    };
    let shift = (0..count).filter_map(shift).fold(0.0, f64::max);
    [whole, whole.min(shift.hypot((sweep.control_squares + sweep.leftover).sqrt()))]
}

/// The logarithm of the factor by which the data narrow the corrections, if a model error is
/// estimated. It is the part of the marginal likelihood that keeps a huge one from seeming best.
fn log_determinant(problem: &Problem, iterate: &Iterate) -> f64 {
    if !problem.corrections.groups.iter().any(|group| group.is_estimated) {
        return 0.0;
    }
    if problem.path_form.is_some() {
        let levels: f64 =
            problem.corrections.groups.iter().flat_map(|group| &group.sd).map(|sd| sd.ln()).sum();
        return levels * problem.last_node() as f64
            + Band::new(&iterate.sweep, iterate.linear.states)
                .diagonal()
                .map(f64::ln)
                .sum::<f64>();
    }
    let mut prior = vec![0.0; iterate.linear.width + 1];
    let narrowing = |law: Feedback<'_>| {
        problem.corrections.prior(law.birth, &[], &mut prior);
        -(law.sd() * prior[law.birth.column]).abs().ln()
    };
    iterate.sweep.laws(problem).map(narrowing).sum()
}

/// The problem with a shorter automatic step, if it needs one and can have it.
///
/// Corrections belong to their steps, so a step that has them stays as it is.
fn refined(problem: &Problem, iterate: &Iterate, step_error: f64) -> Option<(Problem, Iterate)> {
    if !problem.step_is_automatic() || !problem.corrections.is_empty() {
        return None;
    }
    // Where the stated errors are far above the residuals, it is the residuals that must be resolved.
    let typical = (iterate.cost.squares / problem.readings.len() as f64).sqrt().min(1.0);
    let (order, steps) = (problem.scheme()?.order(), problem.grid.step_count().max(1));
    let halvings = REFINEMENT.iter().zip([typical, 1.0]).map(|(&(allowed, most), scale)| {
        let needed = ((step_error / (allowed * scale)).log2() / f64::from(order)).ceil() as u32;
        needed.min((most / steps).checked_ilog2().unwrap_or(0)).min(3)
    });
    let halvings = halvings.max().filter(|halvings| *halvings > 0)?;
    let finer = problem.with_step(problem.step() / f64::from(1 << halvings)).ok()?;
    let iterate = Iterate::at(&finer, iterate.unknowns()).ok()?;
    Some((finer, iterate))
}
