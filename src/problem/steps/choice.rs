//! Steps under error control.
//!
//! The times that are known in advance are nodes. Between them, equal explicit steps are tried first: they are the
//! quickest to choose, and the safest when the path moves. If they would be wasteful, a controller places the steps
//! along the run, and takes up the implicit scheme if stability is what holds them back.

use std::sync::Arc;

use super::equal::{
    can_halve, excess, fewest_steps, most_steps, relative_errors, room_to_halve, with_equal_steps,
};
use super::local_errors::{cancelling_terms, local_errors, stiffness};
use super::marks::{Signals, with_marks};
use crate::dynamics::{Accuracy, InputRole, Resolved, Scheme, Setback, Timeline};
use crate::error::Result;
use crate::problem::Problem;
use crate::problem::runs::Trajectory;

/// Equal steps are not wasteful if there are this many, or this many times the fewest,
const FEW_STEPS: usize = 2048;
const FEW_TIMES: usize = 4;
/// or if unequal ones would save less than this factor.
const EVEN: f64 = 3.0;
/// Unequal explicit steps serve only the path that they were chosen along. If that can move, equal ones may be this many
/// times more, up to so many. Past that the implicit scheme, which cuts its own steps, takes a model of so many states.
const EVEN_IF_MOVING: f64 = 10.0;
const MOST_EQUAL: f64 = 131_072.0;
const FEW_STATES: usize = 64;
/// A state is a seed if it grows this many times over in the first step, and then that step must be this accurate.
const SEED_GROWTH: f64 = 10.0;
const SEED_ERROR: f64 = 1e-6;
/// Explicit steps keep this far within their stability, so that a fit has room to move.
const STIFF: f64 = 1.4;
/// A fit has outgrown them past this stiffness, or past this many times their allowed error.
const TOO_STIFF: f64 = 2.0;
const OUTGROWN: f64 = 100.0;
/// To serve other values of the unknowns too, explicit steps are halved at most this often.
const COVERING_HALVINGS: u32 = 4;
/// The error of one step in a first run, which finds the sizes of the states.
const PILOT: f64 = 1e-5;
/// The share of the tolerance for one explicit step, and for an implicit one, whose estimate is far too large.
const EXPLICIT_SHARE: f64 = 1.0 / 256.0;
const IMPLICIT_SHARE: f64 = 0.1;

/// A problem that has just been described, with its steps.
pub(crate) fn with_first_steps(problem: &Problem) -> Result<Problem> {
    let guess = Vec::from_iter(problem.unknowns.named.iter().map(|named| named.unknown.guess));
    if problem.timeline.is_continuous {
        return with_chosen_steps(problem, &guess);
    }
    let marked = marked(problem, &guess);
    if problem.step_is_automatic() {
        with_equal_steps(&marked)
    } else {
        marked.with_step(problem.step())
    }
}

/// The problem with the marks that it has at these values of the `named` unknowns.
fn marked(problem: &Problem, named: &[f64]) -> Problem {
    let Problem { unknowns, propagator, .. } = problem;
    if problem.scheme().is_none() {
        return problem.clone();
    }
    let parameters = unknowns.parameters_with(named[unknowns.first_parameter()..].iter().copied());
    let states = problem.state_count();
    let time = states + propagator.sizes().parameters;
    let role = |input: usize| match input.checked_sub(states) {
        _ if input == time => InputRole::Time,
        Some(own) if input < time && unknowns.varied.contains(&own) => {
            InputRole::Unknown(parameters[own])
        }
        Some(own) if input < time => InputRole::Known(parameters[own]),
        _ => InputRole::Other,
    };
    let signals = Signals {
        function: propagator.function(),
        role: &role,
        forcing: &problem.forcing,
        unknowns,
        parameters: &parameters,
        states,
        readings: problem.readings.len(),
    };
    let events = propagator.recipe().events.times().collect();
    let timeline = with_marks(&problem.timeline, &signals.landmarks(&problem.timeline), events);
    Problem { timeline, ..problem.clone() }
}

