//! From the joint minimum to the marginal one.

use nalgebra::DMatrix;

use super::conditional::Conditional;
use super::likelihood::{Evaluation, Likelihood, Tilt};
use super::omission::{Omission, Shift};
use super::quadratic::{Probes, Quadratic};
use super::responses::Responses;
use super::search::Descent;
use super::structure::Structure;
use crate::error::{Error, Result};
use crate::estimate::fitting::attempt::Reached;
use crate::estimate::fitting::search::Search;
use crate::estimate::linearised::{Iterate, sd_of_unknown};
use crate::estimate::results::Stop;
use crate::problem::{Augmented, NamedUnknown, Problem};
use crate::warning::{Warning, WarningKind};

/// About the most operations that a search may be expected to take: a minute or two of work.
const MOST_WORK: f64 = 2e11;
/// The Laplace approximation is warned of if it surely shifts a parameter by this many sd,
const TOLERATED_SHIFT: f64 = 0.5;
/// or by this many where that shift has been undone to second order.
const CORRECTED_SHIFT: f64 = 1.5;
/// A noise level is in doubt if raising it by two of its sd widens an error bar by this factor.
const TOLERATED_WIDENING: f64 = 1.5;

pub(crate) fn is_affordable(problem: &Problem) -> bool {
    let Augmented { controls, states, width } = problem.augmented();
    let variables = (problem.unknowns.varied.len() + problem.noise_sources().len()) as f64;
    let evaluations = variables * (0.5 * variables + 20.0);
    let step = ((controls + states) as f64).powi(3) + 50.0 * (states * width) as f64;
    evaluations * step * problem.last_node() as f64 <= MOST_WORK
}

/// Where a descent ended.
struct Minimum {
    here: Evaluation,
    path: Conditional,
    stop: Stop,
    model: Quadratic,
    /// Independent errors of the variables, as columns.
    errors: DMatrix<f64>,
    probes: Probes,
    /// L at the end of each of those.
    ends: Vec<Evaluation>,
}

/// Where a search from one start ended.
struct Found {
    /// With one parameter held for each direction that the data cannot determine.
    problem: Problem,
    is_determined: bool,
    /// L without any tilt.
    cost: f64,
    minimum: Minimum,
    tilt: Tilt,
    warning: Option<Warning>,
}

/// Goes on from a joint fit to the minimum of the marginal cost.
pub(crate) fn refine(joint: Reached, search: &mut Search<'_>) -> Result<Reached> {
    let Reached { problem, iterate, .. } = &joint;
    let Structure { is_linear, is_constant } = Structure::of(problem, &iterate.trajectory);
    let has_levels =
        problem.estimates_noise() || problem.readings.first_with_unknown_sd().is_some();
    if is_constant && !has_levels && !problem.is_substituted() {
        return Ok(joint);
    }
    let forward = &*problem.form.forward(problem);
    let mut likelihood = Likelihood::new(forward);
    likelihood.is_linear = is_linear;
    let not_finite = || {
        Error::run("the marginal likelihood is not finite near the joint fit")
            .with_help("give the parameters priors or bounds, or ask for the joint estimate")
    };
    // A joint fit can run off to where the data are all put down to the corrections, so the guess is tried too.
    let first =
        likelihood.along(Conditional::in_forward_form(problem, iterate)?).ok_or_else(not_finite)?;
    let guess = likelihood.at(likelihood.values(&forward.guess(), forward), &first);
    let mut starts = vec![(first, Some(iterate).filter(|_| !problem.is_substituted()))];
    starts.extend(guess.map(|guess| (guess, None)));
    starts.sort_by(|a, b| a.0.cost.total_cmp(&b.0.cost));

    let mut best = None::<Found>;
    for (first, free) in starts {
        let Some(found) = search_from(forward, &likelihood, first, free, search) else { continue };
        let is_sound = found.is_determined && found.minimum.stop.is_success();
        if best.as_ref().is_none_or(|best| found.cost < best.cost - 1e-3) {
            best = Some(found);
        }
        if is_sound || search.is_spent() {
            break;
        }
    }
    reached(joint, best.ok_or_else(not_finite)?, search)
}

