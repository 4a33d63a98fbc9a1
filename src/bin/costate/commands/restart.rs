//! Starting a fit from stored results.

use std::path::Path;

use costate::fitting::Fitter;
use costate::results::Role;
use costate::{DMatrix, Study};
use netcdf_reader::NcFile;

use super::redraw::stored;
use crate::failure::Failure;
use crate::netcdf::CONTROLS;

/// The `fitter`, starting from the estimates in `folder` and, where there are corrections, from its path. The
/// guesses that are `kept` stay.
pub fn from(
    folder: &Path,
    study: &Study,
    kept: &[(String, f64)],
    mut fitter: Fitter,
) -> Result<Fitter, Failure> {
    let summary = stored(folder, "summary.json")?;
    let groups = Vec::from_iter(
        ["initial", "parameters"].into_iter().filter_map(|group| summary[group].as_object()),
    );
    if groups.is_empty() {
        return Err(Failure::input(format!("`{}` holds no estimates", folder.display()))
            .with_help("give the results of fit, smooth, sample or cycle"));
    }
    let mesh = study.fields().map(costate::fields::FieldProblem::mesh);
    let names = Vec::from_iter(groups.iter().flat_map(|group| group.keys()));
    if let (None, Some(first)) = (mesh, names.first())
        && !study.problem()?.unknowns().any(|(_, name)| names.iter().any(|own| *own == name))
    {
        return Err(Failure::input(format!(
            "the estimates in `{}`, such as `{first}`, are none of this study's unknowns",
            folder.display()
        )));
    }
    for (name, estimate) in
        groups.into_iter().flatten().filter(|(name, _)| kept.iter().all(|(own, _)| own != *name))
    {
        fitter = estimate["value"]
            .as_f64()
            .into_iter()
            .fold(fitter, |fitter, value| fitter.guess(name, value));
        for (cell, value) in estimate["value"]
            .as_array()
            .into_iter()
            .flatten()
            .enumerate()
            .take(crate::tables::MOST_COLUMNS)
        {
            fitter = mesh.zip(value.as_f64()).into_iter().fold(fitter, |fitter, (mesh, value)| {
                fitter.guess(mesh.name_of(name, cell), value)
            });
        }
    }
    if mesh.is_some() {
        let controls = NcFile::open(folder.join("estimate.nc"))
            .and_then(|file| file.read_variable_as_f64(CONTROLS));
        return Ok(controls
            .into_iter()
            .fold(fitter, |fitter, controls| fitter.controls(controls.iter().copied().collect())));
    }
    let problem = study.problem()?;
    if !problem.unknowns().any(|(role, _)| matches!(role, Role::Forcing | Role::ModelError)) {
        return Ok(fitter);
    }
    let path = folder.join("estimate.csv");
    let refuse = |why: &dyn std::fmt::Display| {
        Failure::input(format!("cannot start from `{}`: {why}", path.display()))
    };
    let mut table = csv::Reader::from_path(&path).map_err(|error| refuse(&error))?;
    let header = table.headers().map_err(|error| refuse(&error))?.clone();
    let column = |name: &str| {
        header
            .iter()
            .position(|own| own == name)
            .ok_or_else(|| refuse(&format!("it has no column `{name}`")))
    };
    let columns = ["t"]
        .into_iter()
        .chain(problem.signature().states().iter().map(String::as_str))
        .map(column)
        .collect::<Result<Vec<_>, _>>()?;
    let row = |record: csv::Result<csv::StringRecord>| {
        record.ok().and_then(|record| {
            columns
                .iter()
                .map(|&column| record.get(column)?.parse().ok())
                .collect::<Option<Vec<f64>>>()
        })
    };
    let rows = table
        .records()
        .map(row)
        .collect::<Option<Vec<_>>>()
        .filter(|rows| !rows.is_empty())
        .ok_or_else(|| refuse(&"a row is not whole"))?;
    // The path is interpolated to this study's times, and held beyond its own.
    let value = |state: usize, node: usize| {
        let (time, later) =
            (problem.times()[node], rows.partition_point(|row| row[0] < problem.times()[node]));
        let (before, after) = (&rows[later.saturating_sub(1)], &rows[later.min(rows.len() - 1)]);
        let share =
            if after[0] > before[0] { (after[0] - time) / (after[0] - before[0]) } else { 0.0 };
        after[state + 1] + share * (before[state + 1] - after[state + 1])
    };
    Ok(fitter.path(DMatrix::from_fn(columns.len() - 1, problem.times().len(), value)))
}
