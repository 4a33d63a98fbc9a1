//! Fields on a mesh: the stencil, and its step as passes over strips of cells.

mod cell_map;
mod drive;
mod field_step;
mod implicit;
mod mesh;
mod passes;
mod stencil;
mod stepping;
mod strips;
mod unrolled;

pub(crate) use field_step::FieldStep;
pub(crate) use mesh::Layout;
pub use mesh::{Edge, Mesh};
pub(crate) use stencil::{AnyStencil, CellTape, MAX_REACH, Setting, in_cell};
pub use stencil::{Cell, Stencil};
pub(crate) use stepping::{Jumps, Move, Stepping, Workspace};
