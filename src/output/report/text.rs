//! A result as text for the terminal.

use super::block::{Block, is_prose};

/// The most characters in a line of a cell of prose.
const WIDTH: usize = 44;

pub fn text(title: &str, blocks: &[Block]) -> String {
    let mut text = format!("{title}\n");
    let mut previous = None;
    for block in blocks {
        let is_prose = matches!(block, Block::Text(_) | Block::Verdict { .. });
        if previous.is_some_and(|was_prose: bool| !(was_prose && is_prose)) {
            text.push('\n');
        }
        previous = Some(is_prose);
        text += &match block {
            Block::Text(line) | Block::Verdict { text: line, .. } => format!("{line}\n"),
            Block::Warning(line) => format!("warning: {line}.\n"),
            Block::Table(rows) => aligned(rows),
            Block::List { heading, items } => format!("{heading}:\n  - {}\n", items.join("\n  - ")),
        };
    }
    text
}

/// The lines of a cell of prose.
fn wrapped(cell: &str) -> Vec<String> {
    let mut lines = Vec::<String>::new();
    for word in cell.split(' ') {
        match lines.last_mut() {
            Some(line) if line.chars().chain(word.chars()).count() < WIDTH => {
                *line += &format!(" {word}")
            }
            _ => lines.push(word.into()),
        }
    }
    lines
}

fn aligned(rows: &[Vec<String>]) -> String {
    let columns = rows.iter().map(Vec::len).max().unwrap_or(0);
    let wraps = Vec::from_iter((0..columns).map(|column| is_prose(rows, column)));
    let mut lines = Vec::new();
    for row in rows {
        let lines_of = |(cell, &wraps): (&String, &bool)| {
            if wraps { wrapped(cell) } else { vec![cell.clone()] }
        };
        let cells = Vec::from_iter(row.iter().zip(&wraps).map(lines_of));
        for line in 0..cells.iter().map(Vec::len).max().unwrap_or(0) {
            lines.push(Vec::from_iter(
                cells.iter().map(|cell| cell.get(line).cloned().unwrap_or_default()),
            ));
        }
    }
    let width = |column: usize| {
        lines.iter().filter_map(|line| line.get(column)).map(|cell| cell.chars().count()).max()
    };
    let widths: Vec<_> = (0..).map_while(width).collect();
    let text = |line: &Vec<String>| {
        let cells = line.iter().zip(&widths).enumerate().map(|(column, (cell, width))| {
            if column == 0 || wraps[column] {
                format!("  {cell:<width$}")
            } else {
                format!("  {cell:>width$}")
            }
        });
        format!("{}\n", cells.collect::<String>().trim_end())
    };
    lines.iter().map(text).collect()
}
