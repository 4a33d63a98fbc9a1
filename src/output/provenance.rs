//! What a result was made from.

use std::fs::File;
use std::io::{BufRead, BufReader};
use std::path::{Path, PathBuf};

use serde::Serialize;
use sha2::{Digest, Sha256};

pub const VERSION: &str = env!("CARGO_PKG_VERSION");
/// The largest file that gets a checksum, in bytes.
const MOST_SUMMED: u64 = 2_000_000_000;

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
    /// Its checksum, in hexadecimal, unless it is over 2 GB.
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

fn hexadecimal(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}

pub fn digest(bytes: &[u8]) -> String {
    hexadecimal(&Sha256::digest(bytes))
}

/// A pipe has none, nor has a file so large that a run reads only a small part of it.
fn checksum(path: &Path) -> Option<String> {
    std::fs::metadata(path).ok().filter(|own| own.is_file() && own.len() <= MOST_SUMMED)?;
    let mut file = BufReader::with_capacity(1 << 16, File::open(path).ok()?);
    let mut sum = Sha256::new();
    while let piece @ [_, ..] = file.fill_buf().ok()? {
        sum.update(piece);
        let length = piece.len();
        file.consume(length);
    }
    Some(hexadecimal(&sum.finalize()))
}

/// What changes when a file does: its checksum, or else its length and its time.
pub fn fingerprint(path: &Path) -> Option<String> {
    checksum(path).or_else(|| {
        let metadata = std::fs::metadata(path).ok()?;
        Some(format!("{} {:?}", metadata.len(), metadata.modified().ok()?))
    })
}
