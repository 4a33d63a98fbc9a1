//! The extended Kalman filter, with inflation.

use crate::error::Result;
use crate::estimate::cycling::Cycle;
use crate::estimate::smoothing::Filter;
use crate::problem::{Augmented, Problem};

pub(crate) fn run(
    Cycle { settings, windows, log, .. }: &mut Cycle<'_>,
    problem: &Problem,
) -> Result<()> {
    let mut filter = problem.filter()?;
    let Augmented { controls, states, width } = problem.augmented();
    let moments =
        |filter: &Filter<'_>| {
            Vec::from_iter((controls..width).map(|variable| {
                [filter.mean[variable], filter.sd_of(variable).unwrap_or(f64::NAN)]
            }))
        };
    for (index, window) in windows.iter().enumerate() {
        for interval in window.previous..window.end {
            filter.step(None)?;
            filter
                .errors
                .inflate(settings.inflation.powf(0.5 * problem.timeline.interval(interval).length));
        }
        let forecast = moments(&filter);
        log.gaussian_innovations(filter.take_in(window.readings.clone())?);
        log.both(index, forecast, moments(&filter));
    }
    let [_, errors] = filter.errors.columns();
    log.parameter_errors = errors.rows_range(controls + states..).into();
    Ok(())
}
