//! Results as NetCDF, by the CF conventions.

use std::borrow::Cow;
use std::collections::HashSet;
use std::io::{self, Write};

use crate::dynamics::Measure;
use crate::fields::{Mesh, Snapshots};
use crate::results::{Clock, Curve, Curves, Role};
use crate::sampling::Posterior;
use netcdf_writer::{
    DimensionId, NcAttrValue, NcFileBuilder, NcWriteFormat, NcWriteOptions, NcWriteType, VariableId,
};

use super::folder::{Folder, Frame};
use crate::study::conventional;

type Result<T> = std::result::Result<T, netcdf_writer::Error>;

const SECONDS_PER_DAY: f64 = 86_400.0;

struct File {
    builder: NcFileBuilder,
    /// The group that variables go into, with its slash, and the names that are taken there.
    group: &'static str,
    names: HashSet<String>,
    /// Whether the time is the unlimited dimension, as the tools for fields expect.
    has_records: bool,
}

/// A quantity and, if it has any, its standard deviations.
struct Estimate<'a> {
    name: String,
    units: Option<&'a str>,
    values: Cow<'a, [f64]>,
    sd: Vec<f64>,
}

fn text(text: &str) -> NcAttrValue {
    NcAttrValue::Chars(text.into())
}

impl File {
    /// Writes a file with the folder's attributes, and with what `fill` adds.
    fn write(
        folder: &mut Folder,
        name: &str,
        format: NcWriteFormat,
        fill: impl FnOnce(&mut Self) -> Result<()>,
    ) -> crate::Result<()> {
        let attributes = folder.attributes.clone();
        let write = |out: &mut dyn Write| {
            let mut file = Self {
                builder: NcFileBuilder::new(),
                group: "",
                names: HashSet::new(),
                has_records: false,
            };
            file.builder.add_attribute("Conventions", text("CF-1.8"))?;
            attributes
                .iter()
                .try_for_each(|(name, value)| file.builder.add_attribute(*name, text(value)))?;
            fill(&mut file)?;
            file.builder.write(out, NcWriteOptions { format }).map(drop)
        };
        folder.write(name, |out| write(out).map_err(io::Error::other))
    }

    /// A name of letters, digits and `_` that is not yet taken.
    fn claim(&mut self, name: &str) -> String {
        let plain = name.replace(|character: char| !character.is_alphanumeric(), "_");
        let mut plain = plain.trim_end_matches('_').to_owned();
        while plain.is_empty() || !self.names.insert(plain.clone()) {
            plain.push('_');
        }
        format!("{}{plain}", self.group)
    }

    fn variable<T: NcWriteType>(
        &mut self,
        name: &str,
        long_name: &str,
        dimensions: &[DimensionId],
        values: &[T],
    ) -> Result<VariableId> {
        let name = self.claim(name);
        self.claimed(&name, long_name, dimensions, values)
    }

    /// The same, under a name that has been claimed for it.
    fn claimed<T: NcWriteType>(
        &mut self,
        name: &str,
        long_name: &str,
        dimensions: &[DimensionId],
        values: &[T],
    ) -> Result<VariableId> {
        let variable = self.builder.add_variable_path::<T>(name, dimensions)?;
        self.builder.add_variable_attribute(variable, "long_name", text(long_name))?;
        self.builder.write_variable(variable, values).map(|()| variable)
    }

    /// A dimension, with its coordinate.
    fn axis<T: NcWriteType>(
        &mut self,
        name: &str,
        values: &[T],
    ) -> Result<(DimensionId, VariableId)> {
        let own = self.claim(name);
        let dimension = self.builder.add_dimension_path(&*own, values.len() as u64)?;
        Ok((dimension, self.claimed(&own, name, &[dimension], values)?))
    }

    fn time_axis(&mut self, times: &[f64]) -> Result<(DimensionId, VariableId)> {
        if !self.has_records {
            return self.axis("time", times);
        }
        let dimension = self.builder.add_unlimited_dimension("time")?;
        Ok((dimension, self.variable("time", "time", &[dimension], times)?))
    }

    fn indices(&mut self, name: &str, count: usize) -> Result<DimensionId> {
        Ok(self.axis(name, &Vec::from_iter(0..count as i32))?.0)
    }

    /// An axis of a mesh: its coordinate, or else the cells' numbers.
    fn space(&mut self, mesh: &Mesh, axis: usize) -> Result<DimensionId> {
        let Some(coordinate) = mesh.coordinate(axis) else {
            return self.indices(&mesh.axes()[axis], mesh.sizes()[axis]);
        };
        let (dimension, variable) = self.axis(coordinate.name(), coordinate.values())?;
        match (coordinate.measure(), coordinate.units()) {
            (Measure::Longitude, _) => self.units(variable, Some("degrees_east"), false)?,
            (Measure::Latitude, _) => self.units(variable, Some("degrees_north"), false)?,
            (Measure::Depth, Some(units)) if conventional(units).is_some() => {
                self.units(variable, Some(units), false)?;
                self.describe(variable, "positive", "down")?;
                self.describe(variable, "axis", "Z")?;
                if coordinate.name() == "depth" && units.to_lowercase().starts_with(['m', 'k', 'c'])
                {
                    self.describe(variable, "standard_name", "depth")?;
                }
            }
            (_, units) => self.units(variable, units, false)?,
        }
        Ok(dimension)
    }