/// The problem with steps that resolve the run from these values of the `named` unknowns, without corrections.
pub(crate) fn with_chosen_steps(problem: &Problem, named: &[f64]) -> Result<Problem> {
    let named = &named[..problem.unknowns.named.len()];
    let problem = marked(problem, named);
    let step =
        problem.timeline.longest_controlled_step(&problem.readings.times(), fewest_steps(&problem));
    let coarsest = problem.with_step(step)?;
    let choice = Choice { coarsest: &coarsest, named };
    if coarsest.timeline.len() == 0 {
        Ok(coarsest)
    } else if coarsest.scheme() == Some(Scheme::Rosenbrock) {
        choice.implicit()
    } else {
        choice.equal(coarsest.clone(), false)?.map_or_else(|| choice.unequal(), Ok)
    }
}

/// Whether `path` has moved so far from the one that the steps were chosen along that they should be chosen again.
pub(crate) fn is_outgrown(problem: &Problem, path: &Trajectory<f64>) -> bool {
    let Problem { timeline, propagator, .. } = problem;
    if !(timeline.is_automatic && timeline.is_continuous) || problem.coupling.is_some() {
        false
    } else if propagator.accuracy.is_some() {
        let streams = [timeline.rows(0), &path.forcing, &path.states];
        propagator
            .walk(path.last_node(), &path.parameters, streams)
            .is_some_and(|mut walk| walk.is_strained())
    } else {
        can_halve(problem)
            && (stiffness(problem, path) > TOO_STIFF
                || excess(problem, &relative_errors(problem, path)) > OUTGROWN)
    }
}

/// The problem with automatic explicit steps that also serve at each of these `points` in the named unknowns, if its
/// own do not. Implicit steps look after themselves, and are the last resort.
pub(crate) fn with_steps_covering(problem: &Problem, points: &[Vec<f64>]) -> Option<Problem> {
    let misses = |problem: &Problem, named: &[f64]| {
        is_outgrown(problem, &run_from(problem, named, problem.last_node()))
    };
    let is_explicit = problem.scheme().is_some_and(|scheme| scheme != Scheme::Rosenbrock);
    // Where the model itself runs away, no step will do.
    let can_run = |named: &&Vec<f64>| {
        let chosen = with_chosen_steps(problem, named);
        chosen.is_ok_and(|own| run_from(&own, named, own.last_node()).check(&own).is_ok())
    };
    let missed = Vec::from_iter(
        points.iter().filter(|named| is_explicit && misses(problem, named)).filter(can_run),
    );
    let first = missed.first()?;
    let most = if problem.timeline.is_scheme_free {
        COVERING_HALVINGS
    } else {
        room_to_halve(problem, 1 << 16)
    };
    let mut halved = (1..=most).map_while(|halvings| problem.halved(halvings).ok());
    halved.find(|own| !missed.iter().any(|named| misses(own, named))).or_else(|| {
        let mut stiff = problem.timeline.is_scheme_free.then(|| problem.clone())?;
        stiff.propagator = problem.propagator.with_scheme(Some(Scheme::Rosenbrock)).ok()?;
        with_chosen_steps(&stiff, first).ok()
    })
}

/// The run from these values of the `named` unknowns, without corrections.
pub(crate) fn run_from(problem: &Problem, named: &[f64], node: usize) -> Trajectory<f64> {
    let mut unknowns = named.to_vec();
    unknowns.resize(problem.unknown_count(), 0.0);
    let mut run = Trajectory::default();
    run.integrate(problem, &unknowns, node);
    run
}

struct Choice<'a> {
    /// The problem with its longest steps.
    coarsest: &'a Problem,
    named: &'a [f64],
}

