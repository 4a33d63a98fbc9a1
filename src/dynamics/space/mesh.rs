//! The cells on which fields live.

use crate::error::{Error, Result, plain};

/// The most cells in a mesh.
const MAX_CELLS: usize = 100_000_000;

/// What a stencil reads past the ends of an axis.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Edge {
    /// The cells at the other end.
    #[default]
    Periodic,
    /// The value of the last cell, so that nothing diffuses through the wall.
    Wall,
    /// Zero, as for a velocity at a coast.
    Zero,
}

/// A line or a rectangle of cells, numbered from 0 along each axis.
///
/// In a list of a field's values, the first axis changes fastest.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Mesh {
    names: Vec<String>,
    pub(crate) sizes: [usize; 2],
    pub(crate) edges: [Edge; 2],
}

impl Mesh {
    /// A mesh with these axes, each a name, a number of cells and an edge. There may be one or two.
    pub fn new(axes: impl IntoIterator<Item = (impl Into<String>, usize, Edge)>) -> Result<Self> {
        let mut mesh = Self { names: Vec::new(), sizes: [1; 2], edges: [Edge::Periodic; 2] };
        for (axis, (name, size, edge)) in axes.into_iter().enumerate() {
            mesh.names.push(name.into());
            if axis < 2 {
                mesh.sizes[axis] = size;
                mesh.edges[axis] = edge;
            }
        }
        if !(1..=2).contains(&mesh.names.len()) {
            return Err(Error::input("a grid has one axis or two"));
        }
        match mesh.sizes[0].saturating_mul(mesh.sizes[1]) {
            1..=MAX_CELLS => Ok(mesh),
            cells => Err(Error::input(format!(
                "a grid may have from 1 to {MAX_CELLS} cells, not {}",
                plain(cells as f64)
            ))),
        }
    }

    /// The name of each axis.
    pub fn axes(&self) -> &[String] {
        &self.names
    }

    /// The number of cells along each axis.
    pub fn sizes(&self) -> &[usize] {
        &self.sizes[..self.names.len()]
    }

    /// The number of cells.
    pub fn cells(&self) -> usize {
        self.sizes[0] * self.sizes[1]
    }

    pub(crate) fn place(&self, cell: usize) -> [usize; 2] {
        [cell % self.sizes[0], cell / self.sizes[0]]
    }

    /// The cell whose value is read at a place that may be past an edge, or none for a zero.
    pub(super) fn cell_at(&self, place: [isize; 2]) -> Option<usize> {
        let along = |axis: usize| match (self.edges[axis], self.sizes[axis] as isize) {
            (Edge::Periodic, size) => Some(place[axis].rem_euclid(size) as usize),
            (Edge::Wall, size) => Some(place[axis].clamp(0, size - 1) as usize),
            (Edge::Zero, size) => (0..size).contains(&place[axis]).then_some(place[axis] as usize),
        };
        Some(along(0)? + self.sizes[0] * along(1)?)
    }

    pub(crate) fn neighbour(&self, cell: usize, offset: [isize; 2]) -> Option<usize> {
        let [i, j] = self.place(cell);
        self.cell_at([i as isize + offset[0], j as isize + offset[1]])
    }

    /// The cells around a position, with the weights that interpolate linearly between them.
    /// It is `None` outside the mesh.
    pub(crate) fn corners(&self, position: [f64; 2]) -> Option<impl Iterator<Item = (usize, f64)>> {
        let is_inside = |axis: usize| {
            let reach = if self.edges[axis] == Edge::Periodic { 1e9 } else { 0.0 };
            (-reach..=(self.sizes[axis] - 1) as f64 + reach).contains(&position[axis])
        };
        let corner = move |steps: [usize; 2]| {
            let [across, up] = [0, 1].map(|axis| {
                (position[axis] - position[axis].floor() - (1 - steps[axis]) as f64).abs()
            });
            let cell = self
                .cell_at([0, 1].map(|axis| position[axis].floor() as isize + steps[axis] as isize));
            cell.map(|cell| (cell, across * up)).filter(|(_, weight)| *weight != 0.0)
        };
        (is_inside(0) && is_inside(1))
            .then(|| [[0, 0], [1, 0], [0, 1], [1, 1]].into_iter().filter_map(corner))
    }

    /// The name of one value of a field in the [dense](crate::fields::FieldProblem::dense) problem, such as `h[3,7]`.
    pub fn name_of(&self, field: &str, cell: usize) -> String {
        self.label(field, self.place(cell))
    }

    /// How a value of a field is named, as in `x[3]` or `h[3,7]`.
    pub(crate) fn label(&self, field: &str, place: [impl std::fmt::Display; 2]) -> String {
        format!(
            "{field}[{}]",
            Vec::from_iter(place[..self.names.len()].iter().map(ToString::to_string)).join(",")
        )
    }

