//! The `costate` command.

mod cluster;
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

use clap::{CommandFactory, Parser, Subcommand};

use commands::{StudyCommand, models, new, redraw, sweep};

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
    #[command(flatten)]
    Study(StudyCommand),
    /// Run a command over a grid of settings and seeds, on threads or under mpirun
    Sweep(sweep::Arguments),
    /// Draw report.html again from stored results
    Report(redraw::Arguments),
    /// Rerun a paper, and test its claims
    Reproduce(reproduce::Arguments),
    /// List the built-in models
    Models(models::Arguments),
    /// Print a script that completes these commands in a shell
    Completions {
        /// The shell
        shell: clap_complete::Shell,
    },
}

fn main() -> ExitCode {
    let result = match Cli::parse().command {
        Command::New(arguments) => new::run(&arguments),
        Command::Study(command) => command.job().publish(),
        Command::Sweep(arguments) => sweep::run(&arguments),
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Cli::command(), "costate", &mut script);
            output::print(&String::from_utf8_lossy(&script))
        }
        Command::Report(arguments) => redraw::run(&arguments),
        Command::Reproduce(arguments) => reproduce::run(&arguments),
        Command::Models(arguments) => models::run(&arguments),
    };
    result.map_or_else(|failure| failure.report(), |()| ExitCode::SUCCESS)
}
