//! Results as NetCDF, by the CF conventions.

use std::collections::HashSet;
use std::io::{self, Write};

use crate::fields::{Mesh, Snapshots};
use crate::results::{Clock, Curve, Curves, Role};
use crate::sampling::Posterior;
use netcdf_writer::{
    DimensionId, NcAttrValue, NcFileBuilder, NcWriteFormat, NcWriteOptions, NcWriteType, VariableId,
};

use super::folder::Folder;

type Result<T> = std::result::Result<T, netcdf_writer::Error>;

const SECONDS_PER_DAY: f64 = 86_400.0;

struct File {
    builder: NcFileBuilder,
    /// The group that variables go into, with its slash, and the names that are taken there.
    group: &'static str,
    names: HashSet<String>,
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
            let mut file = Self { builder: NcFileBuilder::new(), group: "", names: HashSet::new() };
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
        self.names.remove(&own[self.group.len()..]);
        Ok((dimension, self.variable(name, name, &[dimension], values)?))
    }

    fn indices(&mut self, name: &str, count: usize) -> Result<DimensionId> {
        Ok(self.axis(name, &Vec::from_iter(0..count as i32))?.0)
    }

    fn time(&mut self, times: &[f64], clock: Option<Clock>) -> Result<DimensionId> {
        // A year is no unit of the conventions, so long units become days.
        let (unit, factor) = clock.map_or(("", 1.0), |clock| {
            if clock.seconds() > SECONDS_PER_DAY {
                ("day", clock.seconds() / SECONDS_PER_DAY)
            } else {
                (clock.unit(), 1.0)
            }
        });
        let (dimension, variable) =
            self.axis("time", &Vec::from_iter(times.iter().map(|time| time * factor)))?;
        self.builder.add_variable_attribute(variable, "axis", text("T"))?;
        if let Some(clock) = clock {
            for (name, value) in [
                ("standard_name", "time"),
                ("units", &format!("{unit}s since {}", clock.date(0.0).replace('T', " "))),
                ("calendar", clock.calendar()),
            ] {
                self.builder.add_variable_attribute(variable, name, text(value))?;
            }
            self.variable(
                "t",
                &format!("the model's time, in {}s", clock.unit()),
                &[dimension],
                times,
            )?;
        }
        Ok(dimension)
    }

    /// A variable and, if it has any, its standard deviations.
    fn estimate(
        &mut self,
        name: &str,
        long_name: &str,
        dimensions: &[DimensionId],
        values: &[f64],
        sd: &[f64],
    ) -> Result<()> {
        let variable = self.variable(name, long_name, dimensions, values)?;
        if sd.iter().any(|sd| !sd.is_nan()) {
            let own = self.claim(&format!("{name}_sd"));
            self.names.remove(&own);
            let errors =
                self.variable(&own, &format!("standard deviation of {long_name}"), dimensions, sd)?;
            self.builder.add_variable_attribute(
                errors,
                "_FillValue",
                NcAttrValue::Doubles(vec![f64::NAN]),
            )?;
            self.builder.add_variable_attribute(variable, "ancillary_variables", text(&own))?;
        }
        Ok(())
    }
}

pub fn write_curves(folder: &mut Folder, curves: &Curves) -> crate::Result<()> {
    let clock = folder.clock;
    File::write(folder, "estimate.nc", NcWriteFormat::AutoClassic, |file| {
        let time = file.time(&curves.times, clock)?;
        let all = [
            ("", &curves.states),
            ("", &curves.forcing),
            ("", &curves.invariants),
            ("fitted ", &curves.observed),
            ("model error in ", &curves.model_errors),
        ];
        for (prefix, curves) in all {
            for Curve { name, values, sd, .. } in curves {
                let name = format!("{prefix}{name}");
                let sd = Vec::from_iter(sd.iter().map(|sd| sd.unwrap_or(f64::NAN)));
                file.estimate(&name, &name, &[time], values, &sd)?;
            }
        }
        Ok(())
    })
}

/// The name under which the controls of incremental 4D-Var are kept.
pub const CONTROLS: &str = "costate_controls";

pub fn write_fields(
    folder: &mut Folder,
    mesh: &Mesh,
    names: &[String],
    Snapshots { times, values, sd, .. }: &Snapshots,
    controls: &[f64],
) -> crate::Result<()> {
    let clock = folder.clock;
    File::write(folder, "estimate.nc", NcWriteFormat::AutoClassic, |file| {
        let mut dimensions = vec![file.time(times, clock)?];
        for (axis, &size) in mesh.axes().iter().zip(mesh.sizes()).rev() {
            dimensions.push(file.indices(axis, size)?);
        }
        for (field, name) in names.iter().enumerate() {
            let [values, sd] = [values, sd]
                .map(|all| Vec::from_iter(all.iter().flat_map(|fields| &fields[field]).copied()));
            file.estimate(name, name, &dimensions, &values, &sd)?;
        }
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
