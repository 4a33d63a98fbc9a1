//! From the joint minimum to the marginal one.

use nalgebra::DMatrix;
use rayon::prelude::*;

use super::conditional::Conditional;
use super::doubts;
use super::likelihood::{Evaluation, Likelihood};
use super::quadratic::Quadratic;
use super::responses::Responses;
use super::search::Descent;
use crate::error::{Error, Result};
use crate::estimate::fitting::attempt::Reached;
use crate::estimate::fitting::search::Search;
use crate::estimate::linearised::{Iterate, sd_of_unknown};
use crate::estimate::results::Stop;
use crate::problem::{Augmented, Problem};

/// About the most operations that a search may be expected to take: a minute or two of work.
const MOST_WORK: f64 = 2e11;

pub(crate) fn is_affordable(problem: &Problem) -> bool {
    let Augmented { controls, states, width } = problem.augmented();
    let variables = (problem.unknowns.varied.len() + problem.noise_sources().len()) as f64;
    let evaluations = variables * (0.5 * variables + 20.0);
    let step = ((controls + states) as f64).powi(3) + 50.0 * (states * width) as f64;
    evaluations * step * problem.last_node() as f64 <= MOST_WORK
}

/// What depends on what, as far as one move of all the parameters shows.
struct Structure {
    /// The slopes in the state do not depend on the path.
    is_linear: bool,
    /// Nor on the parameters, so that the determinant is a constant.
    is_constant: bool,
}

impl Structure {
    fn of(problem: &Problem, iterate: &Iterate, start: &Conditional) -> Self {
        let directions = iterate.directions(problem);
        let sizes = iterate.sizes(problem);
        let moved = problem.unknowns.named.iter().enumerate().map(|(position, named)| {
            let value = iterate.unknowns()[position];
            let size = if sizes[position] > 0.0 { sizes[position] } else { 1.0 };
            let sd = sd_of_unknown(&directions, position).map_or(size, |sd| sd.min(size));
            // Unequal moves change any difference or ratio of the parameters too.
            let change = sd * (0.1 + 0.05 * (position as f64).sin());
            named.clamp(if value + change < named.unknown.max {
                value + change
            } else {
                value - change
            })
        });
        let moved = Vec::from_iter(moved);
        let mut held = start.problem.clone();
        held.unknowns.hold_parameters(&moved);
        let found = || {
            let first = Conditional::near(held, &start.iterate, &moved).ok()?;
            let second =
                Conditional::near(first.problem.clone(), &first.iterate, &first.step().values)
                    .ok()?;
            let is_linear = first.iterate.linear.has_slopes_of(&second.iterate.linear);
            let is_constant =
                is_linear && first.iterate.linear.has_slopes_of(&start.iterate.linear);
            Some(Self { is_linear, is_constant })
        };
        found().unwrap_or(Self { is_linear: false, is_constant: false })
    }
}

/// Whether the joint minimum is the marginal one, as it is for parameters that only add to a linear model.
pub(crate) fn is_joint_unbiased(problem: &Problem, iterate: &Iterate) -> bool {
    Conditional::in_forward_form(problem, iterate)
        .is_ok_and(|start| Structure::of(problem, iterate, &start).is_constant)
}

/// Where a search ended.
struct Minimum {
    /// The problem, with one parameter held for each direction that the data cannot determine.
    problem: Problem,
    is_determined: bool,
    is_linear: bool,
    here: Evaluation,
    stop: Stop,
    /// The values at the ends of some probes, and the multiples of those that make each error.
    ends: Vec<Vec<f64>>,
    weights: DMatrix<f64>,
}

/// Goes on from a joint fit to the minimum of the marginal cost. With `checks`, it also measures its approximations.
pub(crate) fn refine(joint: Reached, checks: bool, search: &mut Search<'_>) -> Result<Reached> {
    let Reached { problem, iterate, .. } = &joint;
    let start = Conditional::in_forward_form(problem, iterate)?;
    let Structure { is_linear, is_constant } = Structure::of(problem, iterate, &start);
    if is_constant && !problem.estimates_noise() && !problem.is_substituted() {
        return Ok(joint);
    }
    let forward = &*problem.form.forward(problem);
    let mut best = None::<Minimum>;
    for first in starts(forward, start, is_linear) {
        let Some(found) = minimise(forward, first, is_linear, search) else { continue };
        let is_sound = found.is_determined && found.stop.is_success();
        if best.as_ref().is_none_or(|best| found.here.cost < best.here.cost - 1e-3) {
            best = Some(found);
        }
        if is_sound || search.is_spent() {
            break;
        }
    }
    let best = best.ok_or_else(|| {
        Error::run("the marginal likelihood is not finite near the joint fit")
            .with_help("give the parameters priors or bounds, or ask for the joint estimate")
    })?;
    reached(joint, best, checks, search)
}

