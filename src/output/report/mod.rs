//! A result laid out for people: as text for the terminal, and as one self-contained web page.

pub mod chains;
pub mod curves;
pub mod fields;
pub mod passes;

mod block;
mod landscape;
mod layer;
mod map;
mod page;
mod plot;
mod svg;
mod text;

pub use block::{Block, row};
pub use landscape::Landscape;
pub use layer::Colour;
pub use map::Map;
pub use page::Page;
pub use plot::{Figures, Plot, pairs};
pub use text::text;

/// A text as HTML.
fn escape(text: &str) -> String {
    text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;").replace('"', "&quot;")
}
