//! The error of each step along a path.

use crate::dynamics::{Inputs, Interval, Layers, PARTING, Scheme, parted_share};
use crate::problem::Problem;
use crate::problem::runs::Trajectory;

/// Between two features of an interval, an accurate run takes this many steps.
const FEATURE_STEPS: usize = 8;
/// Stiffness is measured in this many steps.
const SAMPLES: usize = 7;

/// For each interval, an estimate of the exact state at its end minus the scheme's. The path may have gaps.
///
/// It compares the step with two shorter ones, and extrapolates by the scheme's order. If the forcing is held, that
/// counts as an error only if `is_strict`, and so does passing over a feature.
pub(crate) fn local_errors(problem: &Problem, path: &Trajectory<f64>, is_strict: bool) -> Vec<f64> {
    let Problem { propagator, timeline, .. } = problem;
    let states = problem.state_count();
    let intervals = path.last_node();
    let whole = &timeline.rows(0)[..2 * intervals];
    let mut ends = vec![0.0; intervals * states];
    propagator.separate_steps(
        intervals,
        &path.parameters,
        [whole, &path.forcing, &path.states],
        &mut ends,
    );
    let mut reached = path.states[..intervals * states].to_vec();
    for (offset, share) in [(0.0, PARTING), (PARTING, 1.0 - PARTING)] {
        let parts = Vec::from_iter(
            whole.chunks(2).flat_map(|row| [row[0] + offset * row[1], share * row[1]]),
        );
        let forcing = forcing_of_part(problem, path, offset..offset + share, is_strict);
        let from = reached.clone();
        propagator.separate_steps(
            intervals,
            &path.parameters,
            [&parts, &forcing, &from],
            &mut reached,
        );
    }
    let seen = parted_share(problem.scheme().map_or(1, Scheme::order));
    let mut errors =
        Vec::from_iter(reached.iter().zip(&ends).map(|(fine, end)| (fine - end) / seen));
    for interval in (0..intervals).filter(|_| is_strict && !timeline.features.is_empty()) {
        for (state, accurate) in through_features(problem, path, interval).into_iter().enumerate() {
            errors[interval * states + state] = accurate - ends[interval * states + state];
        }
    }
    for interval in skipped_layers(problem, path, &ends) {
        errors[interval * states..][..states].fill(f64::INFINITY);
    }
    errors
}

/// The intervals that pass over a thin layer on the way to their `ends`. Implicit steps see to that themselves.
fn skipped_layers(problem: &Problem, path: &Trajectory<f64>, ends: &[f64]) -> Vec<usize> {
    let Problem { propagator, timeline, .. } = problem;
    let layers = propagator
        .accuracy
        .is_none()
        .then(|| Layers::of(propagator.function(), problem.state_count()));
    let Some(layers) = layers.flatten() else { return Vec::new() };
    let is_skipped = |(interval, end): &(usize, &[f64])| {
        let forcing = &path.forcing[interval * problem.forcing.len()..];
        let gauged = |state: &[f64]| {
            let at =
                Inputs::new(state, forcing, &path.parameters, timeline.interval(*interval).start);
            layers.gauged(propagator.function_inputs(&at))
        };
        // An event may have jumped over anything.
        let streams = [timeline.rows(*interval), forcing, path.state(*interval)];
        let is_whole = || {
            propagator
                .walk(1, &path.parameters, streams)
                .is_none_or(|walk| walk.eventful_rows().is_empty())
        };
        layers.is_skipped(&gauged(path.state(*interval)), &gauged(end)) && is_whole()
    };
    ends.chunks(problem.state_count())
        .enumerate()
        .filter(is_skipped)
        .map(|(interval, _)| interval)
        .collect()
}

/// For each interval, the forcing of the part between these shares of it.
fn forcing_of_part(
    problem: &Problem,
    path: &Trajectory<f64>,
    part: std::ops::Range<f64>,
    is_strict: bool,
) -> Vec<f64> {
    let timeline = &problem.timeline;
    let width = problem.forcing.len();
    let own = problem.signature().forcing().len();
    let mut forcing = path.forcing[..path.last_node() * width].to_vec();
    let is_last = part.start > 0.0;
    // A model error is either spread, or added once at the end.
    let share = if timeline.is_continuous { part.end - part.start } else { f64::from(is_last) };
    for push in forcing.chunks_mut(width.max(1)).flat_map(|row| &mut row[own..]) {
        *push *= share;
    }
    if is_last && own > 0 && (is_strict || timeline.is_continuous) {
        let later = |(interval, start): (usize, &f64)| {
            start
                + part.start
                    * if timeline.is_continuous {
                        timeline.interval(interval).length
                    } else {
                        timeline.step
                    }
        };
        let later =
            Vec::from_iter(problem.forcing.times[..path.last_node()].iter().enumerate().map(later));
        let changes = problem
            .forcing
            .values(&path.parameters, &later)
            .into_iter()
            .zip(path.prescribed(problem));
        for (value, (late, early)) in forcing.iter_mut().zip(changes) {
            *value += late - early;
        }
    }
    forcing
}

/// A row of forcing for each of some `parts` of an interval, without model errors. Where the forcing is held, each
/// has that of its middle.
pub(crate) fn forcing_of_parts(
    problem: &Problem,
    path: &Trajectory<f64>,
    interval: usize,
    parts: &[[f64; 2]],
) -> Vec<f64> {
    let width = problem.forcing.len();
    let lead = if problem.timeline.is_continuous { 0.0 } else { 0.5 };
    let times = Vec::from_iter(parts.iter().map(|[start, length]| start + lead * length));
    let mut forcing = problem.forcing.values(&path.parameters, &times);
    for row in forcing.chunks_mut(width.max(1)) {
        for (entry, value) in
            (interval * width..).zip(&mut row[..problem.signature().forcing().len()])
        {
            *value += path.forcing[entry] - path.prescribed(problem)[entry];
        }
    }
    forcing
}

