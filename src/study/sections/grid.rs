//! A model's `grid`, `edges` and `mask`.

use std::sync::Arc;

use super::observations::listed_times;
use crate::dynamics::{Coordinate, Edge, Measure, Mesh, Setting};
use crate::error::Result;
use crate::study::document::{Entry, Section};
use crate::study::draft::Draft;
use crate::study::equations::{Scope, Variable, constant};

const EDGES: [(&str, Edge); 3] =
    [("periodic", Edge::Periodic), ("wall", Edge::Wall), ("zero", Edge::Zero)];

impl Draft<'_> {
    /// The mesh, and the entry of each axis. A built-in model has its `usual_edges`.
    pub(super) fn grid<'a>(
        &mut self,
        model: &Section<'_>,
        grid: &Entry<'a>,
        usual_edges: Option<&[Edge]>,
        parameters: &[Entry<'_>],
    ) -> Result<(Mesh, Vec<Entry<'a>>)> {
        let (files, axes): (Vec<_>, Vec<_>) =
            grid.entries()?.into_iter().partition(|own| own.key == "file" && own.is_text());
        let mut edges = usual_edges.map_or(vec![Edge::Periodic; axes.len()], Vec::from);
        if edges.len() != axes.len() {
            let needed = if edges.len() == 1 { "one axis" } else { "two axes" };
            return Err(grid.refuse(format!("this model needs a grid with {needed}")));
        }
        let given = model
            .get("edges")
            .map(|edges| edges.section(&Vec::from_iter(axes.iter().map(|axis| axis.key))))
            .transpose()?;
        let coordinates = self.coordinates(files.first(), &axes)?;
        let mut sizes = Vec::new();
        for ((axis, edge), coordinate) in axes.iter().zip(&mut edges).zip(&coordinates) {
            let stated = given
                .as_ref()
                .map(|given| given.choice(axis.key, "edge", &EDGES))
                .transpose()?
                .flatten();
            *edge = stated.unwrap_or(*edge);
            let is_meant = stated.is_some()
                || usual_edges.is_some()
                || coordinate.as_ref().is_some_and(Coordinate::is_a_circle);
            self.closed_axes.push(*edge == Edge::Periodic && is_meant);
            if let Some(coordinate) = coordinate.as_ref().filter(|own| {
                !is_meant && own.measure() != Measure::Other && own.values().len() > 1
            }) {
                self.doubt(format!(
                    "the axis `{}` is periodic by default, so the two ends of `{}` are neighbours. If they are not, set `edges.{} = \"wall\"`",
                    axis.key,
                    coordinate.name(),
                    axis.key
                ));
            }
            let size =
                coordinate.as_ref().map_or_else(|| axis.count(), |own| Ok(own.values().len()))?;
            sizes.push((axis.key, size, *edge));
        }
        let mut mesh = Mesh::new(sizes).map_err(|error| error.at(grid.place()))?;
        for (axis, coordinate) in axes.iter().zip(coordinates) {
            mesh = coordinate
                .into_iter()
                .try_fold(mesh, |mesh, own| mesh.with_coordinate(axis.key, own))?;
        }
        self.mesh = Some(mesh.clone());
        if let Some(mask) = model.get("mask") {
            let values = self.mask_values(&mask, &mesh, &axes, parameters)?;
            let sea = Vec::from_iter(values.iter().map(|value| *value != 0.0 && !value.is_nan()));
            mesh = mesh.with_mask(sea).map_err(|error| error.at(mask.place()))?;
            self.mesh = Some(mesh.clone());
        }
        Ok((mesh, axes))
    }

    /// For each axis: a variable of the `file`, or `{ name = "depth", values = [5, 15, 40] }`, or none.
    fn coordinates(
        &mut self,
        file: Option<&Entry<'_>>,
        axes: &[Entry<'_>],
    ) -> Result<Vec<Option<Coordinate>>> {
        let dataset = file.map(|file| self.dataset(file)).transpose()?;
        let coordinate = |axis: &Entry<'_>| {
            match &dataset {
            _ if axis.is_table() => typed_coordinate(axis).map(Some),
            Some(dataset) if axis.is_text() => dataset.coordinate(axis).map(Some),
            None if axis.is_text() => Err(axis.expected("a number of cells").with_help(
                "to take a coordinate from a NetCDF file, name that too: `grid = { file = \"sst.nc\", i = \"lon\" }`",
            )),
            _ => Ok(None),
        }
        };
        axes.iter().map(coordinate).collect()
    }

    /// A list, a file, or an expression of the cell's numbers, its coordinates and known parameters.
    fn mask_values(
        &mut self,
        mask: &Entry<'_>,
        mesh: &Mesh,
        axes: &[Entry<'_>],
        parameters: &[Entry<'_>],
    ) -> Result<Vec<f64>> {
        if mask.is_table() {
            return self.mask_table(mask);
        } else if mask.is_list() {
            return mask.items().iter().map(Entry::number).collect();
        }
        let mut scope = Scope::default();
        scope.declare_axes(axes, Some(mesh))?;
        let mut values = Vec::new();
        for parameter in parameters.iter().filter(|own| !own.is_table()) {
            scope.declare(parameter.key, Variable::Parameter(values.len()), || {
                parameter.key_place()
            })?;
            values.push(self.replacement(parameter.key).map_or_else(|| constant(parameter), Ok)?);
        }
        let help = "a mask may read the cell's numbers, its coordinates and the known parameters that are not fields";
        let expression = scope.parse(mask).map_err(|error| {
            if error.message().starts_with("unknown name") { error.with_help(help) } else { error }
        })?;
        if expression.variables().any(|variable| variable == Variable::Time) {
            return Err(mask.refuse("a mask cannot change with time").with_help(help));
        }
        let formula = Arc::new(scope).cell_formula(expression);
        let setting = Setting {
            mesh: mesh.clone(),
            fields: 0,
            carried: Arc::default(),
            forcings: 0,
            parameters: values,
            varied: Vec::new(),
        };
        let recorded = setting.record(|at| vec![formula(at)])?;
        Ok(recorded.over(&recorded.tape, mesh, &[0.0]))
    }
}

fn typed_coordinate(axis: &Entry<'_>) -> Result<Coordinate> {
    const EXAMPLE: &str = "`{ name = \"depth\", values = [5, 15, 40], units = \"m\" }`";
    let section = axis.section(&["name", "values", "units"])?;
    let values = section.require("values", EXAMPLE)?;
    let coordinate = Coordinate::new(
        section.require("name", EXAMPLE)?.text()?,
        listed_times(&values, constant)?,
    );
    let coordinate = coordinate.map_err(|error| error.at(values.place()))?;
    Ok(section
        .get("units")
        .map(|units| units.text())
        .transpose()?
        .into_iter()
        .fold(coordinate, Coordinate::with_units))
}
