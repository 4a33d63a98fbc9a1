//! Gauss-Newton with Levenberg-Marquardt damping, updated by the rule of Nielsen (1999).
//!
//! Without corrections, a slow fit gets help where its model of the cost is poor. A step that falls short is bent to
//! follow a curved valley, or taken by factors, and a secant term supplies the curvature that large residuals add.

use super::bending::Bend;
use super::secant::Secant;
use super::stall::Obstacle;
use crate::estimate::fitting::search::Search;
use crate::estimate::linearised::{Iterate, Step};
use crate::estimate::results::Stop;
use crate::problem::{Cost, Problem, Trajectory};

/// The fit has converged when a full step would gain less than this share of the cost.
pub(crate) const TOLERANCE: f64 = 1e-10;
const FIRST_DAMPING: f64 = 0.1;
/// A step is bent, up to so many times, while it gains less than this share of what it promised.
const POOR: f64 = 0.75;
const MOST_BENDS: usize = 3;
/// Most fits are over in this many iterations, before that help would pay.
const PLAIN_ITERATIONS: usize = 8;

pub(crate) fn minimise(
    problem: &Problem,
    iterate: &mut Iterate,
    search: &mut Search<'_>,
    tolerance: f64,
) -> Stop {
    let stop = GaussNewton::new(search).advance(problem, iterate, search, tolerance, usize::MAX);
    stop.unwrap_or(Stop::IterationLimit)
}

/// What one iteration hands to the next.
pub(crate) struct GaussNewton {
    damping: f64,
    /// What the next step is multiplied by.
    stretch: f64,
    secant: Secant,
    /// How the last good step was taken.
    path: Path,
    iterations: usize,
}

/// How an unknown moves by a given change.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Path {
    Straight,
    /// By a factor, which suits a valley along which a rate or an amplitude changes by powers of ten.
    Geometric,
}

/// Where a step has led.
struct Trial {
    step: Step,
    trajectory: Trajectory<f64>,
    /// It is infinite where the model cannot be run.
    cost: f64,
}

impl Trial {
    fn new(problem: &Problem, iterate: &Iterate, mut step: Step, path: Path) -> Self {
        if path == Path::Geometric {
            let each = step.values.iter_mut().zip(iterate.unknowns()).zip(&problem.unknowns.named);
            for ((value, &before), named) in each.filter(|((_, before), _)| before.is_normal()) {
                *value = named.clamp(before * (*value / before - 1.0).clamp(-30.0, 30.0).exp());
            }
        }
        let mut trajectory = iterate.roll_out(problem, &step);
        let cost = Cost::along(problem, &mut trajectory).map_or(f64::INFINITY, |cost| cost.total());
        Self { step, trajectory, cost }
    }
}

impl GaussNewton {
    pub(crate) fn new(search: &Search<'_>) -> Self {
        let damping = search.damping.min(FIRST_DAMPING);
        Self {
            damping,
            stretch: 1.0,
            secant: Secant::default(),
            path: Path::Straight,
            iterations: 0,
        }
    }

    /// Takes up to the `most` iterations, and says why it stopped if that was sooner.
    pub(crate) fn advance(
        &mut self,
        problem: &Problem,
        iterate: &mut Iterate,
        search: &mut Search<'_>,
        tolerance: f64,
        most: usize,
    ) -> Option<Stop> {
        (0..most).find_map(|_| {
            let full = iterate.step(problem, 0.0);
            if iterate.is_negligible(problem, full.gain, tolerance) {
                self.polish(problem, iterate);
                Some(Stop::Converged)
            } else if self.is_crawling(iterate, search, full.gain) {
                Some(Stop::Converged)
            } else if search.is_spent() {
                Some(Stop::IterationLimit)
            } else {
                self.iterate(problem, iterate, search, full.gain)
            }
        })
    }

    /// Whether it only creeps along the level floor of a valley, which the data do not tell from the minimum.
    fn is_crawling(&self, iterate: &Iterate, search: &Search<'_>, full: f64) -> bool {
        let history = &search.history;
        let gained = |count: usize| {
            let earlier = history.iter().rev().nth(count).filter(|_| self.iterations > count);
            earlier.map_or(f64::INFINITY, |earlier| (earlier - iterate.cost.total()).abs())
        };
        // In a long record, a small share of the cost can still be many standard deviations.
        let scale = iterate.magnitude().min(1e3);
        (full <= 1e-6 * scale && gained(10) < 0.1 * full)
            || (full <= 1e-2 * scale && gained(30) < 1e-7 * scale)
    }

