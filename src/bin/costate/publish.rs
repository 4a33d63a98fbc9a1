//! Giving a result to the user: on the terminal, as JSON, and as files.

use std::io::{self, Write};
use std::path::PathBuf;

use clap::Args;
use costate::Result;
use costate::output::internal::{self, Folder, failed_run};
use costate::output::{Outcome, Runner};

use crate::progress::Activity;
use crate::{interrupt, ranks};

#[derive(Args)]
pub struct Destination {
    /// Write summary.json, CSV tables and report.html to this folder
    #[arg(long, value_name = "DIR")]
    pub out: Option<PathBuf>,
    /// Print the summary as JSON, and nothing else
    #[arg(long)]
    pub json: bool,
}

impl Destination {
    /// Makes the folder before the work begins, so that a bad one wastes no time.
    pub fn prepare(&self) -> Result<()> {
        match &self.out {
            Some(path) => Folder::create(path, &[]).map(drop),
            None => Ok(()),
        }
    }

    /// Saves and prints the outcome. It is an error if that falls short.
    pub fn publish(&self, mut outcome: Outcome, activity: Activity) -> Result<()> {
        let saved = match &self.out {
            Some(path) => {
                interrupt::defer();
                outcome.save(path)
            }
            None => Ok(()),
        };
        drop(activity);
        // The summary is printed even if the files could not be written.
        print(&if self.json { outcome.summary().to_json() } else { outcome.text() })?;
        saved?;
        match outcome.failure() {
            Some(message) => Err(failed_run(message)),
            None => Ok(()),
        }
    }
}

/// A runner that moves the progress bar, records the command line, and uses any other ranks.
pub fn runner(activity: &Activity) -> Runner {
    let words = std::env::args_os().skip(1).map(|word| word.to_string_lossy().into_owned());
    let runner = Runner::new().arguments(words).on_progress(activity.observer());
    if ranks::are_several() { internal::dealing_with(runner, ranks::deal) } else { runner }
}

/// Prints, and takes a closed pipe to mean that the reader has seen enough.
pub fn print(text: &str) -> Result<()> {
    let mut stdout = io::stdout().lock();
    match stdout.write_all(text.as_bytes()).and_then(|()| stdout.flush()) {
        Err(error) if error.kind() != io::ErrorKind::BrokenPipe => {
            Err(failed_run(format!("cannot write to standard output: {error}")))
        }
        _ => Ok(()),
    }
}
