//! The extended Kalman filter, with inflation.

use super::Cycle;
use crate::error::Result;
use crate::estimate::smoothing::Filter;

pub(crate) fn run(Cycle { settings, outline, windows, log, .. }: &mut Cycle<'_>) -> Result<()> {
    let (mut filter, [controls, _, width]) = (outline.filter()?, outline.augmented_sizes());
    let moments =
        |filter: &Filter<'_>| {
            Vec::from_iter((controls..width).map(|variable| {
                [filter.mean[variable], filter.sd_of(variable).unwrap_or(f64::NAN)]
            }))
        };
    for (index, window) in windows.iter().enumerate() {
        for interval in window.previous..window.end {
            filter.step(None)?;
            filter.errors.inflate(settings.inflation.powf(0.5 * outline.grid.interval(interval).1));
        }
        let forecast = moments(&filter);
        log.gaussian_innovations(filter.take_in(window.readings.clone())?);
        log.both(index, forecast, moments(&filter));
    }
    Ok(())
}
