//! How the command says that it failed.

use std::fmt::Write as _;
use std::io::{IsTerminal, Write as _};
use std::process::ExitCode;

use costate::{Error, ErrorKind, Place};
use miette::{GraphicalReportHandler, GraphicalTheme, LabeledSpan, MietteDiagnostic, NamedSource};

/// A line longer than this is not shown.
const LONGEST_LINE: usize = 400;

/// The exit status for a run that failed, and for bad input.
const FAILED: u8 = 1;
const BAD_INPUT: u8 = 2;

/// Prints the error, and gives the exit status.
pub fn report(error: &Error) -> ExitCode {
    // With standard error closed there is nowhere left to complain.
    let _ = write!(std::io::stderr(), "{}", render(error));
    ExitCode::from(if error.kind() == ErrorKind::Input { BAD_INPUT } else { FAILED })
}

fn render(error: &Error) -> String {
    let message = error.message();
    let mut diagnostic = MietteDiagnostic::new(message);
    diagnostic.help = error.help().map(String::from);
    let report = match error.place() {
        Some(place) if is_showable(place) => {
            let source = NamedSource::new(place.file(), place.text().to_owned());
            miette::Report::new(diagnostic.with_label(LabeledSpan::underline(place.span())))
                .with_source_code(source)
        }
        Some(place) => {
            diagnostic.message = format!("{}:{}: {message}", place.file(), place.line());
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
        let _ = writeln!(text, "error: {message}");
    }
    text
}

fn is_showable(place: &Place) -> bool {
    let (before, after) = place.text().split_at(place.span().start);
    let line = before.rsplit('\n').next().unwrap_or_default().len()
        + after.lines().next().unwrap_or_default().len();
    (1..=LONGEST_LINE).contains(&line) && place.span().len() <= LONGEST_LINE
}
