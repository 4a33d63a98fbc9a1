//! Times in data: calendars, dates as people and files write them, and columns of either.

mod calendar;
mod clock;
mod column;
mod labels;
mod leap_seconds;
mod numbers;
mod pattern;
mod stamps;
mod style;
mod units;
mod written;

pub use clock::Clock;

pub(crate) use calendar::{CALENDARS, Calendar, DAY};
pub(crate) use column::{Meaning, Times};
pub(super) use column::{TimeLayout, read_numbers, read_texts};
pub(super) use labels::{counted_in, read_labelled};
pub(crate) use numbers::{Doubt, Numbers};
pub(super) use pattern::Pattern;
pub(super) use stamps::{PARTING, is_time};
pub(crate) use style::Style;
pub(super) use units::Counted;
pub(crate) use units::Span;
pub(crate) use written::Written;
pub(super) use written::{TIMES_OF_DAY, zone};

use crate::error::{Error, Place};

/// Why a column of times cannot be read.
pub(crate) struct Fault {
    pub row: usize,
    error: Error,
}

impl Fault {
    fn new(row: usize, message: String) -> Self {
        Self { row, error: Error::input(message) }
    }

    fn with_help(self, help: impl Into<String>) -> Self {
        Self { error: self.error.with_help(help), ..self }
    }

    pub(crate) fn at(self, place: Place) -> Error {
        self.error.at(place)
    }
}
