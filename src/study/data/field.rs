//! A field that is read from a table, a block of numbers or a NetCDF variable.

use super::layout::{KEYS, Layout};
use super::netcdf::Dataset;
use super::opened::Table;
use super::positions::Axis;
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
            (name.starts_with(letter) && name.len() <= 2)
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

impl Dimension {
    fn is_named(&self, name: &str) -> bool {
        name.eq_ignore_ascii_case(&self.name)
            || Direction::of_name(name).is_some_and(|own| Some(own) == self.direction)
    }

    /// What speaks against taking its first value as cell 0 of an `axis`, on which data may be `placed`.
    fn doubt(&self, placed: Option<&Axis>, axis: &str) -> Option<String> {
        let [first, second] = self.coordinates?;
        let way = if second < first { "falls" } else { "rises" };
        let taken = format!(
            "`{}` {way} from {}, and that end is taken as cell 0 of `{axis}`",
            self.name,
            plain(first)
        );
        let Some(placed) = placed.filter(|own| !own.is_in_cells()) else {
            return (second < first).then_some(taken);
        };
        let mut cells = [first, second];
        placed.scale(&mut cells);
        // Half a cell is a staggered grid's.
        let agrees = cells[0].abs() <= 0.5 && (cells[1] - cells[0] - 1.0).abs() < 0.1;
        (!agrees).then(|| {
            format!("{taken}, though the data's `position` has it at cell {}", plain(cells[0]))
        })
    }
}

impl Draft<'_> {
    /// `{ file = "first.nc", column = "h" }`, or without a column every number of a text.
    pub(crate) fn field_table(&mut self, name: &str, entry: &Entry<'_>) -> Result<Field> {
        self.cell_values(name, entry, false).map(Field::values)
    }

    /// The same for a mask, whose gaps are land.
    pub(crate) fn mask_table(&mut self, entry: &Entry<'_>) -> Result<Vec<f64>> {
        let units = self.units.clone();
        let values = self.cell_values("mask", entry, true);
        self.units = units;
        values
    }

    pub(super) fn cell_values(
        &mut self,
        name: &str,
        entry: &Entry<'_>,
        may_have_gaps: bool,
    ) -> Result<Vec<f64>> {
        let section = entry.section(&[&KEYS[..], &["column", "flat", "field"]].concat())?;
        let mesh =
            self.mesh.clone().ok_or_else(|| entry.refuse("only a field is read from a file"))?;
        let origin = section.one_of(&["file", "inline"])?;
        let contents = self.contents(&section, &origin)?;
        let values = self.field_values_in(name, &section, &contents, &mesh, may_have_gaps);
        values.map_err(|error| at_key(error, &origin))
    }

    fn field_values_in(
        &mut self,
        name: &str,
        section: &Section<'_>,
        contents: &Contents,
        mesh: &Mesh,
        may_have_gaps: bool,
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
        let request = |mesh: Option<&Mesh>| {
            let mut request = Request::new(section, false, mesh)?;
            request.want(column.text()?, column.place());
            Ok::<_, Error>(request)
        };
        let placed = request(Some(mesh))?;
        match contents.open(section, &layout, &placed) {
            Err(error) if section.get("position").is_none() && table::lacks_columns(&error) => {}
            opened => {
                let table = self.complete(opened?, &placed, 0.0..=0.0, false)?;
                self.units.set_variable(name, table.units(table.columns.len() - 1));
                let values = by_position(&table, mesh)?;
                return if may_have_gaps { Ok(values) } else { without_gaps(values, &table, mesh) };
            }
        }

        let unplaced = request(None)?;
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
            |width: &usize| *width > 1 && *width < values.len() && !mesh.sizes[..2].contains(&1);
        let Some(width) = width.filter(is_rectangle) else { return Ok(values) };
        let lines = values.len() / width;
        let [first, second] = [mesh.sizes[0], mesh.cells() / mesh.sizes[0]];
        if [width, lines] == [first, second] {
            return Ok(values);
        } else if [lines, width] != [first, second] || mesh.sizes[2] > 1 {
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
        let by_data = self.data_axes.iter().position(|axis| dimension.is_named(&axis.column));
        let by_coordinate = || {
            (0..mesh.axes().len()).find(|&axis| {
                mesh.coordinate(axis).is_some_and(|own| dimension.is_named(own.name()))
            })
        };
        by_data
            .or_else(by_coordinate)
            .or_else(|| mesh.axes().iter().position(|axis| dimension.is_named(axis)))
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
        let directions = Vec::from_iter(dimensions.iter().map(|own| own.direction));
        let fitting = Vec::from_iter(orders(&long_axes).into_iter().filter(|order| fits(order)));
        // Where several orders fit, longitude goes before latitude, and both before any other dimension.
        let rank = |direction: Option<Direction>| {
            direction.map_or(2, |own| usize::from(own == Direction::North))
        };
        let is_usual = |order: &&Vec<usize>| {
            let is_before = |a: usize, b: usize| {
                rank(directions[a]) >= rank(directions[b]) || order[a] < order[b]
            };
            (0..order.len()).all(|a| (0..order.len()).all(|b| is_before(a, b)))
        };
        let knows_both = directions.contains(&Some(Direction::East))
            && directions.contains(&Some(Direction::North));
        let axes = match fitting.iter().find(is_usual).filter(|_| knows_both).or(fitting.first()) {
            Some(axes) => axes,
            // A list has no shape to contradict the grid's.
            None if dimensions.len() == 1 && values.len() == mesh.cells() => return Ok(values),
            None => return Err(misfit(name, &dimensions, mesh)),
        };
        if fitting.len() > 1 && !(knows_both && *axes == fitting[0]) {
            self.doubt(format!(
                "either order of the dimensions of `{name}` fits the grid, and `{}` is taken to run along `{}`. Say which with `position`, or {FLAT}",
                dimensions[0].name,
                mesh.axes()[axes[0]]
            ));
        }

        for (dimension, &axis) in dimensions.iter().zip(axes) {
            let placed = self.data_axes.get(axis).filter(|own| dimension.is_named(&own.column));
            if let Some(doubt) = dimension.doubt(placed, &mesh.axes()[axis]) {
                self.doubt(format!(
                    "in the file of `{name}`, {doubt}. To place it, give the field a `position` with an `origin` and a `spacing` for each axis; to keep it so, add `flat = true`"
                ));
            }
        }
        let stored_at = |cell: usize| {
            let place = mesh.place(cell);
            dimensions
                .iter()
                .zip(axes)
                .rev()
                .fold(0, |index, (own, &axis)| index * own.size + place[axis])
        };
        Ok((0..mesh.cells()).map(|cell| values[stored_at(cell)]).collect())
    }
}

