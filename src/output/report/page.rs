//! The web page.

use serde::{Deserialize, Serialize};

use super::block::{Block, is_prose};
use super::plot::Figures;
use super::{escape, svg};

const STYLE: &str = include_str!("style.css");

/// Escaped, with what stands between backticks set as code.
fn prose(text: &str) -> String {
    let parts = text.split('`').enumerate();
    parts
        .map(
            |(index, part)| {
                if index % 2 == 1 { format!("<code>{}</code>", escape(part)) } else { escape(part) }
            },
        )
        .collect()
}

fn block(block: &Block) -> String {
    match block {
        Block::Text(text) => format!("<p>{}</p>\n", prose(text)),
        Block::Verdict { is_good, text } => format!(
            "<p class=\"note {}\">{}</p>\n",
            if *is_good { "good" } else { "bad" },
            prose(text)
        ),
        Block::Warning(text) => {
            format!("<p class=\"note warning\"><b>Warning:</b> {}.</p>\n", prose(text))
        }
        Block::List { heading, items } => {
            let items: String =
                items.iter().map(|item| format!("<li>{}</li>\n", prose(item))).collect();
            format!("<h3>{}</h3>\n<ul>\n{items}</ul>\n", escape(heading))
        }
        Block::Table(rows) => {
            let class = |column| if is_prose(rows, column) { " class=\"prose\"" } else { "" };
            let classes =
                Vec::from_iter((0..rows.iter().map(Vec::len).max().unwrap_or(0)).map(class));
            let rows = rows.iter().enumerate().map(|(index, row)| {
                let tag = if index == 0 { "th" } else { "td" };
                let cells = row.iter().zip(&classes);
                let cells =
                    cells.map(|(cell, class)| format!("<{tag}{class}>{}</{tag}>", escape(cell)));
                format!("<tr>{}</tr>\n", cells.collect::<String>())
            });
            format!("<table>\n{}</table>\n", rows.collect::<String>())
        }
    }
}

fn section(Figures { heading, caption, plots }: &Figures, time_label: Option<&str>) -> String {
    let plots = plots.iter().map(|plot| {
        let picture = svg::draw(plot, time_label)
            .unwrap_or_else(|| "<p>There is nothing finite to draw.</p>".into());
        let class = if plot.is_narrow { " class=\"narrow\"" } else { "" };
        format!(
            "<figure{class}><figcaption><b>{}</b>{}</figcaption>\n{picture}</figure>",
            escape(&plot.title),
            svg::key(plot)
        )
    });
    format!(
        "<h2>{}</h2>\n<p class=\"caption\">{}</p>\n{}",
        escape(heading),
        prose(caption),
        plots.collect::<String>()
    )
}

/// All that a report shows, which is stored beside it so that it can be drawn again.
#[derive(Deserialize, Serialize)]
pub struct Page {
    pub format: u32,
    pub title: String,
    /// What stands under an axis of time, in place of `t`.
    pub time_label: Option<String>,
    pub blocks: Vec<Block>,
    pub figures: Vec<Figures>,
}

impl Page {
    /// A page that needs no other file, no script and no network.
    pub fn html(&self) -> String {
        let Self { title, blocks, figures, time_label, .. } = self;
        let (title, version) = (escape(title), env!("CARGO_PKG_VERSION"));
        let (tables, notes): (Vec<_>, Vec<_>) =
            blocks.iter().partition(|block| matches!(block, Block::Table(_)));
        let [notes, tables] =
            [notes, tables].map(|blocks| blocks.into_iter().map(block).collect::<String>());
        let figures: String = figures
            .iter()
            .filter(|figures| !figures.plots.is_empty())
            .map(|figures| section(figures, time_label.as_deref()))
            .collect();
        format!(
            "<!DOCTYPE html>\n<html lang=\"en\">\n<head>\n<meta charset=\"utf-8\">\n\
         <meta name=\"viewport\" content=\"width=device-width, initial-scale=1\">\n\
         <title>{title}</title>\n<style>\n{STYLE}</style>\n</head>\n<body>\n<h1>{title}</h1>\n\
         {notes}<div class=\"tables\">\n{tables}</div>\n{figures}\
         <footer>Made by Costate {version}.</footer>\n</body>\n</html>\n"
        )
    }
}
