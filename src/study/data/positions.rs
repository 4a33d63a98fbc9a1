//! From a column of positions to the cells of a grid.

use std::ops::RangeInclusive;

use crate::dynamics::{Edge, Mesh};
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
    /// The coordinate of cell 0, and from one cell to the next.
    pub origin: f64,
    pub spacing: f64,
}

impl Axis {
    /// Turns coordinates into cells.
    pub(super) fn scale(&self, coordinates: &mut [f64]) {
        let given = || coordinates.iter().filter(|value| !value.is_nan());
        let are_single = given().all(|&value| f64::from(value as f32) == value);
        let largest = given().fold(self.origin.abs(), |largest, value| value.abs().max(largest));
        let in_single = SINGLE_ROUND_OFF * largest / self.spacing.abs();
        let slack = match (are_single, self.origin == 0.0 && self.spacing == 1.0) {
            (true, true) => in_single.min(ROUND_OFF),
            (false, true) => 0.0,
            (true, false) => in_single.clamp(ROUND_OFF, MOST_MISS),
            (false, false) => in_single.clamp(ROUND_OFF, MOST_MISS_IN_DOUBLE),
        };
        for value in coordinates {
            let cell = (*value - self.origin) / self.spacing;
            *value = if (cell - cell.round()).abs() < slack { cell.round() } else { cell };
        }
    }

    pub(crate) fn coordinate(&self, cell: f64) -> f64 {
        self.origin + self.spacing * cell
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
        let turned = [360.0, -360.0].into_iter().find(|turn: &f64| {
            let within =
                |shift: f64| given().filter(|cell| reach.contains(&(cell - shift))).count();
            axis.column.to_lowercase().starts_with("lon")
                && within(turn / axis.spacing) > within(0.0)
        });
        let advice = match turned {
            Some(turn) => format!(
                ". If these are the same longitudes, set `origin = {}`",
                plain(axis.origin + turn)
            ),
            None if low == 1.0 && high == size && axis.spacing == 1.0 => format!(
                ". Cells count from 0; if these count from 1, set `position.{name} = {{ column = \"{}\", origin = {} }}`",
                axis.column,
                plain(axis.origin + 1.0)
            ),
            None if is_periodic => format!(
                ". If they should wrap round, set `edges.{name} = \"periodic\"` under [model]"
            ),
            None => String::new(),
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
