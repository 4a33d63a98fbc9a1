//! A field that is read from a table, a block of numbers or a NetCDF variable.

use super::layout::{KEYS, Layout};
use super::netcdf::Dataset;
use super::opened::Table;
use super::request::Request;
use super::source::{Contents, at_key};
use super::table::{self, Block};
use crate::dynamics::Mesh;
use crate::error::{Error, Result, plain};
use crate::problem::Field;
use crate::study::document::{Entry, Section};
use crate::study::draft::Draft;

const FLAT: &str = "if the values are simply in the order of the cells, add `flat = true`";

/// Values in a rectangle, as they are stored.
pub(super) struct Stored {
    pub values: Vec<f64>,
    /// Those longer than 1, with the fastest first.
    pub dimensions: Vec<Dimension>,
    pub units: Option<String>,
}

pub(super) struct Dimension {
    pub name: String,
    pub size: usize,
    /// Its first two coordinates, if it has any.
    pub coordinates: Option<[f64; 2]>,
    /// Whether the file calls it an X or a Y.
    pub direction: Option<Direction>,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Direction {
    East,
    North,
}

impl Direction {
    pub(super) fn of_name(name: &str) -> Option<Self> {
        let name = name.to_lowercase();
        let is_like = |letter: &str, word: &str| {
            name == letter
                || name.starts_with(&format!("{letter}_"))
                || name.starts_with(word)
                || name.ends_with(word)
        };
        match (is_like("x", "lon"), is_like("y", "lat")) {
            (true, _) => Some(Self::East),
            (_, true) => Some(Self::North),
            _ => None,
        }
    }
}

impl Draft<'_> {
    /// `{ file = "first.nc", column = "h" }`, or without a column every number of a text.
    pub(crate) fn field_table(&mut self, name: &str, entry: &Entry<'_>) -> Result<Field> {
        let section = entry.section(&[&KEYS[..], &["column", "flat"]].concat())?;
        let mesh =
            self.mesh.clone().ok_or_else(|| entry.refuse("only a field is read from a file"))?;
        let origin = section.one_of(&["file", "inline"])?;
        let contents = self.contents(&section, &origin)?;
        let values = self.field_values_in(name, &section, &contents, &mesh);
        values.map(Field::values).map_err(|error| at_key(error, &origin))
    }

    fn field_values_in(
        &mut self,
        name: &str,
        section: &Section<'_>,
        contents: &Contents,
        mesh: &Mesh,
    ) -> Result<Vec<f64>> {
        let layout = Layout::of(section, &self.window)?;
        let is_flat = section.get("flat").map_or(Ok(false), |flat| flat.flag())?;
        let Some(column) = section.get("column") else {
            section
                .get("position")
                .map_or(Ok(()), |own| Err(own.refuse("positions need a `column` of values")))?;
            let block = contents.read_text(section, &layout, table::block)?;
            return if is_flat { Ok(block.values) } else { self.fitted_block(name, block, mesh) };
        };
        let request = |axes: &[String]| {
            let mut request = Request::new(section, false, axes)?;
            request.want(column.text()?, column.place());
            Ok::<_, Error>(request)
        };
        let placed = request(mesh.axes())?;
        match contents.open(section, &layout, &placed) {
            Err(error) if section.get("position").is_none() && table::lacks_columns(&error) => {}
            opened => {
                let table = self.complete(opened?, &placed, 0.0..=0.0, false)?;
                self.units.set_variable(name, table.units(table.columns.len() - 1));
                return by_position(&table, mesh);
            }
        }

        let unplaced = request(&[])?;
        if let Contents::Variables(dataset) = contents {
            let stored = self.stored_field(dataset, section, &layout, &unplaced)?;
            self.units.set_variable(name, stored.units.as_deref());
            return if is_flat { Ok(stored.values) } else { self.fitted(name, stored, mesh) };
        }
        let opened = contents.open(section, &layout, &unplaced)?;
        let mut table = self.complete(opened, &unplaced, 0.0..=0.0, false)?;
        self.units.set_variable(name, table.units(0));
        let coordinate = table
            .notes
            .header
            .iter()
            .find(|own| Direction::of_name(own).is_some() && **own != unplaced.wanted[0].name);
        if let Some(coordinate) = coordinate.filter(|_| !is_flat && mesh.axes().len() > 1) {
            self.doubt(format!(
                "the rows of `{name}` are taken in the order of the cells, whatever `{coordinate}` says. Place them with `position`, or {FLAT}"
            ));
        }
        Ok(table.columns.remove(0))
    }

