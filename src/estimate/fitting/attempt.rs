//! One attempt at a fit: start, minimise, settle the noise levels, and refine an automatic step.

use argmin::solver::gradientdescent::SteepestDescent;
use argmin::solver::quasinewton::LBFGS;

use super::fitter::{Estimator, Fitter, Method};
use super::marginal::{Responses, Structure, Tilt};
use super::noise_levels::NoiseSearch;
use super::optimisers::{Wolfe, descent, gauss_newton, regularised};
use super::search::Search;
use super::starts::Start;
use super::stepping::{choose_steps_again, minimise_on_moving_steps, refined};
use crate::error::Result;
use crate::estimate::linearised::{Iterate, SchemeError};
use crate::estimate::results::{ChiSquare, Stop, warnings};
use crate::problem::{Level, Problem};
use crate::warning::Warning;

const LBFGS_MEMORY: usize = 10;
const EXACT: Settling =
    Settling { rounds: 200, tolerance: gauss_newton::TOLERANCE, is_final: true };
/// Before a marginal fit, the joint one need only find the basin,
const ROUGH: Settling = Settling { rounds: 2, tolerance: 1e-4, is_final: false };
/// and the path of a linear model has only one.
const CRUDE: Settling = Settling { rounds: 1, tolerance: 0.05, is_final: false };
/// How far a fit and its noise levels are taken, in turn.
struct Settling {
    rounds: usize,
    tolerance: f64,
    /// Whether the levels must have settled by then.
    is_final: bool,
}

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
    /// If the parameters are marginal estimates that differ from the joint ones.
    pub responses: Option<Responses>,
    /// What was then added to the marginal cost.
    pub tilt: Tilt,
    /// What to beware of in the parameters, under corrections.
    pub warnings: Vec<Warning>,
}

impl Reached {
    pub(crate) fn from(
        start: Start,
        fitter: &Fitter,
        problem: &Problem,
        search: &mut Search<'_>,
    ) -> Result<Self> {
        let mut iterate = start.first_iterate(fitter, problem, search)?;
        let mut problem = problem.clone();
        search.begin_at(iterate.cost.total());
        if fitter.method == Method::Anneal {
            fitter.annealing.run(&problem, &mut iterate, fitter.seed, search)?;
        }
        choose_steps_again(&mut problem, &mut iterate, search);
        loop {
            let stop = minimise_with_noise(fitter, &mut problem, &mut iterate, search)?;
            let stop = search.explain(stop);
            if !search.is_spent() && choose_steps_again(&mut problem, &mut iterate, search) {
                continue;
            }
            // Nudging holds its data through a step on purpose, which would count as an error.
            let error = if fitter.gain.is_some() {
                SchemeError::uniform(0.0)
            } else {
                iterate.scheme_error(&problem)
            };
            match (!search.is_spent()).then(|| refined(&problem, &iterate, error.whole)).flatten() {
                Some(finer) => (problem, iterate) = finer,
                None => {
                    return Ok(Self {
                        problem,
                        iterate,
                        start,
                        stop,
                        history: search.history.clone(),
                        step_error: error.lasting,
                        responses: None,
                        tilt: Tilt::default(),
                        warnings: Vec::new(),
                    });
                }
            }
        }
    }

    /// A reason to think that another start could do better.
    pub(super) fn objection(&self) -> Option<&'static str> {
        let Self { problem, iterate, .. } = self;
        let test = ChiSquare::of(problem, iterate);
        let has_pattern = || {
            let mut series =
                problem.readings.series.iter().zip(iterate.trajectory.comparisons(problem));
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

    /// Its cost, made comparable with those at other noise levels as a likelihood is.
    pub(crate) fn unlikeliness(&self) -> f64 {
        let Self { problem, iterate, .. } = self;
        let levels = problem.readings.iter().map(|reading| {
            match problem.readings.series[reading.series].level {
                Level::Estimated(level) => level.ln(),
                _ => 0.0,
            }
        });
        // This part of the marginal likelihood keeps a huge model error from seeming best.
        let is_estimated = problem.corrections.estimates_noise();
        let log_determinant = if is_estimated { iterate.log_determinant(problem) } else { 0.0 };
        iterate.cost.total() + levels.sum::<f64>() + log_determinant
    }

    /// Whether it is the better of two attempts.
    pub(super) fn beats(&self, other: &Self) -> bool {
        let lead = other.unlikeliness() - self.unlikeliness();
        let tie = 1e-5 * other.iterate.magnitude();
        lead > tie
            || (lead >= -tie && self.stop == Stop::Converged && other.stop != Stop::Converged)
    }
}

fn minimise_with_noise(
    fitter: &Fitter,
    problem: &mut Problem,
    iterate: &mut Iterate,
    search: &mut Search<'_>,
) -> Result<Stop> {
    let mut noise = NoiseSearch::default();
    let Settling { rounds, tolerance, is_final } =
        if !problem.estimates_noise() || fitter.estimator(problem) != Estimator::Marginal {
            EXACT
        } else if Structure::of(problem, &iterate.trajectory).is_linear {
            CRUDE
        } else {
            ROUGH
        };
    for round in 1..=rounds {
        let stop = match fitter.method {
            Method::GaussNewton if problem.coupling.is_some() => {
                regularised::minimise(problem, iterate, search)
            }
            Method::GaussNewton | Method::Anneal | Method::Incremental => {
                minimise_on_moving_steps(problem, iterate, search, tolerance)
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
        if has_settled || !stop.is_success() || (!is_final && round == rounds) {
            return Ok(stop);
        }
    }
    Ok(Stop::NoiseUnsettled)
}
