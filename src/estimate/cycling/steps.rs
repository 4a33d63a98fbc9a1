//! Whether the steps matter to a cycle without a grid. They are judged along the runs from each analysis to the next.

use super::history::Cycling;
use crate::error::Result;
use crate::estimate::linearised::COARSE;
use crate::problem::{
    Problem, Trajectory, coarse_noise, coarse_run, halvings_for_noise, is_outgrown, local_errors,
    with_chosen_steps,
};

/// Automatic steps are halved until a window's errors are this share of the estimate's standard deviation.
const ALLOWED: f64 = 0.01;
/// The error in the variance of the model errors may be this many times what was aimed at along the guess.
const NOISE_LENIENCE: f64 = 10.0;
const MOST_REFINEMENTS: usize = 2;
const MOST_STEPS: usize = 1 << 20;

/// Runs a `cycle` of the problem, again on better automatic steps if those matter, and warns if they still do.
pub(super) fn on_fine_steps(
    given: &Problem,
    cycle: impl Fn(&Problem) -> Result<Cycling>,
) -> Result<Cycling> {
    let mut finer = None;
    let mut refinements = 0;
    loop {
        let problem = finer.as_ref().unwrap_or(given);
        let mut cycling = cycle(problem)?;
        if problem.scheme().is_none() {
            return Ok(cycling);
        }
        let path = path_of(problem, &cycling);
        let error = error_in_sd(problem, &cycling, &path);
        refinements += 1;
        if let Some(better) =
            (refinements <= MOST_REFINEMENTS).then(|| refined(problem, &path, error)).flatten()
        {
            finer = Some(better);
            continue;
        }
        let warning = match error {
            _ if error > COARSE => Some(problem.timeline.coarse_fit(error)),
            _ if error.is_nan() => coarse_run(problem, &path),
            _ => None,
        };
        cycling.warnings.extend(warning.or_else(|| coarse_noise(problem, &path)));
        return Ok(cycling);
    }
}

fn refined(problem: &Problem, path: &Trajectory<f64>, error: f64) -> Option<Problem> {
    // Budgets are given on the steps of the problem as it came.
    let may_change = problem.step_is_automatic()
        && problem.timeline.is_continuous
        && problem.invariants.is_empty();
    let order = problem.scheme().filter(|_| may_change)?.order();
    let for_path = ((error / ALLOWED).log2() / f64::from(order)).ceil() as u32;
    let room = (MOST_STEPS / problem.timeline.len().max(1)).checked_ilog2().unwrap_or(0);
    let halvings = for_path.min(3).min(room).max(halvings_for_noise(problem, path, NOISE_LENIENCE));
    let halved = (halvings > 0).then(|| problem.halved(halvings).ok())??;
    let chosen = is_outgrown(problem, path)
        .then(|| with_chosen_steps(problem, &path.unknowns).ok())
        .flatten();
    Some(chosen.filter(|own| own.scheme() != problem.scheme()).unwrap_or(halved))
}

/// The run that starts anew from each analysis, with the last parameters.
fn path_of(problem: &Problem, cycling: &Cycling) -> Trajectory<f64> {
    let states = problem.state_count();
    let mut unknowns = problem.centres();
    for (value, estimate) in
        unknowns[problem.unknowns.first_parameter()..].iter_mut().zip(&cycling.parameters)
    {
        *value = estimate.value;
    }
    let nodes = Vec::from_iter(cycling.times.iter().map(|&time| problem.timeline.nearest(time)));
    let mut path = Trajectory::default();
    path.prepare(problem, &unknowns, nodes.last().copied().unwrap_or(0));
    let mut reached = 0;
    for (&node, analysis) in nodes.iter().zip(cycling.analysis.mean.column_iter()) {
        path.advance(problem, reached..node);
        path.states[node * states..][..states].copy_from_slice(&analysis.as_slice()[..states]);
        reached = node;
    }
    path
}

/// The root mean square, over the windows, of the largest sum of a state's errors in one, in that state's standard
/// deviations. It is NaN for a method that gives none.
fn error_in_sd(problem: &Problem, cycling: &Cycling, path: &Trajectory<f64>) -> f64 {
    let states = problem.state_count();
    let errors = local_errors(problem, path, true);
    let mut squares = Vec::new();
    let mut reached = 0;
    for (&time, sd) in cycling.times.iter().zip(cycling.forecast.sd.column_iter()) {
        let node = problem.timeline.nearest(time);
        let own = &errors[reached * states..node * states];
        let share =
            |state: usize| own.iter().skip(state).step_by(states).sum::<f64>().abs() / sd[state];
        // A state that is known exactly has nothing to be measured by.
        squares.extend(
            (0..states)
                .filter(|&state| sd[state] > 0.0)
                .map(|state| share(state).powi(2))
                .reduce(f64::max),
        );
        reached = node;
    }
    (squares.iter().sum::<f64>() / squares.len() as f64).sqrt()
}