/// The end of an accurate run through an interval that has features. It is empty for one without.
fn through_features(problem: &Problem, path: &Trajectory<f64>, interval: usize) -> Vec<f64> {
    let timeline = &problem.timeline;
    let Interval { start, length } = timeline.interval(interval);
    let passed = |time: f64| timeline.features.partition_point(|feature| *feature < time);
    let first = passed(start + timeline.slack());
    let inside = &timeline.features[first..passed(start + length - timeline.slack()).max(first)];
    // A held forcing has its value at the step's start, even if that is the last of a pulse.
    let is_at_start = passed(start - timeline.slack()) < first;
    if inside.is_empty() && !is_at_start {
        return Vec::new();
    }
    let times = [&[start], inside, &[start + length]].concat();
    let parts = Vec::from_iter(times.windows(2).flat_map(|pair| {
        let length = (pair[1] - pair[0]) / FEATURE_STEPS as f64;
        (0..FEATURE_STEPS).map(move |part| [pair[0] + part as f64 * length, length])
    }));
    let mut forcing = forcing_of_parts(problem, path, interval, &parts);
    let width = problem.forcing.len();
    let own = problem.signature().forcing().len();
    let last_row = forcing.len() - width;
    forcing[last_row + own..].copy_from_slice(&path.forcing[interval * width..][own..width]);
    let mut state = path.state(interval).to_vec();
    let passed = &mut state.repeat(parts.len());
    let streams = [parts.as_flattened(), &forcing];
    problem.propagator.forward(
        parts.len(),
        &mut state,
        &path.parameters,
        streams,
        passed,
        &mut Vec::new(),
    );
    state
}

/// For each state that starts as no more than the round-off of others, as at the node of a wave, the size of those
/// others. Its errors are theirs, however small it is. Any other state gets zero.
pub(super) fn cancelling_terms(problem: &Problem, start: &Trajectory<f64>) -> Vec<f64> {
    const CANCELLED: f64 = 1e-7;
    let state = start.state(0);
    if start.forcing.len() < problem.forcing.len() {
        return vec![0.0; state.len()];
    }
    let at = Inputs::new(state, &start.forcing, &start.parameters, problem.timeline.start);
    let replay = problem.propagator.function().replay(&problem.propagator.function_inputs(&at));
    let largest = state.iter().fold(0.0, |largest, value| value.abs().max(largest));
    let of_state = |(own, rate): (usize, f64)| {
        (state[own].abs() <= CANCELLED * largest).then_some(())?;
        let slopes = &replay.pull_back([(own, 1.0)])[..state.len()];
        let terms: f64 = slopes.iter().zip(state).map(|(slope, value)| (slope * value).abs()).sum();
        let size = terms / slopes.iter().map(|slope| slope.abs()).sum::<f64>();
        (rate.abs() < CANCELLED * terms && state[own].abs() < CANCELLED * size).then_some(size)
    };
    let rates = replay.outputs().into_iter().take(state.len());
    rates.enumerate().map(|own| of_state(own).unwrap_or(0.0)).collect()
}

/// The range of each state over the first `nodes` of a path.
pub(super) fn ranges(problem: &Problem, path: &Trajectory<f64>, nodes: usize) -> Vec<f64> {
    let states = problem.state_count();
    let cancelling = cancelling_terms(problem, path);
    let range = |state: usize| {
        let values = || path.states[state..nodes * states].iter().step_by(states).copied();
        let low = values().fold(f64::MAX, f64::min);
        let high = values().fold(f64::MIN, f64::max);
        // The second term keeps round-off from counting as error in a state that hardly moves.
        high - low + 1e-5 * high.abs().max(low.abs()).max(cancelling[state]) + f64::MIN_POSITIVE
    };
    (0..states).map(range).collect()
}

/// Each step's `errors` as a share of the range of the state where that is largest.
pub(super) fn relative(errors: &[f64], ranges: &[f64]) -> Vec<f64> {
    let share = |(error, range): (&f64, &f64)| {
        if error.is_finite() { error.abs() / range } else { f64::INFINITY }
    };
    errors
        .chunks(ranges.len())
        .map(|step| step.iter().zip(ranges).map(share).fold(0.0, f64::max))
        .collect()
}

/// The length of a step times the fastest rate in it, in the stiffer of the steps. RK4 is stable up to 2.8.
pub(super) fn stiffness(problem: &Problem, path: &Trajectory<f64>) -> f64 {
    let intervals = path.last_node();
    let at = |sample: usize| {
        let interval = (2 * sample + 1) * intervals / (2 * SAMPLES);
        let Interval { start, length } = problem.timeline.interval(interval);
        let forcing = &path.forcing[interval * problem.forcing.len()..][..problem.forcing.len()];
        length
            * problem.propagator.fastest_rate(&Inputs::new(
                path.state(interval),
                forcing,
                &path.parameters,
                start,
            ))
    };
    let mut samples = Vec::from_iter((0..SAMPLES).filter(|_| intervals > 0).map(at));
    samples.sort_by(f64::total_cmp);
    samples.iter().rev().nth(1).copied().unwrap_or(0.0)
}
