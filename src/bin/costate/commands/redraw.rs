//! `costate report`.

use std::path::{Path, PathBuf};

use clap::Args;
use serde::Deserialize;

use crate::failure::Failure;
use crate::output::{self, Folder};
use crate::publish::FORMAT;
use crate::report::Page;

#[derive(Args)]
pub struct Arguments {
    /// A folder that --out wrote
    #[arg(value_name = "DIR")]
    folder: PathBuf,
}

/// One of the JSON files of a result.
pub fn stored(folder: &Path, name: &str) -> Result<serde_json::Value, Failure> {
    let path = folder.join(name);
    let refuse = |why: &dyn std::fmt::Display| {
        Failure::input(format!("cannot read `{}`: {why}", path.display()))
            .with_help("give a folder that --out wrote")
    };
    let value: serde_json::Value =
        serde_json::from_slice(&std::fs::read(&path).map_err(|error| refuse(&error))?)
            .map_err(|error| refuse(&error))?;
    match value["format"].as_u64() {
        Some(format) if format <= FORMAT.into() => Ok(value),
        _ => Err(refuse(&format!("this release reads results of format {FORMAT}"))),
    }
}

pub fn run(Arguments { folder: path }: &Arguments) -> Result<(), Failure> {
    let page = Page::deserialize(stored(path, "report.json")?)
        .map_err(|error| Failure::input(format!("`report.json` is damaged: {error}")))?;
    let mut folder = Folder::create(path, &[])?;
    folder.write_text("report.html", &page.html())?;
    output::print(&format!("Wrote {} to {}\n", folder.commit()?.concat(), path.display()))
}
