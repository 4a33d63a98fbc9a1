//! A path drawn through the observations, which need not obey the model.

use super::trajectory::Trajectory;
use crate::problem::Problem;
use crate::problem::observations::{Reading, Series};

/// A series' values, joined by straight lines.
struct Line {
    /// Distinct times, each with the mean of its values.
    points: Vec<(f64, f64)>,
    /// The first point that is not yet passed.
    next: usize,
}

impl Line {
    fn new(series: &Series, readings: &[&Reading]) -> Self {
        let mut points = Vec::new();
        let mut previous = None;
        for together in readings.chunk_by(|a, b| a.time == b.time) {
            let mut unwrapped = |reading: &&Reading| {
                *previous
                    .insert(series.nearest_turn(reading.value, previous.unwrap_or(reading.value)))
            };
            points.push((
                together[0].time,
                together.iter().map(&mut unwrapped).sum::<f64>() / together.len() as f64,
            ));
        }
        Self { points, next: 0 }
    }

    /// The value at `time`, if that is within the series. Times must come in order.
    fn at(&mut self, time: f64) -> Option<f64> {
        while self.points.get(self.next)?.0 < time {
            self.next += 1;
        }
        let (end, last) = self.points[self.next];
        let Some(&(start, first)) = self.next.checked_sub(1).map(|before| &self.points[before])
        else {
            return (end == time).then_some(last);
        };
        Some(first + (last - first) * (time - start) / (end - start))
    }
}

/// Steps the model from the guess, and after each step moves the state onto the observations,
/// joined by straight lines. The states that are not observed follow by the model's own laws.
pub(crate) fn path_through_data(problem: &Problem) -> Trajectory<f64> {
    let line = |(index, series)| {
        Line::new(
            series,
            &Vec::from_iter(problem.readings.iter().filter(|reading| reading.series == index)),
        )
    };
    let mut lines: Vec<_> = problem.readings.series.iter().enumerate().map(line).collect();
    let mut unknowns = problem.guess();
    let last = problem.last_node();
    let states = problem.state_count();
    let mut path = Trajectory::default();
    path.prepare(problem, &unknowns, last);
    let parameters = path.parameters.clone();
    let mut row = Vec::new();
    let mut scratch = Vec::new();
    let mut pull = |state: &mut [f64], time: f64| {
        let series = problem.readings.series.iter().zip(&*problem.observed);
        for ((series, quantity), line) in series.zip(&mut lines) {
            let Some(target) = line.at(time) else { continue };
            let (value, slopes) = quantity.slopes(state, &parameters, time, &mut row, &mut scratch);
            move_onto(state, slopes, series.nearest_turn(target, value) - value);
        }
    };

    let mut first = path.state(0).to_vec();
    pull(&mut first, problem.times()[0]);
    problem.unknowns.set_initial(&first, &mut unknowns);
    problem.unknowns.clamp(&mut unknowns);
    path.prepare(problem, &unknowns, last);
    for interval in 0..last {
        path.advance(problem, interval..interval + 1);
        let (before, after) = path.states[interval * states..].split_at_mut(states);
        // A hidden state that runs away stays where it was.
        for (new, old) in
            after.iter_mut().zip(&*before).filter(|(new, _)| new.is_nan() || new.abs() > 1e100)
        {
            *new = *old;
        }
        pull(&mut after[..states], problem.times()[interval + 1]);
    }
    path
}

/// Starts each estimated model error from what it would take to follow the data.
pub(crate) fn guess_model_errors(problem: &mut Problem) {
    if !problem.corrections.estimates_noise() || problem.readings.require_observed().is_err() {
        return;
    }
    let path = path_through_data(problem);
    let states = problem.state_count();
    let gaps = path.gaps(problem);
    let span = problem.times()[problem.last_node()] - problem.timeline.start;
    let names = problem.propagator.signature().states();
    for group in problem.corrections.groups.iter_mut().filter(|group| group.is_estimated) {
        let state = names.iter().position(|name| *name == group.names[0]).unwrap_or(0);
        let squares: f64 = gaps.iter().skip(state).step_by(states).map(|gap| gap * gap).sum();
        let candidates =
            [squares.sqrt(), 0.1 * path.spreads()[state]].map(|size| size / span.sqrt());
        group.sd[0] = candidates.into_iter().find(|level| level.is_normal()).unwrap_or(1.0);
    }
}

/// A Newton step that changes a function with these `slopes` by `change`, and each state by as
/// small a share of itself as may be.
fn move_onto(state: &mut [f64], slopes: &[f64], change: f64) {
    let moves_all =
        state.iter().zip(slopes).all(|(value, slope)| *slope == 0.0 || value.is_normal());
    let weight = |value: f64| if moves_all { value * value } else { 1.0 };
    let effect: f64 =
        state.iter().zip(slopes).map(|(value, slope)| weight(*value) * slope * slope).sum();
    if (change / effect).is_finite() {
        for (value, slope) in state.iter_mut().zip(slopes) {
            *value += weight(*value) * slope * change / effect;
        }
    }
}
