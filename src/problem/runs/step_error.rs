//! Choosing the time step of a model without a grid, and judging it along a run.

use super::trajectory::Trajectory;
use crate::dynamics::{FEWEST_STEPS, MOST_AUTOMATIC_STEPS, Scheme};
use crate::error::{Result, plain};
use crate::problem::Problem;
use crate::warning::{Warning, WarningKind};

/// An automatic step is halved until its errors, summed over the window, are this share of each
/// state's range.
const TOTAL_ERROR: f64 = 1e-6;
/// Past this many steps it is enough that the mean error of one step is [`MEAN_ERROR`].
const MANY_STEPS: usize = 1 << 14;
const MEAN_ERROR: f64 = 1e-7;

/// A step is tested against two that part it here. Halves would miss a cycle that fits into both.
const PARTING: f64 = std::f64::consts::SQRT_2 - 1.0;
/// A free run is too coarse if one step errs by this share of a state's range.
const COARSE: f64 = 0.01;
/// An automatic step keeps a run within this many numbers.
const MOST_AUTOMATIC_VALUES: usize = 1 << 25;

/// The same problem with a step that resolves the run from the guess.
///
/// The measure is local to each step, so it holds for chaos, and it has no units. The step
/// divides the usual spacing of the observations, so that regular ones fall on it.
pub(crate) fn with_automatic_step(problem: &Problem) -> Result<Problem> {
    let timeline = &problem.timeline;
    let span = timeline.span();
    if span == 0.0 {
        return problem.with_step(timeline.longest_step(&[], 0.0));
    }
    // A brief pulse can fall between the steps, where no test would notice it.
    let fewest = if problem.propagator.has_switches() { MANY_STEPS } else { FEWEST_STEPS };
    let observed = problem.readings.last().map_or(span, |last| last.time - problem.timeline.start);
    let for_knots = problem
        .corrections
        .most_knots()
        .map_or(0.0, |(_, count)| 4.0 * count as f64 * span / observed);
    let fewest = for_knots.min(MOST_AUTOMATIC_STEPS as f64).max(fewest as f64);
    let mut step = timeline.longest_step(&problem.readings.times(), fewest);
    loop {
        let problem = problem.with_step(step)?;
        let steps = problem.timeline.len();
        let mut trajectory = Trajectory::default();
        trajectory.integrate(
            &problem,
            &problem.guess(),
            if problem.last_node() > 0 { problem.last_node() } else { steps },
        );
        if excess_error(&problem, &trajectory) <= 1.0
            || 2 * steps > MOST_AUTOMATIC_STEPS.min(MOST_AUTOMATIC_VALUES / problem.state_count())
            || step / 2.0 < timeline.shortest_step()
        {
            return Ok(problem);
        }
        step /= 2.0;
    }
}

/// The error of the steps along a trajectory, over what an automatic step allows.
fn excess_error(problem: &Problem, trajectory: &Trajectory<f64>) -> f64 {
    let steps = problem.timeline.len();
    // Holding a forcing errs at first order, so that error is pursued only so far.
    let errors = relative_step_errors(
        problem,
        trajectory,
        problem.corrections.is_empty() && steps < 4 * MANY_STEPS,
    );
    errors.iter().sum::<f64>()
        / if steps < MANY_STEPS { TOTAL_ERROR } else { MEAN_ERROR * steps as f64 }
}

/// A shorter automatic step, if this one is far from resolving `trajectory` and there is room.
pub(crate) fn resolving_step(problem: &Problem, trajectory: &Trajectory<f64>) -> Option<f64> {
    let excess = problem
        .timeline
        .is_automatic
        .then(|| excess_error(problem, trajectory))
        .filter(|excess| *excess > 10.0)?;
    let needed = (excess.log2() / f64::from(problem.scheme()?.order())).ceil() as u32;
    let halvings =
        needed.min(5).min((MOST_AUTOMATIC_STEPS / problem.timeline.len().max(1)).checked_ilog2()?);
    (halvings > 0).then(|| problem.timeline.step / f64::from(1 << halvings))
}

