//! The fixed-interval smoother.
//!
//! It is one sweep about the filter's path, with the filter's jumps as the gaps to close. For a
//! linear model that is the smoother of Rauch, Tung and Striebel (1965), and otherwise its extended
//! form. No covariance is ever inverted.

use super::budget::Ledger;
use super::filter_pass::Updates;
use super::outcome::Smoothing;
use super::pass::{Filtered, Pass, Smoothed};
use super::steps::Verdict;
use super::{covariance_form, filter_pass, parameters};
use crate::error::{Error, Result, plain};
use crate::estimate::fitting::NoiseSearch;
use crate::estimate::linearised::{
    BackwardSweep, Bands, Iterate, LinearChange, Target, Variance, curves_with_bands, sd_of_unknown,
};
use crate::estimate::results::Derived;
use crate::linalg::dot;
use crate::problem::{Level, Linearisation, NamedUnknown, Problem, Trajectory};

const MAX_NOISE_ROUNDS: usize = 300;
const MOST_REFINEMENTS: usize = 3;
/// In the sweep, an exact observation has this share of its innovation's sd.
const EXACT: f64 = 1e-11;

impl Problem {
    /// Runs the Kalman filter and the smoother, after finding the noise levels that are to be
    /// estimated by maximum likelihood.
    ///
    /// Unknown parameters come out as from a [fit](Self::fit). Where they enter linearly the filter carries
    /// them along, and otherwise a fit finds them first.
    ///
    /// An observation's sd may be zero here. One that then contradicts what is already certain is
    /// an error.
    pub fn smooth(&self) -> Result<Smoothing> {
        self.readings.require_observed()?;
        let is_filtered = self.unknowns.varied.is_empty() || self.readings.is_empty();
        let may_be_linear = !self.estimates_noise()
            && !self.unknowns.unknown_parameters().iter().any(NamedUnknown::is_limited);
        if is_filtered {
            return Ok(on_fine_steps(self)?.found);
        }
        match may_be_linear.then(|| on_fine_steps(self)) {
            Some(Ok(OnePass { found, is_exact: true, .. })) => Ok(found),
            _ => parameters::smooth_about_fit(self),
        }
    }
}

struct OnePass {
    found: Smoothing,
    /// For unknown parameters, whether one pass is exact: whether the smoothed path has the slopes of the filter's.
    is_exact: bool,
    /// How often the steps should be halved.
    halvings: u32,
}

/// Filters and smooths, and does so again on shorter automatic steps if those matter.
fn on_fine_steps(problem: &Problem) -> Result<OnePass> {
    let mut pass = in_one_pass(with_likeliest_noise(problem)?)?;
    for _ in 0..MOST_REFINEMENTS {
        if pass.halvings == 0 || !pass.is_exact {
            break;
        }
        pass = in_one_pass(with_likeliest_noise(&pass.found.problem.halved(pass.halvings)?)?)?;
    }
    Ok(pass)
}

fn in_one_pass(problem: Problem) -> Result<OnePass> {
    let (filtered, Swept { smoothed, derived, is_exact }) = match covariance_form::run(&problem) {
        Some((filtered, smoothed)) => {
            let derived =
                Derived::all(&problem.unknowns, &problem.unknowns.parameters, |_| Some(0.0));
            (filtered, Swept { smoothed, derived, is_exact: true })
        }
        None => {
            let filtered = filter_pass::run(&problem, Updates::Optimal)?;
            let swept = by_sweep(&problem, &filtered)?;
            (filtered, swept)
        }
    };
    let verdict = if is_exact { Verdict::on(&problem, &smoothed) } else { Verdict::default() };
    let mut found = Smoothing::new(problem, filtered, smoothed, derived);
    found.warnings.extend(verdict.warning);
    Ok(OnePass { found, is_exact, halvings: verdict.halvings })
}

/// The problem without exact observations, its linearisation about the filter's path,
/// and the smoothed path.
fn sweep(problem: &Problem, filtered: &Filtered) -> Result<(Problem, Iterate, Trajectory<f64>)> {
    let mut swept = problem.clone();
    for (reading, innovation) in swept.readings.list.iter_mut().zip(&filtered.innovations) {
        let series = &problem.readings.series[reading.series];
        let stand_in = match innovation.sd {
            // What was certain already adds nothing.
            Some(0.0) => 1e100,
            sd => EXACT * sd.unwrap_or(series.magnitude.max(f64::MIN_POSITIVE.sqrt())),
        };
        if series.is_exact(reading) {
            reading.weight = stand_in;
            swept.readings.series[reading.series].level = Level::Known(1.0);
        }
    }

    let Ledger { states, parameters, .. } = &filtered.ledger;
    let nodes = problem.times().len();
    let mut unknowns = problem.guess();
    problem.unknowns.set_initial(&states[..problem.state_count()], &mut unknowns);
    let last = &parameters[parameters.len() - parameters.len() / nodes..];
    problem
        .unknowns
        .varied
        .iter()
        .zip(&mut unknowns[problem.unknowns.first_parameter()..])
        .for_each(|(&index, value)| *value = last[index]);
    problem.unknowns.clamp(&mut unknowns);
    let mut path = Trajectory::default();
    path.prepare(&swept, &unknowns, nodes - 1);
    path.states[problem.state_count()..].copy_from_slice(&states[problem.state_count()..]);

    let gaps = path.gaps(&swept);
    let iterate = Iterate::with_gaps(&swept, path, &gaps)?;
    let change = LinearChange::new(&swept, &iterate, &iterate.step(&swept, 0.0), &gaps);
    let path = change.applied(&swept, &iterate.trajectory, 1.0);
    Ok((swept, iterate, path))
}

