//! Drawing twins from a fit, and fitting each.

use std::sync::atomic::{AtomicUsize, Ordering};

use rand::RngExt;
use rayon::prelude::*;

use super::coverage::{Coverage, Outcome, Target};
use crate::dynamics::Steps;
use crate::error::{Error, Result};
use crate::estimate::fitting::{FieldFit, Fit, Fitter};
use crate::estimate::results::{Derived, Estimate, Observer, Progress, Stop};
use crate::problem::{FieldProblem, Problem, Role};
use crate::random::Normals;
use crate::warning::{Warning, WarningKind};

const TWINS: std::ops::RangeInclusive<usize> = 10..=1_000_000;
/// The verdict is bad if more than this share of the twins fail.
const MOST_FAILED: f64 = 0.1;
/// Apart from the streams of a twin's observations.
const FIRST_STREAM: u64 = 1 << 32;

/// Tests whether a fit's estimates are unbiased, and whether its 95% intervals hold the truth as often.
///
/// It fits the problem, and takes that as the truth. Each *twin* has its own corrections and observations,
/// drawn at the fitted noise levels, and is fitted from the problem's guesses. A prior is treated as one more
/// observation, so its centre is drawn about the truth too. This tests the method, and not whether the model
/// suits the data.
///
/// ```
/// use costate::calibration::Calibrator;
/// use costate::models::Pendulum;
/// use costate::{Observations, Problem, Unknown};
///
/// let problem = Problem::builder(Pendulum::new())
///     .step(0.1)
///     .initial("omega", 0.0)
///     .initial("theta", Unknown::guess(0.5))
///     .observe(Observations::new("theta", [0.0, 1.0], [0.3, 0.2]).sd(0.05))
///     .build()?;
/// let found = Calibrator::new().calibrate(&problem)?;
/// assert!(found.is_sound && found.unknowns[0].coverage.unwrap() > 0.88);
/// # Ok::<(), costate::Error>(())
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct Calibrator {
    twins: usize,
    seed: u64,
    fitter: Fitter,
    observer: Observer,
}

/// How a fit fared on its twins.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Calibration {
    /// Whether no unknown has a fault, and few twins failed.
    pub is_sound: bool,
    /// The number of twins.
    pub twins: usize,
    /// How many could not be drawn or fitted, or did not converge. They are left out of the scores.
    pub failed: usize,
    /// The unknown initial values or fields, the unknown parameters, the derived quantities, and the estimated
    /// noise levels. A field is scored at one cell of each twin, picked at random.
    pub unknowns: Vec<Coverage>,
    /// The step of the fit.
    pub step: f64,
    /// Its scheme, and the number and lengths of its steps.
    pub steps: Steps,
    /// Those of the fit itself, and then the faults that the twins show.
    pub warnings: Vec<Warning>,
}

impl Default for Calibrator {
    fn default() -> Self {
        Self { twins: 100, seed: 0, fitter: Fitter::new(), observer: Observer::default() }
    }
}

impl Calibrator {
    /// A hundred twins of the default fit.
    pub fn new() -> Self {
        Self::default()
    }

    /// Sets the number of twins.
    pub fn twins(self, twins: usize) -> Self {
        Self { twins, ..self }
    }

    /// Sets the seed, which gives the same twins on any number of threads. The default is 0.
    pub fn seed(self, seed: u64) -> Self {
        Self { seed, ..self }
    }

    /// Sets how the problem and its twins are fitted. With [profiles](Fitter::profile), those are the
    /// intervals that are tested. The truth is never a [joint](Fitter::joint) estimate by choice, since twins of
    /// a biased fit can hide its bias.
    pub fn fitter(self, fitter: Fitter) -> Self {
        Self { fitter, ..self }
    }

    /// Calls `observer` after each twin, from any thread.
    pub fn on_progress(self, observer: impl Fn(&Progress) + Send + Sync + 'static) -> Self {
        Self { observer: Observer::new(observer), ..self }
    }

    /// Fits the problem, and then its twins in parallel.
    pub fn calibrate(&self, problem: &Problem) -> Result<Calibration> {
        self.check()?;
        let fit = self.fitter.for_truth().fit(problem)?;
        require_success(fit.stop())?;
        let refitter = self.fitter.for_twins();
        let sources = problem.noise_sources();
        let found_by = |fit: &Fit| {
            let levels = sources.iter().map(|&source| {
                Target::level(problem.noise_name(source), fit.problem().noise_level(source))
            });
            Vec::from_iter(targets(fit.estimates(), fit.derived()).chain(levels))
        };
        let truths = found_by(&fit);
        let outcomes = self.run(|seed, normals| {
            let twin =
                refitter.fit(&problem.twin_of(fit.problem(), fit.unknowns(), seed, normals)?)?;
            require_success(twin.stop())?;
            Ok(found_by(&twin)
                .iter()
                .zip(&truths)
                .map(|(own, truth)| own.against(truth.value))
                .collect())
        })?;
        self.judge(&truths, &outcomes, fit.problem().steps(), fit.warnings())
    }

