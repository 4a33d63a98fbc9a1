//! A TOML document whose every key and value knows its place, and which refuses unknown keys.

use std::ops::Range;
use std::sync::Arc;

use toml::Spanned;
use toml::de::{DeTable, DeValue};

use super::text::tidy_toml;
use crate::error::{Error, Place, Result};

/// A value, with the key that it was given under.
#[derive(Clone, Copy)]
pub(crate) struct Entry<'a> {
    pub key: &'a str,
    key_span: (usize, usize),
    value: &'a Spanned<DeValue<'a>>,
    file: &'a Place,
}

/// A table whose keys have been checked.
#[derive(Clone)]
pub(crate) struct Section<'a> {
    pub entry: Entry<'a>,
    entries: Vec<Entry<'a>>,
}

/// A study's text, and then a line for each change. Those are padded in front to where they stand in the
/// joined text, so that an error can show them.
pub(super) fn with_changes(text: &str, changes: &[(String, String)]) -> Vec<String> {
    let mut parts = vec![text.to_owned()];
    for (key, value) in changes {
        let value =
            if DeValue::parse(value).is_ok() { value.clone() } else { format!("{value:?}") };
        let line =
            tidy_toml(&format!("\n{key} = {value}  # Not in the file: it was given for this run."));
        parts.push(" ".repeat(parts[parts.len() - 1].len()) + &line);
    }
    parts
}

pub(crate) fn joined(parts: &[String]) -> String {
    parts.iter().fold(String::new(), |all, part| [&*all, &part[all.len()..]].concat())
}

/// A dotted key reaches into what is there, and a value in braces replaces it.
fn merge<'a>(old: &mut Spanned<DeValue<'a>>, new: Spanned<DeValue<'a>>, text: &str) {
    match (old.get_mut(), new.get_ref()) {
        _ if text[new.span()].starts_with('{') => *old = new,
        (DeValue::Table(own), DeValue::Table(table)) => {
            for (key, value) in table.clone() {
                match own.get_mut(&key) {
                    Some(old) => merge(old, value, text),
                    None => drop(own.insert(key, value)),
                }
            }
        }
        (DeValue::Array(tables), DeValue::Table(_))
            if tables.iter().any(|own| own.get_ref().is_table()) =>
        {
            for old in tables.iter_mut() {
                merge(old, new.clone(), text);
            }
        }
        _ => *old = new,
    }
}

/// Parses the `parts` of a `file`, with each laid over those before.
pub(crate) fn parse<'a>(file: &Place, parts: &'a [String]) -> Result<Spanned<DeValue<'a>>> {
    let mut document = parse_part(file, &parts[0])?;
    for part in &parts[1..] {
        merge(&mut document, parse_part(file, part)?, part);
    }
    Ok(document)
}

fn parse_part<'a>(file: &Place, part: &'a str) -> Result<Spanned<DeValue<'a>>> {
    let table = DeTable::parse(part).map_err(|fault| {
        let span = fault.span().unwrap_or(0..0);
        let error = Error::input(format!("this is not valid TOML: {}", fault.message().trim()));
        let (before, rest) = file.text().split_at(file.moved(span.clone()).span().start);
        let line = before.rsplit('\n').next().unwrap_or_default().to_owned()
            + rest.lines().next().unwrap_or_default();
        let error = match line.split_once('=') {
            _ if line.contains(['“', '”', '‘', '’']) => {
                error.with_help("use straight quotes")
            }
            _ if line.contains('\\') => {
                error.with_help("write a path with forward slashes, or between single quotes")
            }

            Some((key, _)) if key.contains(['\'', '(']) => {
                error.with_help("equations go between the quotes of `equations = \"\"\"…\"\"\"`")
            }
            Some((_, value)) if !value.contains('"') => error.with_help(
                "write a number as 0.5 or 1e-3, and put a word or an expression in double quotes",
            ),
            _ => error,
        };
        error.at(file.moved(span))
    })?;
    Ok(Spanned::new(0..0, DeValue::Table(table.into_inner())))
}

impl<'a> Entry<'a> {
    pub(crate) fn root(value: &'a Spanned<DeValue<'a>>, file: &'a Place) -> Self {
        Self { key: "the study", key_span: (0, 0), value, file }
    }

    pub(crate) fn place(&self) -> Place {
        // A table with a header spans many lines, and its name marks it better.
        let place = self.file.moved(self.value.span());
        if self.is_table() && !place.text()[place.span()].starts_with('{') {
            self.key_place()
        } else {
            place
        }
    }

