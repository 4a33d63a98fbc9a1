//! From a column of positions to the cells of a grid.

use std::ops::RangeInclusive;

use crate::dynamics::{Coordinate, Edge, Mesh};
use crate::error::plain;

/// A scaled position this near to a cell is at it, in cells.
const ROUND_OFF: f64 = 1e-4;
/// A coordinate in single precision may miss by this share of the largest one,
const SINGLE_ROUND_OFF: f64 = 4.0 * f32::EPSILON as f64;
/// but by no more than these many cells, if it is stored so and if it is not.
const MOST_MISS: f64 = 0.1;
const MOST_MISS_IN_DOUBLE: f64 = 0.01;

/// How a column gives the position along an axis.
#[derive(Clone, Debug)]
pub(crate) struct Axis {
    pub column: String,
    pub scale: Scale,
}

#[derive(Clone, Debug)]
pub(crate) enum Scale {
    /// The value at cell 0, and from one cell to the next.
    Even { origin: f64, spacing: f64 },
    /// That of an axis with this edge.
    Coordinate(Coordinate, Edge),
}

impl Scale {
    pub(super) const CELLS: Self = Self::Even { origin: 0.0, spacing: 1.0 };
}

impl Axis {
    pub(super) fn is_in_cells(&self) -> bool {
        matches!(self.scale, Scale::Even { origin: 0.0, spacing: 1.0 })
    }

    /// Turns coordinates into cells.
    pub(super) fn scale(&self, coordinates: &mut [f64]) {
        let given = || coordinates.iter().filter(|value| !value.is_nan());
        let is_single = |&value: &f64| f64::from(value as f32) == value;
        let are_single = given().all(is_single)
            || matches!(&self.scale, Scale::Coordinate(own, _) if own.values().iter().all(is_single));
        let largest =
            given().fold(self.coordinate(0.0).abs(), |largest, value| value.abs().max(largest));
        let are_cells = self.is_in_cells();
        let slack = |spacing: f64| {
            let in_single = SINGLE_ROUND_OFF * largest / spacing.abs();
            match (are_single, are_cells) {
                (true, true) => in_single.min(ROUND_OFF),
                (false, true) => 0.0,
                (true, false) => in_single.clamp(ROUND_OFF, MOST_MISS),
                (false, false) => in_single.clamp(ROUND_OFF, MOST_MISS_IN_DOUBLE),
            }
        };
        for value in coordinates.iter_mut().filter(|value| !value.is_nan()) {
            let cell = match &self.scale {
                Scale::Even { origin, spacing } => (*value - origin) / spacing,
                Scale::Coordinate(own, edge) => own.locate(*value, *edge),
            };
            *value = if (cell - cell.round()).abs() < slack(self.spacing(cell.floor())) {
                cell.round()
            } else {
                cell
            };
        }
    }

    pub(crate) fn coordinate(&self, cell: f64) -> f64 {
        match &self.scale {
            Scale::Even { origin, spacing } => origin + spacing * cell,
            Scale::Coordinate(own, edge) => own.at(cell, *edge),
        }
    }

    /// From a cell to the next.
    pub(super) fn spacing(&self, cell: f64) -> f64 {
        match self.scale {
            Scale::Even { spacing, .. } => spacing,
            Scale::Coordinate(..) => self.coordinate(cell + 1.0) - self.coordinate(cell),
        }
    }
}

/// Which positions of a table lie on one axis of a grid.
pub(crate) struct Placement {
    /// In cells.
    pub reach: RangeInclusive<f64>,
    /// What lies beyond that, and what to do about it.
    pub remark: Option<String>,
}

impl Placement {
    /// For these `cells` along the `index`th axis of a mesh. It wraps them only if it `is_closed`: periodic
    /// because the study or its model says so.
    pub(crate) fn new(
        cells: &[f64],
        axis: &Axis,
        mesh: &Mesh,
        index: usize,
        is_closed: bool,
    ) -> Self {
        let size = mesh.sizes()[index] as f64;
        let given = || cells.iter().copied().filter(|cell| !cell.is_nan());
        let low = given().fold(f64::INFINITY, f64::min);
        let high = given().fold(f64::NEG_INFINITY, f64::max);
        let is_periodic = mesh.edges[index] == Edge::Periodic;
        let reach = match () {
            () if is_closed => -1e9..=1e9,
            // A ring has room between its last cell and its first, unless the table goes on beyond it.
            () if is_periodic && low > -1.0 && high < size => -1.0..=size,
            () => 0.0..=size - 1.0,
        };
        if low > high || (reach.contains(&low) && reach.contains(&high)) {
            return Self { reach, remark: None };
        }

        let ordered = |ends: [f64; 2]| {
            let [first, second] = ends.map(|cell| axis.coordinate(cell));
            format!("{} to {}", plain(first.min(second)), plain(first.max(second)))
        };
        let name = &mesh.axes()[index];
        let (origin, spacing) = (axis.coordinate(0.0), axis.spacing(0.0));
        let is_even = matches!(axis.scale, Scale::Even { .. });
        let is_longitude = is_even && axis.column.to_lowercase().starts_with("lon");
        let within =
            |turn: f64| given().filter(|cell| reach.contains(&(cell - turn / spacing))).count();
        let turned = [360.0, -360.0].into_iter().find(|turn| is_longitude && within(*turn) > 0);
        let could_wrap = axis.is_in_cells()
            || (is_longitude && ((spacing * size).abs() - 360.0).abs() < 0.5 * spacing.abs());
        let advice = match turned {
            Some(turn) if within(0.0) == 0 => {
                format!(
                    ". If these are the same longitudes, set `origin = {}`",
                    plain(origin + turn)
                )
            }
            Some(_) if !could_wrap => format!(
                ". Some of those are the grid's longitudes in the other convention. To read both, take `{name}` out of `position` and give it a coordinate: `grid.{name} = {{ name = \"{}\", values = {{ start = {}, end = {}, every = {} }} }}`",
                axis.column,
                plain(origin),
                plain(axis.coordinate(size - 1.0)),
                plain(spacing)
            ),
            None if low == 1.0 && high == size && spacing == 1.0 && is_even => format!(
                ". Cells count from 0; if these count from 1, set `position.{name} = {{ column = \"{}\", origin = {} }}`",
                axis.column,
                plain(origin + 1.0)
            ),
            _ if is_periodic && could_wrap => format!(
                ". If they should wrap round, set `edges.{name} = \"periodic\"` under [model]"
            ),
            _ => String::new(),
        };
        let remark = format!(
            "`{}` runs from {}, and the cells along `{name}` from {}{advice}",
            axis.column,
            ordered([low, high]),
            ordered([0.0, size - 1.0])
        );
        Self { reach, remark: Some(remark) }
    }

    pub(crate) fn leaves_out(&self, cell: f64) -> bool {
        !cell.is_nan() && !self.reach.contains(&cell)
    }
}