/// The error of each step, as a share of the range of the state where that is largest.
fn relative_step_errors(
    problem: &Problem,
    trajectory: &Trajectory<f64>,
    refresh_forcing: bool,
) -> Vec<f64> {
    let errors = local_errors(problem, trajectory, refresh_forcing);
    let states = problem.state_count();
    let range = |state: usize| {
        let values = || trajectory.states[state..].iter().step_by(states).copied();
        let low = values().fold(f64::MAX, f64::min);
        let high = values().fold(f64::MIN, f64::max);
        // The second term keeps round-off from counting as error in a state that hardly moves.
        high - low + 1e-5 * high.abs().max(low.abs()) + f64::MIN_POSITIVE
    };
    let ranges: Vec<_> = (0..states).map(range).collect();
    let share = |(error, range): (&f64, &f64)| {
        if error.is_finite() { error.abs() / range } else { f64::INFINITY }
    };
    errors
        .chunks(states)
        .map(|step| step.iter().zip(&ranges).map(share).fold(0.0, f64::max))
        .collect()
}

/// A warning if the step is plainly too long for a free run.
pub(crate) fn coarse_run(problem: &Problem, trajectory: &Trajectory<f64>) -> Option<Warning> {
    problem.scheme()?;
    let interval =
        relative_step_errors(problem, trajectory, true).iter().position(|error| *error > COARSE)?;
    let effect = format!(
        "at t = {} one step errs by over 1% of a state's range",
        plain(problem.times()[interval])
    );
    Some(problem.timeline.coarse_step(&effect))
}

/// A warning if a rate jumps along `trajectory` at a time that depends on the unknowns.
pub(crate) fn hidden_switch(problem: &Problem, trajectory: &Trajectory<f64>) -> Option<Warning> {
    let is_possible = problem.unknown_count() > 0 && problem.propagator.has_switches();
    let run = is_possible.then(|| trajectory.as_run(problem))?.ok()?;
    let (state, time) = run.first_jump()?;
    let message = format!(
        "the rate of `{state}` jumps near t = {}, and derivatives cannot see that time move with \
             the unknowns. The gradient, the fit and its error bars may be off. Smooth the switch, \
             with tanh for instance",
        plain(time)
    );
    Some(Warning::new(WarningKind::Switch, message))
}

/// For each interval, an estimate of the exact state at its end minus the scheme's.
///
/// It compares the step with two shorter ones, and extrapolates by the scheme's order.
/// With `refresh_forcing`, the second takes the prescribed forcing from its own start, so that
/// holding the forcing counts as an error too.
pub(crate) fn local_errors(
    problem: &Problem,
    trajectory: &Trajectory<f64>,
    refresh_forcing: bool,
) -> Vec<f64> {
    let states = problem.state_count();
    let forcings = problem.forcing.len();
    let parameters = &trajectory.parameters;
    let intervals = trajectory.states.len() / states - 1;
    let own = problem.signature().forcing().len();
    let mut forcing = [(); 2].map(|()| trajectory.forcing[..intervals * forcings].to_vec());
    // A model error is added once, at the end.
    for row in forcing[0].chunks_mut(forcings.max(1)) {
        row[own..].fill(0.0);
    }
    if refresh_forcing && own > 0 {
        let later: Vec<_> = problem.forcing.times[..intervals]
            .iter()
            .map(|start| start + PARTING * problem.timeline.step)
            .collect();
        let changes = problem
            .forcing
            .values(parameters, &later)
            .into_iter()
            .zip(trajectory.prescribed(problem));
        for (value, (late, early)) in forcing[1].iter_mut().zip(changes) {
            *value += late - early;
        }
    }
    let mut reached = trajectory.states[..intervals * states].to_vec();
    for (forcing, (offset, share)) in forcing.iter().zip([(0.0, PARTING), (PARTING, 1.0 - PARTING)])
    {
        let whole = problem.timeline.rows(0).chunks_exact(2).take(intervals);
        let parts: Vec<_> =
            whole.flat_map(|row| [row[0] + offset * row[1], share * row[1]]).collect();
        let from = reached.clone();
        problem.propagator.separate_steps(
            intervals,
            parameters,
            [&parts, forcing, &from],
            &mut reached,
        );
    }
    let power = problem.scheme().map_or(1, Scheme::order) + 1;
    let seen = 1.0 - PARTING.powi(power) - (1.0 - PARTING).powi(power);
    reached
        .iter()
        .zip(&trajectory.states[states..])
        .map(|(fine, coarse)| (fine - coarse) / seen)
        .collect()
}
