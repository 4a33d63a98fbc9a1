//! Splits a line of equations into words, numbers and signs.

use std::ops::Range;

use crate::error::Result;
use crate::study::document::Passage;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Kind<'a> {
    Number(f64),
    Word(&'a str),
    Sign(&'static str),
}

#[derive(Clone, Debug)]
pub(crate) struct Token<'a> {
    pub kind: Kind<'a>,
    pub span: Range<usize>,
}

/// What may be written, and the sign that it stands for. Longer spellings come first.
const SIGNS: &[(&str, &str)] = &[
    ("**", "^"),
    ("<=", "<="),
    (">=", ">="),
    ("==", "=="),
    ("!=", "!="),
    ("&&", "and"),
    ("||", "or"),
    ("+", "+"),
    ("-", "-"),
    ("*", "*"),
    ("/", "/"),
    ("^", "^"),
    ("<", "<"),
    (">", ">"),
    ("=", "="),
    ("[", "["),
    ("]", "]"),
    ("(", "("),
    (")", ")"),
    (",", ","),
    ("'", "'"),
    ("−", "-"),
    ("–", "-"),
    ("×", "*"),
    ("·", "*"),
    ("≤", "<="),
    ("≥", ">="),
    ("′", "'"),
    ("’", "'"),
];

fn starts_word(character: char) -> bool {
    character.is_alphabetic() || character == '_'
}

fn continues_word(character: char) -> bool {
    starts_word(character) || character.is_ascii_digit() || ('₀'..='₉').contains(&character)
}

/// Whether an equation can refer to this name.
pub(crate) fn is_word(name: &str) -> bool {
    name.starts_with(starts_word) && name.chars().all(continues_word)
}

/// The length of the number that `text` starts with.
fn number_length(text: &str) -> usize {
    let run =
        |text: &str, is_part: fn(char) -> bool| text.len() - text.trim_start_matches(is_part).len();
    let mantissa = run(text, |character| character.is_ascii_digit() || character == '.');
    let Some(exponent) = text[mantissa..].strip_prefix(['e', 'E']) else { return mantissa };
    let digits = exponent.strip_prefix(['+', '-', '−']).unwrap_or(exponent);
    match run(digits, |character| character.is_ascii_digit()) {
        0 => mantissa,
        count => text.len() - digits.len() + count,
    }
}

/// The tokens of `span`, without comments.
pub(super) fn tokens(passage: &Passage, span: Range<usize>) -> Result<Vec<Token<'_>>> {
    let mut tokens = Vec::new();
    let mut rest = &passage.text[span.clone()];
    loop {
        rest = rest.trim_start();
        let Some(first) = rest.chars().next() else { return Ok(tokens) };
        let start = span.end - rest.len();
        let (kind, length) = if first == '#' {
            rest = rest.trim_start_matches(|character| character != '\n');
            continue;
        } else if starts_word(first) {
            let length = rest.len() - rest.trim_start_matches(continues_word).len();
            (Kind::Word(&rest[..length]), length)
        } else if first.is_ascii_digit() || first == '.' {
            let written = &rest[..number_length(rest)];
            match written.replace('−', "-").parse::<f64>() {
                Ok(value) if value.is_finite() => (Kind::Number(value), written.len()),
                _ => {
                    return Err(passage.refuse(
                        start..start + written.len(),
                        format!("`{written}` is not a finite number"),
                    ));
                }
            }
        } else if let Some((written, sign)) =
            SIGNS.iter().find(|(written, _)| rest.starts_with(written))
        {
            (Kind::Sign(sign), written.len())
        } else {
            let error = passage.refuse(
                start..start + first.len_utf8(),
                format!("`{first}` has no meaning in an equation"),
            );
            return Err(match first {
                '{' | '}' => error.with_help("use round brackets"),
                '²' | '³' => error.with_help("write a power as `x^2`"),
                ';' => error.with_help("write one equation per line, with nothing after it"),
                '&' | '|' => {
                    error.with_help("join conditions with `and` and `or`; write `abs(x)` for |x|")
                }
                _ => error,
            });
        };
        tokens.push(Token { kind, span: start..start + length });
        rest = &rest[length..];
    }
}
