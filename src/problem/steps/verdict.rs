//! Whether the steps matter to a free run, and whether an event could be passed by.

use super::local_errors::{local_errors, ranges, relative};
use crate::error::plain;
use crate::problem::Problem;
use crate::problem::runs::Trajectory;
use crate::warning::{Warning, WarningKind};

/// A free run is too coarse if it errs by this share of a state's range.
const COARSE: f64 = 0.01;

/// A warning if the steps are plainly too long for a free run.
pub(crate) fn coarse_run(problem: &Problem, run: &Trajectory<f64>) -> Option<Warning> {
    problem.scheme()?;
    let errors = local_errors(problem, run, true);
    let ranges = ranges(problem, run, run.last_node() + 1);
    let first_over =
        |errors: &[f64]| relative(errors, &ranges).iter().position(|error| *error > COARSE);
    let time = |interval: usize| plain(problem.times()[interval]);
    let effect = if let Some(interval) = first_over(&errors) {
        format!("at t = {} one step errs by over 1% of a state's range", time(interval))
    } else {
        // The model may forget its errors, and chaos would blow up the least of them. Both must be ruled out.
        let summed = first_over(&running_sums(&errors, ranges.len()))?;
        let carried = first_over(&carried(problem, run, &errors))?;
        format!(
            "by t = {} its errors add up to over 1% of a state's range",
            time(summed.max(carried) + 1)
        )
    };
    Some(problem.timeline.coarse_step(&effect))
}

/// A warning if something other than the model may carry the state over the condition of an event: the update of a
/// filter, if the run `is_filtered`, or a model error that is added at the end of a step.
pub(crate) fn skipped_event(problem: &Problem, is_filtered: bool) -> Option<Warning> {
    let recipe = problem.propagator.recipe();
    let message = if is_filtered {
        "an update can carry the state over the condition of an event, which then does not happen. `fit` and `sample` have no such limit"
    } else if !recipe.pushes.is_empty() && recipe.continuous.is_none() {
        "a model error at the end of a step can carry the state over the condition of an event, which then does not happen. A fit with a [model_error] and automatic steps has no such limit"
    } else {
        return None;
    };
    recipe.events.watches_state().then(|| Warning::new(WarningKind::Switch, message.into()))
}

/// Each state's errors in size, summed up to each step.
fn running_sums(errors: &[f64], states: usize) -> Vec<f64> {
    let mut sums = Vec::from_iter(errors.iter().map(|error| error.abs()));
    for entry in states..sums.len() {
        sums[entry] += sums[entry - states];
    }
    sums
}

/// How far the run moves by the end of each step, if each is mended by its error.
fn carried(problem: &Problem, run: &Trajectory<f64>, errors: &[f64]) -> Vec<f64> {
    let states = problem.state_count();
    let mut mended = run.clone();
    for (interval, errors) in errors.chunks(states).enumerate() {
        mended.advance(problem, interval..interval + 1);
        for (value, error) in mended.states[(interval + 1) * states..].iter_mut().zip(errors) {
            *value += error;
        }
    }
    mended.states.iter().zip(&run.states).skip(states).map(|(mended, own)| mended - own).collect()
}