/// `free` is an iterate at the `first` values whose parameters are not held, if one is at hand.
fn search_from(
    whole: &Problem,
    of_whole: &Likelihood<'_>,
    mut first: Evaluation,
    free: Option<&Iterate>,
    search: &mut Search<'_>,
) -> Option<Found> {
    let mut problem = whole.clone();
    let made;
    let free = match free {
        Some(free) => free,
        None => {
            made = Iterate::along(whole, of_whole.path_of(&first).ok()?.iterate.trajectory).ok()?;
            &made
        }
    };
    let is_determined = hold_undetermined(&mut problem, free);
    let mut likelihood = Likelihood::new(&problem);
    likelihood.is_linear = of_whole.is_linear;
    first.values = likelihood.values(&first.named, &problem);
    let model = Quadratic::new(likelihood.first_root(&problem, free));
    let mut minimum = descend(&likelihood, first, model, search)?;
    // A model may be linear only near where the search began.
    if likelihood.is_linear && !Structure::of(&problem, &minimum.path.iterate.trajectory).is_linear
    {
        likelihood.is_linear = false;
        minimum = descend(&likelihood, likelihood.along(minimum.path)?, minimum.model, search)?;
    }
    let cost = minimum.here.cost;
    let mut warning = None;
    if !likelihood.is_linear
        && minimum.stop.is_success()
        && let Some(omission) = minimum.omission(&likelihood)
    {
        let is_added = omission.is_worth_adding();
        let named = likelihood.parameters().map(|position| &problem.unknowns.named[position]);
        warning = laplace_warning(named.zip(omission.shifts), is_added);
        if is_added {
            likelihood.set_tilt(minimum.probes.gradient(&-omission.rises).as_slice());
            let before = minimum.here.values;
            minimum = descend(&likelihood, likelihood.along(minimum.path)?, minimum.model, search)?;
            // The last term of an expansion is the measure of what it still leaves out.
            let count = before.len();
            minimum.errors = minimum.errors.insert_column(count, 0.0);
            for (variable, before) in before.into_iter().enumerate() {
                minimum.errors[(variable, count)] = minimum.here.values[variable] - before;
            }
        }
    }
    let tilt = likelihood.tilt;
    Some(Found { problem, is_determined, cost, minimum, tilt, warning })
}

fn descend(
    likelihood: &Likelihood<'_>,
    first: Evaluation,
    model: Quadratic,
    search: &mut Search<'_>,
) -> Option<Minimum> {
    let mut descent = Descent::new(likelihood, first, model);
    let stop = descent.minimise(search, true);
    let (probes, _) = descent.probes(1.0)?;
    let ends = likelihood.at_each(descent.ends_of(&probes), &descent.here)?;
    let Descent { here, model, .. } = descent;
    Some(Minimum {
        path: likelihood.path_of(&here).ok()?,
        errors: model.errors()?,
        here,
        stop,
        model,
        probes,
        ends,
    })
}

impl Minimum {
    fn omission(&self, likelihood: &Likelihood<'_>) -> Option<Omission> {
        let parameters = self.errors.rows(0, likelihood.parameters().count());
        let moves = Vec::from_iter(
            parameters.row_iter().map(|own| &self.errors * own.transpose().normalize()),
        );
        if moves.is_empty() {
            return None;
        }
        let paths =
            [&self.here].into_iter().chain(&self.ends).map(|own| Conditional::clone(&own.near));
        Omission::measure(
            &Vec::from_iter(paths),
            &self.probes.weights(&DMatrix::from_columns(&moves)),
        )
    }
}

