//! A strong Wolfe line search for `argmin`'s solvers (Nocedal and Wright 2006, section 3.5).
//!
//! `argmin`'s own Wolfe searches give up when they meet a cost that is not finite. This one backs
//! off, and settles for a sufficient decrease where a bound puts a kink in the line.

use argmin::core::{
    CostFunction, Error, Gradient, IterState, KV, Problem, Solver, State, TerminationReason,
};
use argmin::solver::linesearch::LineSearch;

use crate::error::Result;
use crate::linalg::dot;

pub(crate) type SolverState = IterState<Vec<f64>, Vec<f64>, (), (), (), f64>;

const SUFFICIENT_DECREASE: f64 = 1e-4;
const CURVATURE: f64 = 0.9;
const MAX_TRIALS: usize = 80;

#[derive(Clone, Default)]
pub(crate) struct Wolfe {
    direction: Vec<f64>,
}

/// A place along the line.
#[derive(Clone, Copy)]
struct Trial {
    length: f64,
    cost: f64,
    slope: f64,
}

impl LineSearch<Vec<f64>, f64> for Wolfe {
    fn search_direction(&mut self, direction: Vec<f64>) {
        self.direction = direction;
    }

    /// The first trial is always 1, which the scaling of the unknowns makes natural.
    fn initial_step_length(&mut self, _: f64) -> Result<(), Error> {
        Ok(())
    }
}

impl<O> Solver<O, SolverState> for Wolfe
where
    O: CostFunction<Param = Vec<f64>, Output = f64>
        + Gradient<Param = Vec<f64>, Gradient = Vec<f64>>,
{
    fn name(&self) -> &str {
        "strong Wolfe line search"
    }

    fn next_iter(
        &mut self,
        problem: &mut Problem<O>,
        mut state: SolverState,
    ) -> Result<(SolverState, Option<KV>), Error> {
        let (Some(origin), Some(gradient)) = (state.take_param(), state.take_gradient()) else {
            return Err(Error::msg("the line search has no starting point"));
        };
        let along = |length: f64| -> Vec<f64> {
            origin
                .iter()
                .zip(&self.direction)
                .map(|(start, direction)| start + length * direction)
                .collect()
        };
        let start =
            Trial { length: 0.0, cost: state.get_cost(), slope: dot(&gradient, &self.direction) };
        let best = search(start, |length| {
            let point = along(length);
            let cost = problem.cost(&point)?;
            Ok(Trial { length, cost, slope: dot(&problem.gradient(&point)?, &self.direction) })
        })?;
        let state = state.param(along(best.length)).cost(best.cost);
        Ok((state.terminate_with(TerminationReason::SolverConverged), None))
    }
}

/// The first trial that meets the Wolfe conditions, or else the best that gains enough.
fn search(
    start: Trial,
    mut evaluate: impl FnMut(f64) -> Result<Trial, Error>,
) -> Result<Trial, Error> {
    if !(start.slope.is_finite() && start.slope < 0.0) {
        return Err(Error::msg("the direction does not lead downhill"));
    }
    let mut best = start;
    let mut beyond = None::<Trial>;
    let mut length = 1.0;
    for _ in 0..MAX_TRIALS {
        let trial = evaluate(length)?;
        let enough = start.cost + SUFFICIENT_DECREASE * length * start.slope;
        if trial.cost <= enough && trial.cost < best.cost {
            if trial.slope.abs() <= -CURVATURE * start.slope {
                return Ok(trial);
            }
            if trial.slope * (trial.length - best.length) >= 0.0 {
                beyond = Some(best);
            }
            best = trial;
        } else {
            beyond = Some(trial);
        }
        let Some(beyond) = beyond else {
            length *= 4.0;
            continue;
        };
        let width = beyond.length - best.length;
        let is_lost_in_round_off = (width * start.slope).abs() <= f64::EPSILON * start.cost.abs();
        if is_lost_in_round_off || width.abs() < 1e-3 * best.length {
            break;
        }
        // The minimum of a parabola through what is known, kept away from both ends.
        let descent = best.slope * width;
        let share = 0.5 * descent / (descent + best.cost - beyond.cost);
        length = best.length
            + width
                * if beyond.cost.is_finite() && share.is_finite() {
                    share.clamp(0.1, 0.9)
                } else {
                    0.3
                };
    }
    if best.length > 0.0 { Ok(best) } else { Err(Error::msg("no step lowers the cost")) }
}