    pub(super) fn key_place(&self) -> Place {
        self.file.moved(self.key_span.0..self.key_span.1)
    }

    pub(crate) fn refuse(&self, message: impl Into<String>) -> Error {
        Error::input(message).at(self.place())
    }

    pub(crate) fn expected(&self, what: &str) -> Error {
        self.refuse(format!("`{}` must be {what}", self.key))
    }

    pub(super) fn is_table(&self) -> bool {
        self.value.get_ref().is_table()
    }

    /// Whether it has `field = true`.
    pub(super) fn is_field(&self) -> bool {
        let is_set = |own: &Self| own.key == "field" && own.flag().unwrap_or(false);
        self.entries().is_ok_and(|entries| entries.iter().any(is_set))
    }

    /// Whether it says where a table of numbers is.
    pub(super) fn names_a_table(&self) -> Result<bool> {
        Ok(self.entries()?.iter().any(|entry| ["file", "inline"].contains(&entry.key)))
    }

    pub(super) fn is_text(&self) -> bool {
        self.value.get_ref().is_str()
    }

    pub(super) fn is_list(&self) -> bool {
        self.value.get_ref().is_array()
    }

    pub(crate) fn number(&self) -> Result<f64> {
        let number = match self.value.get_ref() {
            DeValue::Integer(integer) if integer.radix() != 10 => {
                i64::from_str_radix(integer.as_str(), integer.radix())
                    .ok()
                    .map(|whole| whole as f64)
            }
            DeValue::Integer(integer) => integer.as_str().parse().ok(),
            DeValue::Float(float) => float.as_str().parse().ok(),
            _ => None,
        };
        number.filter(|number: &f64| !number.is_nan()).ok_or_else(|| self.expected("a number"))
    }

    pub(crate) fn count(&self) -> Result<usize> {
        let number = self.number().ok().filter(|number| *number >= 0.0 && number.fract() == 0.0);
        number
            .map(|number| number as usize)
            .ok_or_else(|| self.expected("a whole number, 0 or more"))
    }

    pub(crate) fn flag(&self) -> Result<bool> {
        self.value.get_ref().as_bool().ok_or_else(|| self.expected("true or false"))
    }

    /// What may be a date, with or without quotes.
    pub(super) fn date(&self) -> Option<String> {
        match self.value.get_ref() {
            DeValue::Datetime(date) => Some(date.to_string()),
            other => other.as_str().map(String::from),
        }
    }

    pub(crate) fn text(&self) -> Result<&'a str> {
        self.value.get_ref().as_str().ok_or_else(|| self.expected("text in quotes"))
    }

    /// The one of `choices` that the text names.
    pub(crate) fn choice<T: Copy>(&self, what: &str, choices: &[(&str, T)]) -> Result<T> {
        let text = self.text()?;
        let found = choices.iter().find(|(name, _)| *name == text).map(|(_, choice)| *choice);
        found.ok_or_else(|| {
            Error::unknown(what, text, choices.iter().map(|(name, _)| name)).at(self.place())
        })
    }

    /// The items of a list. Anything else counts as a list of one.
    pub(super) fn items(&self) -> Vec<Self> {
        let Some(items) = self.value.get_ref().as_array() else { return vec![*self] };
        let item = |value: &'a Spanned<DeValue<'a>>| {
            let first_line =
                self.file.text()[value.span()].lines().next().unwrap_or_default().len();
            Self { value, key_span: (value.span().start, value.span().start + first_line), ..*self }
        };
        items.iter().map(item).collect()
    }

    /// The entries of a table whose keys are the user's own names.
    pub(crate) fn entries(&self) -> Result<Vec<Self>> {
        let table = self.value.get_ref().as_table().ok_or_else(|| self.expected("a table"))?;
        let entries = table.iter().map(|(key, value)| Self {
            key: key.get_ref(),
            key_span: (key.span().start, key.span().end),
            value,
            file: self.file,
        });
        let mut entries: Vec<_> = entries.collect();
        entries.sort_by_key(|entry| entry.key_span);
        Ok(entries)
    }

    /// A table that may hold these keys and no others.
    pub(super) fn section(&self, keys: &[&str]) -> Result<Section<'a>> {
        let entries = self.entries()?;
        match entries.iter().find(|entry| !keys.contains(&entry.key)) {
            Some(stranger) => {
                Err(Error::unknown("key", stranger.key, keys).at(stranger.key_place()))
            }
            None => Ok(Section { entry: *self, entries }),
        }
    }

    /// The text, able to say where in the file each part of it stands.
    pub(super) fn passage(&self) -> Result<Passage> {
        let text = self.text()?;
        let span = self.value.span();
        Ok(Passage { text: text.into(), file: self.file.moved(span), is_quoted: true })
    }
}