/// Every order of some axes, with the given one first.
fn orders(axes: &[usize]) -> Vec<Vec<usize>> {
    let starting_with = |&first: &usize| {
        let rest = Vec::from_iter(axes.iter().copied().filter(|own| *own != first));
        orders(&rest).into_iter().map(move |later| [vec![first], later].concat())
    };
    if axes.is_empty() { vec![Vec::new()] } else { axes.iter().flat_map(starting_with).collect() }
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
pub(super) fn by_position(table: &Table, mesh: &Mesh) -> Result<Vec<f64>> {
    let (places, given) = table.columns.split_at(mesh.axes().len());
    let mut values = vec![f64::NAN; mesh.cells()];
    for (row, &value) in given.first().into_iter().flatten().enumerate() {
        let place = [0, 1, 2].map(|axis| places.get(axis).map_or(0.0, |column| column[row]));
        if value.is_nan() || place.iter().any(|cell| cell.is_nan()) {
            continue;
        }
        let refuse = |fault: &str| {
            let error = Error::input(format!("`{}` {fault}", mesh.label("", place.map(plain))));
            table.place(row).into_iter().fold(error, Error::at)
        };
        if place.iter().any(|cell| cell.fract() != 0.0) {
            return Err(refuse("is not a cell of the grid").with_help(
                "give each axis of `position` the coordinate of cell 0 as its `origin`, and its `spacing`. Values between the cells, as on a staggered grid, are not interpolated",
            ));
        }
        let cell = mesh
            .cell([0, 1, 2].map(|axis| place[axis].rem_euclid(mesh.sizes[axis] as f64) as usize));
        let earlier = std::mem::replace(&mut values[cell], value);
        if !earlier.is_nan() && earlier != value {
            return Err(refuse("is given twice"));
        }
    }
    Ok(values)
}

/// The `values` from a table, if every cell at sea has one.
fn without_gaps(values: Vec<f64>, table: &Table, mesh: &Mesh) -> Result<Vec<f64>> {
    let Some(cell) = (0..values.len()).find(|&cell| values[cell].is_nan() && mesh.is_sea(cell))
    else {
        return Ok(values);
    };
    let error =
        Error::input(format!("the table has no value for the cell `{}`", mesh.name_of("", cell)));
    if table.left_out.iter().all(|own| own.off_grid == 0) {
        return Err(error);
    }
    Err(error.with_help(
        "some of its positions lie outside the grid. Cells count from 0, and `position = { i = { column = \"i\", origin = 1 } }` counts from 1",
    ))
}
