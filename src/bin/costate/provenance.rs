//! What a result was made from.

use std::path::{Path, PathBuf};

use serde_json::{Value, json};
use sha2::{Digest, Sha256};

pub fn digest(bytes: &[u8]) -> String {
    Sha256::digest(bytes).iter().map(|byte| format!("{byte:02x}")).collect()
}

pub fn checksum(path: &Path) -> Option<String> {
    Some(digest(&std::fs::read(path).ok()?))
}

/// The first of the `files` is the study.
pub fn of(files: &[PathBuf], seed: Option<u64>) -> Value {
    let file =
        |path: &PathBuf| json!({ "path": path.display().to_string(), "sha256": checksum(path) });
    json!({
        "version": env!("CARGO_PKG_VERSION"),
        "arguments": Value::from_iter(std::env::args_os().skip(1).map(|word| word.to_string_lossy().into_owned())),
        "seed": seed,
        "study": files.first().map(file),
        "data": Value::from_iter(files.iter().skip(1).map(file)),
    })
}