impl<'a> Section<'a> {
    pub(crate) fn get(&self, key: &str) -> Option<Entry<'a>> {
        self.entries.iter().find(|entry| entry.key == key).copied()
    }

    pub(super) fn require(&self, key: &str, example: &str) -> Result<Entry<'a>> {
        self.get(key).ok_or_else(|| {
            let error = self.entry.refuse(format!("`{}` needs the key `{key}`", self.entry.key));
            error.with_help(format!("for example: {example}"))
        })
    }

    pub(crate) fn number(&self, key: &str) -> Result<Option<f64>> {
        self.get(key).map(|entry| entry.number()).transpose()
    }

    /// The one of `choices` that `key` names, if it is present.
    pub(crate) fn choice<T: Copy>(
        &self,
        key: &str,
        what: &str,
        choices: &[(&str, T)],
    ) -> Result<Option<T>> {
        self.get(key).map(|entry| entry.choice(what, choices)).transpose()
    }

    /// The only one of `keys` that is present.
    pub(super) fn one_of(&self, keys: &[&str]) -> Result<Entry<'a>> {
        let mut present = self.entries.iter().filter(|entry| keys.contains(&entry.key));
        match (present.next(), present.next()) {
            (Some(entry), None) => Ok(*entry),
            (Some(first), Some(second)) => {
                let message = format!("give `{}` or `{}`, not both", first.key, second.key);
                Err(Error::input(message).at(second.key_place()))
            }
            (None, _) => Err(self.entry.refuse(format!(
                "`{}` needs `{}`",
                self.entry.key,
                keys.join("` or `")
            ))),
        }
    }

    /// The entries of the table under `key`, if there is one.
    pub(crate) fn named(&self, key: &str) -> Result<Vec<Entry<'a>>> {
        self.get(key).map_or(Ok(Vec::new()), |entry| entry.entries())
    }
}

/// A text with its own syntax, such as equations or a table: a whole file, or a TOML string.
#[derive(Clone, Debug)]
pub(crate) struct Passage {
    pub text: Arc<str>,
    /// The text as it is written, with any quotes and escapes.
    file: Place,
    is_quoted: bool,
}

impl Passage {
    pub(crate) fn whole(name: &str, text: &str) -> Self {
        let file = Place::new(name, text);
        Self { text: file.shared_text(), file, is_quoted: false }
    }

    pub(crate) fn place(&self, span: Range<usize>) -> Place {
        self.file.moved(self.offset_in_file(span.start)..self.offset_in_file(span.end))
    }

    pub(crate) fn refuse(&self, span: Range<usize>, message: impl Into<String>) -> Error {
        Error::input(message).at(self.place(span))
    }

    /// Walks the written and the decoded string side by side.
    fn offset_in_file(&self, offset: usize) -> usize {
        if !self.is_quoted {
            return offset;
        }
        let quoted = &self.file;
        let written = &quoted.text()[quoted.span()];
        let has_escapes = written.starts_with('"');
        let mut rest = match written.strip_prefix("\"\"\"").or(written.strip_prefix("'''")) {
            Some(rest) => rest.strip_prefix('\n').unwrap_or(rest),
            None => written.get(1..).unwrap_or_default(),
        };
        let skip_joins = |mut rest: &'_ str| {
            let length = rest.len();
            while has_escapes
                && rest.starts_with('\\')
                && rest[1..].starts_with(char::is_whitespace)
            {
                rest = rest[1..].trim_start();
            }
            length - rest.len()
        };
        for (_, character) in self.text.char_indices().take_while(|(index, _)| *index < offset) {
            rest = &rest[skip_joins(rest)..];
            let length = match rest.as_bytes() {
                [b'\\', b'x', ..] if has_escapes => 4,
                [b'\\', b'u', ..] if has_escapes => 6,
                [b'\\', b'U', ..] if has_escapes => 10,
                [b'\\', ..] if has_escapes => 2,
                _ => character.len_utf8(),
            };
            rest = rest.get(length..).unwrap_or_default();
        }
        quoted.span().end - rest.len() + skip_joins(rest)
    }
}
