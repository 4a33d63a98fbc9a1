//! `fit`: the initial state, parameters and forcing that fit the data.

pub mod fields;
pub mod states;

mod restart;

use std::path::PathBuf;
use std::sync::Arc;

use super::optimiser::{self, OptimiserSettings};
use crate::fitting::{Fitter, Stop};
use crate::output::monitor::Monitor;
use crate::{Result, Study};

/// The settings of `fit`.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct FitSettings {
    /// How to fit.
    pub optimiser: OptimiserSettings,
    /// Also find each unknown's 95% interval from the profile of the cost.
    pub profile: bool,
    /// How many draws give the error bars of a large grid.
    pub draws: Option<usize>,
    /// Start from the results saved in this folder.
    pub from: Option<PathBuf>,
    /// The unknowns that keep the study's guess, whatever those results hold.
    pub keep: Vec<String>,
}

impl FitSettings {
    pub(in crate::output) fn fitter(&self, study: &Study, monitor: &Monitor) -> Result<Fitter> {
        let mut fitter = self.optimiser.fitter(monitor)?;
        if let Some(flag) = &monitor.interrupt {
            fitter = fitter.interrupt(Arc::clone(flag));
        }
        if self.profile {
            fitter = fitter.profile();
        }
        if let Some(draws) = self.draws {
            fitter = fitter.draws(draws);
        }
        match &self.from {
            Some(folder) => restart::from(folder, study, &self.keep, fitter),
            None => Ok(fitter),
        }
    }
}

/// Why a fit falls short, if it does. One that was interrupted may lack its error bars.
fn failure(converged: bool, stop: Stop, unfinished: bool) -> Option<String> {
    let cut_short = || {
        unfinished
            .then(|| "the fit was interrupted before its error bars were sure to be whole".into())
    };
    optimiser::failure(converged, stop).or_else(cut_short)
}

/// How a summary names the reason for stopping.
fn stop_key(stop: Stop) -> &'static str {
    match stop {
        Stop::Converged => "converged",
        Stop::Settled => "settled",
        Stop::Interrupted => "interrupted",
        Stop::IterationLimit => "iteration-limit",
        Stop::NotFinite => "not-finite",
        Stop::NoiseUnsettled => "noise-unsettled",
        _ => "stalled",
    }
}
