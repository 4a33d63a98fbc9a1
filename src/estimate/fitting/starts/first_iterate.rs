//! From each start to a first iterate.

use super::start::Start;
use super::{analysis, ensemble, shooting};
use crate::error::{Error, Result};
use crate::estimate::fitting::fitter::Fitter;
use crate::estimate::fitting::optimisers::gauss_newton;
use crate::estimate::fitting::search::Search;
use crate::estimate::linearised::Iterate;
use crate::estimate::results::ChiSquare;
use crate::problem::{Problem, Role, Segment, Trajectory, path_of, path_through_data};

/// The fit of a part of the window.
const PART: RoughFit = RoughFit { iterations: 20, tolerance: 1e-8 };
/// The fit of a stage of a continuation.
const STAGE: RoughFit = RoughFit { iterations: 60, tolerance: 1e-4 };
/// The improved guess joins intervals between observations so as to have no more than this.
const MOST_PARTS: usize = 4096;
/// A growing window shortens its stride at most this often.
const MOST_RETREATS: usize = 60;

/// When a fit that need not be exact ends.
struct RoughFit {
    iterations: usize,
    /// The gain that is too small to go on for, as a share of the cost.
    tolerance: f64,
}

/// A node that has readings.
#[derive(Clone, Copy)]
struct Observed {
    node: usize,
    /// The number of readings up to it.
    readings: usize,
}

impl Start {
    pub(crate) fn first_iterate(
        self,
        fitter: &Fitter,
        problem: &Problem,
        search: &mut Search<'_>,
    ) -> Result<Iterate> {
        let forward = &*problem.form.forward(problem);
        let run = |unknowns: &[f64]| {
            Iterate::at(problem, &problem.form.unknowns_of_run(problem, unknowns)?)
        };
        let path = match self {
            Self::Guess => {
                let mut guess = forward.guess();
                if let Some(gain) = fitter.gain {
                    guess[problem.unknowns.named.len()..].fill(gain);
                }
                return run(&guess).map_err(|error| error.within("at the guess"));
            }
            Self::Improved => return run(&improved(forward)?),
            Self::Growing => return run(&growing(forward)?),
            Self::Continuation => return continuation(problem),
            Self::Data => path_through_data(forward),
            Self::Analysis => analysis::path(forward)?,
            Self::Ensemble => ensemble::path(forward, fitter.seed)?,
            Self::Given => path_of(
                forward,
                fitter
                    .path
                    .as_ref()
                    .ok_or_else(|| Error::input("no path was given to start from"))?,
            )?,
        };
        from_path(problem, path, search)
    }
}

fn from_path(problem: &Problem, path: Trajectory<f64>, search: &mut Search<'_>) -> Result<Iterate> {
    match problem.form.unknowns_of_path(problem, &path) {
        Some(unknowns) => Iterate::at(problem, &unknowns),
        None => shooting::close(problem, path, search),
    }
}

/// Raises the weight of the corrections from 1e-4 of their own, by a factor of ten at a time.
fn continuation(problem: &Problem) -> Result<Iterate> {
    if problem.corrections.is_empty() {
        return Err(Error::input("continuation needs forcing corrections or a model error")
            .with_help("start from the data, or with a growing window"));
    }
    let mut reached: Option<Iterate> = None;
    for power in (1..=4).rev() {
        let mut loose = problem.clone();
        let mut search = Search::new(STAGE.iterations, &|_| ());
        loose
            .corrections
            .groups
            .iter_mut()
            .flat_map(|group| &mut group.sd)
            .for_each(|sd| *sd *= 10_f64.powi(power).sqrt());
        let mut iterate = match reached {
            Some(iterate) => Iterate::along(&loose, iterate.trajectory)?,
            None if problem.is_substituted() => {
                from_path(&loose, analysis::path(&problem.form.forward(problem))?, &mut search)?
            }
            None => from_path(&loose, path_through_data(problem), &mut search)?,
        };
        gauss_newton::minimise(&loose, &mut iterate, &mut search, STAGE.tolerance);
        reached = Some(iterate);
    }
    reached.map_or_else(
        || Iterate::at(problem, &problem.guess()),
        |iterate| Iterate::along(problem, iterate.trajectory),
    )
}

