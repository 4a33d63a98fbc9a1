//! The lines of a table. A line break within quotes does not end one.

use std::ops::Range;

use crate::study::data::layout::Layout;

const SEPARATORS: [char; 4] = [',', ';', '\t', '|'];
/// A spreadsheet's errors start like a comment, but stand for a cell.
const ERRORS: [&str; 6] = ["#N/A", "#DIV/0!", "#VALUE!", "#REF!", "#NUM!", "#NAME?"];

pub(super) struct Line<'a> {
    pub span: Range<usize>,
    pub text: &'a str,
    pub is_comment: bool,
    /// The text after the mark of a comment.
    pub uncommented: &'a str,
}

impl Line<'_> {
    /// Where a cell stands, if that is beyond doubt, and otherwise the whole line.
    pub(super) fn span_of(&self, cell: &str) -> Range<usize> {
        match self.text.find(cell).filter(|_| self.text.matches(cell).count() == 1) {
            Some(start) => self.span.start + start..self.span.start + start + cell.len(),
            None => self.span.clone(),
        }
    }
}

/// The lines that are not blank, without those that the study passes over.
pub(super) fn of<'a>(text: &'a str, layout: &Layout) -> Vec<Line<'a>> {
    let usual = ["#".to_owned(), "%".to_owned()];
    let marks = layout.comments.as_deref().unwrap_or(&usual);
    let is_blank =
        |line: &str| line.chars().all(|own| own.is_whitespace() || ",;\"-=_|+".contains(own));
    let mut rest =
        text.splitn(layout.skip.saturating_add(1), '\n').nth(layout.skip).unwrap_or_default();
    let mut lines = Vec::new();
    while !rest.is_empty() {
        // Files that were joined have a byte-order mark at each start.
        rest = rest.trim_start_matches('\u{feff}').trim_start_matches("ï»¿");
        let first = rest.split('\n').next().unwrap_or_default();
        let uncommented = after_mark(first, marks);
        let length = if uncommented.is_some() { first.len() } else { record_length(rest) };
        let (start, own) = (text.len() - rest.len(), &rest[..length]);
        if !is_blank(own) {
            lines.push(Line {
                span: start..start + length,
                text: own,
                is_comment: uncommented.is_some(),
                uncommented: uncommented.unwrap_or(own),
            });
        }
        rest = rest.get(length + 1..).unwrap_or_default();
    }
    lines.truncate(lines.len().saturating_sub(layout.footer));
    lines
}

/// What follows the mark, if a line is a comment.
fn after_mark<'a>(line: &'a str, marks: &[String]) -> Option<&'a str> {
    let line = line.trim_start();
    let starts = |mark: &&String| {
        !mark.is_empty() && (line.starts_with(&***mark) || line == mark.trim_end())
    };
    let mark = marks.iter().find(starts)?;
    let is_error =
        |error: &&str| line.get(..error.len()).is_some_and(|own| own.eq_ignore_ascii_case(error));
    (!ERRORS.iter().any(is_error)).then(|| line.trim_start_matches(&**mark))
}

/// The length of the first line of a text, with the line breaks that stand within quotes.
fn record_length(text: &str) -> usize {
    let mut at = 0;
    loop {
        let Some(found) = text[at..].find(['"', '\n']) else { return text.len() };
        at += found;
        if text[at..].starts_with('\n') {
            return at;
        }
        at += quoted_length(&text[..at], &text[at..]).unwrap_or(1);
    }
}

/// The length of the cell that the quote at the start of `rest` opens, if it opens one and a quote ends it.
fn quoted_length(before: &str, rest: &str) -> Option<usize> {
    let is_spaced = before.ends_with(' ') && !before.contains(SEPARATORS);
    let opens = |before: &str| {
        before
            .trim_end_matches(' ')
            .chars()
            .next_back()
            .is_none_or(|last| SEPARATORS.contains(&last))
    };
    if !(is_spaced || opens(before)) {
        return None;
    }
    let mut end = 1;
    loop {
        end += rest[end..].find('"')? + 1;
        match rest[end..].starts_with('"') {
            true => end += 1,
            false => break,
        }
    }
    let ends = |after: &str| {
        let next = after.trim_start_matches(' ').chars().next();
        (is_spaced && after.starts_with(' '))
            || next.is_none_or(|next| next == '\n' || SEPARATORS.contains(&next))
    };
    // Two quotes that each stand alone in a cell say "as above".
    let inner = &rest[1..end - 1];
    let are_ditto_marks = inner.contains('\n')
        && ends(inner)
        && (opens(inner) || (is_spaced && inner.ends_with(' ')));
    (ends(&rest[end..]) && !are_ditto_marks).then_some(end)
}