    /// The same for a problem of fields.
    pub fn calibrate_fields(&self, problem: &FieldProblem) -> Result<Calibration> {
        self.check()?;
        let fit = self.fitter.for_truth().fit_fields(problem)?;
        require_success(fit.stop)?;
        let refitter = self.fitter.for_twins();
        let mut fields =
            Vec::from_iter(problem.unknown_fields.iter().map(|covariance| covariance.field));
        fields.retain(|&field| !problem.is_forcing(field));
        let of_field = |&field: &usize| Target {
            role: problem.role_of(field),
            ..Target::level(problem.name_of(field).clone(), f64::NAN)
        };
        let found_by = |fit: &FieldFit| {
            let estimated = fit.run.comparisons.iter().filter(|series| series.sd_is_estimated);
            let levels =
                estimated.filter_map(|own| Some(Target::level(own.name.clone(), *own.sd.first()?)));
            Vec::from_iter(targets(&fit.estimates, &fit.derived).chain(levels))
        };
        let truths = found_by(&fit);
        let sea =
            Vec::from_iter((0..problem.mesh().cells()).filter(|&cell| problem.mesh().is_sea(cell)));
        let outcomes = self.run(|seed, normals| {
            let (twin, first) = problem.twin_of(&fit.run, fit.chosen.clone(), seed, normals)?;
            let twin = refitter.clone().seed(seed).fit_fields(&twin)?;
            require_success(twin.stop)?;
            let snapshots = &twin.run.snapshots;
            let cell = sea[normals.0.random_range(0..sea.len())];
            let in_cell = fields.iter().map(|&field| {
                let sd = snapshots.sd.first().map(|sd| sd[field][cell]).filter(|sd| sd.is_finite());
                let value = snapshots.values[0][field][cell];
                Target { value, sd, ..of_field(&field) }.against(first[field][cell])
            });
            let others = found_by(&twin)
                .into_iter()
                .zip(&truths)
                .map(|(own, truth)| own.against(truth.value));
            Ok(in_cell.chain(others).collect())
        })?;
        let all = Vec::from_iter(fields.iter().map(of_field).chain(truths.iter().cloned()));
        self.judge(&all, &outcomes, fit.steps, &fit.warnings)
    }

    fn check(&self) -> Result<()> {
        if !TWINS.contains(&self.twins) {
            let message = format!(
                "there must be from {} to {} twins, not {}",
                TWINS.start(),
                TWINS.end(),
                self.twins
            );
            return Err(Error::input(message));
        } else if self.fitter.gain.is_some() {
            return Err(Error::input("nudging has no error bars that twins could test"));
        }
        Ok(())
    }

    /// The outcomes of each twin, which has a seed for its observations and a stream for the rest.
    fn run(
        &self,
        twin: impl Fn(u64, &mut Normals) -> Result<Vec<Outcome>> + Sync,
    ) -> Result<Vec<Result<Vec<Outcome>>>> {
        let done = AtomicUsize::new(0);
        let one = |index: usize| {
            if self.fitter.is_interrupted() {
                return Err(Error::run("the calibration was interrupted"));
            }
            let mut normals = Normals::new(self.seed, FIRST_STREAM + index as u64);
            let outcomes = twin(normals.0.random(), &mut normals);
            let iteration = done.fetch_add(1, Ordering::Relaxed) + 1;
            self.observer.callback()(&Progress { iteration, limit: self.twins, cost: f64::NAN });
            Ok(outcomes)
        };
        (0..self.twins).into_par_iter().with_max_len(1).map(one).collect()
    }

    fn judge(
        &self,
        truths: &[Target],
        outcomes: &[Result<Vec<Outcome>>],
        steps: Steps,
        of_fit: &[Warning],
    ) -> Result<Calibration> {
        if truths.is_empty() {
            return Err(Error::input(
                "there are no unknown initial values, parameters or noise levels to calibrate",
            ));
        }
        let fitted = Vec::from_iter(outcomes.iter().flatten());
        let failed = self.twins - fitted.len();
        let cause =
            outcomes.iter().find_map(|outcome| outcome.as_ref().err()).map_or("", Error::message);
        let failures =
            format!("{failed} of {} twins failed, the first because {cause}", self.twins);
        if fitted.len() < 2 {
            return Err(Error::run(failures));
        }
        let mut warnings = Vec::from_iter(
            of_fit.iter().filter(|own| own.kind() != WarningKind::JointBias).cloned(),
        );
        if failed > 0 {
            warnings.push(Warning::new(WarningKind::NotConverged, failures));
        }
        let score = |(index, truth): (usize, &Target)| {
            Coverage::new(
                truth,
                &Vec::from_iter(fitted.iter().map(|twin| twin[index])),
                truths.len(),
            )
        };
        let unknowns = Vec::from_iter(truths.iter().enumerate().map(score));
        let faults = Vec::from_iter(unknowns.iter().filter_map(|own| own.fault.clone()));
        let is_sound = faults.is_empty() && failed as f64 <= MOST_FAILED * self.twins as f64;
        warnings
            .extend(faults.into_iter().map(|fault| Warning::new(WarningKind::ErrorBars, fault)));
        Ok(Calibration {
            is_sound,
            twins: self.twins,
            failed,
            unknowns,
            step: steps.step,
            steps,
            warnings,
        })
    }
}

fn targets<'a>(
    estimates: &'a [Estimate],
    derived: &'a [Derived],
) -> impl Iterator<Item = Target> + 'a {
    let of_estimate = |own: &Estimate| {
        let Estimate { role, value, sd, interval, .. } = *own;
        Target { role, name: own.name.clone(), value, sd, interval }
    };
    let of_derived = |own: &Derived| Target {
        role: Role::Derived,
        sd: own.sd,
        ..Target::level(own.name.clone(), own.value)
    };
    estimates.iter().map(of_estimate).chain(derived.iter().map(of_derived))
}

fn require_success(stop: Stop) -> Result<()> {
    if stop.is_success() {
        Ok(())
    } else {
        Err(Error::run(format!("the fit did not converge: {stop}")))
    }
}
