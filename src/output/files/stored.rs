//! Reading the results of an earlier run.

use std::fmt::Display;
use std::path::{Path, PathBuf};

use serde::Deserialize;
use serde_json::Value;

use super::folder::Folder;
use crate::output::report::Page;
use crate::{Error, Result};

/// The version of the summary and of the files beside it.
pub const FORMAT: u32 = 1;

pub const SUMMARY: &str = "summary.json";
pub const REPORT: &str = "report.html";
/// What the report is drawn from.
pub const PAGE: &str = "report.json";

/// The folder, within that of some finished results, which takes an unfinished estimate.
const UNFINISHED: &str = "unfinished";

/// One of the JSON files of a result.
pub fn read(folder: &Path, name: &str) -> Result<Value> {
    let path = folder.join(name);
    let refuse = |why: &dyn Display| {
        Error::input(format!("cannot read `{}`: {why}", path.display()))
            .with_help("give a folder that --out wrote")
    };
    let bytes = std::fs::read(&path).map_err(|error| refuse(&error))?;
    let value: Value = serde_json::from_slice(&bytes).map_err(|error| refuse(&error))?;
    match value["format"].as_u64() {
        Some(format) if format <= FORMAT.into() => Ok(value),
        _ => Err(refuse(&format!("this release reads results of format {FORMAT}"))),
    }
}

/// The files that the summary in a folder lists, if it has one.
pub fn listed_files(folder: &Path) -> Vec<String> {
    let summary = read(folder, SUMMARY).unwrap_or_default();
    let listed = summary["files"].as_array().into_iter().flatten();
    listed.filter_map(Value::as_str).map(String::from).collect()
}

fn is_unfinished(folder: &Path) -> bool {
    read(folder, SUMMARY).is_ok_and(|summary| summary["unfinished"] == true)
}

/// Where an unfinished estimate goes, so that it replaces no finished results in this folder.
pub fn place_for_unfinished(folder: &Path) -> PathBuf {
    let holds_finished = folder.join(SUMMARY).exists() && !is_unfinished(folder);
    if holds_finished { place_for_unfinished(&folder.join(UNFINISHED)) } else { folder.into() }
}

/// The unfinished estimate that was kept beside the results in a folder, if there is one.
pub fn unfinished_beside(folder: &Path) -> Option<PathBuf> {
    let mut beside = folder.join(UNFINISHED);
    while beside.join(SUMMARY).exists() && !is_unfinished(&beside) {
        beside.push(UNFINISHED);
    }
    is_unfinished(&beside).then_some(beside)
}

/// Clears its folder of what a killed run left, and of the estimate itself if a later one `replaces` it.
pub fn tidy_unfinished(folder: &Path, replaces: bool, inputs: &[PathBuf]) {
    let own = folder.join(UNFINISHED);
    if own.is_dir() {
        drop(Folder::create(&own, &[]));
        unfinished_beside(folder).filter(|_| replaces).inspect(|beside| remove(beside, inputs));
        // It goes only if it is empty.
        let _ = std::fs::remove_dir(own);
    }
}

/// Removes the results in a folder. Any other file stays, as do the `inputs`.
fn remove(beside: &Path, inputs: &[PathBuf]) {
    let is_input = |path: &Path| {
        inputs.iter().any(|input| input.canonicalize().ok() == path.canonicalize().ok())
    };
    let is_plain = |name: &String| Path::new(name).file_name().is_some_and(|own| own == &**name);
    for name in [SUMMARY.into()].into_iter().chain(listed_files(beside)).filter(is_plain) {
        if !is_input(&beside.join(&name)) {
            // What cannot be removed is only left behind.
            let _ = std::fs::remove_file(beside.join(name));
        }
    }
}

/// Draws `report.html` again in a folder of saved results. It needs neither the study nor its data.
pub fn redraw(folder: impl AsRef<Path>) -> Result<()> {
    let page = Page::deserialize(read(folder.as_ref(), PAGE)?)
        .map_err(|error| Error::input(format!("`{PAGE}` is damaged: {error}")))?;
    let mut folder = Folder::create(folder.as_ref(), &[])?;
    folder.write_text(REPORT, &page.html())?;
    folder.commit().map(drop)
}
