//! What a result was made from.

use std::path::{Path, PathBuf};

use serde::Serialize;
use sha2::{Digest, Sha256};

pub const VERSION: &str = env!("CARGO_PKG_VERSION");

/// What a result was made from.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Provenance {
    /// The release of Costate.
    pub version: String,
    /// The command's arguments, or whatever [`Runner::arguments`](super::Runner::arguments) was given.
    pub arguments: Vec<String>,
    /// The seed of whatever was drawn at random.
    pub seed: Option<u64>,
    /// The study's file, if it has one.
    pub study: Option<InputFile>,
    /// The files of its data.
    pub data: Vec<InputFile>,
}

/// A file that was read.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct InputFile {
    /// Its path, as it was given.
    pub path: String,
    /// Its checksum, in hexadecimal.
    pub sha256: Option<String>,
}

impl Provenance {
    pub(super) fn new(
        arguments: &[String],
        seed: Option<u64>,
        study: Option<&PathBuf>,
        data: &[PathBuf],
    ) -> Self {
        let file =
            |path: &PathBuf| InputFile { path: path.display().to_string(), sha256: checksum(path) };
        Self {
            version: VERSION.into(),
            arguments: arguments.into(),
            seed,
            study: study.map(file),
            data: data.iter().map(file).collect(),
        }
    }
}

pub fn digest(bytes: &[u8]) -> String {
    Sha256::digest(bytes).iter().map(|byte| format!("{byte:02x}")).collect()
}

pub fn checksum(path: &Path) -> Option<String> {
    Some(digest(&std::fs::read(path).ok()?))
}