    fn describe(&mut self, variable: VariableId, attribute: &str, value: &str) -> Result<()> {
        self.builder.add_variable_attribute(variable, attribute, text(value))
    }

    /// The conventions have no time without a date, so a time that has none is a plain coordinate.
    fn undated_time(&mut self, times: &[f64], unit: Option<&str>) -> Result<DimensionId> {
        let (dimension, variable) = self.time_axis(times)?;
        if let Some(unit) = unit {
            self.describe(variable, "comment", &format!("the model's time, in {unit}s"))?;
        }
        Ok(dimension)
    }

    /// The dates, and the model's own time under this `name`.
    fn dated_time(&mut self, times: &[f64], clock: &Clock, name: &str) -> Result<DimensionId> {
        // A year is no unit of the conventions, so long units become days.
        let (unit, factor) = match clock.seconds() {
            ..=SECONDS_PER_DAY => (clock.unit(), 1.0),
            seconds => ("day", seconds / SECONDS_PER_DAY),
        };
        let portable = clock.portable();
        let counts =
            Vec::from_iter(times.iter().map(|time| clock.time_by(&portable, *time) * factor));
        let (dimension, variable) = self.time_axis(&counts)?;
        self.describe(variable, "axis", "T")?;
        self.describe(variable, "standard_name", "time")?;
        self.describe(
            variable,
            "units",
            &format!("{unit}s since {}", portable.date(0.0).replace('T', " ")),
        )?;
        self.describe(variable, "calendar", portable.calendar())?;
        self.variable(
            name,
            &format!("the model's time, in {}s", clock.unit()),
            &[dimension],
            times,
        )?;
        Ok(dimension)
    }