impl Choice<'_> {
    fn run(&self, problem: &Problem, node: usize) -> Trajectory<f64> {
        run_from(problem, self.named, node)
    }

    /// Halves the steps of `problem` until they are accurate. It gives up on wasteful ones, unless it `must` go on.
    fn equal(&self, mut problem: Problem, must: bool) -> Result<Option<Problem>> {
        let few = FEW_STEPS.max(FEW_TIMES * self.coarsest.timeline.len());
        let root = 1.0 / f64::from(problem.scheme().map_or(1, Scheme::order) + 1);
        loop {
            let steps = problem.timeline.len();
            let run = self.run(&problem, steps);
            let errors = relative_errors(&problem, &run);
            let is_resolved =
                errors.iter().all(|error| *error < 1e-2) && stiffness(&problem, &run) <= STIFF;
            let is_resolved = is_resolved && (must || !misses_seed(&problem, &run));
            let is_even = || {
                let mean = |power: f64| {
                    errors.iter().map(|error| error.powf(power)).sum::<f64>() / steps as f64
                };
                mean(1.0).powf(root) < EVEN * mean(root)
            };
            if is_resolved && excess(&problem, &errors) <= 1.0 {
                return Ok(Some(problem));
            } else if !(must || 2 * steps <= few || (is_resolved && is_even())) {
                return Ok(None);
            } else if !can_halve(&problem) {
                return Ok(Some(problem));
            }
            problem = problem.halved(1)?;
        }
    }

    /// The run of `problem`, which has the coarsest steps, in pieces of this `accuracy`.
    fn resolve(&self, problem: &Problem, accuracy: &Accuracy) -> Resolved {
        let start = self.run(problem, 0);
        let streams = [problem.timeline.rows(0), &start.forcing];
        problem.propagator.resolve(
            accuracy,
            accuracy.most_pieces,
            start.state(0),
            &start.parameters,
            streams,
        )
    }

    fn pilot(&self, problem: &Problem, most_pieces: usize) -> (Accuracy, Resolved) {
        let start = self.run(problem, 0);
        let mut accuracy = Accuracy::pilot(start.state(0), PILOT, most_pieces);
        for (floor, terms) in accuracy.floors.iter_mut().zip(cancelling_terms(problem, &start)) {
            *floor = floor.max(1e-3 * terms);
        }
        let run = self.resolve(problem, &accuracy);
        (accuracy, run)
    }

    /// Whether stability is what holds back the explicit steps of this `run`.
    fn is_stiff(&self, run: &Resolved) -> Result<bool> {
        let timeline = self.coarsest.timeline.cut_at(run.cuts.iter().copied());
        let reached =
            self.coarsest.times()[run.reached].max(run.cuts.last().copied().unwrap_or(f64::MIN));
        let problem = self.coarsest.with_timeline(timeline)?;
        Ok(stiffness(&problem, &self.run(&problem, problem.timeline.nearest(reached))) > STIFF)
    }

    fn unequal(&self) -> Result<Problem> {
        let coarsest = self.coarsest;
        let most = most_steps(coarsest);
        let is_cut_short = |run: &Resolved| run.setback == Some(Setback::TooManyPieces);
        let mut budget = FEW_STEPS.max(FEW_TIMES * coarsest.timeline.len());
        let (first, pilot) = loop {
            let (first, pilot) = self.pilot(coarsest, budget.min(most));
            if coarsest.timeline.is_scheme_free && self.is_stiff(&pilot)? {
                return self.implicit();
            } else if !is_cut_short(&pilot) || budget >= most {
                break (first, pilot);
            }
            budget *= 8;
        };
        let run = self.resolve(
            coarsest,
            &accuracy(first, &pilot, EXPLICIT_SHARE * coarsest.timeline.tolerance, most),
        );
        let timeline = coarsest.timeline.cut_at(run.cuts.iter().copied());
        let mut lengths =
            Vec::from_iter((0..timeline.len()).map(|own| timeline.interval(own).length));
        lengths.sort_by(f64::total_cmp);
        let equal_steps = timeline.span() / lengths[lengths.len() / 20];
        let can_move = coarsest.unknown_count() > 0;
        let may_be_implicit = timeline.is_scheme_free && coarsest.state_count() <= FEW_STATES;
        let most_equal = match (can_move, may_be_implicit && !timeline.have_moving_features) {
            (false, _) => EVEN * timeline.len() as f64,
            (true, true) => EVEN_IF_MOVING * timeline.len() as f64,
            (true, false) => MOST_EQUAL.max(EVEN_IF_MOVING * timeline.len() as f64),
        };
        if is_cut_short(&run) || (run.setback.is_none() && equal_steps < most_equal) {
            let halvings = (timeline.len().min(most / 2) / coarsest.timeline.len()).checked_ilog2();
            if let Some(equal) = self.equal(coarsest.halved(halvings.unwrap_or(0))?, true)? {
                return Ok(equal);
            }
        }
        // An event may come at the end of a rise that is too sudden for any nodes.
        let has_conditions = coarsest.propagator.recipe().events.has_conditions();
        if run.setback.is_none() && may_be_implicit && (can_move || has_conditions) {
            return self.implicit();
        }
        coarsest.with_timeline(timeline)
    }

    fn implicit(&self) -> Result<Problem> {
        let mut problem = self.coarsest.clone();
        if problem.scheme() != Some(Scheme::Rosenbrock) {
            problem.propagator = problem.propagator.with_scheme(Some(Scheme::Rosenbrock))?;
        }
        let most = most_steps(&problem);
        let (first, pilot) = self.pilot(&problem, most / 8);
        let accuracy = accuracy(first, &pilot, IMPLICIT_SHARE * problem.timeline.tolerance, most);
        let accuracy = Accuracy { start: Some(problem.timeline.start), ..accuracy };
        let run = self.resolve(&problem, &accuracy);
        // A run that fails does so by itself, and needs no nodes to show it.
        let reached = problem.times()[run.reached];
        let mut cuts = run.cuts;
        cuts.retain(|cut| *cut < reached);
        cuts.dedup_by(|later, kept| {
            *later - *kept
                < 1e-11 * later.abs().max(kept.abs()).min(problem.timeline.span())
                    + 64.0 * f64::EPSILON * later.abs()
        });
        let timeline = wherever_features_go(&problem, cuts)?;
        let most_pieces = 10 * timeline.len().max(FEW_STEPS);
        problem.propagator.accuracy = Some(Arc::new(Accuracy { most_pieces, ..accuracy }));
        problem.with_timeline(timeline)
    }
}

