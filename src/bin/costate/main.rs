//! The `costate` command.

mod commands;
mod failure;
mod interrupt;
mod landscape;
mod netcdf;
mod numbers;
mod output;
mod progress;
mod provenance;
mod publish;
mod report;
mod reproduce;
mod tables;

use std::process::ExitCode;

use clap::{Parser, Subcommand};

use commands::{
    check, diagnose, fit, models, new, redraw, sample, scan, sensitivity, simulate, smooth,
    stability, track,
};

/// Fit a model's equations to observations, with derivatives that nobody wrote by hand.
#[derive(Parser)]
#[command(version, after_help = AFTER_HELP)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

const AFTER_HELP: &str = "\
To begin:  costate new demo && costate fit demo/study.toml --out demo/results

Exit status: 0 done; 1 the run failed, did not converge or failed its check; 2 bad input.";

#[derive(Subcommand)]
enum Command {
    /// Write a commented study with data, to start from
    New(new::Arguments),
    /// Find the initial state, parameters and forcing that fit the data
    Fit(fit::Arguments),
    /// Draw from the posterior, by Markov chains
    Sample(sample::Arguments),
    /// Run the Kalman filter and the smoother, and close the budgets
    Smooth(smooth::Arguments),
    /// Steer the model through the data, and find the terms that it seems to lack
    Track(track::Arguments),
    /// Test the derivatives at the guess
    Check(check::Arguments),
    /// Run the model from the guess, and draw synthetic observations
    Simulate(simulate::Arguments),
    /// Say whether these controls can fit these data, and if not, what to change
    Diagnose(diagnose::Arguments),
    /// Find how small changes grow, and how strong a coupling must be to stop them
    Stability(stability::Arguments),
    /// Map the cost along one or two unknowns
    Scan(scan::Arguments),
    /// Show how the cost, or any quantity, depends on the state and forcing through time
    Sensitivity(sensitivity::Arguments),
    /// Draw report.html again from stored results
    Report(redraw::Arguments),
    /// Rerun a paper, and test its claims
    Reproduce(reproduce::Arguments),
    /// List the built-in models
    Models(models::Arguments),
}

fn main() -> ExitCode {
    let result = match Cli::parse().command {
        Command::New(arguments) => new::run(&arguments),
        Command::Fit(arguments) => fit::run(&arguments),
        Command::Sample(arguments) => sample::run(&arguments),
        Command::Smooth(arguments) => smooth::run(&arguments),
        Command::Track(arguments) => track::run(&arguments),
        Command::Check(arguments) => check::run(&arguments),
        Command::Simulate(arguments) => simulate::run(&arguments),
        Command::Diagnose(arguments) => diagnose::run(&arguments),
        Command::Stability(arguments) => stability::run(&arguments),
        Command::Scan(arguments) => scan::run(&arguments),
        Command::Sensitivity(arguments) => sensitivity::run(&arguments),
        Command::Report(arguments) => redraw::run(&arguments),
        Command::Reproduce(arguments) => reproduce::run(&arguments),
        Command::Models(arguments) => models::run(&arguments),
    };
    result.map_or_else(|failure| failure.report(), |()| ExitCode::SUCCESS)
}
