//! The sentences and tables that both the terminal and the web page show.

use serde::{Deserialize, Serialize};

/// A sentence, a list or a table.
#[derive(Clone, Deserialize, Serialize)]
#[serde(from = "Stored", into = "Stored")]
pub enum Block {
    /// Plain prose.
    Text(String),
    /// A finding, which the page marks as good or bad.
    Verdict {
        /// Whether it is good.
        is_good: bool,
        /// The finding.
        text: String,
    },
    /// Rows under a header. The first column holds names, and a row may stop short.
    Table(Vec<Vec<String>>),
    /// Items under a heading.
    List {
        /// The heading.
        heading: String,
        /// The items.
        items: Vec<String>,
    },
    /// A sentence without its full stop.
    Warning(String),
}

impl Block {
    /// A table with that header.
    pub fn table<'a>(
        header: impl IntoIterator<Item = &'a str>,
        rows: impl IntoIterator<Item = Vec<String>>,
    ) -> Self {
        let header = header.into_iter().map(String::from).collect();
        Self::Table(std::iter::once(header).chain(rows).collect())
    }
}

/// A column that has a cell of several words and more characters than this is prose, which wraps.
const PROSE: usize = 28;

pub(super) fn is_prose(rows: &[Vec<String>], column: usize) -> bool {
    let mut cells = rows.iter().filter_map(|row| row.get(column));
    cells.any(|cell| cell.chars().count() > PROSE && cell.contains(' '))
}

/// A row of a table.
pub fn row(name: impl Into<String>, cells: impl IntoIterator<Item = String>) -> Vec<String> {
    std::iter::once(name.into()).chain(cells).collect()
}

/// A block as `report.json` keeps it, with no names for its fields.
#[derive(Deserialize, Serialize)]
enum Stored {
    Text(String),
    Verdict(bool, String),
    Table(Vec<Vec<String>>),
    List(String, Vec<String>),
    Warning(String),
}

impl From<Stored> for Block {
    fn from(stored: Stored) -> Self {
        match stored {
            Stored::Text(text) => Self::Text(text),
            Stored::Verdict(is_good, text) => Self::Verdict { is_good, text },
            Stored::Table(rows) => Self::Table(rows),
            Stored::List(heading, items) => Self::List { heading, items },
            Stored::Warning(text) => Self::Warning(text),
        }
    }
}

impl From<Block> for Stored {
    fn from(block: Block) -> Self {
        match block {
            Block::Text(text) => Self::Text(text),
            Block::Verdict { is_good, text } => Self::Verdict(is_good, text),
            Block::Table(rows) => Self::Table(rows),
            Block::List { heading, items } => Self::List(heading, items),
            Block::Warning(text) => Self::Warning(text),
        }
    }
}
