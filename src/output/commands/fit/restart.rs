//! Starting a fit from stored results.

use std::fmt::Display;
use std::path::Path;

use netcdf_reader::NcFile;
use serde_json::Value;

use crate::fields::FieldProblem;
use crate::fitting::Fitter;
use crate::output::files::netcdf::CONTROLS;
use crate::output::files::stored::{self, SUMMARY};
use crate::output::files::tables::MOST_COLUMNS;
use crate::results::Role;
use crate::{DMatrix, Error, Problem, Result, Study};

/// The name of each stored unknown, and its value: a number, or a list for a field.
type Stored<'a> = Vec<(&'a String, &'a Value)>;

/// The `fitter`, starting from the estimates in `folder` and, where there are corrections, from its path. The
/// guesses that are `kept` stay.
pub fn from(folder: &Path, study: &Study, kept: &[String], mut fitter: Fitter) -> Result<Fitter> {
    // An unfinished estimate beside the results is the later one.
    let folder = &stored::unfinished_beside(folder).unwrap_or(folder.into());
    let summary = stored::read(folder, SUMMARY)?;
    let groups = ["initial", "parameters"].map(|group| summary[group].as_object());
    if groups == [None, None] {
        return Err(Error::input(format!("`{}` holds no estimates", folder.display()))
            .with_help("give the results of fit, smooth, sample or cycle"));
    }
    let estimates = groups.into_iter().flatten().flatten();
    let mut values: Stored<'_> =
        estimates.map(|(name, estimate)| (name, &estimate["value"])).collect();
    if study.fields().is_none() {
        expect_an_unknown(study.problem()?, &values, folder)?;
    }
    values.retain(|(name, _)| !kept.contains(name));

    for &(name, value) in &values {
        if let Some(value) = value.as_f64() {
            fitter = fitter.guess(name, value);
        }
    }
    if let Some(problem) = study.fields() {
        return Ok(with_fields(fitter, problem, &values, folder));
    }
    let problem = study.problem()?;
    if problem.unknowns().any(|(role, _)| matches!(role, Role::Forcing | Role::ModelError)) {
        let rows = read_path(&folder.join("estimate.csv"), problem.signature().states())?;
        fitter = fitter.path(interpolated(&rows, problem.times()));
    }
    Ok(fitter)
}

/// Refuses the results of some other study.
fn expect_an_unknown(problem: &Problem, values: &Stored<'_>, folder: &Path) -> Result<()> {
    let is_stored = |name: &str| values.iter().any(|(own, _)| *own == name);
    match values.first() {
        Some((first, _)) if !problem.unknowns().any(|(_, name)| is_stored(name)) => {
            Err(Error::input(format!(
                "the estimates in `{}`, such as `{first}`, are none of this study's unknowns",
                folder.display()
            )))
        }
        _ => Ok(()),
    }
}

/// A small grid starts from a guess for each cell, and a large one from the stored controls.
fn with_fields(
    mut fitter: Fitter,
    problem: &FieldProblem,
    values: &Stored<'_>,
    folder: &Path,
) -> Fitter {
    for (name, field) in values {
        let cells = field.as_array().into_iter().flatten();
        for (cell, value) in cells.enumerate().take(MOST_COLUMNS) {
            if let Some(value) = value.as_f64() {
                fitter = fitter.guess(problem.mesh().name_of(name, cell), value);
            }
        }
    }
    let file = NcFile::open(folder.join("estimate.nc"));
    match file.and_then(|file| file.read_variable_as_f64(CONTROLS)) {
        Ok(controls) => fitter.controls(controls.iter().copied().collect()),
        Err(_) => fitter,
    }
}

/// A row of a stored path.
struct Row {
    time: f64,
    state: Vec<f64>,
}

/// There is at least one row.
fn read_path(file: &Path, states: &[String]) -> Result<Vec<Row>> {
    let refuse =
        |why: &dyn Display| Error::input(format!("cannot start from `{}`: {why}", file.display()));
    let mut table = csv::Reader::from_path(file).map_err(|error| refuse(&error))?;
    let header = table.headers().map_err(|error| refuse(&error))?.clone();
    let column = |name: &str| {
        // A state stands before its sd, so of two columns with one name it has the odd one.
        let positions = (0..header.len()).filter(|&at| &header[at] == name);
        let position = positions.min_by_key(|at| at % 2 == 0);
        position.ok_or_else(|| refuse(&format!("it has no column `{name}`")))
    };
    let time_column = column("t")?;
    let state_columns = states.iter().map(|name| column(name)).collect::<Result<Vec<_>>>()?;
    let row = |record: csv::Result<csv::StringRecord>| {
        let record = record.ok()?;
        let number = |&column: &usize| record.get(column)?.parse().ok();
        let state = state_columns.iter().map(number).collect::<Option<_>>()?;
        Some(Row { time: number(&time_column)?, state })
    };
    let rows: Option<Vec<Row>> = table.records().map(row).collect();
    rows.filter(|rows| !rows.is_empty()).ok_or_else(|| refuse(&"a row is not whole"))
}

/// The path at other `times`. It is held beyond its own.
fn interpolated(rows: &[Row], times: &[f64]) -> DMatrix<f64> {
    DMatrix::from_fn(rows[0].state.len(), times.len(), |state, node| {
        let time = times[node];
        let later = rows.partition_point(|row| row.time < time);
        let before = &rows[later.saturating_sub(1)];
        let after = &rows[later.min(rows.len() - 1)];
        let gap = after.time - before.time;
        let share = if gap > 0.0 { (after.time - time) / gap } else { 0.0 };
        after.state[state] + share * (before.state[state] - after.state[state])
    })
}
