//! Fields on a mesh: the stencil, and its step as passes over strips of cells.

mod carried;
mod cell_map;
mod cell_tape;
mod coordinate;
mod drive;
mod field_step;
mod implicit;
mod layout;
mod mesh;
mod passes;
mod stencil;
mod stepping;
mod strips;
mod unrolled;

pub(crate) use carried::{Carried, CarriedForcing, CarriedFormula};
pub(crate) use cell_map::CellSum;
pub(crate) use cell_tape::{CellTape, Setting};
pub(crate) use coordinate::Measure;
pub use coordinate::{Coordinate, Edge};
pub(crate) use field_step::FieldStep;
pub(crate) use layout::Layout;
pub use mesh::Mesh;
pub(crate) use mesh::{MOST_AXES, Offset, Position, along_all_axes};
pub(crate) use stencil::{AnyStencil, MAX_REACH, in_cell};
pub use stencil::{Cell, Stencil};
pub(crate) use stepping::{Jumps, Move, Stepping, Workspace};
