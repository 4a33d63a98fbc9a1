//! The cells on which fields live.

use std::sync::Arc;

use super::coordinate::{Coordinate, Edge};
use crate::error::{Error, Result, expect_length, plain};

pub(crate) const MOST_AXES: usize = 3;
/// From one cell to another, in cells along each axis.
pub(crate) type Offset = [isize; MOST_AXES];
/// A point, in cells along each axis.
pub(crate) type Position = [f64; MOST_AXES];

/// The most cells in a mesh.
const MAX_CELLS: usize = 100_000_000;

/// A line, a rectangle or a box of cells, numbered from 0 along each axis. It may have coordinates, and land.
///
/// In a list of a field's values, the first axis changes fastest.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Mesh {
    names: Vec<String>,
    pub(crate) sizes: [usize; MOST_AXES],
    pub(crate) edges: [Edge; MOST_AXES],
    coordinates: [Option<Coordinate>; MOST_AXES],
    /// Whether each cell is sea, if there is a mask.
    sea: Option<Arc<[bool]>>,
}

/// What a stencil can read of the mesh in a cell.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Geometry {
    /// 1 at sea and 0 on land.
    Mask,
    /// The cell's number along the third axis.
    Level,
    Coordinate(usize),
}

impl Mesh {
    /// A mesh with these axes, each a name, a number of cells and an edge. There may be up to three.
    pub fn new(axes: impl IntoIterator<Item = (impl Into<String>, usize, Edge)>) -> Result<Self> {
        let mut mesh = Self {
            names: Vec::new(),
            sizes: [1; MOST_AXES],
            edges: [Edge::Periodic; MOST_AXES],
            coordinates: Default::default(),
            sea: None,
        };
        for (axis, (name, size, edge)) in axes.into_iter().enumerate() {
            mesh.names.push(name.into());
            if axis < MOST_AXES {
                mesh.sizes[axis] = size;
                mesh.edges[axis] = edge;
            }
        }
        if !(1..=MOST_AXES).contains(&mesh.names.len()) {
            return Err(Error::input("a grid has one, two or three axes"));
        }
        match mesh.sizes.into_iter().fold(1, usize::saturating_mul) {
            1..=MAX_CELLS => Ok(mesh),
            cells => Err(Error::input(format!(
                "a grid may have from 1 to {MAX_CELLS} cells, not {}",
                plain(cells as f64)
            ))),
        }
    }

    /// The same mesh, with a `coordinate` for the cells along the axis of this name.
    pub fn with_coordinate(mut self, axis: &str, coordinate: Coordinate) -> Result<Self> {
        let index = self.names.iter().position(|name| name == axis);
        let index = index.ok_or_else(|| Error::unknown("axis", axis, &self.names))?;
        expect_length(
            &format!("the coordinate `{}`", coordinate.name()),
            coordinate.values().len(),
            self.sizes[index],
        )?;
        self.coordinates[index] = Some(coordinate);
        Ok(self)
    }

    /// The same mesh, with land in each cell that is not `sea`. Fields are 0 on land, and have no unknowns there.
    pub fn with_mask(self, sea: impl Into<Vec<bool>>) -> Result<Self> {
        let sea = sea.into();
        expect_length("the mask", sea.len(), self.cells())?;
        if !sea.contains(&true) {
            return Err(Error::input("the mask leaves no cell that is not land"));
        }
        Ok(Self { sea: Some(sea.into()), ..self })
    }

    /// Its first `count` cells along an axis, as a mesh with no land and no coordinates.
    pub(super) fn part(&self, axis: usize, count: usize) -> Self {
        let mut part = Self { coordinates: Default::default(), sea: None, ..self.clone() };
        part.sizes[axis] = count;
        part
    }

    /// The name of each axis.
    pub fn axes(&self) -> &[String] {
        &self.names
    }

    /// The number of cells along each axis.
    pub fn sizes(&self) -> &[usize] {
        &self.sizes[..self.names.len()]
    }

    /// The number of cells, land included.
    pub fn cells(&self) -> usize {
        self.sizes.iter().product()
    }

    /// The coordinate along the axis with this number, if it has one.
    pub fn coordinate(&self, axis: usize) -> Option<&Coordinate> {
        self.coordinates.get(axis)?.as_ref()
    }

    /// The position in cells, as [`Observations::at`](crate::Observations::at) takes it, of a `value` of an axis's
    /// coordinate. Longitudes may be in either convention. An axis with no coordinate gives the value back.
    pub fn locate(&self, axis: usize, value: f64) -> f64 {
        self.coordinate(axis).map_or(value, |own| own.locate(value, self.edges[axis]))
    }

    /// The other way round.
    pub(crate) fn coordinate_at(&self, axis: usize, position: f64) -> f64 {
        self.coordinate(axis).map_or(position, |own| own.at(position, self.edges[axis]))
    }

    /// Whether a cell is not land.
    pub fn is_sea(&self, cell: usize) -> bool {
        self.sea.as_ref().is_none_or(|sea| sea.get(cell) == Some(&true))
    }

    /// That of its coordinate, if it has one.
    #[cfg(feature = "output")]
    pub(crate) fn name_of_axis(&self, axis: usize) -> &str {
        self.coordinate(axis).map_or(&self.axes()[axis], Coordinate::name)
    }

