//! How the command says that it failed.

use std::fmt::Write as _;
use std::io::{IsTerminal, Write as _};
use std::process::ExitCode;

use costate::{ErrorKind, Place, Study};
use miette::{GraphicalReportHandler, GraphicalTheme, LabeledSpan, MietteDiagnostic, NamedSource};

/// A line longer than this is not shown.
const LONGEST_LINE: usize = 400;

/// What ends a command early.
#[derive(Debug)]
pub struct Failure {
    is_bad_input: bool,
    message: String,
    help: Option<String>,
    /// The library's error behind it, which may know its place.
    cause: Option<costate::Error>,
}

impl From<costate::Error> for Failure {
    fn from(error: costate::Error) -> Self {
        let (message, help) = (error.message().into(), error.help().map(String::from));
        Self { is_bad_input: error.kind() == ErrorKind::Input, message, help, cause: Some(error) }
    }
}

impl Failure {
    pub fn input(message: String) -> Self {
        Self { is_bad_input: true, message, help: None, cause: None }
    }

    pub fn run(message: String) -> Self {
        Self { is_bad_input: false, ..Self::input(message) }
    }

    pub fn with_help(self, help: &str) -> Self {
        Self { help: Some(help.into()), ..self }
    }

    pub fn located_in(self, study: &Study) -> Self {
        Self { cause: self.cause.map(|cause| study.locate(cause)), ..self }
    }

    pub fn message(&self) -> &str {
        &self.message
    }

    /// The message, if the input was valid.
    pub fn of_run(&self) -> Option<&str> {
        (!self.is_bad_input).then_some(&self.message)
    }

    /// Prints the failure, and gives the exit status.
    pub fn report(&self) -> ExitCode {
        // With standard error closed there is nowhere left to complain.
        let _ = write!(std::io::stderr(), "{}", self.render());
        ExitCode::from(if self.is_bad_input { 2 } else { 1 })
    }

    fn render(&self) -> String {
        let mut diagnostic = MietteDiagnostic::new(&self.message);
        diagnostic.help.clone_from(&self.help);
        let report = match self.cause.as_ref().and_then(costate::Error::place) {
            Some(place) if is_showable(place) => {
                let source = NamedSource::new(place.file(), place.text().to_owned());
                miette::Report::new(diagnostic.with_label(LabeledSpan::underline(place.span())))
                    .with_source_code(source)
            }
            Some(place) => {
                diagnostic.message = format!("{}:{}: {}", place.file(), place.line(), self.message);
                miette::Report::new(diagnostic)
            }
            None => miette::Report::new(diagnostic),
        };
        let is_coloured = std::io::stderr().is_terminal() && std::env::var_os("NO_COLOR").is_none();
        let mut theme =
            if is_coloured { GraphicalTheme::unicode() } else { GraphicalTheme::unicode_nocolor() };
        theme.characters.error = "error:".into();
        let handler =
            GraphicalReportHandler::new_themed(theme).with_wrap_lines(false).with_context_lines(1);
        let mut text = String::new();
        if handler.render_report(&mut text, report.as_ref()).is_err() {
            let _ = writeln!(text, "error: {}", self.message);
        }
        text
    }
}

fn is_showable(place: &Place) -> bool {
    let (before, after) = place.text().split_at(place.span().start);
    let line = before.rsplit('\n').next().unwrap_or_default().len()
        + after.lines().next().unwrap_or_default().len();
    (1..=LONGEST_LINE).contains(&line) && place.span().len() <= LONGEST_LINE
}
