//! Smoothing a model whose unknown parameters do not enter it linearly.
//!
//! One pass of an extended filter would linearise about whatever the first few readings made of them. So a fit
//! finds them, and the smoothed path with them. The filter then runs with the parameters held at the estimates.

use super::filter_pass::{self, Updates};
use super::outcome::Smoothing;
use super::pass::{Pass, Smoothed};
use crate::error::{Error, Result};
use crate::estimate::fitting::Fitter;
use crate::problem::{Level, Problem};
use crate::warning::WarningKind;

/// In the fit, an exact observation has this share of the range of its series as its sd.
const EXACT: f64 = 1e-7;

/// The warnings of the fit that the filter's innovations do not replace.
const KEPT: [WarningKind; 6] = [
    WarningKind::ErrorBars,
    WarningKind::NotConverged,
    WarningKind::ActiveBound,
    WarningKind::JointBias,
    WarningKind::CoarseStep,
    WarningKind::Switch,
];

pub(super) fn smooth_about_fit(given: &Problem) -> Result<Smoothing> {
    let fit = Fitter::new().fit(&for_fitting(given))?;
    if let Some(cut) = fit.warnings().iter().find(|own| own.kind() == WarningKind::ForecastCutShort)
    {
        return Err(Error::run(cut.to_string()).with_help("end the window sooner, or use a fit"));
    }
    let mut problem = given.with_steps_of(fit.problem())?;
    problem.adopt_noise_levels(fit.problem());
    let mut held = problem.clone();
    held.unknowns.hold_parameters(fit.unknowns());
    let filtered = filter_pass::run(&held, Updates::Optimal)?;

    let mut covariances = Pass::room_for_covariances(&problem)?;
    let curves = fit.error_bars.bands(&fit.problem, &fit.iterate, &mut covariances).curves;
    let sd = fit.estimates().iter().map(|estimate| estimate.sd).collect();
    let smoothed = Smoothed { path: fit.iterate.trajectory.clone(), curves, covariances, sd };
    let mut found = Smoothing::new(held, filtered, smoothed, fit.derived().into());
    found.estimates = fit.estimates().into();
    found.warnings.extend(fit.warnings().iter().filter(|own| KEPT.contains(&own.kind())).cloned());
    found.held = Some(std::mem::replace(&mut found.problem, problem));
    Ok(found)
}

/// In the forward form, without a coupling, and with no reading quite exact.
pub(super) fn for_fitting(given: &Problem) -> Problem {
    let mut problem = Problem { smoothing: None, coupling: None, ..given.clone() };
    let mut list = given.readings.list.clone();
    for (index, series) in problem.readings.series.iter_mut().enumerate() {
        let own = || given.readings.iter().filter(|reading| reading.series == index);
        let scaled =
            || own().map(|own| if series.is_lognormal { own.value.ln() } else { own.value });
        let range = scaled().fold(f64::MIN, f64::max) - scaled().fold(f64::MAX, f64::min);
        let size = [range, series.magnitude].into_iter().find(|size| *size > 0.0).unwrap_or(1.0);
        for reading in list
            .iter_mut()
            .filter(|own| own.series == index && given.readings.series[index].is_exact(own))
        {
            reading.weight = EXACT * size;
            series.level = Level::Known(1.0);
        }
    }
    problem.readings = problem.readings.with_list(list);
    problem
}