/// The problem's steps with these `cuts`. If its features move, no step is so long that it could pass over one.
fn wherever_features_go(problem: &Problem, cuts: Vec<f64>) -> Result<Timeline> {
    const REACH: f64 = 8.0;
    const MOST_STEPS: usize = 1 << 15;
    let timeline = problem.timeline.cut_at(cuts.iter().copied());
    if !timeline.have_moving_features {
        return Ok(timeline);
    }
    let around = |mark: &f64| {
        let node = timeline.nearest(*mark);
        let beside = node.saturating_sub(2)..timeline.len().min(node + 2);
        beside.map(|interval| timeline.interval(interval).length).fold(0.0, f64::max)
    };
    let longest = REACH * timeline.marks.iter().map(around).fold(f64::INFINITY, f64::min);
    let halvings =
        ((problem.step() / longest).log2().ceil() as u32).min(room_to_halve(problem, MOST_STEPS));
    Ok(problem.halved(halvings)?.timeline.cut_at(cuts))
}

/// Whether the first step errs in a state that starts as a seed. That error is small beside the state's range, but
/// grows with it.
fn misses_seed(problem: &Problem, run: &Trajectory<f64>) -> bool {
    let is_seed = |state: &usize| {
        let first = run.state(0)[*state];
        first != 0.0
            && run.state(1)[*state] / first > SEED_GROWTH
            && cancelling_terms(problem, run)[*state] == 0.0
    };
    let mut seeds = (0..problem.state_count()).filter(is_seed).peekable();
    seeds.peek().is_some() && {
        let mut first = run.clone();
        first.states.truncate(2 * problem.state_count());
        let errors = local_errors(problem, &first, false);
        seeds.any(|state| errors[state].abs() > SEED_ERROR * run.state(1)[state].abs())
    }
}

/// The accuracy for the sizes that a `pilot` run of the `first` accuracy has shown.
fn accuracy(first: Accuracy, pilot: &Resolved, allowed: f64, most_pieces: usize) -> Accuracy {
    let mut accuracy = Accuracy { allowed: allowed.max(1e-14), most_pieces, ..first };
    for (state, (low, high)) in pilot.lows.iter().zip(&pilot.highs).enumerate() {
        let peak = low.abs().max(high.abs());
        if pilot.setback.is_none() && peak.is_normal() {
            // Some states move by nothing but the round-off in their rates.
            let least = 1e-3 * accuracy.floors[state];
            // A seed's own size matters, however far it grows.
            let seed = if pilot.first[state] > 0.0 && pilot.first[state] == *low {
                *low
            } else {
                f64::INFINITY
            };
            accuracy.floors[state] = (1e-3 * peak).min(seed).max(least);
            accuracy.ranges[state] = (high - low + peak * (1e-13 / allowed).max(1e-4)).max(least);
        }
    }
    accuracy
}
