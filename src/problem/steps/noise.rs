//! The error of the steps in the variance that a model error gathers.
//!
//! A step adds its noise all in one way, where the true noise of each moment is damped or amplified for the rest of the
//! step. A level path shows nothing of that. So the variance that is gathered from one observation to the next is found
//! by the adjoint, with the steps as they are and with each cut in two.
//!
//! A stiff state remembers only the noise of the last moments. Steps that are *graded*, shrinking toward each
//! observation, resolve that where no number of equal ones could.

use std::ops::Range;

use super::equal::{most_steps, room_to_halve};
use super::local_errors::forcing_of_parts;
use crate::dynamics::{Inputs, TOLERANCE, Timeline};
use crate::error::Result;
use crate::linalg::unit_vector;
use crate::problem::Problem;
use crate::problem::runs::Trajectory;
use crate::problem::unknowns::Role;
use crate::warning::{Warning, WarningKind};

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
/// Steps are graded if they are this many times the memory of the fastest rate, each this many times the next.
const STIFF: f64 = 8.0;
const GRADING: f64 = 1.15;
/// The steps are halved for this only up to this many, and this many numbers in their Jacobians.
const MOST_STEPS: usize = 1 << 18;
const MOST_WITH_ROOTS: usize = 1 << 12;
const MOST_ENTRIES: usize = 1 << 25;

/// A problem that has just been described, with steps that resolve its model errors along the guess.
pub(crate) fn with_resolved_noise(mut problem: Problem) -> Result<Problem> {
    while problem.timeline.is_continuous && !erring(&problem).is_empty() {
        let mut run = Trajectory::default();
        run.integrate(&problem, &problem.guess(), problem.readings.needed_nodes(&problem.timeline));
        let halvings = halvings_for_noise(&problem, &run, 1.0);
        let graded =
            (variance_error(&problem, &run) > ALLOWED).then(|| graded(&problem, &run)).flatten();
        problem = match graded {
            Some(timeline) => problem.with_timeline(timeline)?,
            None if halvings > 0 => problem.halved(halvings)?,
            None => break,
        };
    }
    Ok(problem)
}

/// The steps graded toward each observation, if they are far too long there for the fastest rate and there is room.
fn graded(problem: &Problem, path: &Trajectory<f64>) -> Option<Timeline> {
    let timeline = &problem.timeline;
    let mut nodes = Vec::from_iter(
        problem.readings.iter().map(|reading| reading.node).filter(|node| *node > 0),
    );
    nodes.push(timeline.len());
    nodes.dedup();
    let mut cuts = Vec::new();
    for (&node, earlier) in nodes.iter().zip([0].iter().chain(&nodes)) {
        let rate = fastest_rate(problem, path, node.min(path.last_node()));
        if rate * timeline.interval(node - 1).length > STIFF {
            let end = timeline.times()[node];
            let reach =
                (8.0 * timeline.interval(node - 1).length).min(end - timeline.times()[*earlier]);
            cuts.extend(distances(rate, reach, GRADING).map(|distance| end - distance));
        }
    }
    let graded = timeline.cut_at(cuts);
    (graded.len() > timeline.len() && graded.len() <= most_for_noise(problem)).then_some(graded)
}

/// Distances back from an observation, from well within the memory of this `rate` out to the `reach`, each this
/// `factor` times the last.
fn distances(rate: f64, reach: f64, factor: f64) -> impl Iterator<Item = f64> {
    let first = (0.1 / rate).max(1e-9 * reach);
    std::iter::successors(Some(first), move |last| Some(last * factor))
        .take_while(move |distance| *distance < reach)
}

fn fastest_rate(problem: &Problem, path: &Trajectory<f64>, node: usize) -> f64 {
    let forcing = &path.forcing[node.saturating_sub(1) * problem.forcing.len()..];
    problem.propagator.fastest_rate(&Inputs::new(
        path.state(node),
        forcing,
        &path.parameters,
        problem.times()[node],
    ))
}

