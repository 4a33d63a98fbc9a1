//! A result laid out for people: as text for the terminal, and as one self-contained web page.

pub mod chains;
pub mod cycles;
pub mod fields;
mod figures;
mod map;
mod page;
pub mod passes;
mod plot;

pub use figures::{Figures, LAGS, convergence, of_run, of_sensitivity, of_truncation, with_curve};
pub use map::Map;
pub use page::Page;
pub use plot::{Colour, Plot};

/// A piece of a summary.
#[derive(Clone, serde::Deserialize, serde::Serialize)]
pub enum Block {
    Text(String),
    /// A finding, good or bad.
    Verdict(bool, String),
    /// Rows under a header. The first column holds names, and a row may stop short.
    Table(Vec<Vec<String>>),
    /// A heading, and its items.
    List(String, Vec<String>),
    Warning(String),
}

impl Block {
    pub fn table<'a>(
        header: impl IntoIterator<Item = &'a str>,
        rows: impl IntoIterator<Item = Vec<String>>,
    ) -> Self {
        Self::Table(
            std::iter::once(header.into_iter().map(String::from).collect()).chain(rows).collect(),
        )
    }
}

pub fn text(title: &str, blocks: &[Block]) -> String {
    let mut text = format!("{title}\n");
    let mut previous = None;
    for block in blocks {
        let is_prose = matches!(block, Block::Text(_) | Block::Verdict(..));
        if previous.is_some_and(|was_prose: bool| !(was_prose && is_prose)) {
            text.push('\n');
        }
        previous = Some(is_prose);
        text += &match block {
            Block::Text(line) | Block::Verdict(_, line) => format!("{line}\n"),
            Block::Warning(line) => format!("warning: {line}.\n"),
            Block::Table(rows) => aligned(rows),
            Block::List(heading, items) => format!("{heading}:\n  - {}\n", items.join("\n  - ")),
        };
    }
    text
}

fn aligned(rows: &[Vec<String>]) -> String {
    let width = |column: usize| {
        rows.iter().filter_map(|row| row.get(column)).map(|cell| cell.chars().count()).max()
    };
    let widths: Vec<_> = (0..).map_while(width).collect();
    let line = |row: &Vec<String>| {
        let cells = row.iter().zip(&widths).enumerate();
        let cells = cells.map(|(column, (cell, width))| {
            if column == 0 { format!("  {cell:<width$}") } else { format!("  {cell:>width$}") }
        });
        cells.collect::<String>() + "\n"
    };
    rows.iter().map(line).collect()
}
