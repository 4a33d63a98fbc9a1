//! What a study's `dates`, or a variable's units, say of a column of times.

use super::pattern::Pattern;
use super::units::{Counted, Span};
use crate::error::{Error, Result, nearest};
use crate::study::document::Entry;

/// A date from which a well-known kind of number counts.
#[derive(Debug, PartialEq)]
pub(crate) struct Epoch {
    pub name: &'static str,
    pub description: &'static str,
    /// The number of 1970-01-01, and the seconds in one.
    pub number_of_1970: f64,
    pub seconds: f64,
    /// Smaller numbers than this are not taken for its dates.
    pub least: f64,
}

const EXCEL: Epoch = Epoch {
    name: "excel",
    description: "a spreadsheet's day numbers",
    number_of_1970: 25_569.0,
    seconds: 86_400.0,
    least: 1e4,
};

pub(super) static EPOCHS: [Epoch; 6] = [
    EXCEL,
    Epoch {
        name: "modified-julian",
        description: "modified Julian days",
        number_of_1970: 40_587.0,
        seconds: 86_400.0,
        least: 1e4,
    },
    Epoch {
        name: "julian-days",
        description: "Julian days",
        number_of_1970: 2_440_587.5,
        seconds: 86_400.0,
        least: 1e6,
    },
    Epoch {
        name: "matlab",
        description: "MATLAB's day numbers",
        number_of_1970: 719_529.0,
        seconds: 86_400.0,
        least: 5e5,
    },
    Epoch {
        name: "unix",
        description: "Unix times",
        number_of_1970: 0.0,
        seconds: 1.0,
        least: 1e8,
    },
    Epoch {
        name: "unix-ms",
        description: "Unix times in milliseconds",
        number_of_1970: 0.0,
        seconds: 1e-3,
        least: 1e11,
    },
];

impl Epoch {
    /// To the millisecond.
    pub(super) fn instant(&self, number: f64) -> f64 {
        ((number - self.number_of_1970) * self.seconds * 1e3).round() / 1e3
    }
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Style {
    DayFirst,
    MonthFirst,
    /// Years, with or without a fraction.
    Years,
    Epoch(&'static Epoch),
    Counted(Counted),
    Pattern(Pattern),
    /// The time since t = 0, in this unit.
    Elapsed(Span),
    /// The model's own time.
    Numbers,
}

const NAMED: [(&str, Style); 4] = [
    ("day-first", Style::DayFirst),
    ("month-first", Style::MonthFirst),
    ("years", Style::Years),
    ("numbers", Style::Numbers),
];

static EXCEL_1904: Epoch = Epoch { number_of_1970: 24_107.0, ..EXCEL };

impl Style {
    /// The same for a spreadsheet whose day numbers count from 1904.
    pub(crate) fn counted_from_1904(self) -> Self {
        if self == Self::Epoch(&EXCEL) { Self::Epoch(&EXCEL_1904) } else { self }
    }

    /// The value of `dates`.
    pub(crate) fn of(entry: &Entry<'_>) -> Result<Self> {
        let text = entry.text()?;
        let named = NAMED.into_iter().find(|(name, _)| *name == text).map(|(_, style)| style);
        let style = named
            .or_else(|| EPOCHS.iter().find(|epoch| epoch.name == text).map(Self::Epoch))
            .or_else(|| Counted::parse(text).map(Self::Counted))
            .or_else(|| Span::parse(text).map(Self::Elapsed))
            .or_else(|| {
                Pattern::parse(text).or_else(|| Pattern::of_units(text)).map(Self::Pattern)
            });
        style.ok_or_else(|| {
            let names = NAMED.map(|(name, _)| name).into_iter();
            let names = Vec::from_iter(names.chain(EPOCHS.iter().map(|epoch| epoch.name)));
            let error = Error::unknown("kind of dates", text, &names).at(entry.place());
            match nearest(text, &names) {
                Some(_) => error,
                None => error.with_help(format!(
                    "write `{}`, units such as `hours since 2024-03-29`, or a pattern with a year, from %Y %y %m %b %d %j %H %M %S and .%f",
                    names.join("`, `")
                )),
            }
        })
    }
}