    pub(crate) fn has_mask(&self) -> bool {
        self.sea.is_some()
    }

    pub(crate) fn land(&self) -> impl Iterator<Item = usize> {
        let sea = self.sea.as_deref().unwrap_or_default();
        (0..sea.len()).filter(|&cell| !sea[cell])
    }

    pub(crate) fn sea_cells(&self) -> usize {
        self.cells() - self.land().count()
    }

    pub(crate) fn place(&self, cell: usize) -> [usize; MOST_AXES] {
        let row = cell / self.sizes[0];
        [cell % self.sizes[0], row % self.sizes[1], row / self.sizes[1]]
    }

    pub(crate) fn cell(&self, [i, j, k]: [usize; MOST_AXES]) -> usize {
        i + self.sizes[0] * (j + self.sizes[1] * k)
    }

    /// The cell whose value is read at a place that may be past an edge, or none for a zero.
    pub(super) fn cell_at(&self, place: Offset) -> Option<usize> {
        let along = |axis: usize| match (self.edges[axis], self.sizes[axis] as isize) {
            (Edge::Periodic, size) => Some(place[axis].rem_euclid(size) as usize),
            (Edge::Wall, size) => Some(place[axis].clamp(0, size - 1) as usize),
            (Edge::Zero, size) => (0..size).contains(&place[axis]).then_some(place[axis] as usize),
        };
        Some(self.cell([along(0)?, along(1)?, along(2)?])).filter(|&cell| self.is_sea(cell))
    }

    pub(crate) fn neighbour(&self, cell: usize, offset: Offset) -> Option<usize> {
        let place = self.place(cell);
        self.cell_at(std::array::from_fn(|axis| place[axis] as isize + offset[axis]))
    }

    /// What a stencil reads of the mesh at an `offset` from a cell.
    pub(crate) fn geometry(&self, what: Geometry, cell: usize, offset: Offset) -> f64 {
        let number = |axis: usize| (self.place(cell)[axis] as isize + offset[axis]) as f64;
        match what {
            Geometry::Mask => f64::from(self.neighbour(cell, offset).is_some()),
            Geometry::Level => number(2),
            Geometry::Coordinate(axis) => self.coordinate_at(axis, number(axis)),
        }
    }

    /// Whether a position lies on the mesh.
    pub(crate) fn holds(&self, position: Position) -> bool {
        (0..MOST_AXES).all(|axis| {
            let reach = if self.edges[axis] == Edge::Periodic { 1e9 } else { 0.0 };
            (-reach..=(self.sizes[axis] - 1) as f64 + reach).contains(&position[axis])
        })
    }

    /// The cells around a position, with the weights that interpolate linearly between those that are sea. It is
    /// `None` outside the mesh, and where all of them are land.
    pub(crate) fn corners(&self, position: Position) -> Option<impl Iterator<Item = (usize, f64)>> {
        let corner = move |number: usize| {
            let step = |axis: usize| (number >> axis) & 1;
            let share = |axis: usize| {
                (position[axis] - position[axis].floor() - (1 - step(axis)) as f64).abs()
            };
            let weight = Some(share(0) * share(1) * share(2)).filter(|weight| *weight != 0.0)?;
            let place =
                std::array::from_fn(|axis| position[axis].floor() as isize + step(axis) as isize);
            Some((self.cell_at(place)?, weight))
        };
        let all = move || (0..1 << self.names.len()).filter_map(corner);
        self.holds(position).then_some(())?;
        let total = if self.has_mask() { all().map(|(_, weight)| weight).sum() } else { 1.0 };
        (total > 0.0).then(|| all().map(move |(cell, weight)| (cell, weight / total)))
    }

    /// The name of one value of a field in the [dense](crate::fields::FieldProblem::dense) problem, such as `h[3,7]`.
    pub fn name_of(&self, field: &str, cell: usize) -> String {
        self.label(field, self.place(cell))
    }

    /// How a value of a field is named, as in `x[3]` or `h[3,7]`.
    pub(crate) fn label(&self, field: &str, place: [impl std::fmt::Display; MOST_AXES]) -> String {
        let numbers = Vec::from_iter(place[..self.names.len()].iter().map(ToString::to_string));
        format!("{field}[{}]", numbers.join(","))
    }

    /// The sea cells of each block of this side. Those at the far edges may be smaller.
    pub(crate) fn blocks(&self, side: usize) -> Vec<Vec<usize>> {
        let [across, up, deep] = self.sizes.map(|size| size.div_ceil(side));
        let mut blocks = vec![Vec::new(); across * up * deep];
        for cell in (0..self.cells()).filter(|&cell| self.is_sea(cell)) {
            let [i, j, k] = self.place(cell).map(|number| number / side);
            blocks[i + across * (j + up * k)].push(cell);
        }
        blocks.retain(|block| !block.is_empty());
        blocks
    }
}

/// Numbers for the first few axes, with zeros for the rest.
pub(crate) fn along_all_axes<T: Copy + Default>(given: &[T]) -> [T; MOST_AXES] {
    std::array::from_fn(|axis| given.get(axis).copied().unwrap_or_default())
}