/// The joint estimate and the guess, the likelier first. A joint fit can run off to where the data are all
/// put down to the corrections.
fn starts(problem: &Problem, joint: Conditional, is_linear: bool) -> Vec<Evaluation> {
    let mut likelihood = Likelihood::new(problem);
    likelihood.is_linear = is_linear;
    let Some(joint) = likelihood.along(joint) else { return Vec::new() };
    let guess = likelihood.at(likelihood.values(&problem.guess(), problem), &joint);
    let mut starts = Vec::from_iter([joint].into_iter().chain(guess));
    starts.sort_by(|a, b| a.cost.total_cmp(&b.cost));
    starts
}

fn minimise(
    whole: &Problem,
    first: Evaluation,
    is_linear: bool,
    search: &mut Search<'_>,
) -> Option<Minimum> {
    let mut path = first.path;
    path.settle();
    let mut problem = whole.clone();
    problem.adopt_noise_levels(&path.problem);
    let joint = Iterate::along(&problem, path.iterate.trajectory.clone()).ok()?;
    let is_determined = hold_undetermined(&mut problem, &joint);
    let mut likelihood = Likelihood::new(&problem);
    let mut model = Quadratic::new(likelihood.first_root(&problem, &joint));
    likelihood.is_linear = is_linear;
    loop {
        let mut descent = Descent::new(&likelihood, likelihood.along(path)?, model);
        let stop = descent.minimise(search, true);
        let (probes, _) = descent.probes(1.0)?;
        let weights = probes.weights(&descent.model.errors()?);
        let ends = descent.ends_of(&probes);
        let Descent { mut here, model: reached, .. } = descent;
        let before = here.path.iterate.linear.clone();
        here.path.settle();
        // A model may be linear only where the search began.
        if !likelihood.is_linear || before.has_slopes_of(&here.path.iterate.linear) {
            let is_linear = likelihood.is_linear;
            return Some(Minimum { problem, is_determined, is_linear, here, stop, ends, weights });
        }
        likelihood.is_linear = false;
        path = here.path;
        model = reached;
    }
}

/// Holds just enough parameters that the data determine the rest, and says whether that is none.
fn hold_undetermined(problem: &mut Problem, joint: &Iterate) -> bool {
    let first = problem.unknowns.first_parameter();
    let schur = &joint.sweep.schur;
    let sizes = joint.sizes(problem);
    let rank = |count: usize| {
        schur.leading_directions(&sizes, count).iter().filter(|own| own.sd.is_some()).count()
    };
    let directions = joint.directions(problem);
    let mut is_determined = true;
    for position in first..sizes.len() {
        if sd_of_unknown(&directions, position).is_none() && rank(position + 1) <= rank(position) {
            problem.unknowns.named[position].hold(joint.unknowns()[position]);
            is_determined = false;
        }
    }
    is_determined
}

/// The fit at a minimum, in the form of the joint one.
fn reached(joint: Reached, minimum: Minimum, checks: bool, search: &Search<'_>) -> Result<Reached> {
    let Minimum { problem: mut searched, is_linear, here, stop, ends, weights, .. } = minimum;
    searched.form = joint.problem.form.clone();
    let likelihood = Likelihood::new(&searched);
    let settled = |values: &[f64], near: &Iterate| {
        let mut path = likelihood.path(values, near, near.unknowns())?;
        path.settle();
        Ok::<_, Error>(path)
    };
    let centre = if joint.problem.is_substituted() {
        settled(&here.values, &joint.iterate)?
    } else {
        here.path
    };
    let paths = ends.par_iter().map(|values| settled(values, &centre.iterate));
    let paths = paths.collect::<Result<Vec<_>>>()?;

    let mut problem = joint.problem;
    problem.adopt_noise_levels(&centre.problem);
    let iterate = Iterate::along(&problem, centre.iterate.trajectory.clone())?;
    let mut warnings = Vec::new();
    if checks && stop.is_success() {
        let moves =
            DMatrix::from_fn(ends.len(), ends.len(), |i, end| ends[end][i] - here.values[i]);
        let sd = Vec::from_iter((moves * &weights).row_iter().map(|errors| errors.norm()));
        let level_sd = &sd[sd.len() - problem.noise_sources().len()..];
        warnings.extend(doubts::of_noise_levels(&problem, &iterate, level_sd));
        warnings
            .extend((!is_linear).then(|| doubts::of_laplace(&centre, &paths, &weights)).flatten());
    }
    let with_forecast = |Conditional { problem, iterate }| {
        let mut path = iterate.trajectory;
        // A forecast that fails is cut short, and has no band from there on.
        path.forecast(&problem).ok();
        path
    };
    let paths = paths.into_iter().map(with_forecast).collect();
    Ok(Reached {
        step_error: iterate.scheme_error(&problem).lasting,
        responses: Some(Responses::new(paths, weights)),
        warnings,
        history: search.history.clone(),
        problem,
        iterate,
        stop,
        ..joint
    })
}
