//! The `costate` command: its arguments, the terminal, and the reproductions of papers.
//! `costate::output` does the work on a study.

mod arguments;
mod failure;
mod interrupt;
mod models;
mod new;
mod progress;
mod publish;
mod ranks;
mod reproduce;
mod study;
mod sweep;

use std::path::{Path, PathBuf};
use std::process::ExitCode;

use clap::{CommandFactory, Parser, Subcommand};
use clap_complete::Shell;
use costate::Result;

use arguments::StudyCommand;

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
    Report {
        /// A folder that --out wrote
        #[arg(value_name = "DIR")]
        folder: PathBuf,
    },
    /// Rerun a paper, and test its claims
    Reproduce(reproduce::Arguments),
    /// List the built-in models
    Models(models::Arguments),
    /// Print a script that completes these commands in a shell
    Completions {
        /// The shell
        shell: Shell,
    },
}

fn main() -> ExitCode {
    let result = match Cli::parse().command {
        Command::New(arguments) => new::run(&arguments),
        Command::Study(command) => study::run(&command),
        Command::Sweep(arguments) => sweep::run(&arguments),
        Command::Completions { shell } => completions(shell),
        Command::Report { folder } => redraw(&folder),
        Command::Reproduce(arguments) => reproduce::run(&arguments),
        Command::Models(arguments) => models::run(&arguments),
    };
    result.map_or_else(|error| failure::report(&error), |()| ExitCode::SUCCESS)
}

fn completions(shell: Shell) -> Result<()> {
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut Cli::command(), "costate", &mut script);
    publish::print(&String::from_utf8_lossy(&script))
}

fn redraw(folder: &Path) -> Result<()> {
    costate::output::redraw(folder)?;
    publish::print(&format!("Wrote report.html to {}\n", folder.display()))
}
