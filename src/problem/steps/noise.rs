//! The error of the steps in the variance that a model error gathers.
//!
//! A step adds its noise all in one way, where the true noise of each moment is damped or amplified for the rest of the
//! step. A level path shows nothing of that. So the variance that is gathered from one observation to the next is found
//! by the adjoint, with the steps as they are and with each cut in two.

use std::ops::Range;

use super::equal::{most_steps, room_to_halve};
use super::local_errors::forcing_of_parts;
use crate::dynamics::TOLERANCE;
use crate::error::Result;
use crate::linalg::unit_vector;
use crate::problem::Problem;
use crate::problem::runs::Trajectory;
use crate::problem::unknowns::Role;
use crate::warning::Warning;

/// The relative error in the variance of a reading that automatic steps aim at, at the default tolerance.
const ALLOWED: f64 = 2e-3;
/// The run warns past this.
const COARSE: f64 = 0.15;
/// That in the variance of a state may be this many times more, since only the error bars feel it.
const STATE_LENIENCE: f64 = 5.0;
/// This many gaps between observations are tested, with up to this many readings and states each.
const TESTED: usize = 6;
/// A gap is tested over no more than its last steps.
const LONGEST_GAP: usize = 512;
/// The steps are halved for this only up to this many, and this many numbers in their Jacobians.
const MOST_STEPS: usize = 1 << 18;
const MOST_ENTRIES: usize = 1 << 25;

/// A problem that has just been described, with steps that resolve its model errors along the guess.
pub(crate) fn with_resolved_noise(mut problem: Problem) -> Result<Problem> {
    while problem.timeline.is_continuous && !erring(&problem).is_empty() {
        let mut run = Trajectory::default();
        run.integrate(&problem, &problem.guess(), problem.readings.needed_nodes(&problem.timeline));
        match halvings_for_noise(&problem, &run, 1.0) {
            0 => break,
            halvings => problem = problem.halved(halvings)?,
        }
    }
    Ok(problem)
}

/// How often to halve the steps, if along `path` they err by more than `lenience` times what is allowed.
pub(crate) fn halvings_for_noise(problem: &Problem, path: &Trajectory<f64>, lenience: f64) -> u32 {
    let timeline = &problem.timeline;
    if !(timeline.is_automatic && timeline.is_continuous) {
        return 0;
    }
    let excess =
        variance_error(problem, path) / (ALLOWED * (timeline.tolerance / TOLERANCE).sqrt());
    let entries = problem.state_count() * problem.augmented().width;
    let most = MOST_STEPS.min(MOST_ENTRIES / entries).min(most_steps(problem));
    if excess > lenience {
        ((excess.log2() / 2.0).ceil() as u32).min(room_to_halve(problem, most))
    } else {
        0
    }
}

/// A warning if the steps misstate that variance along `path`.
pub(crate) fn coarse_noise(problem: &Problem, path: &Trajectory<f64>) -> Option<Warning> {
    let error = variance_error(problem, path);
    (error > COARSE).then(|| problem.timeline.coarse_noise(error))
}

/// A state that has a model error.
struct Erring {
    state: usize,
    /// Its column in the forcing table.
    input: usize,
    sd: f64,
}

fn erring(problem: &Problem) -> Vec<Erring> {
    let names = problem.signature().states();
    let errors = problem.corrections.members().filter(|(group, ..)| group.role == Role::ModelError);
    let own = errors.filter_map(|(group, member, input)| {
        let state = names.iter().position(|name| *name == group.names[member])?;
        Some(Erring { state, input, sd: group.sd[member] })
    });
    own.filter(|_| problem.scheme().is_some() && !problem.is_substituted()).collect()
}

/// The largest relative error in the variance of a reading, given the state at the observation before.
fn variance_error(problem: &Problem, path: &Trajectory<f64>) -> f64 {
    let erring = erring(problem);
    if erring.is_empty() {
        return 0.0;
    }
    let mut nodes =
        Vec::from_iter([0].into_iter().chain(problem.readings.iter().map(|own| own.node)));
    nodes.push(path.last_node());
    nodes.retain(|&node| node <= path.last_node());
    nodes.dedup();
    let gaps = nodes.len() - 1;
    let tested =
        (0..TESTED.min(gaps)).map(|sample| (2 * sample + 1) * gaps / (2 * TESTED.min(gaps)));
    // Spread noise errs at second order, and that which is added at a step's end at first.
    let unseen = if problem.timeline.is_continuous { 4.0 / 3.0 } else { 2.0 };
    let error = |gap: usize| {
        let end = nodes[gap + 1];
        unseen
            * error_in_gap(
                problem,
                path,
                &erring,
                nodes[gap].max(end.saturating_sub(LONGEST_GAP))..end,
            )
    };
    tested.map(error).fold(0.0, f64::max)
}