pub(super) struct Swept {
    pub smoothed: Smoothed,
    derived: Vec<Derived>,
    is_exact: bool,
}

pub(super) fn by_sweep(problem: &Problem, filtered: &Filtered) -> Result<Swept> {
    let (swept, mut iterate, path) = sweep(problem, filtered)?;
    let is_exact = problem.unknowns.varied.is_empty()
        || Linearisation::about(&swept, &path).is_ok_and(|own| own.has_slopes_of(&iterate.linear));
    iterate.trajectory = path;
    let directions = iterate.directions(&swept);
    let size = problem.state_count().pow(2);
    let mut covariances = Pass::room_for_covariances(problem)?;
    let Bands { mut curves, .. } =
        curves_with_bands(&swept, &iterate, &directions, |node, spread| {
            spread.state_covariance(&mut covariances[node * size..])
        });
    // What the filter knows exactly, the smoother does too.
    for (smoothed, filtered) in curves.states.iter_mut().zip(&filtered.pass.curves.states) {
        for (sd, _) in smoothed.sd.iter_mut().zip(&filtered.sd).filter(|(_, sd)| **sd == Some(0.0))
        {
            *sd = Some(0.0);
        }
    }
    let sd = (0..problem.unknowns.named.len()).map(|i| sd_of_unknown(&directions, i)).collect();
    let first = problem.unknowns.first_parameter();
    let derived = Derived::all(&problem.unknowns, &iterate.trajectory.parameters, |slopes| {
        Variance::along(&directions, |k| dot(slopes, &directions[k].vector.as_slice()[first..]))
            .sd()
    });
    Ok(Swept {
        smoothed: Smoothed { path: iterate.trajectory, curves, covariances, sd },
        derived,
        is_exact,
    })
}

impl Smoothing {
    /// The Green function of an innovation: how each state, at each time, responds to a unit of it.
    ///
    /// It is that of the observation of `series` nearest to `time`, and has a row per state. At that
    /// time it is the Kalman gain. After, the model carries it forward; before, the smoother carries
    /// it back. Later observations play no part.
    pub fn green_function(&self, series: &str, time: f64) -> Result<nalgebra::DMatrix<f64>> {
        let filtered = self.held.as_ref().unwrap_or(&self.problem);
        let (mut swept, mut iterate, _) =
            sweep(filtered, &filter_pass::run(filtered, Updates::Optimal)?)?;
        for named in swept.unknowns.named.iter_mut().filter(|named| !named.is_held()) {
            named.unknown.min = f64::NEG_INFINITY;
            named.unknown.max = f64::INFINITY;
        }
        let problem = &swept;
        let own = problem
            .readings
            .iter()
            .enumerate()
            .filter(|(_, reading)| problem.readings.series[reading.series].name == series);
        let Some((index, reading)) =
            own.min_by(|a, b| (a.1.time - time).abs().total_cmp(&(b.1.time - time).abs()))
        else {
            return Err(Error::unknown(
                "observed series",
                series,
                problem.readings.series.iter().map(|series| &series.name),
            ));
        };
        let mut misfits = vec![0.0; problem.readings.len()];
        misfits[index] = -1.0 / (problem.readings.sd(reading, &iterate.trajectory.parameters));
        problem.readings.whiten(&mut misfits, 1);
        iterate.linear.replace_residuals(
            &misfits[..problem.readings.partition_point(|other| other.node <= reading.node)],
        );
        iterate.sweep = BackwardSweep::new(
            problem,
            &iterate.linear,
            Target { unknowns: Some(&[]), gaps: &[] },
        )?;

        let step = iterate.step(problem, 0.0);
        let states = problem.state_count();
        let first = (&iterate.linear.start * &step.change)
            .rows(iterate.linear.controls, states)
            .into_owned();
        let LinearChange { states: later, .. } = LinearChange::new(
            problem,
            &iterate,
            &step,
            &vec![0.0; problem.timeline.len() * states],
        );
        if let Some(bad) = later.iter().position(|value| !value.is_finite()) {
            return Err(Error::run(format!(
                "the Green function overflows at t = {}",
                plain(problem.times()[bad / states])
            )));
        }
        Ok(nalgebra::DMatrix::from_iterator(
            states,
            problem.times().len(),
            first.iter().copied().chain(later),
        ))
    }
}

fn with_likeliest_noise(problem: &Problem) -> Result<Problem> {
    let mut problem = problem.clone();
    let mut noise = NoiseSearch::default();
    let mut has_settled = !problem.estimates_noise();
    for _ in 0..MAX_NOISE_ROUNDS {
        if has_settled {
            return Ok(problem);
        }
        let (mut swept, _, path) = sweep(&problem, &filter_pass::run(&problem, Updates::Optimal)?)?;
        let iterate = Iterate::with_gaps(&swept, path.clone(), &path.gaps(&swept))?;
        has_settled = noise.update(&mut swept, &iterate)?;
        problem.adopt_noise_levels(&swept);
    }
    Err(Error::run("the estimated noise levels do not settle")
        .with_help("give one of them as a number, or use a fit"))
}
