//! What a study says about how a table is laid out.

use super::gaps::Gaps;
use super::netcdf::{RANGES, ValidRange};
use super::table::{YEARS, YearOfRow};
use super::time::{Style, TIMES_OF_DAY, TimeLayout};
use crate::error::Result;
use crate::study::document::{Entry, Section};
use crate::study::sections::Window;

/// The keys that say where a table is and how it is laid out.
pub(crate) const KEYS: [&str; 17] = [
    "file",
    "inline",
    "time",
    "position",
    "columns",
    "skip",
    "footer",
    "comment",
    "missing",
    "decimal",
    "dates",
    "time_of_day",
    "by_month",
    "encoding",
    "sheet",
    "select",
    "valid_range",
];

#[derive(Clone, Debug, Default)]
pub(crate) struct Layout {
    /// Lines to pass over at the start, and at the end.
    pub skip: usize,
    pub footer: usize,
    /// Names in place of a header.
    pub columns: Option<Vec<String>>,
    /// What a line that is not data starts with.
    pub comments: Option<Vec<String>>,
    pub gaps: Gaps,
    pub decimal: Option<char>,
    /// Whether a row is a year and its months, and which year that is.
    pub by_month: Option<YearOfRow>,
    pub time: TimeLayout,
    pub valid_range: Option<ValidRange>,
    /// Whether the text is a spreadsheet's.
    pub is_sheet: bool,
}

impl Layout {
    pub(super) fn of(section: &Section<'_>, window: &Window) -> Result<Self> {
        let count = |key: &str| section.get(key).map_or(Ok(0), |entry| entry.count());
        let texts = |key: &str| {
            let all = |entry: Entry<'_>| {
                entry.items().iter().map(|item| item.text().map(String::from)).collect()
            };
            section.get(key).map(all).transpose()
        };
        let by_month = |entry: Entry<'_>| match entry.flag() {
            Ok(is_by_month) => Ok(is_by_month.then_some(YearOfRow::Unsaid)),
            Err(error) if entry.text().is_err() => Err(error),
            Err(_) => entry.choice("year of a row", &YEARS).map(Some),
        };
        Ok(Self {
            skip: count("skip")?,
            footer: count("footer")?,
            columns: texts("columns")?,
            comments: texts("comment")?,
            gaps: Gaps::of(section)?,
            decimal: section.choice("decimal", "decimal mark", &[(".", '.'), (",", ',')])?,
            by_month: section.get("by_month").map(by_month).transpose()?.flatten(),
            time: TimeLayout {
                style: section.get("dates").as_ref().map(Style::of).transpose()?,
                time_of_day: section.choice("time_of_day", "kind of time", &TIMES_OF_DAY)?,
                calendar: window.calendar,
                has_unit: window.unit.is_some(),
            },
            valid_range: section.choice("valid_range", "kind of range", &RANGES)?,
            is_sheet: false,
        })
    }

    /// For a table with a plain header, and times of the same kind.
    pub(super) fn plain(&self) -> Self {
        Self {
            gaps: self.gaps.clone(),
            comments: self.comments.clone(),
            time: self.time.clone(),
            valid_range: self.valid_range,
            ..Self::default()
        }
    }

    /// For such a table as `simulate` writes, whose dates are written out.
    pub(super) fn simulated(&self) -> Self {
        Self { time: TimeLayout { style: None, time_of_day: None, ..self.time }, ..self.plain() }
    }
}
