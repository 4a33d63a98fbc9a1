//! Fields on a mesh: the stencil, and its step as passes over strips of cells.

mod field_step;
mod mesh;
mod passes;
mod stencil;
mod strips;
mod unrolled;

pub(crate) use field_step::{FieldStep, Workspace};
pub(crate) use mesh::Layout;
pub use mesh::{Edge, Mesh};
pub(crate) use stencil::{AnyStencil, CellTape, MAX_REACH, Setting, in_cell};
pub use stencil::{Cell, Stencil};