/// Each such node past the first.
fn stops(problem: &Problem) -> Vec<Observed> {
    let readings = problem.readings.iter().enumerate();
    let mut stops: Vec<_> = readings
        .rev()
        .map(|(index, reading)| Observed { node: reading.node, readings: index + 1 })
        .filter(|stop| stop.node > 0)
        .collect();
    stops.dedup_by_key(|stop| stop.node);
    stops.reverse();
    stops
}

fn fit_part(part: &Problem, unknowns: &[f64]) -> Result<Iterate> {
    let mut iterate = Iterate::at(part, unknowns)?;
    gauss_newton::minimise(
        part,
        &mut iterate,
        &mut Search::new(PART.iterations, &|_| ()),
        PART.tolerance,
    );
    Ok(iterate)
}

fn improved(problem: &Problem) -> Result<Vec<f64>> {
    if problem.corrections.is_empty() {
        return Err(Error::input("the improved guess needs forcing corrections or a model error")
            .with_help("give a forcing an sd, or start from the data or with a growing window"));
    }
    let mut unknowns = problem.guess();
    let stops = stops(problem);
    // As in the paper, the priors stand for the readings at the start, if there are priors.
    let has_priors = problem
        .unknowns
        .named
        .iter()
        .all(|named| named.role != Role::Initial || named.unknown.prior.is_some());
    let skipped = problem.readings.partition_point(|reading| has_priors && reading.node == 0);
    let mut from = Observed { node: 0, readings: skipped };
    let mut state = None::<Vec<f64>>;
    for joined in stops.chunks(stops.len().div_ceil(MOST_PARTS).max(1)) {
        let to = joined[joined.len() - 1];
        let mut part =
            Segment::of(problem, from.node..to.node, from.readings..to.readings, &unknowns)
                .holding(Role::Parameter, &unknowns);
        if let Some(state) = &state {
            part = part.starting_at(state, &unknowns);
        }
        let fitted = fit_part(&part.problem, &part.share_of(&unknowns))?.trajectory;
        part.write_back(&fitted.unknowns, &mut unknowns);
        from = to;
        state = Some(fitted.state(fitted.last_node()).to_vec());
    }
    Ok(unknowns)
}

/// Doubles the window, but takes a shorter stride where the longer window fits much worse. Under
/// chaos that keeps each fit within reach of the next (Pires, Vautard and Talagrand 1996).
fn growing(problem: &Problem) -> Result<Vec<f64>> {
    let mut unknowns = problem.guess();
    let stops = stops(problem);
    // The first window has enough readings to determine the unknown initial values and parameters.
    let mut stride =
        (1 + stops.partition_point(|stop| stop.readings < problem.unknowns.named.len())).max(2);
    let mut done = 0;
    let mut misfit = f64::INFINITY;
    let mut retreats = 0;
    while done + 1 < stops.len() {
        stride = stride.min(stops.len() - done);
        let Observed { node, readings } = stops[done + stride - 1];
        let part = Segment::of(problem, 0..node, 0..readings, &unknowns);
        let fitted = fit_part(&part.problem, &part.share_of(&unknowns));
        let holds = |iterate: &Iterate| {
            let test = ChiSquare::of(&part.problem, iterate);
            let is_likely = !test.noise_was_fitted && test.p_value.is_none_or(|p| p > 1e-3);
            is_likely || test.statistic / readings as f64 <= 2.0 * misfit
        };
        if stride > 1 && retreats < MOST_RETREATS && !fitted.as_ref().is_ok_and(holds) {
            stride /= 2;
            retreats += 1;
            continue;
        }
        let fitted = fitted?;
        part.write_back(fitted.unknowns(), &mut unknowns);
        done += stride;
        misfit = fitted.cost.squares / readings as f64;
        stride = done.min(2 * stride);
    }
    Ok(unknowns)
}
