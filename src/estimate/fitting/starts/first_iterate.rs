//! From each start to a first iterate.

pub(crate) use shooting::{linear_change, moved};

use super::start::Start;
use super::{analysis, ensemble, shooting};
use crate::error::{Error, Result};
use crate::estimate::fitting::fitter::Fitter;
use crate::estimate::fitting::optimisers::gauss_newton;
use crate::estimate::fitting::search::Search;
use crate::estimate::linearised::Iterate;
use crate::estimate::results::ChiSquare;
use crate::problem::{Problem, Role, Trajectory};

/// A part of the window is fitted for at most this many iterations, or to this relative gain.
const PART: (usize, f64) = (20, 1e-8);
/// The same for a stage of a continuation.
const STAGE: (usize, f64) = (60, 1e-4);
/// The improved guess joins intervals between observations so as to have no more than this.
const MOST_PARTS: usize = 4096;
/// A growing window shortens its stride at most this often.
const MOST_RETREATS: usize = 60;

impl Start {
    pub(crate) fn iterate(
        self,
        fitter: &Fitter,
        problem: &Problem,
        search: &mut Search<'_>,
    ) -> Result<Iterate> {
        let own = problem.path_form.is_some().then(|| problem.stepped());
        let stepped = own.as_ref().unwrap_or(problem);
        let run = |unknowns: &[f64]| match own {
            Some(_) => Iterate::at(
                problem,
                &problem.unknowns_along(&stepped.trajectory(unknowns, problem.last_node())?),
            ),
            None => Iterate::at(problem, unknowns),
        };
        let path = match self {
            Self::Guess => {
                let mut guess = stepped.guess();
                fitter.gain.into_iter().for_each(|gain| guess[problem.slots.len()..].fill(gain));
                return run(&guess).map_err(|error| error.within("at the guess"));
            }
            Self::Improved => return run(&improved(stepped)?),
            Self::Growing => return run(&growing(stepped)?),
            Self::Continuation => return continuation(problem),
            Self::Data => stepped.path_through_data(),
            Self::Analysis => analysis::path(stepped)?,
            Self::Ensemble => ensemble::path(stepped, fitter.seed)?,
            Self::Given => stepped.path_of(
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
    match problem.path_form {
        Some(_) => Iterate::at(problem, &problem.unknowns_along(&path)),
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
        let (mut loose, mut search) = (problem.clone(), Search::new(STAGE.0, &|_| ()));
        loose
            .corrections
            .groups
            .iter_mut()
            .flat_map(|group| &mut group.sd)
            .for_each(|sd| *sd *= 10_f64.powi(power).sqrt());
        let mut iterate = match reached {
            Some(iterate) => Iterate::along(&loose, iterate.trajectory)?,
            None if problem.path_form.is_some() => {
                from_path(&loose, analysis::path(&problem.stepped())?, &mut search)?
            }
            None => from_path(&loose, problem.path_through_data(), &mut search)?,
        };
        gauss_newton::minimise(&loose, &mut iterate, &mut search, STAGE.1);
        reached = Some(iterate);
    }
    reached.map_or_else(
        || Iterate::at(problem, &problem.guess()),
        |iterate| Iterate::along(problem, iterate.trajectory),
    )
}

/// For each node past the first that has readings: the node, and the number of readings up to it.
fn stops(problem: &Problem) -> Vec<(usize, usize)> {
    let readings = problem.readings.iter().enumerate();
    let mut stops: Vec<_> = readings
        .rev()
        .map(|(index, reading)| (reading.node, index + 1))
        .filter(|stop| stop.0 > 0)
        .collect();
    stops.dedup_by_key(|stop| stop.0);
    stops.reverse();
    stops
}

fn fit_part(part: &Problem, unknowns: &[f64]) -> Result<Iterate> {
    let mut iterate = Iterate::at(part, unknowns)?;
    gauss_newton::minimise(part, &mut iterate, &mut Search::new(PART.0, &|_| ()), PART.1);
    Ok(iterate)
}

fn improved(problem: &Problem) -> Result<Vec<f64>> {
    if problem.corrections.is_empty() {
        return Err(Error::input("the improved guess needs forcing corrections or a model error")
            .with_help("give a forcing an sd, or start from the data or with a growing window"));
    }
    let (mut unknowns, stops) = (problem.guess(), stops(problem));
    // As in the paper, the priors stand for the readings at the start, if there are priors.
    let has_priors =
        problem.slots.iter().all(|slot| slot.role != Role::Initial || slot.unknown.prior.is_some());
    let skipped = problem.readings.partition_point(|reading| has_priors && reading.node == 0);
    let (mut from, mut state) = ((0, skipped), None::<Vec<f64>>);
    for joined in stops.chunks(stops.len().div_ceil(MOST_PARTS).max(1)) {
        let to = joined[joined.len() - 1];
        let mut part = problem
            .segment(from.0..to.0, from.1..to.1, &unknowns)
            .holding(Role::Parameter, &unknowns);
        if let Some(state) = &state {
            part = part.starting_at(state, &unknowns);
        }
        let fitted = fit_part(&part.problem, &part.share_of(&unknowns))?.trajectory;
        part.write_back(&fitted.unknowns, &mut unknowns);
        (from, state) = (to, Some(fitted.state(fitted.last_node()).to_vec()));
    }
    Ok(unknowns)
}

/// Doubles the window, but takes a shorter stride where the longer window fits much worse. Under
/// chaos that keeps each fit within reach of the next (Pires, Vautard and Talagrand 1996).
fn growing(problem: &Problem) -> Result<Vec<f64>> {
    let (mut unknowns, stops) = (problem.guess(), stops(problem));
    // The first window has enough readings to determine the unknown initial values and parameters.
    let mut stride = (1 + stops.partition_point(|stop| stop.1 < problem.slots.len())).max(2);
    let (mut done, mut misfit, mut retreats) = (0, f64::INFINITY, 0);
    while done + 1 < stops.len() {
        stride = stride.min(stops.len() - done);
        let (node, readings) = stops[done + stride - 1];
        let part = problem.segment(0..node, 0..readings, &unknowns);
        let fitted = fit_part(&part.problem, &part.share_of(&unknowns));
        let holds = |iterate: &Iterate| {
            let test = ChiSquare::of(&part.problem, iterate);
            let is_likely = !test.noise_was_fitted && test.p_value.is_none_or(|p| p > 1e-3);
            is_likely || test.statistic / readings as f64 <= 2.0 * misfit
        };
        if stride > 1 && retreats < MOST_RETREATS && !fitted.as_ref().is_ok_and(holds) {
            (stride, retreats) = (stride / 2, retreats + 1);
            continue;
        }
        let fitted = fitted?;
        part.write_back(fitted.unknowns(), &mut unknowns);
        (done, misfit) = (done + stride, fitted.cost.squares / readings as f64);
        stride = done.min(2 * stride);
    }
    Ok(unknowns)
}
