//! Reading a text file, however it was saved.

use std::io::Read;
use std::path::Path;

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1252};
use flate2::read::MultiGzDecoder;

use crate::error::{Error, Result};

/// The largest file that is read whole, before and after it is unpacked.
const MAX_BYTES: u64 = 2_000_000_000;

/// How files that are not read start, what they are, and what to do with them.
const STRANGERS: [(&[u8], &str, &str); 7] = [
    (b"BZh", "compressed by bzip2", "unpack it with `bunzip2`; only gzip is read as it is"),
    (b"\xfd7zXZ", "compressed by xz", "unpack it with `unxz`; only gzip is read as it is"),
    (
        b"\x28\xb5\x2f\xfd",
        "compressed by Zstandard",
        "unpack it with `unzstd`; only gzip is read as it is",
    ),
    (b"\x1f\x9d", "compressed by `compress`", "unpack it with `gunzip`"),
    (b"GRIB", "a GRIB file", "convert it to NetCDF, as `cdo -f nc copy` does"),
    (b"\x0e\x03\x13\x01", "an HDF4 file", "convert it to NetCDF"),
    (b"PAR1", "a Parquet file", "save it as CSV"),
];

/// All that `source` gives of the file at `path`.
fn all_of(path: &Path, source: impl Read) -> Result<Vec<u8>> {
    let mut bytes = Vec::new();
    source
        .take(MAX_BYTES + 1)
        .read_to_end(&mut bytes)
        .map_err(|error| cannot_read(path, &error))?;
    if bytes.len() as u64 > MAX_BYTES { Err(too_large(path)) } else { Ok(bytes) }
}

fn cannot_read(path: &Path, error: &std::io::Error) -> Error {
    Error::input(format!("cannot read `{}`: {error}", path.display()))
}

fn too_large(path: &Path) -> Error {
    Error::input(format!("`{}` is over the limit of 2 GB", path.display()))
        .with_help("cut out the part that the study needs; only a NetCDF file that is not gzipped may be larger")
}

pub(crate) fn bytes(path: &Path) -> Result<Vec<u8>> {
    let file = std::fs::File::open(path).map_err(|error| cannot_read(path, &error))?;
    if file.metadata().is_ok_and(|metadata| metadata.len() > MAX_BYTES) {
        return Err(too_large(path));
    }
    all_of(path, file)
}

/// The same, unpacked if the file is gzipped.
pub(super) fn unpacked_bytes(path: &Path) -> Result<Vec<u8>> {
    let bytes = bytes(path)?;
    if bytes.starts_with(b"\x1f\x8b") {
        all_of(path, MultiGzDecoder::new(&*bytes))
    } else {
        Ok(bytes)
    }
}

/// The text of a file, with `\n` for every line ending.
pub(super) fn decode(
    path: &Path,
    bytes: &[u8],
    encoding: Option<&'static Encoding>,
) -> Result<String> {
    let (text, ..) = encoding.unwrap_or_else(|| encoding_of(bytes)).decode(bytes);
    let stranger = STRANGERS.iter().find(|(start, ..)| bytes.starts_with(start));
    if let Some((_, what, remedy)) =
        stranger.filter(|_| std::str::from_utf8(bytes).is_err() || text.contains('\0'))
    {
        return Err(Error::input(format!("`{}` is {what}", path.display())).with_help(*remedy));
    } else if text.contains('\0') {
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
