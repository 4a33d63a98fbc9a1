//! The list of the commands that work on a study.

use super::commands::questions::{Quantity, impact, maps, place, sensitivity};
use super::commands::{
    Finding, calibrate, check, cycle, diagnose, fit, sample, scan, simulate, smooth, stability,
    texts, track,
};
use super::monitor::Monitor;
use super::summary::{Results, Unreached};
use crate::{Result, Study};

/// A command that works on a study, with its [settings](super::settings).
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum Task {
    /// Find the initial state, parameters and forcing that fit the data.
    Fit(fit::FitSettings),
    /// Fit twins of the fit, and report the bias and coverage of each unknown.
    Calibrate(calibrate::CalibrateSettings),
    /// Draw from the posterior, by Markov chains.
    Sample(sample::SampleSettings),
    /// Run the Kalman filter and the smoother, and close the budgets.
    Smooth(smooth::SmoothSettings),
    /// Assimilate a long record window after window.
    Cycle(cycle::CycleSettings),
    /// Steer the model through the data, and find the terms that it seems to lack.
    Track(track::TrackSettings),
    /// Test the derivatives at the guess.
    Check(check::CheckSettings),
    /// Run the model from the guess, and draw synthetic observations.
    Simulate(simulate::SimulateSettings),
    /// Say whether these controls can fit these data, and if not, what to change.
    Diagnose(diagnose::DiagnoseSettings),
    /// Find how small changes grow, and how strong a coupling must be to stop them.
    Stability(stability::StabilitySettings),
    /// Map the cost along one or two unknowns.
    Scan(scan::ScanSettings),
    /// Find how the cost, or any quantity, depends on the state and forcing through time.
    Sensitivity(sensitivity::SensitivitySettings),
    /// Find which readings moved a quantity.
    Impact(impact::ImpactSettings),
    /// Find where more readings would narrow a quantity most.
    Place(place::PlaceSettings),
}

impl Task {
    /// The name of the command, such as `fit`.
    pub fn name(&self) -> &'static str {
        match self {
            Self::Fit(_) => "fit",
            Self::Calibrate(_) => "calibrate",
            Self::Sample(_) => "sample",
            Self::Smooth(_) => "smooth",
            Self::Cycle(_) => "cycle",
            Self::Track(_) => "track",
            Self::Check(_) => "check",
            Self::Simulate(_) => "simulate",
            Self::Diagnose(_) => "diagnose",
            Self::Stability(_) => "stability",
            Self::Scan(_) => "scan",
            Self::Sensitivity(_) => "sensitivity",
            Self::Impact(_) => "impact",
            Self::Place(_) => "place",
        }
    }

    /// What it draws its random numbers from.
    pub(super) fn seed(&self) -> Option<u64> {
        match self {
            Self::Fit(settings) => Some(settings.optimiser.seed),
            Self::Calibrate(settings) => Some(settings.optimiser.seed),
            Self::Sample(settings) => Some(settings.seed),
            Self::Cycle(settings) => Some(settings.seed),
            Self::Track(settings) => Some(settings.optimiser.seed),
            Self::Simulate(settings) => settings.seed,
            Self::Diagnose(settings) => Some(settings.optimiser.seed),
            Self::Scan(settings) => Some(settings.optimiser.seed),
            Self::Sensitivity(settings) => Some(settings.optimiser.seed),
            Self::Impact(settings) => Some(settings.optimiser.seed),
            Self::Place(settings) => Some(settings.optimiser.seed),
            Self::Smooth(_) | Self::Check(_) | Self::Stability(_) => None,
        }
    }

    pub(super) fn unreached(&self) -> Unreached {
        match self {
            Self::Fit(_) | Self::Track(_) => Unreached::Fit { converged: false },
            Self::Calibrate(_) => Unreached::Calibrate { sound: false },
            Self::Sample(_) => Unreached::Sample { r_hat: () },
            Self::Smooth(_) => Unreached::Smooth { log_likelihood: () },
            Self::Cycle(_) => Unreached::Cycle { misfit: () },
            Self::Check(_) => Unreached::Check { passed: false },
            Self::Diagnose(_) => Unreached::Diagnose { can_fit: () },
            _ => Unreached::NoKey {},
        }
    }

    /// Does the work. The study's own warnings come first among the finding's.
    pub(super) fn find(&self, study: &Study, monitor: &Monitor) -> Result<Finding<Results>> {
        let mut finding = match self {
            Self::Fit(settings) => {
                let fitter = settings.fitter(study, monitor)?;
                match study.fields() {
                    Some(problem) => fit::fields::run(problem, &fitter)?.map(Results::FieldFit),
                    None => fit::states::run(study.problem()?, &fitter)?.map(Results::Fit),
                }
            }
            Self::Calibrate(settings) => {
                calibrate::run(study, settings, monitor)?.map(Results::Calibrate)
            }
            Self::Sample(settings) => sample::run(study, settings, monitor)?.map(Results::Sample),
            Self::Smooth(settings) => smooth::run(study, settings)?.map(Results::Smooth),
            Self::Cycle(settings) => cycle::run(study, settings, monitor)?.map(Results::Cycle),
            Self::Track(settings) => track::run(study, settings, monitor)?.map(Results::Track),
            Self::Check(_) => check::run(study)?.map(Results::Check),
            Self::Simulate(settings) => simulate::run(study, settings)?.map(Results::Simulate),
            Self::Diagnose(settings) => {
                diagnose::run(study, settings, monitor)?.map(Results::Diagnose)
            }
            Self::Stability(settings) => stability::run(study, settings)?.map(Results::Stability),
            Self::Scan(settings) => scan::run(study, settings, monitor)?.map(Results::Scan),
            Self::Sensitivity(settings) => match study.fields() {
                // The cost of a grid that can be written out has a key for each cell.
                Some(problem)
                    if !matches!(settings.of, Quantity::Cost) || problem.dense().is_err() =>
                {
                    maps::run(study, problem, settings, monitor)?.map(Results::FieldSensitivity)
                }
                _ => sensitivity::run(study, settings, monitor)?.map(Results::Sensitivity),
            },
            Self::Impact(settings) => impact::run(study, settings, monitor)?.map(Results::Impact),
            Self::Place(settings) => place::run(study, settings, monitor)?.map(Results::Place),
        };
        finding.warnings.splice(0..0, texts(study.warnings()));
        Ok(finding)
    }
}
