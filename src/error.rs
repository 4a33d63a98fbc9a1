//! The crate's one error type.

use std::fmt;
use std::ops::Range;
use std::sync::Arc;

/// A result whose error is Costate's [`Error`].
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Whether the input or the run is at fault.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ErrorKind {
    /// The input is wrong: a misspelt name, a bad number, a missing file.
    Input,
    /// The input is valid but the run failed, as when a state leaves for infinity.
    Run,
}

/// What went wrong, where, and what to try.
#[derive(Clone, Debug)]
pub struct Error(Box<Details>);

#[derive(Clone, Debug)]
struct Details {
    kind: ErrorKind,
    message: String,
    help: Option<String>,
    place: Option<Place>,
    subject: Option<Subject>,
}

/// The part of a problem that an error is about, so that a study can point to its line.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Subject {
    Step,
    Tolerance,
    Window,
    Substitution,
    Coupling,
    Initial(String),
    Parameter(String),
    Forcing(String),
    ModelError(String),
    Invariant(String),
    Derived(String),
    /// A name in a covariance.
    Covariance(String),
    /// A column that a table lacks.
    Column,
    Event(usize),
    Series(usize),
    /// One value of a series, by its position as given.
    Reading(usize, usize),
}

/// A stretch of a text file.
#[derive(Clone, Debug)]
pub struct Place {
    file: Arc<str>,
    text: Arc<str>,
    span: Range<usize>,
}

impl Place {
    /// The start of a file.
    pub(crate) fn new(file: &str, text: &str) -> Self {
        Self { file: file.into(), text: text.into(), span: 0..0 }
    }

    /// Another stretch of the same file.
    pub(crate) fn moved(&self, span: Range<usize>) -> Self {
        let start = self.text.floor_char_boundary(span.start);
        let end = self.text.ceil_char_boundary(span.end.max(start));
        Self { span: start..end, ..self.clone() }
    }

    pub(crate) fn shared_text(&self) -> Arc<str> {
        Arc::clone(&self.text)
    }

    /// The file's name.
    pub fn file(&self) -> &str {
        &self.file
    }

    /// The whole text of the file.
    pub fn text(&self) -> &str {
        &self.text
    }

    /// The bytes of [`text`](Self::text) that are at fault.
    pub fn span(&self) -> Range<usize> {
        self.span.clone()
    }

    /// The line, counted from 1.
    pub fn line(&self) -> usize {
        self.text[..self.span.start].matches('\n').count() + 1
    }
}

impl Error {
    fn new(kind: ErrorKind, message: String) -> Self {
        Self(Box::new(Details { kind, message, help: None, place: None, subject: None }))
    }

    pub(crate) fn input(message: impl Into<String>) -> Self {
        Self::new(ErrorKind::Input, message.into())
    }

    pub(crate) fn run(message: impl Into<String>) -> Self {
        Self::new(ErrorKind::Run, message.into())
    }

    /// An error for a `name` that is not among the `known` ones, with the nearest as a suggestion.
    pub(crate) fn unknown<N: AsRef<str>>(
        what: &str,
        name: &str,
        known: impl IntoIterator<Item = N>,
    ) -> Self {
        const LISTED: usize = 20;
        let known: Vec<N> = known.into_iter().collect();
        let known: Vec<&str> = known.iter().map(N::as_ref).collect();
        let error = Self::input(format!("unknown {what} `{name}`"));
        if let Some(near) = nearest(name, &known) {
            error.with_help(format!("did you mean `{near}`?"))
        } else if known.is_empty() {
            error
        } else {
            let more = if known.len() > LISTED { ", …" } else { "" };
            let listed = known[..known.len().min(LISTED)].join("`, `");
            error.with_help(format!("the choices are `{listed}`{more}"))
        }
    }

    pub(crate) fn with_help(mut self, help: impl Into<String>) -> Self {
        self.0.help = Some(help.into());
        self
    }

    /// Says in which circumstances the error arose.
    pub(crate) fn within(mut self, circumstances: &str) -> Self {
        self.0.message = format!("{circumstances}, {}", self.0.message);
        self
    }

    pub(crate) fn at(mut self, place: Place) -> Self {
        self.0.place = Some(place);
        self
    }

    pub(crate) fn about(mut self, subject: Subject) -> Self {
        self.0.subject = Some(subject);
        self
    }

    pub(crate) fn subject(&self) -> Option<&Subject> {
        self.0.subject.as_ref()
    }

    /// Whether the input or the run is at fault.
    pub fn kind(&self) -> ErrorKind {
        self.0.kind
    }

    /// The cause, without the place or the suggestion.
    pub fn message(&self) -> &str {
        &self.0.message
    }

    /// What to try.
    pub fn help(&self) -> Option<&str> {
        self.0.help.as_deref()
    }

    /// Where in a study or data file the fault lies.
    pub fn place(&self) -> Option<&Place> {
        self.0.place.as_ref()
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if let Some(place) = self.place() {
            write!(f, "{}:{}: ", place.file(), place.line())?;
        }
        f.write_str(self.message())?;
        self.help().map_or(Ok(()), |help| write!(f, " ({help})"))
    }
}

impl std::error::Error for Error {}

/// The known name that `name` is most likely a slip for.
pub(crate) fn nearest<'a>(name: &str, known: &[&'a str]) -> Option<&'a str> {
    let name = name.to_lowercase();
    let length = name.chars().count();
    let allowed = if length == 1 { 0 } else { length.div_ceil(3).min(4) };
    known
        .iter()
        .filter(|other| other.chars().count().abs_diff(length) <= allowed)
        .map(|other| (strsim::osa_distance(&name, &other.to_lowercase()), *other))
        .filter(|(distance, _)| *distance <= allowed)
        .min_by_key(|(distance, _)| *distance)
        .map(|(_, other)| other)
}

/// Refuses a list whose length is not the one needed.
pub(crate) fn expect_length(what: &str, found: usize, needed: usize) -> Result<()> {
    if found == needed {
        return Ok(());
    }
    Err(Error::input(format!("{what}: {found} values were given where {needed} are needed")))
}

/// A number for a message: ten significant digits at most, so that round-off does not show.
pub(crate) fn plain(value: f64) -> String {
    let rounded: f64 = format!("{value:.9e}").parse().unwrap_or(value);
    if rounded == 0.0 || (1e-5..1e12).contains(&rounded.abs()) {
        format!("{rounded}")
    } else {
        format!("{rounded:e}")
    }
}