    fn stored_field(
        &mut self,
        dataset: &Dataset,
        section: &Section<'_>,
        layout: &Layout,
        request: &Request<'_>,
    ) -> Result<Stored> {
        let mut doubts = Vec::new();
        let stored = dataset.field(layout, request, &section.named("select")?, &mut doubts)?;
        doubts.extend(layout.gaps.suspicion(&request.wanted[0].name, &stored.values));
        doubts.into_iter().for_each(|doubt| self.doubt(doubt));
        Ok(stored)
    }

    /// A line of a text runs along the first axis, unless its shape says otherwise.
    fn fitted_block(&mut self, name: &str, block: Block, mesh: &Mesh) -> Result<Vec<f64>> {
        let Block { values, width } = block;
        let is_rectangle =
            |width: &usize| *width > 1 && *width < values.len() && !mesh.sizes.contains(&1);
        let Some(width) = width.filter(is_rectangle) else { return Ok(values) };
        let lines = values.len() / width;
        let [first, second] = mesh.sizes;
        if [width, lines] == [first, second] {
            return Ok(values);
        } else if [lines, width] != [first, second] {
            let message = format!(
                "`{name}` has {lines} lines of {width} values, but the grid is {first} × {second}"
            );
            return Err(Error::input(message)
                .with_help(format!("write {second} lines of {first}, or {FLAT}")));
        }
        self.doubt(format!(
            "`{name}` has {lines} lines of {width} values, so each line is taken to run along `{}`. But {FLAT}",
            mesh.axes()[1]
        ));
        Ok(transposed(&values, width))
    }

    /// The axis that a dimension is, as far as the study's names and its data's `position` say.
    fn axis_of(&self, dimension: &Dimension, mesh: &Mesh) -> Option<usize> {
        let is_it = |name: &str| {
            name.eq_ignore_ascii_case(&dimension.name)
                || Direction::of_name(name).is_some_and(|own| Some(own) == dimension.direction)
        };
        let by_data = self.data_axes.iter().position(|axis| is_it(&axis.column));
        by_data.or_else(|| mesh.axes().iter().position(|axis| is_it(axis)))
    }

    /// The values of a variable in the order of the cells.
    fn fitted(&mut self, name: &str, stored: Stored, mesh: &Mesh) -> Result<Vec<f64>> {
        let Stored { values, dimensions, .. } = stored;
        let long_axes = Vec::from_iter((0..mesh.axes().len()).filter(|&axis| mesh.sizes[axis] > 1));
        let said = Vec::from_iter(dimensions.iter().map(|own| self.axis_of(own, mesh)));
        let fits = |axes: &[usize]| {
            let is_own = |index: usize| {
                dimensions[index].size == mesh.sizes[axes[index]]
                    && said[index].is_none_or(|own| own == axes[index])
            };
            axes.len() == dimensions.len() && (0..axes.len()).all(is_own)
        };
        let reversed = Vec::from_iter(long_axes.iter().rev().copied());
        let directions = Vec::from_iter(dimensions.iter().map(|own| own.direction));
        let axes = match (fits(&long_axes), fits(&reversed)) {
            (true, true) if directions == [Some(Direction::North), Some(Direction::East)] => {
                self.doubt(format!(
                    "either order of the dimensions of `{name}` fits the grid, and `{}` is taken to run along `{}`. Say which with `position`, or {FLAT}",
                    dimensions[1].name,
                    mesh.axes()[0]
                ));
                reversed
            }
            (true, _) => long_axes,
            (_, true) => reversed,
            // A list has no shape to contradict the grid's.
            _ if dimensions.len() == 1 && values.len() == mesh.cells() => return Ok(values),
            _ => return Err(misfit(name, &dimensions, mesh)),
        };

        for (dimension, &axis) in dimensions.iter().zip(&axes) {
            let Some([first, second]) = dimension.coordinates else { continue };
            let placed =
                self.data_axes.get(axis).filter(|_| self.axis_of(dimension, mesh).is_some());
            let should_fall = placed.is_some_and(|own| own.spacing < 0.0);
            if (second < first) != should_fall {
                let way = if second < first { "falls" } else { "rises" };
                self.doubt(format!(
                    "`{}` {way} from {} in the file of `{name}`, and that end is taken as cell 0 of `{}`. To turn it round, give the field a `position` with an `origin` and a `spacing` for each axis; to keep it, add `flat = true`",
                    dimension.name,
                    plain(first),
                    mesh.axes()[axis]
                ));
            }
        }
        Ok(if axes == [1, 0] { transposed(&values, dimensions[0].size) } else { values })
    }
}