fn laplace_warning<'a>(
    shifts: impl Iterator<Item = (&'a NamedUnknown, Shift)>,
    is_added: bool,
) -> Option<Warning> {
    let limit = if is_added { CORRECTED_SHIFT } else { TOLERATED_SHIFT };
    let doubtful =
        shifts.filter(|(_, shift)| shift.is_surely_above(limit) || shift.error > TOLERATED_SHIFT);
    let (named, _) = doubtful.max_by(|a, b| a.1.size.total_cmp(&b.1.size))?;
    let message = format!(
        "between the readings the path is far from Gaussian, which may give {named} a bias as large as its error bar, \
         or larger. `sample` makes no such approximation, and `calibrate` measures the bias"
    );
    Some(Warning::new(WarningKind::ErrorBars, message))
}

/// Holds just enough parameters that the data determine the rest, and says whether that is none.
fn hold_undetermined(problem: &mut Problem, free: &Iterate) -> bool {
    let sizes = free.sizes(problem);
    let rank = |count: usize| {
        let directions = free.sweep.schur.leading_directions(&sizes, count);
        directions.iter().filter(|own| own.sd.is_some()).count()
    };
    let directions = free.directions(problem);
    let mut is_determined = true;
    for position in problem.unknowns.first_parameter()..sizes.len() {
        if sd_of_unknown(&directions, position).is_none() && rank(position + 1) <= rank(position) {
            problem.unknowns.named[position].hold(free.unknowns()[position]);
            is_determined = false;
        }
    }
    is_determined
}

/// The fit at a minimum, in the form of the joint one.
fn reached(joint: Reached, found: Found, search: &Search<'_>) -> Result<Reached> {
    let Found { problem: mut searched, minimum, tilt, warning, .. } = found;
    let Minimum { here, path, stop, errors, probes, ends, .. } = minimum;
    searched.form = joint.problem.form.clone();
    let centre = if joint.problem.is_substituted() {
        Likelihood::new(&searched).path(&here.values, &joint.iterate, &here.named)?
    } else {
        path
    };
    let mut problem = joint.problem;
    problem.adopt_noise_levels(&centre.problem);
    let iterate = Iterate::along(&problem, centre.iterate.trajectory.clone())?;
    let levels = errors.rows_range(errors.nrows() - problem.noise_sources().len()..);
    let level_sd = Vec::from_iter(levels.row_iter().map(|errors| errors.norm()));
    Ok(Reached {
        step_error: iterate.scheme_error(&problem).lasting,
        warnings: warning.into_iter().chain(noise_warning(&problem, &iterate, &level_sd)).collect(),
        responses: Some(Responses::new(
            searched,
            centre.iterate,
            &here,
            &ends,
            probes.weights(&errors),
        )),
        history: search.history.clone(),
        tilt,
        problem,
        iterate,
        stop,
        ..joint
    })
}

/// Whether an error bar hangs on a noise level that the data hardly tell. `level_sd` gives the sd of each.
fn noise_warning(problem: &Problem, iterate: &Iterate, level_sd: &[f64]) -> Option<Warning> {
    let doubt = |(source, &sd)| {
        let level = problem.noise_level(source);
        if level + 2.0 * sd < TOLERATED_WIDENING * level {
            return None;
        }
        let mut raised = problem.clone();
        raised.set_noise_level(source, level + 2.0 * sd);
        let directions = iterate.directions(problem);
        let wider = Iterate::along(&raised, iterate.trajectory.clone()).ok()?.directions(&raised);
        let widening =
            |i: usize| Some((i, sd_of_unknown(&wider, i)? / sd_of_unknown(&directions, i)?));
        let parameters = problem.unknowns.first_parameter()..problem.unknowns.named.len();
        let (position, factor) =
            parameters.filter_map(widening).max_by(|a, b| a.1.total_cmp(&b.1))?;
        let message = format!(
            "the noise level of `{}` is poorly known ({level:.2e} ± {sd:.1e}), and the error bar of {} could be {factor:.1} \
             times as wide. Use `sample`, or intervals from profiles",
            problem.noise_name(source),
            problem.unknowns.named[position]
        );
        (factor > TOLERATED_WIDENING).then(|| Warning::new(WarningKind::ErrorBars, message))
    };
    problem.noise_sources().into_iter().zip(level_sd).find_map(doubt)
}
