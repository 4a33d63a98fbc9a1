//! The outer loop of a fit: minimise, settle the noise levels, and refine an automatic step.

use std::fmt;
use std::sync::Arc;

use argmin::solver::gradientdescent::SteepestDescent;
use argmin::solver::quasinewton::LBFGS;

use super::line_search::Wolfe;
use super::point::Point;
use super::search::{Progress, Search, Stop};
use super::sweep::{Sweep, Target};
use super::{Fit, descent, gauss_newton, noise};
use crate::error::{Error, Result};
use crate::problem::Problem;

const LBFGS_MEMORY: usize = 10;
const MAX_NOISE_ROUNDS: usize = 200;
const NOISE_TOLERANCE: f64 = 1e-7;
/// An automatic step is refined while its error, in standard deviations, exceeds the first number
/// of a pair and the steps stay within the second.
const REFINEMENT: [(f64, usize); 2] = [(1e-4, 1 << 15), (0.1, 1 << 17)];

/// The optimiser of a fit.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Method {
    /// Gauss-Newton with damping. It needs the fewest iterations by far.
    #[default]
    GaussNewton,
    /// Limited-memory BFGS on the adjoint's gradient.
    Lbfgs,
    /// Steepest descent on the adjoint's gradient. It is slow, and serves for comparison.
    GradientDescent,
}

impl Method {
    fn default_limit(self) -> usize {
        match self {
            Self::GaussNewton => 500,
            Self::Lbfgs => 10_000,
            Self::GradientDescent => 100_000,
        }
    }
}

/// The name that the command line uses.
impl fmt::Display for Method {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::GaussNewton => "gauss-newton",
            Self::Lbfgs => "lbfgs",
            Self::GradientDescent => "gradient-descent",
        })
    }
}

type Observer = dyn Fn(&Progress) + Send + Sync;

/// Fits problems, with settings other than those of [`Problem::fit`].
#[derive(Clone, Default)]
#[must_use]
pub struct Fitter {
    method: Method,
    max_iterations: Option<usize>,
    observer: Option<Arc<Observer>>,
}

impl Problem {
    /// Minimises the cost from the guess, by damped Gauss-Newton.
    ///
    /// A fit that does not converge is still returned: ask [`Fit::converged`].
    pub fn fit(&self) -> Result<Fit> {
        Fitter::new().fit(self)
    }
}

impl Fitter {
    /// The default settings.
    pub fn new() -> Self {
        Self::default()
    }

    /// Chooses the optimiser.
    pub fn method(self, method: Method) -> Self {
        Self { method, ..self }
    }

    /// Limits the iterations. The default is 500 for Gauss-Newton, 10,000 for L-BFGS and 100,000
    /// for gradient descent.
    pub fn max_iterations(self, limit: usize) -> Self {
        Self { max_iterations: Some(limit), ..self }
    }

    /// Calls `observer` after each iteration.
    pub fn on_progress(self, observer: impl Fn(&Progress) + Send + Sync + 'static) -> Self {
        Self { observer: Some(Arc::new(observer)), ..self }
    }

    /// Minimises the cost from the guess. It is an error if the model cannot be run from there.
    pub fn fit(&self, problem: &Problem) -> Result<Fit> {
        problem.require_values()?;
        if problem.readings.is_empty() {
            return Err(Error::input("there are no observations to fit"));
        }
        let mut problem = problem.clone();
        let mut point =
            Point::at(&problem, &problem.guess()).map_err(|error| error.within("at the guess"))?;
        let limit = self.max_iterations.unwrap_or(self.method.default_limit());
        let observer = self.observer.as_deref().unwrap_or(&|_: &Progress| ());
        let mut search = Search::new(point.cost.total(), limit, observer);
        loop {
            let stop = self.minimise_with_noise(&mut problem, &mut point, &mut search)?;
            let step_error = step_error(&problem, &point);
            match refined(&problem, &point, step_error).filter(|_| !search.is_spent()) {
                Some(finer) => (problem, point) = finer,
                None => {
                    return Ok(Fit::new(
                        &problem,
                        point,
                        self.method,
                        stop,
                        search.history,
                        step_error,
                    ));
                }
            }
        }
    }

    fn minimise_with_noise(
        &self,
        problem: &mut Problem,
        point: &mut Point,
        search: &mut Search<'_>,
    ) -> Result<Stop> {
        for _ in 0..MAX_NOISE_ROUNDS {
            let stop = self.minimise(problem, point, search);
            if !problem.estimates_noise() {
                return Ok(stop);
            }
            let (updated, change) = noise::update(problem, point)?;
            *point = Point::along(&updated, point.trajectory.clone())?;
            *problem = updated;
            if change <= NOISE_TOLERANCE || stop != Stop::Converged {
                return Ok(stop);
            }
        }
        Ok(Stop::NoiseUnsettled)
    }

    fn minimise(&self, problem: &Problem, point: &mut Point, search: &mut Search<'_>) -> Stop {
        match self.method {
            Method::GaussNewton => gauss_newton::minimise(problem, point, search),
            Method::Lbfgs => descent::minimise(
                || LBFGS::new(Wolfe::default(), LBFGS_MEMORY),
                problem,
                point,
                search,
            ),
            Method::GradientDescent => {
                descent::minimise(|| SteepestDescent::new(Wolfe::default()), problem, point, search)
            }
        }
    }
}

impl fmt::Debug for Fitter {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Fitter")
            .field("method", &self.method)
            .field("max_iterations", &self.max_iterations)
            .finish_non_exhaustive()
    }
}

/// How far the time scheme's error moves the fitted values, in standard deviations.
///
/// The sweep carries the error of each step on to the observations.
fn step_error(problem: &Problem, point: &Point) -> f64 {
    if problem.scheme().is_none() {
        return 0.0;
    }
    let jumps = problem.step_errors(&point.trajectory, true);
    let sweep = Sweep::new(problem, &point.linear, Target::Jumps(&jumps));
    match sweep.map(|sweep| sweep.squares().sqrt()) {
        Ok(error) if error <= point.round_off(problem, 1e-12) => 0.0,
        Ok(error) if error.is_finite() => error,
        _ => f64::INFINITY,
    }
}

/// The problem with a shorter automatic step, if it needs one and can have it.
///
/// Forcing corrections belong to their steps, so a step that has them stays as it is.
fn refined(problem: &Problem, point: &Point, step_error: f64) -> Option<(Problem, Point)> {
    if !problem.step_is_automatic() || !problem.corrected.is_empty() {
        return None;
    }
    // Where the stated errors are far above the residuals, it is the residuals that must be resolved.
    let typical = (point.cost.squares / problem.readings.len() as f64).sqrt().min(1.0);
    let (order, steps) = (problem.scheme()?.order(), problem.grid.step_count().max(1));
    let halvings = REFINEMENT.iter().zip([typical, 1.0]).map(|(&(allowed, most), scale)| {
        let needed = ((step_error / (allowed * scale)).log2() / f64::from(order)).ceil() as u32;
        needed.min((most / steps).checked_ilog2().unwrap_or(0)).min(3)
    });
    let halvings = halvings.max().filter(|halvings| *halvings > 0)?;
    let finer = problem.with_step(problem.step() / f64::from(1 << halvings)).ok()?;
    let point = Point::at(&finer, point.unknowns()).ok()?;
    Some((finer, point))
}
