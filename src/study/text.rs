//! Reading a text file, however it was saved.

use std::io::Read;
use std::path::Path;

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1252};

use crate::error::{Error, Result};

/// The largest file that is read.
const MAX_BYTES: u64 = 2_000_000_000;

pub(crate) fn bytes(path: &Path) -> Result<Vec<u8>> {
    let name = path.display();
    let mut bytes = Vec::new();
    let read = std::fs::File::open(path).and_then(|file| {
        if file.metadata()?.len() > MAX_BYTES {
            Ok(usize::MAX)
        } else {
            file.take(MAX_BYTES + 1).read_to_end(&mut bytes)
        }
    });
    match read.map_err(|error| Error::input(format!("cannot read `{name}`: {error}")))? as u64 {
        ..=MAX_BYTES => Ok(bytes),
        _ => Err(Error::input(format!("`{name}` is over the limit of 2 GB"))
            .with_help("cut out the part that the study needs")),
    }
}

/// The text of a file, with `\n` for every line ending.
pub(super) fn decode(
    path: &Path,
    bytes: &[u8],
    encoding: Option<&'static Encoding>,
) -> Result<String> {
    let (text, ..) = encoding.unwrap_or_else(|| encoding_of(bytes)).decode(bytes);
    if text.contains('\0') {
        return Err(Error::input(format!("`{}` is not a text file", path.display())).with_help(
            "a study is plain text, and data may also be a spreadsheet or a NetCDF file",
        ));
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

/// Puts quotes around the keys that TOML would refuse for letters such as α, and makes a Unicode minus
/// or a no-break space plain. Text in quotes and comments stay as they are.
pub(super) fn tidy_toml(mut rest: &str) -> String {
    let mut tidy = String::new();
    while let Some(first) = rest.chars().next() {
        let is_letter = |character: char| character.is_alphanumeric() || character == '_';
        let length = match ["\"\"\"", "'''", "\"", "'", "#"]
            .into_iter()
            .find(|quote| rest.starts_with(quote))
        {
            Some(quote) => {
                let closer = if quote == "#" { "\n" } else { quote };
                let mut end = quote.len();
                while let Some(next) =
                    rest[end..].chars().next().filter(|_| !rest[end..].starts_with(closer))
                {
                    let escaped = rest[end + next.len_utf8()..]
                        .chars()
                        .next()
                        .filter(|_| next == '\\' && quote.starts_with('"'));
                    end += next.len_utf8() + escaped.map_or(0, char::len_utf8);
                }
                rest.len().min(end + closer.len())
            }
            None if is_letter(first) => {
                rest.find(|character| !is_letter(character)).unwrap_or(rest.len())
            }
            None => first.len_utf8(),
        };
        let (piece, after) = rest.split_at(length);
        match piece {
            "−" => tidy.push('-'),
            "\u{a0}" => tidy.push(' '),
            _ if is_letter(first)
                && !piece.is_ascii()
                && after.trim_start_matches(' ').starts_with(['=', '.', ']']) =>
            {
                tidy.extend(["\"", piece, "\""])
            }
            _ => tidy.push_str(piece),
        }
        rest = after;
    }
    tidy
}

pub(crate) fn normalise(text: &str) -> String {
    let text = text.trim_start_matches('\u{feff}').trim_end_matches('\u{1a}');
    text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace('\r', "\n")
}
