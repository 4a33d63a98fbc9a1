//! A mesh cut along its last axis into strips that overlap.
//!
//! Each strip takes a whole time step as if it were a mesh of its own, so all the stages stay in the cache
//! and threads meet only once a step. What goes wrong at its false edges does not reach past the overlap.
//! The cuts depend on the mesh alone, so threads do not change the result.

use std::ops::Range;

use super::coordinate::Edge;
use super::layout::Layout;
use super::mesh::{MOST_AXES, Mesh};

/// A strip has about this many values, unless its overlap would then be over a third of that.
const VALUES: usize = 2048;

#[derive(Debug)]
pub(crate) struct Strips {
    /// That of one strip, with its overlap.
    pub layout: Layout,
    pub count: usize,
    /// The values in a row, and those of the ghosts before the first row. On a line a row is one cell, and in a box a layer.
    row: usize,
    lead: usize,
    /// The rows of the mesh, those that a strip computes, and those that it is there for.
    rows: [usize; 3],
    is_periodic: bool,
}

impl Strips {
    pub(crate) fn new(
        mesh: &Mesh,
        whole: &Layout,
        fields: usize,
        overlap: [usize; MOST_AXES],
    ) -> Self {
        let axis = mesh.axes().len() - 1;
        let rows = mesh.sizes[axis];
        let row = whole.strides[axis];
        let wanted = rows / (VALUES / (row * fields)).max(6 * overlap[axis]).max(1);
        let own = rows.div_ceil((wanted / 2 * 2).max(1));
        let strip = mesh.part(axis, rows.min(own + 2 * overlap[axis]));
        Self {
            layout: Layout::new(&strip, whole.halo),
            count: rows.div_ceil(own),
            row,
            lead: whole.halo[axis] * row,
            rows: [rows, strip.sizes[axis], own],
            is_periodic: mesh.edges[axis] == Edge::Periodic,
        }
    }

    /// The row of the mesh at which a strip begins, and how many rows later its own do.
    fn first_row(&self, strip: usize) -> (usize, usize) {
        let [rows, computed, own] = self.rows;
        let overlap = (computed - own) / 2;
        if self.is_periodic {
            return ((strip * own + rows - overlap) % rows, overlap);
        }
        let first = (strip * own).saturating_sub(overlap).min(rows - computed);
        (first, strip * own - first)
    }

    /// The positions of some strips' own rows in a whole field.
    pub(super) fn in_whole(&self, strips: Range<usize>) -> Range<usize> {
        let [start, end] = [strips.start, strips.end]
            .map(|strip| self.lead + self.row * self.rows[0].min(strip * self.rows[2]));
        start..end
    }

    /// The positions of a strip's own rows in its field.
    pub(crate) fn own(&self, strip: usize) -> Range<usize> {
        let start = self.lead + self.row * self.first_row(strip).1;
        start..start + self.in_whole(strip..strip + 1).len()
    }

    /// Copies a strip's rows out of a whole field. The rows of ghosts are left as they were.
    pub(crate) fn cut(&self, strip: usize, whole: &[f64], field: &mut [f64]) {
        let first = self.first_row(strip).0;
        let [rows, computed, _] = self.rows;
        let (near, wrapped) = field[self.lead..][..computed * self.row]
            .split_at_mut(computed.min(rows - first) * self.row);
        near.copy_from_slice(&whole[self.lead + first * self.row..][..near.len()]);
        wrapped.copy_from_slice(&whole[self.lead..][..wrapped.len()]);
    }
}