fn misfit(name: &str, dimensions: &[Dimension], mesh: &Mesh) -> Error {
    let listed = |sizes: Vec<(&String, usize)>| {
        Vec::from_iter(sizes.iter().map(|(name, size)| format!("{name} = {size}"))).join(", ")
    };
    let own = listed(dimensions.iter().rev().map(|own| (&own.name, own.size)).collect());
    let grid = listed(mesh.axes().iter().zip(mesh.sizes).collect());
    let error = Error::input(format!(
        "the values of `{name}` have the shape ({own}), but the grid is ({grid})"
    ));
    match dimensions.last() {
        Some(spare) if dimensions.len() > mesh.axes().len() => error.with_help(format!(
            "pick one index of each other dimension, as with `select.{} = 0`",
            spare.name
        )),
        _ if dimensions.iter().map(|own| own.size).product::<usize>() == mesh.cells() => {
            error.with_help(format!("place them with `position`, or {FLAT}"))
        }
        _ => error.with_help("change the `grid`, or take a part of the file with `position`"),
    }
}

/// Rows of this `width`, as columns.
fn transposed(values: &[f64], width: usize) -> Vec<f64> {
    (0..width).flat_map(|column| values[column..].iter().step_by(width).copied()).collect()
}

/// The value of each cell, from a table of positions and values.
fn by_position(table: &Table, mesh: &Mesh) -> Result<Vec<f64>> {
    let (places, given) = table.columns.split_at(mesh.axes().len());
    let mut values = vec![f64::NAN; mesh.cells()];
    for (row, &value) in given.first().into_iter().flatten().enumerate() {
        let place = [0, 1].map(|axis| places.get(axis).map_or(0.0, |column| column[row]));
        if value.is_nan() || place.iter().any(|cell| cell.is_nan()) {
            continue;
        }
        let refuse = |fault: &str| {
            let error = Error::input(format!("`{}` {fault}", mesh.label("", place.map(plain))));
            table.place(row).into_iter().fold(error, Error::at)
        };
        if place.iter().any(|cell| cell.fract() != 0.0) {
            return Err(refuse("is not a cell of the grid").with_help(
                "give each axis of `position` the coordinate of cell 0 as its `origin`, and its `spacing`",
            ));
        }
        let [i, j] = [0, 1].map(|axis| place[axis].rem_euclid(mesh.sizes[axis] as f64) as usize);
        let earlier = std::mem::replace(&mut values[i + mesh.sizes[0] * j], value);
        if !earlier.is_nan() && earlier != value {
            return Err(refuse("is given twice"));
        }
    }
    let Some(cell) = values.iter().position(|value| value.is_nan()) else { return Ok(values) };
    let error =
        Error::input(format!("the table has no value for the cell `{}`", mesh.name_of("", cell)));
    if table.left_out.iter().all(|own| own.off_grid == 0) {
        return Err(error);
    }
    Err(error.with_help(
        "some of its positions lie outside the grid. Cells count from 0, and `position = { i = { column = \"i\", origin = 1 } }` counts from 1",
    ))
}
