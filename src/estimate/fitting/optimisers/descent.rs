//! L-BFGS and gradient descent, through `argmin`, on the adjoint's gradient.
//!
//! They run in rounds. Each round scales the unknowns by their effect on the cost, which makes the
//! path independent of units, and holds those that a bound blocks. It ends when a step crosses a
//! bound or gains nothing, and the Gauss-Newton test then says whether the fit has converged.

use std::cell::RefCell;

use argmin::core::{CostFunction, Error, Gradient, Solver, State};

use super::line_search::SolverState;
use super::stall::Obstacle;
use crate::error::Result;
use crate::estimate::fitting::search::Search;
use crate::estimate::linearised::{Iterate, Limits};
use crate::estimate::results::Stop;
use crate::problem::{Objective, Problem};

/// The fit has converged when a Gauss-Newton step would gain less than this share of the cost.
const TOLERANCE: f64 = 1e-11;
/// The scaling is renewed after this many iterations, and after twice as many each time since.
const FIRST_ROUND: usize = 20;
const LONGEST_ROUND: usize = 1000;
/// A round also ends when an unknown has moved by this many times its size, since its scale is stale.
const REACH: f64 = 2.0;

/// The cost, as a function of scaled changes from where a round began.
pub(crate) struct Scaled<'a> {
    origin: Vec<f64>,
    first_cost: f64,
    scales: Vec<f64>,
    /// How far each unknown initial value and parameter may go in this round.
    limits: Vec<Limits>,
    latest: RefCell<Evaluation<'a>>,
}

/// `argmin` asks for the cost and the gradient separately, and one adjoint run gives both.
struct Evaluation<'a> {
    objective: Objective<'a>,
    at: Vec<f64>,
    cost: f64,
    gradient: Vec<f64>,
    obstacle: Obstacle,
}

impl<'a> Scaled<'a> {
    fn new(problem: &'a Problem, iterate: &Iterate) -> Self {
        let origin = iterate.unknowns().to_vec();
        let gradient = iterate.sweep.schur.gradient();
        let named_unknowns =
            problem.unknowns.named.iter().zip(iterate.stiffness(problem)).enumerate();
        let named_unknowns = named_unknowns.map(|(i, (named, stiffness))| {
            let is_held = named.is_blocked(origin[i], gradient[i]) || !stiffness.is_normal();
            if is_held { 0.0 } else { 1.0 / stiffness }
        });
        let scales = named_unknowns.chain(iterate.later_scales(problem)).collect();
        let objective = problem.objective();
        let gradient = vec![0.0; origin.len()];
        let latest = RefCell::new(Evaluation {
            objective,
            at: Vec::new(),
            cost: 0.0,
            gradient,
            obstacle: Obstacle::default(),
        });
        let limits = problem.unknowns.named.iter().zip(&origin).zip(iterate.sizes(problem)).map(
            |((named, value), size)| {
                let reach = if size > 0.0 { REACH * size } else { f64::INFINITY };
                Limits { low: named.clamp(value - reach), high: named.clamp(value + reach) }
            },
        );
        let limits = limits.collect();
        Self { origin, first_cost: iterate.cost.total(), scales, limits, latest }
    }

    /// The unknowns, within their limits, and which of them a limit has cut short.
    fn unknowns(&self, scaled: &[f64]) -> (Vec<f64>, Vec<usize>) {
        let moves = self.origin.iter().zip(&self.scales).zip(scaled);
        let mut unknowns: Vec<_> = moves.map(|((origin, scale), by)| origin + scale * by).collect();
        let mut cut = Vec::new();
        for (i, (&Limits { low, high }, value)) in self.limits.iter().zip(&mut unknowns).enumerate()
        {
            if !(low..=high).contains(value) {
                *value = value.clamp(low, high);
                cut.push(i);
            }
        }
        (unknowns, cut)
    }

    fn evaluate(&self, scaled: &[f64]) -> std::cell::Ref<'_, Evaluation<'a>> {
        if self.latest.borrow().at != scaled {
            let Evaluation { objective, at, cost, gradient, obstacle } =
                &mut *self.latest.borrow_mut();
            let (unknowns, cut) = self.unknowns(scaled);
            *cost = objective.cost_and_gradient(&unknowns, gradient).unwrap_or(f64::INFINITY);
            obstacle.note(self.first_cost, *cost);
            for (slope, scale) in gradient.iter_mut().zip(&self.scales) {
                *slope *= scale;
            }
            for i in cut {
                gradient[i] = 0.0;
            }
            scaled.clone_into(at);
        }
        self.latest.borrow()
    }
}

impl CostFunction for &Scaled<'_> {
    type Param = Vec<f64>;
    type Output = f64;

    fn cost(&self, scaled: &Vec<f64>) -> Result<f64, Error> {
        Ok(self.evaluate(scaled).cost)
    }
}

impl Gradient for &Scaled<'_> {
    type Param = Vec<f64>;
    type Gradient = Vec<f64>;

    fn gradient(&self, scaled: &Vec<f64>) -> Result<Vec<f64>, Error> {
        Ok(self.evaluate(scaled).gradient.clone())
    }
}

pub(crate) fn minimise<S>(
    solver: impl Fn() -> S,
    problem: &Problem,
    iterate: &mut Iterate,
    search: &mut Search<'_>,
) -> Stop
where
    S: for<'a, 'b> Solver<&'a Scaled<'b>, SolverState>,
{
    let mut length = FIRST_ROUND;
    loop {
        if iterate.is_negligible(problem, iterate.step(problem, 0.0).gain, TOLERANCE) {
            return Stop::Converged;
        }
        if search.is_spent() {
            return Stop::IterationLimit;
        }
        let scaled = Scaled::new(problem, iterate);
        let Some(reached) = round(solver(), &scaled, length, search) else {
            match scaled.latest.borrow().obstacle.escape(problem, iterate, search) {
                Some(stop) => return stop,
                None => continue,
            }
        };
        match Iterate::at(problem, &reached) {
            Ok(better) => *iterate = better,
            Err(_) => return Stop::NotFinite,
        }
        length = LONGEST_ROUND.min(2 * length);
    }
}

/// The unknowns after at most `length` iterations, if any lowered the cost.
fn round<'a, 'b>(
    mut solver: impl Solver<&'a Scaled<'b>, SolverState>,
    scaled: &'a Scaled<'b>,
    length: usize,
    search: &mut Search<'_>,
) -> Option<Vec<f64>> {
    let mut wrapped = argmin::core::Problem::new(scaled);
    let origin = SolverState::new().param(vec![0.0; scaled.origin.len()]);
    let (mut state, _) = solver.init(&mut wrapped, origin).ok()?;
    let mut cost = scaled.first_cost;
    let mut reached = None;
    for _ in 0..length {
        let Ok((next, _)) = solver.next_iter(&mut wrapped, state) else { break };
        state = next;
        let Some(position) = state.get_param().filter(|_| state.get_cost() < cost) else { break };
        let (unknowns, cut) = scaled.unknowns(position);
        let gain = cost - state.get_cost();
        cost = state.get_cost();
        reached = Some(unknowns);
        search.record(cost);
        if !cut.is_empty() || search.is_spent() || gain <= 1e-3 * TOLERANCE * cost.abs() {
            break;
        }
        state.increment_iter();
    }
    reached
}
