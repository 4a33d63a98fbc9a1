//! Reading a text file, however it was saved.

use std::path::Path;

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1252};

use crate::error::{Error, Result};

/// The text of a file, with `\n` for every line ending.
pub(super) fn read(path: &Path) -> Result<String> {
    let name = path.display();
    let bytes = std::fs::read(path)
        .map_err(|error| Error::input(format!("cannot read `{name}`: {error}")))?;
    let (text, ..) = encoding_of(&bytes).decode(&bytes);
    if text.contains('\0') {
        return Err(Error::input(format!("`{name}` is not a text file"))
            .with_help("save it as CSV or plain text"));
    }
    Ok(normalise(&text))
}

/// A byte-order mark overrides this guess.
fn encoding_of(bytes: &[u8]) -> &'static Encoding {
    match bytes {
        [1..=0x7f, 0, _, 0, ..] => UTF_16LE,
        [0, 1..=0x7f, 0, _, ..] => UTF_16BE,
        _ if std::str::from_utf8(bytes).is_ok() => UTF_8,
        // Code pages differ only in letters. A wrong one can fail to match a name, but cannot
        // change a number.
        _ => WINDOWS_1252,
    }
}

pub(super) fn normalise(text: &str) -> String {
    let text = text.trim_start_matches('\u{feff}').trim_end_matches('\u{1a}');
    text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace('\r', "\n")
}
