//! A result as text for the terminal.

use super::block::Block;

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
