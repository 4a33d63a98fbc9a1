//! The options of the commands that work on a study, and the library's settings that they stand for.

mod asking;
mod estimating;
mod exploring;
mod fitting;
mod study;

use clap::Subcommand;
use costate::output::Task;
use costate::output::settings::CheckSettings;

pub use study::StudyArguments;

/// The commands that work on one study.
#[derive(Subcommand)]
pub enum StudyCommand {
    /// Find the initial state, parameters and forcing that fit the data
    Fit(estimating::Fit),
    /// Fit twins of the fit, and report the bias and coverage of each unknown
    Calibrate(estimating::Calibrate),
    /// Draw from the posterior, by Markov chains
    Sample(estimating::Sample),
    /// Run the Kalman filter and the smoother, and close the budgets
    Smooth(estimating::Smooth),
    /// Assimilate a long record window after window, by an ensemble or a variational method
    Cycle(estimating::Cycle),
    /// Steer the model through the data, and find the terms that it seems to lack
    Track(estimating::Track),
    /// Test the derivatives at the guess
    Check(exploring::Check),
    /// Run the model from the guess, and draw synthetic observations
    Simulate(exploring::Simulate),
    /// Say whether these controls can fit these data, and if not, what to change
    Diagnose(exploring::Diagnose),
    /// Find how small changes grow, and how strong a coupling must be to stop them
    Stability(exploring::Stability),
    /// Map the cost along one or two unknowns
    Scan(exploring::Scan),
    /// Show how the cost, or any quantity, depends on the state and forcing through time
    Sensitivity(asking::Sensitivity),
    /// Show which readings moved a quantity of a model with a grid
    Impact(asking::Impact),
    /// Find the cells where more readings would narrow a quantity most
    Place(asking::Place),
}

impl StudyCommand {
    /// The options that say which study to read, and what the others ask to be done with it.
    pub fn split(&self) -> (&StudyArguments, Task) {
        match self {
            Self::Fit(own) => (&own.study, Task::Fit(own.settings())),
            Self::Calibrate(own) => (&own.study, Task::Calibrate(own.settings())),
            Self::Sample(own) => (&own.study, Task::Sample(own.settings())),
            Self::Smooth(own) => (&own.study, Task::Smooth(own.settings())),
            Self::Cycle(own) => (&own.study, Task::Cycle(own.settings())),
            Self::Track(own) => (&own.study, Task::Track(own.settings())),
            Self::Check(own) => (&own.study, Task::Check(CheckSettings::default())),
            Self::Simulate(own) => (&own.study, Task::Simulate(own.settings())),
            Self::Diagnose(own) => (&own.study, Task::Diagnose(own.settings())),
            Self::Stability(own) => (&own.study, Task::Stability(own.settings())),
            Self::Scan(own) => (&own.study, Task::Scan(own.settings())),
            Self::Sensitivity(own) => (&own.study, Task::Sensitivity(own.settings())),
            Self::Impact(own) => (&own.study, Task::Impact(own.settings())),
            Self::Place(own) => (&own.question.study, Task::Place(own.settings())),
        }
    }
}