    /// The cells of each block of this side. Those at the far edges may be smaller.
    pub(crate) fn blocks(&self, side: usize) -> Vec<Vec<usize>> {
        let across = self.sizes[0].div_ceil(side);
        let mut blocks = vec![Vec::new(); across * self.sizes[1].div_ceil(side)];
        for cell in 0..self.cells() {
            blocks[self.place(cell)[0] / side + across * (self.place(cell)[1] / side)].push(cell);
        }
        blocks
    }
}

/// How fields are held in memory: one after another, each with a halo of ghost cells.
#[derive(Clone, Debug)]
pub(crate) struct Layout {
    sizes: [usize; 2],
    pub(crate) halo: [usize; 2],
    pub(crate) stride: usize,
    /// The position of the first cell, which is also the farthest that a stencil reads.
    pub margin: usize,
    /// The length of one field.
    pub length: usize,
    /// Each ghost, with the position that it repeats.
    pub(crate) ghosts: Vec<(usize, Option<usize>)>,
}

impl Layout {
    pub(crate) fn new(mesh: &Mesh, halo: [usize; 2]) -> Self {
        let [stride, rows] = [0, 1].map(|axis| mesh.sizes[axis] + 2 * halo[axis]);
        let mut layout = Self {
            sizes: mesh.sizes,
            halo,
            stride,
            margin: halo[1] * stride + halo[0],
            length: stride * rows,
            ghosts: Vec::new(),
        };
        for row in 0..rows {
            let inside = if (halo[1]..rows - halo[1]).contains(&row) {
                halo[0]..stride - halo[0]
            } else {
                0..0
            };
            for column in (0..inside.start).chain(inside.end..stride) {
                let source = mesh
                    .cell_at([column as isize - halo[0] as isize, row as isize - halo[1] as isize]);
                layout
                    .ghosts
                    .push((row * stride + column, source.map(|cell| layout.position(0, cell))));
            }
        }
        layout
    }

    #[inline]
    pub(crate) fn position(&self, field: usize, cell: usize) -> usize {
        field * self.length
            + self.margin
            + cell % self.sizes[0]
            + cell / self.sizes[0] * self.stride
    }

    pub(crate) fn offset(&self, [across, up]: [isize; 2]) -> isize {
        across + up * self.stride as isize
    }

    /// Sets the ghosts from the cells.
    pub(crate) fn fill(&self, fields: &mut [f64]) {
        for field in fields.chunks_exact_mut(self.length) {
            self.fill_one(field);
        }
    }

    #[inline]
    pub(super) fn fill_one(&self, field: &mut [f64]) {
        for &(ghost, source) in self.ghosts.iter() {
            field[ghost] = source.map_or(0.0, |source| field[source]);
        }
    }

    /// The adjoint of [`fill_one`](Self::fill_one), which leaves the ghosts zero.
    #[inline]
    pub(super) fn fold_one(&self, field: &mut [f64]) {
        for &(ghost, source) in &self.ghosts {
            let value = std::mem::take(&mut field[ghost]);
            if let Some(source) = source {
                field[source] += value;
            }
        }
    }

    /// The cells of a field, row by row.
    pub(crate) fn rows<'a>(&self, field: &'a [f64]) -> impl Iterator<Item = &'a [f64]> {
        field[self.margin..]
            .chunks(self.stride)
            .take(self.sizes[1])
            .map(|row| &row[..self.sizes[0]])
    }

    /// Writes the cells of some fields to the front of `values`.
    pub(crate) fn unpad(&self, fields: &[f64], values: &mut [f64]) {
        let rows = fields.chunks(self.length).flat_map(|field| self.rows(field));
        for (own, row) in values.chunks_mut(self.sizes[0]).zip(rows) {
            own.copy_from_slice(row);
        }
    }

    /// Adds a multiple of `values`, one per cell, to the cells of some fields.
    pub(crate) fn add(&self, fields: &mut [f64], factor: f64, values: &[f64]) {
        let rows = fields
            .chunks_exact_mut(self.length)
            .flat_map(|field| field[self.margin..].chunks_mut(self.stride).take(self.sizes[1]));
        for (row, values) in rows.zip(values.chunks_exact(self.sizes[0])) {
            for (cell, value) in row.iter_mut().zip(values) {
                *cell += factor * value;
            }
        }
    }

    /// Fields with these values, one per cell, and with their ghosts set.
    pub(crate) fn padded(&self, values: &[f64]) -> Vec<f64> {
        let mut fields = vec![0.0; values.len() / (self.sizes[0] * self.sizes[1]) * self.length];
        self.add(&mut fields, 1.0, values);
        self.fill(&mut fields);
        fields
    }
}
