//! The marks of a gap: those that a study names, and values that look like one.

use super::cells::number;
use crate::error::Result;
use crate::study::document::{Entry, Section};

/// Cells that mean "no value", in lower case.
const WORDS: [&str; 7] = ["", "na", "n/a", "#n/a", "nan", "nat", "null"];
/// A code that has been through single precision is within this share of itself.
pub(super) const SINGLE_PRECISION: f64 = 2e-7;

/// What a study's `missing` names.
#[derive(Clone, Debug, Default)]
pub(crate) struct Gaps {
    pub codes: Vec<f64>,
    words: Vec<String>,
}

/// Whether a value is this code, give or take `slack`. Whole numbers of an ordinary size must be equal.
pub(super) fn is_code(value: f64, code: f64, slack: f64) -> bool {
    let are_whole = value.fract() == 0.0 && code.fract() == 0.0 && code.abs() < 1e15;
    value == code || (!are_whole && (value - code).abs() <= slack + SINGLE_PRECISION * code.abs())
}

impl Gaps {
    pub(super) fn of(section: &Section<'_>) -> Result<Self> {
        let mut gaps = Self::default();
        for mark in section.get("missing").iter().flat_map(Entry::items) {
            match mark.text().map(|word| (word.trim(), word.trim().parse())) {
                Ok((_, Ok(code))) if f64::is_finite(code) => gaps.codes.push(code),
                Ok((word, _)) => gaps.words.push(word.into()),
                Err(_) => gaps.codes.push(mark.number()?),
            }
        }
        Ok(gaps)
    }

    pub(super) fn has_word(&self, cell: &str) -> bool {
        self.words.iter().any(|word| word == cell)
            || WORDS.iter().any(|word| word.eq_ignore_ascii_case(cell))
    }

    /// The number in a cell, NaN for a gap, and `None` for anything else.
    pub(super) fn read(&self, cell: &str) -> Option<f64> {
        if self.has_word(cell) {
            return Some(f64::NAN);
        }
        let value = number(cell).filter(|value| value.is_finite())?;
        Some(if self.codes.iter().any(|code| is_code(value, *code, 0.0)) {
            f64::NAN
        } else {
            value
        })
    }

    /// The key as it should be written to name one `more` mark, which is in TOML.
    pub(super) fn with(&self, more: &str) -> String {
        let codes = self.codes.iter().map(|code| shown(*code));
        let words = self.words.iter().map(|word| quoted(word));
        let all = Vec::from_iter(codes.chain(words).chain([more.into()]));
        format!("`missing = [{}]`", all.join(", "))
    }

    /// A warning, if one of the `values` of this column looks like a code.
    pub(super) fn suspicion(&self, name: &str, values: &[f64]) -> Option<String> {
        let code = suspect(values)?;
        let times = match values.iter().filter(|value| **value == code).count() {
            1 => "once".into(),
            count => format!("{count} times"),
        };
        // Single precision shows the digits that the file's author wrote.
        let code = shown(
            (code as f32)
                .to_string()
                .parse()
                .ok()
                .filter(|own: &f64| is_code(code, *own, 0.0))
                .unwrap_or(code),
        );
        Some(format!(
            "`{name}` is {code} {times}, which looks like a code for a gap, but is used as a value. If it is one, set {}",
            self.with(&code)
        ))
    }
}

fn shown(code: f64) -> String {
    if code.abs() < 1e15 { code.to_string().to_lowercase() } else { format!("{code:e}") }
}

/// A text as TOML writes it.
pub(super) fn quoted(text: &str) -> String {
    let escaped = |character: char| match character {
        '"' | '\\' => format!("\\{character}"),
        _ if character.is_control() => format!("\\u{:04x}", u32::from(character)),
        _ => character.into(),
    };
    format!("\"{}\"", String::from_iter(text.chars().map(escaped)))
}

/// A value that looks like a code for a gap: all nines, or huge, and far from the other values.
fn suspect(values: &[f64]) -> Option<f64> {
    let looks_so = |value: &f64| {
        let is_nines = |scale: &f64| {
            [99.0, 999.0, 9999.0, 99_999.0, 999_999.0, 9_999_999.0]
                .iter()
                .any(|nines| (value.abs() * scale - nines).abs() < 1e-6 * nines)
        };
        value.abs() >= 1e19
            || [-32_768.0, -32_767.0, 32_767.0].contains(value)
            || (value.abs() > 9.0 && [1.0, 10.0, 100.0, 1000.0].iter().any(is_nines))
    };
    let others = || values.iter().copied().filter(|value| !value.is_nan() && !looks_so(value));
    let (low, high) = others().reduce(f64::min).zip(others().reduce(f64::max))?;
    let is_far = |value: f64| {
        value > 2.0 * high - low || value < 2.0 * low - high || (value < 0.0 && low >= 0.0)
    };
    values.iter().copied().find(|value| looks_so(value) && is_far(*value))
}