    /// One more step gains little in the cost, but several digits in the unknowns.
    fn polish(&self, problem: &Problem, iterate: &mut Iterate) {
        let trial = Trial::new(
            problem,
            iterate,
            iterate.stretched_step(problem, 0.0, self.stretch),
            Path::Straight,
        );
        if trial.cost < iterate.cost.total() + 1e-13 * iterate.magnitude()
            && let Ok(polished) = Iterate::along(problem, trial.trajectory)
        {
            *iterate = polished;
        }
    }

    /// Raises the damping until a step lowers the cost. An undamped step promises the `full` gain.
    fn iterate(
        &mut self,
        problem: &Problem,
        iterate: &mut Iterate,
        search: &mut Search<'_>,
        full: f64,
    ) -> Option<Stop> {
        let cost = iterate.cost.total();
        let is_helped = self.iterations >= PLAIN_ITERATIONS
            && problem.unknown_count() == problem.unknowns.named.len();
        let mut growth = 2.0;
        let mut obstacle = Obstacle::default();
        loop {
            let curved = self.secant.step(problem, iterate, self.damping);
            let is_curved = curved.is_some();
            let step = curved
                .unwrap_or_else(|| iterate.stretched_step(problem, self.damping, self.stretch));
            let promised = step.gain;
            if promised <= f64::EPSILON * iterate.magnitude()
                || promised.is_nan()
                || self.damping > 1e100
            {
                if is_curved {
                    self.secant = Secant::default();
                } else if growth == 2.0 && self.damping > 1e-100 {
                    // Nothing has failed yet: the damping alone is holding the step back.
                    self.damping *= 1e-3;
                } else {
                    self.damping = FIRST_DAMPING;
                    return obstacle.escape(problem, iterate, search);
                }
                continue;
            }
            let trial = if is_helped && self.stretch == 1.0 {
                self.best_way(problem, iterate, step)
            } else {
                Trial::new(problem, iterate, step, Path::Straight)
            };
            let Trial { trajectory, cost: reached, .. } = trial;
            match (reached < cost).then(|| Iterate::along(problem, trajectory)) {
                Some(Ok(better)) => {
                    if is_helped {
                        self.secant.learn(problem, iterate, &better);
                    }
                    *iterate = better;
                    let is_near = !is_helped
                        && promised < 1e-2 * iterate.magnitude()
                        && promised > 0.7 * full;
                    self.adapt((cost - reached) / promised, is_near);
                    search.damping = self.damping;
                    search.record(iterate.cost.total());
                    return None;
                }
                _ if self.stretch != 1.0 => {
                    self.stretch = 1.0;
                    continue;
                }
                Some(Err(_)) => obstacle.note(cost, f64::INFINITY),
                None => obstacle.note(cost, reached),
            }
            self.damping *= growth;
            growth *= 2.0;
        }
    }

    /// The best way to take a `step`. The search ends when one keeps most of its promise.
    fn best_way(&mut self, problem: &Problem, iterate: &mut Iterate, step: Step) -> Trial {
        let goal = iterate.cost.total() - POOR * step.gain;
        let first = self.bent(problem, iterate, step.clone(), self.path, goal);
        if first.cost <= goal {
            return first;
        }
        let other = if self.path == Path::Straight { Path::Geometric } else { Path::Straight };
        let second = self.bent(problem, iterate, step, other, goal);
        if second.cost < first.cost {
            self.path = other;
            return second;
        }
        first
    }

    /// The best of a `step` and its bends, which end when one reaches the `goal`.
    fn bent(
        &self,
        problem: &Problem,
        iterate: &mut Iterate,
        step: Step,
        path: Path,
        goal: f64,
    ) -> Trial {
        let bend = Bend::new(problem, iterate, self.damping, &step);
        let mut trial = Trial::new(problem, iterate, step, path);
        for _ in 0..MOST_BENDS {
            let is_poor = trial.cost > goal && trial.cost.is_finite();
            let step =
                is_poor.then(|| bend.after(problem, iterate, &trial.step, &trial.trajectory));
            match step.flatten().map(|step| Trial::new(problem, iterate, step, path)) {
                Some(bent) if bent.cost < trial.cost => trial = bent,
                _ => break,
            }
        }
        trial
    }

    /// After a step that `achieved` this share of its promise.
    fn adapt(&mut self, achieved: f64, is_near: bool) {
        // Near the minimum, large residuals give a curvature that Gauss-Newton leaves out. This step measured it,
        // and the next is stretched to match.
        let curvature = (2.0 - achieved * (2.0 - self.stretch)) / self.stretch;
        self.stretch = if is_near { 1.0 / curvature.clamp(0.7, 1.8) } else { 1.0 };
        let factor = (1.0 - (2.0 * achieved - 1.0).powi(3)).max(0.1);
        self.damping = (self.damping * factor).max(1e-100);
        self.iterations += 1;
    }
}