    /// The time of some `estimates`.
    fn time(
        &mut self,
        times: &[f64],
        frame: &Frame,
        estimates: &[Estimate<'_>],
    ) -> Result<DimensionId> {
        // The conventions do not tell names apart by their case.
        let name = if estimates.iter().any(|own| own.name == "T") { "model_time" } else { "t" };
        match &frame.clock {
            Some(clock) => self.dated_time(times, clock, name),
            None => self.undated_time(times, frame.units.time),
        }
    }

    /// Units that the conventions may not take are kept under another attribute.
    fn units(&mut self, variable: VariableId, given: Option<&str>, is_sd: bool) -> Result<()> {
        let Some(given) = given else { return Ok(()) };
        let units = conventional(given);
        let coordinate = match units {
            Some("degree_north" | "degrees_north") => Some("latitude"),
            Some("degree_east" | "degrees_east") => Some("longitude"),
            _ => None,
        };
        match (units, coordinate) {
            (_, Some(_)) if is_sd => self.describe(variable, "units", "degree")?,
            (Some(units), _) => self.describe(variable, "units", units)?,
            (None, _) => {}
        }
        if let Some(name) = coordinate.filter(|_| !is_sd) {
            self.describe(variable, "standard_name", name)?;
        }
        if units != Some(given) {
            self.describe(variable, "original_units", given)?;
        }
        Ok(())
    }

    /// The estimates take their names before any sd does, so that a state `x_sd` keeps its own.
    fn estimates(&mut self, all: &[Estimate<'_>], dimensions: &[DimensionId]) -> Result<()> {
        let names = Vec::from_iter(all.iter().map(|own| self.claim(&own.name)));
        for (Estimate { name: long_name, units, values, sd }, name) in all.iter().zip(names) {
            let variable = self.claimed(&name, long_name, dimensions, values)?;
            self.units(variable, *units, false)?;
            if values.iter().any(|value| value.is_nan()) {
                self.builder.add_variable_attribute(
                    variable,
                    "_FillValue",
                    NcAttrValue::Doubles(vec![f64::NAN]),
                )?;
            }
            if sd.iter().any(|sd| !sd.is_nan()) {
                let name = self.claim(&format!("{long_name}_sd"));
                let errors = self.claimed(
                    &name,
                    &format!("standard deviation of {long_name}"),
                    dimensions,
                    sd,
                )?;
                self.builder.add_variable_attribute(
                    errors,
                    "_FillValue",
                    NcAttrValue::Doubles(vec![f64::NAN]),
                )?;
                self.units(errors, *units, true)?;
                self.describe(variable, "ancillary_variables", &name)?;
            }
        }
        Ok(())
    }
}

pub fn write_curves(folder: &mut Folder, curves: &Curves) -> crate::Result<()> {
    let frame = folder.frame.clone();
    // A grid that is written out has names such as `h[3,7]`.
    let of_field = |name: &str| name.rsplit_once('[').map_or(name, |(field, _)| field).to_owned();
    let of_variable = |name: &str| frame.units.of_variable(&of_field(name));
    let series = &frame.units.series;
    let of_series =
        |name: &str| series.get(name).or_else(|| series.get(&of_field(name))).map(String::as_str);
    let mut all = Vec::new();
    for (prefix, curves, units) in [
        ("", &curves.states, &of_variable as &dyn Fn(&str) -> _),
        ("", &curves.forcing, &of_variable),
        ("", &curves.invariants, &|_| None),
        ("fitted ", &curves.observed, &of_series),
        ("model error in ", &curves.model_errors, &of_variable),
    ] {
        all.extend(curves.iter().map(|Curve { name, values, sd, .. }| Estimate {
            name: format!("{prefix}{name}"),
            units: units(name),
            values: values.into(),
            sd: sd.iter().map(|sd| sd.unwrap_or(f64::NAN)).collect(),
        }));
    }
    File::write(folder, "estimate.nc", NcWriteFormat::AutoClassic, |file| {
        let time = file.time(&curves.times, &frame, &all)?;
        file.estimates(&all, &[time])
    })
}

/// A field, with NaN for its land.
pub fn blank_on_land<'a>(mesh: &'a Mesh, field: &'a [f64]) -> impl Iterator<Item = f64> + 'a {
    field.iter().enumerate().map(|(cell, value)| if mesh.is_sea(cell) { *value } else { f64::NAN })
}

/// The name under which the controls of incremental 4D-Var are kept.
pub const CONTROLS: &str = "costate_controls";

pub fn write_fields(
    folder: &mut Folder,
    mesh: &Mesh,
    names: &[String],
    snapshots: &Snapshots,
    controls: &[f64],
) -> crate::Result<()> {
    write_maps(folder, "estimate.nc", mesh, names, snapshots, controls)
}

/// The slopes in each field have the name `slope_in_` and its own.
pub fn write_costates(
    folder: &mut Folder,
    mesh: &Mesh,
    names: &[String],
    costates: &Snapshots,
) -> crate::Result<()> {
    let names = Vec::from_iter(names.iter().map(|name| format!("slope_in_{name}")));
    write_maps(folder, "costates.nc", mesh, &names, costates, &[])
}

fn write_maps(
    folder: &mut Folder,
    file_name: &str,
    mesh: &Mesh,
    names: &[String],
    Snapshots { times, values, sd, .. }: &Snapshots,
    controls: &[f64],
) -> crate::Result<()> {
    let frame = folder.frame.clone();
    let estimate = |(field, name): (usize, &String)| {
        let through_time = |all: &[Vec<Vec<f64>>]| {
            Vec::from_iter(all.iter().flat_map(|fields| blank_on_land(mesh, &fields[field])))
        };
        Estimate {
            name: name.clone(),
            units: frame.units.of_variable(name),
            values: through_time(values).into(),
            sd: through_time(sd),
        }
    };
    let all = Vec::from_iter(names.iter().enumerate().map(estimate));
    File::write(folder, file_name, NcWriteFormat::AutoClassic, |file| {
        file.has_records = true;
        let mut dimensions = vec![file.time(times, &frame, &all)?];
        for axis in (0..mesh.axes().len()).rev() {
            dimensions.push(file.space(mesh, axis)?);
        }
        file.estimates(&all, &dimensions)?;
        if !controls.is_empty() {
            let dimension = file.builder.add_dimension("costate_control", controls.len() as u64)?;
            file.variable(
                CONTROLS,
                "the controls, from which a fit can start again",
                &[dimension],
                controls,
            )?;
        }
        Ok(())
    })
}

/// Writes the groups `posterior` and `sample_stats`, as ArviZ reads them.
pub fn write_draws(folder: &mut Folder, posterior: &Posterior) -> crate::Result<()> {
    File::write(folder, "draws.nc", NcWriteFormat::Nc4, |file| {
        let enter = |file: &mut File, group| {
            (file.group, file.names) = (group, HashSet::new());
            Ok::<_, netcdf_writer::Error>([
                file.indices("chain", posterior.costs.len())?,
                file.indices("draw", posterior.costs[0].len())?,
            ])
        };
        let dimensions = enter(file, "posterior/")?;
        for marginal in posterior.marginals.iter().chain(&posterior.derived) {
            let suffix = if marginal.role == Role::Noise { "_sd" } else { "" };
            let name = format!("{}{suffix}", marginal.name);
            file.variable(&name, &name, &dimensions, &marginal.draws.concat())?;
        }
        let dimensions = enter(file, "sample_stats/")?;
        file.variable(
            "lp",
            "minus the cost",
            &dimensions,
            &Vec::from_iter(posterior.costs.iter().flatten().map(|cost| -cost)),
        )?;
        let diverging = file.variable(
            "diverging",
            "whether the trajectory diverged",
            &dimensions,
            &Vec::from_iter(posterior.divergences.iter().flatten().map(|has| i8::from(*has))),
        )?;
        file.builder.add_variable_attribute(diverging, "dtype", text("bool"))
    })
}