fn most_for_noise(problem: &Problem) -> usize {
    let entries = problem.state_count() * problem.augmented().width;
    // A root that is at its edge has no finite rate, and no step would do.
    let most =
        if problem.propagator.function().roots(|input| input < problem.state_count()).is_empty() {
            MOST_STEPS
        } else {
            MOST_WITH_ROOTS
        };
    most.min(MOST_ENTRIES / entries).min(most_steps(problem))
}

/// How often to halve the steps, if along `path` they err by more than `lenience` times what is allowed.
pub(crate) fn halvings_for_noise(problem: &Problem, path: &Trajectory<f64>, lenience: f64) -> u32 {
    let timeline = &problem.timeline;
    if !(timeline.is_automatic && timeline.is_continuous) {
        return 0;
    }
    let excess =
        variance_error(problem, path) / (ALLOWED * (timeline.tolerance / TOLERANCE).sqrt());
    let most = most_for_noise(problem);
    if excess > lenience {
        ((excess.log2() / 2.0).ceil() as u32).min(room_to_halve(problem, most))
    } else {
        0
    }
}

/// A warning if the steps misstate that variance along `path`.
pub(crate) fn coarse_noise(problem: &Problem, path: &Trajectory<f64>) -> Option<Warning> {
    let error = variance_error(problem, path);
    (error > COARSE)
        .then(|| problem.timeline.coarse_noise(error))
        .or_else(|| narrow_bands(problem, path))
}

/// A warning if some state forgets its own model error within a step that is far from any observation.
fn narrow_bands(problem: &Problem, path: &Trajectory<f64>) -> Option<Warning> {
    let erring = erring(problem);
    let length = |interval: &usize| problem.timeline.interval(*interval).length;
    let longest = (0..path.last_node())
        .filter(|_| !erring.is_empty())
        .max_by(|a, b| length(a).total_cmp(&length(b)))?;
    (fastest_rate(problem, path, longest + 1) * length(&longest) > STIFF).then_some(())?;
    let stretch = longest.saturating_sub(TESTED)..longest + 1;
    let [whole, fine] =
        [false, true].map(|is_fine| Stretch::new(problem, path, stretch.clone(), is_fine));
    let is_narrow = |own: &&Erring| {
        let slopes = unit_vector(problem.state_count(), own.state);
        whole.variance(problem, path, &erring, &slopes)
            < 0.5 * fine.variance(problem, path, &erring, &slopes)
    };
    let name = &problem.signature().states()[erring.iter().find(is_narrow)?.state];
    let message = format!(
        "`{name}` forgets its model error within a step, so its error bars are too narrow away from the observations"
    );
    Some(Warning::new(WarningKind::CoarseStep, message))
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
    let [whole, halved] =
        [false, true].map(|is_fine| Stretch::new(problem, path, intervals.clone(), is_fine));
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

/// Some intervals of a path.
struct Stretch {
    intervals: Vec<[f64; 2]>,
    forcing: Vec<f64>,
    states: Vec<f64>,
}

impl Stretch {
    /// If it `is_fine`, each is halved, and the last is graded if it is stiff.
    fn new(
        problem: &Problem,
        path: &Trajectory<f64>,
        intervals: Range<usize>,
        is_fine: bool,
    ) -> Self {
        let mut stretch = Self { intervals: Vec::new(), forcing: Vec::new(), states: Vec::new() };
        let rate = if is_fine { fastest_rate(problem, path, intervals.end) } else { 0.0 };
        for interval in intervals.clone() {
            let whole = problem.timeline.interval(interval);
            let is_graded = interval + 1 == intervals.end && rate * whole.length > 1.0;
            let mut before_end = vec![0.0];
            before_end
                .extend(distances(rate, 0.5 * whole.length, GRADING).take_while(|_| is_graded));
            before_end.extend(is_fine.then_some(0.5 * whole.length));
            before_end.push(whole.length);
            let part = |pair: &[f64]| [whole.start + (whole.length - pair[1]), pair[1] - pair[0]];
            let parts = Vec::from_iter(before_end.windows(2).rev().map(part));
            let count = parts.len();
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