fn error_in_gap(
    problem: &Problem,
    path: &Trajectory<f64>,
    erring: &[Erring],
    intervals: Range<usize>,
) -> f64 {
    let states = problem.state_count();
    let [whole, halved] = [1, 2].map(|parts| Stretch::new(problem, path, intervals.clone(), parts));
    let error = |slopes: &[f64], own_variance: f64| {
        let [coarse, fine] =
            [&whole, &halved].map(|stretch| stretch.variance(problem, path, erring, slopes));
        (fine - coarse).abs() / (fine + own_variance)
    };
    let first = problem.readings.partition_point(|reading| reading.node < intervals.end);
    let due = problem.readings[first..].iter().take_while(|reading| reading.node == intervals.end);
    let of_readings = due.take(TESTED).map(|reading| {
        let row = &mut Vec::new();
        let state = path.state(reading.node);
        let (value, slopes) = problem.observed[reading.series].slopes(
            state,
            &path.parameters,
            reading.time,
            row,
            &mut Vec::new(),
        );
        let weight =
            problem.readings.series[reading.series].slope(reading, value, &path.parameters);
        error(&slopes[..states], weight.powi(-2))
    });
    let of_states = erring.iter().step_by(erring.len().div_ceil(TESTED));
    let of_states =
        of_states.map(|own| error(&unit_vector(states, own.state), 0.0) / STATE_LENIENCE);
    of_readings.chain(of_states).fold(0.0, f64::max)
}

/// Some intervals of a path, each cut into parts.
struct Stretch {
    intervals: Vec<[f64; 2]>,
    forcing: Vec<f64>,
    states: Vec<f64>,
}

impl Stretch {
    fn new(
        problem: &Problem,
        path: &Trajectory<f64>,
        intervals: Range<usize>,
        count: usize,
    ) -> Self {
        let mut stretch = Self { intervals: Vec::new(), forcing: Vec::new(), states: Vec::new() };
        for interval in intervals {
            let whole = problem.timeline.interval(interval);
            let length = whole.length / count as f64;
            let parts =
                Vec::from_iter((0..count).map(|part| [whole.start + part as f64 * length, length]));
            let forcing = forcing_of_parts(problem, path, interval, &parts);
            let mut state = path.state(interval).to_vec();
            let mut passed = state.repeat(count);
            let later = &mut passed[state.len()..];
            let streams = [parts.as_flattened(), &forcing];
            problem.propagator.forward(
                count - 1,
                &mut state,
                &path.parameters,
                streams,
                later,
                &mut Vec::new(),
            );
            stretch.intervals.extend(parts);
            stretch.forcing.extend(forcing);
            stretch.states.extend(passed);
        }
        stretch
    }

    /// What the model errors add to the variance of a quantity at its end, which has these `slopes` in the state.
    fn variance(
        &self,
        problem: &Problem,
        path: &Trajectory<f64>,
        erring: &[Erring],
        slopes: &[f64],
    ) -> f64 {
        let mut costate = slopes.to_vec();
        costate.resize(slopes.len() + problem.unknowns.varied.len(), 0.0);
        let mut by_forcing = self.forcing.clone();
        let streams = [self.intervals.as_flattened(), &self.forcing, &self.states];
        problem.propagator.backward(
            self.intervals.len(),
            &mut costate,
            &path.parameters,
            streams,
            &mut by_forcing,
            &mut Vec::new(),
        );
        let of_step = |(row, [_, length]): (&[f64], &[f64; 2])| {
            length * erring.iter().map(|own| (row[own.input] * own.sd).powi(2)).sum::<f64>()
        };
        by_forcing.chunks(problem.forcing.len()).zip(&self.intervals).map(of_step).sum()
    }
}
