//! An axis of a mesh: its edges, and the coordinate of its cells.

use std::sync::Arc;

use crate::error::{Error, Result, plain};

/// The degrees in a circle.
const TURN: f64 = 360.0;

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

/// Where the cells along an axis lie, such as their longitudes or depths. They may be uneven, and may fall.
///
/// ```
/// use costate::fields::{Coordinate, Edge, Mesh};
///
/// let depth = Coordinate::new("depth", [5.0, 15.0, 40.0])?.with_units("m");
/// let mesh = Mesh::new([("k", 3, Edge::Wall)])?.with_coordinate("k", depth)?;
/// assert_eq!(mesh.locate(0, 20.0), 1.2);
/// # Ok::<(), costate::Error>(())
/// ```
#[derive(Clone, Debug, PartialEq)]
pub struct Coordinate {
    name: String,
    values: Arc<[f64]>,
    units: Option<String>,
}

// Its values are finite.
impl Eq for Coordinate {}

/// What a coordinate measures, as far as its name and units say.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Measure {
    Longitude,
    Latitude,
    /// A depth or a pressure, which grows downward.
    Depth,
    Other,
}

impl Coordinate {
    /// It is an error unless the `values` rise or fall throughout. Longitudes may pass from 360 to 0, or from 180 to −180.
    pub fn new(name: impl Into<String>, values: impl Into<Vec<f64>>) -> Result<Self> {
        let (name, mut values) = (name.into(), values.into());
        if values.is_empty() || values.iter().any(|value| !value.is_finite()) {
            return Err(Error::input(format!(
                "the coordinate `{name}` needs a finite value for each cell"
            )));
        }
        let turn = |values: &[f64]| {
            let is_rising = values.len() > 1 && values[1] > values[0];
            values
                .windows(2)
                .position(|pair| pair[0] == pair[1] || (pair[1] > pair[0]) != is_rising)
        };
        if measure(&name, None) == Measure::Longitude && turn(&values).is_some() {
            for index in 1..values.len() {
                values[index] -= TURN * ((values[index] - values[index - 1]) / TURN).round();
            }
        }
        if let Some(index) = turn(&values) {
            let [first, second] = [index, index + 1].map(|own| plain(values[own]));
            return Err(Error::input(format!(
                "the coordinate `{name}` must rise or fall throughout, but has {first} and then {second}"
            )));
        }
        Ok(Self { name, values: values.into(), units: None })
    }

    /// The same, in these units. Results carry them.
    #[must_use]
    pub fn with_units(self, units: impl Into<String>) -> Self {
        Self { units: Some(units.into()), ..self }
    }

    /// Its name.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// Its value in each cell.
    pub fn values(&self) -> &[f64] {
        &self.values
    }

    /// Its units, if it has any.
    pub fn units(&self) -> Option<&str> {
        self.units.as_deref()
    }

    pub(crate) fn measure(&self) -> Measure {
        measure(&self.name, self.units())
    }

    fn first_and_last(&self) -> [f64; 2] {
        [self.values[0], self.values[self.values.len() - 1]]
    }

    /// The spacing of the first two cells and of the last two. A cell alone has a width of 1.
    fn end_spacings(&self) -> [f64; 2] {
        match *self.values {
            [first, second, ..] => [
                second - first,
                self.values[self.values.len() - 1] - self.values[self.values.len() - 2],
            ],
            _ => [1.0; 2],
        }
    }

    /// Whether it is of longitudes that go all the way round.
    pub(crate) fn is_a_circle(&self) -> bool {
        let [first, last] = self.first_and_last();
        let [before, after] = self.end_spacings();
        let gap = (TURN - (last - first).abs()) / f64::midpoint(before, after).abs();
        self.measure() == Measure::Longitude && (0.5..1.5).contains(&gap)
    }

    /// What it grows by once round a periodic axis.
    fn period(&self) -> f64 {
        let [first, last] = self.first_and_last();
        let [before, after] = self.end_spacings();
        if self.is_a_circle() {
            TURN.copysign(before)
        } else {
            last - first + f64::midpoint(before, after)
        }
    }

    /// Its value at a position in cells. Past an edge it goes on as the cells there do.
    pub(crate) fn at(&self, position: f64, edge: Edge) -> f64 {
        let count = self.values.len() as f64;
        let [first, last] = self.first_and_last();
        let [before, after] = self.end_spacings();
        let of_cell = |cell: f64| match edge {
            Edge::Periodic => {
                self.values[cell.rem_euclid(count) as usize]
                    + (cell / count).floor() * self.period()
            }
            _ if cell < 0.0 => first + cell * before,
            _ if cell >= count => last + (cell - (count - 1.0)) * after,
            _ => self.values[cell as usize],
        };
        let cell = position.floor();
        if !position.is_finite() {
            position
        } else {
            of_cell(cell) + (position - cell) * (of_cell(cell + 1.0) - of_cell(cell))
        }
    }

    /// The other way round. A longitude is taken at the turn that lies nearest to the middle of the axis.
    pub(crate) fn locate(&self, mut value: f64, edge: Edge) -> f64 {
        let count = self.values.len() as f64;
        let [first, last] = self.first_and_last();
        if self.measure() == Measure::Longitude {
            value -= TURN * ((value - f64::midpoint(first, last)) / TURN).round();
        }
        let turns =
            if edge == Edge::Periodic { ((value - first) / self.period()).floor() } else { 0.0 };
        let value = value - turns * self.period();
        let sign = self.end_spacings()[0].signum();
        let cell = self.values.partition_point(|own| sign * own <= sign * value) as f64 - 1.0;
        let [from, to] = [cell, cell + 1.0].map(|own| self.at(own, edge));
        turns * count + cell + (value - from) / (to - from)
    }
}

fn measure(name: &str, units: Option<&str>) -> Measure {
    let name = name.to_lowercase();
    let units = units.unwrap_or_default().to_lowercase();
    let is_towards = |side: &str| {
        units.starts_with("degree")
            && (units.ends_with(side) || units.ends_with(&format!("_{}", &side[..1])))
    };
    let is_named = |names: &[&str]| name.split('_').any(|word| names.contains(&word));
    match () {
        () if is_towards("east")
            || (is_named(&["lon", "long", "longitude"])
                && (units.is_empty() || units.starts_with("deg"))) =>
        {
            Measure::Longitude
        }
        () if is_towards("north")
            || (is_named(&["lat", "latitude"])
                && (units.is_empty() || units.starts_with("deg"))) =>
        {
            Measure::Latitude
        }
        () if name.starts_with("depth")
            || is_named(&["pressure", "pres", "plev"])
            || ["dbar", "hpa", "pa", "mbar"].contains(&&*units) =>
        {
            Measure::Depth
        }
        () => Measure::Other,
    }
}
