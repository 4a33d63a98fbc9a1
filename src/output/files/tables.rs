//! Results as CSV.

use std::collections::HashSet;
use std::io::{self, Write};

use super::folder::Folder;
use crate::derivatives::Sensitivity;
use crate::fields::{FieldRun, Mesh, Snapshots};
use crate::output::report::passes::budget_parts;
use crate::results::{Clock, Comparison, Curve, Curves};
use crate::smoothing::{Budget, Innovation};
use crate::{DMatrix, Result};

/// Fields with more values than this are not written as CSV.
pub const MOST_COLUMNS: usize = 400;

/// Writes `estimate.csv`, and those of the other tables of a run that have something in them.
pub fn write_run(folder: &mut Folder, curves: &Curves, comparisons: &[Comparison]) -> Result<()> {
    let files = [
        ("estimate.csv", &curves.states),
        ("forcing.csv", &curves.forcing),
        ("model_error.csv", &curves.model_errors),
        ("fitted.csv", &curves.observed),
        ("invariants.csv", &curves.invariants),
    ];
    for (name, columns) in files.into_iter().filter(|(_, columns)| !columns.is_empty()) {
        write_curves(folder, name, &curves.times, columns)?;
    }
    if comparisons.iter().any(|comparison| !comparison.times.is_empty()) {
        write_residuals(folder, comparisons, None)?;
    }
    Ok(())
}

pub fn write_sensitivity(
    folder: &mut Folder,
    Sensitivity { times, states, forcing, .. }: &Sensitivity,
) -> Result<()> {
    write_columns(
        folder,
        "costates.csv",
        times,
        states.iter().chain(forcing).map(|(name, slopes)| (name, slopes)),
    )
}

/// Writes a row for each time, with that time's value of each named column.
pub fn write_columns(
    folder: &mut Folder,
    name: &str,
    times: &[f64],
    columns: impl IntoIterator<Item = (impl AsRef<str>, impl AsRef<[f64]>)>,
) -> Result<()> {
    let (names, columns): (Vec<_>, Vec<_>) = columns.into_iter().unzip();
    let header = std::iter::once("t").chain(names.iter().map(AsRef::as_ref));
    let rows = times.iter().enumerate().map(|(row, &time)| {
        let values = columns.iter().map(move |column| column.as_ref()[row]);
        std::iter::once(time).chain(values).map(Some)
    });
    write_numbers(folder, name, header, rows)
}

/// The same for a matrix with a row for each state and a column for each time.
pub fn write_path(
    folder: &mut Folder,
    name: &str,
    times: &[f64],
    states: &[String],
    path: &DMatrix<f64>,
) -> Result<()> {
    let columns = path.row_iter().map(|row| Vec::from_iter(row.iter().copied()));
    write_columns(folder, name, times, states.iter().zip(columns))
}

/// Writes `budget.csv`, if there are any `budgets`. Each goes with the name of its estimate.
pub fn write_budgets(
    folder: &mut Folder,
    times: &[f64],
    budgets: &[(&str, &Budget)],
) -> Result<()> {
    if budgets.is_empty() {
        return Ok(());
    }
    let columns = budgets.iter().flat_map(|(estimate, budget)| {
        budget_parts(budget)
            .map(|(part, values)| (format!("{}_{estimate}_{part}", budget.name), values))
    });
    write_columns(folder, "budget.csv", &times[1..], columns)
}

pub fn write_innovations(folder: &mut Folder, all: &[Innovation], series: &[String]) -> Result<()> {
    Table::write(folder, "innovations.csv", ["t", "series", "innovation", "sd"], |table| {
        all.iter().try_for_each(|one| {
            table.row([cell(one.time), inert(&series[one.series]), cell(one.value), cell(one.sd)])
        })
    })
}

/// A table that, if the study has dates and it has a column `t`, ends with a column `date`.
struct Table<'a> {
    writer: csv::Writer<&'a mut dyn Write>,
    dates: Option<Dates>,
}

#[derive(Clone, Copy)]
struct Dates {
    time_column: usize,
    clock: Clock,
}

/// Adds `_` to a name until it is not among those `taken`, and takes it.
fn free_name(mut name: String, taken: &mut HashSet<String>) -> String {
    while !taken.insert(name.clone()) {
        name.push('_');
    }
    name
}

impl Table<'_> {
    fn write(
        folder: &mut Folder,
        name: &str,
        header: impl IntoIterator<Item = impl AsRef<str>>,
        fill: impl FnOnce(&mut Table<'_>) -> io::Result<()>,
    ) -> Result<()> {
        let header = Vec::from_iter(header.into_iter().map(|name| inert(name.as_ref())));
        let time_column = header.iter().position(|name| name == "t");
        let dates = time_column
            .zip(folder.frame.clock)
            .map(|(time_column, clock)| Dates { time_column, clock });
        folder.write(name, |file| {
            let mut table = Table { writer: csv::Writer::from_writer(file), dates };
            let mut taken = HashSet::new();
            let names = header.into_iter().chain(dates.map(|_| "date".into()));
            table.writer.write_record(names.map(|name| free_name(name, &mut taken)))?;
            fill(&mut table)?;
            table.writer.flush()
        })
    }

    fn row(&mut self, cells: impl IntoIterator<Item = String>) -> io::Result<()> {
        let cells = Vec::from_iter(cells);
        let date = self.dates.map(|Dates { time_column, clock }| {
            cells[time_column].parse().map_or(String::new(), |time| clock.date(time))
        });
        Ok(self.writer.write_record(cells.iter().chain(&date))?)
    }
}

pub fn write_rows(
    folder: &mut Folder,
    name: &str,
    header: impl IntoIterator<Item = impl AsRef<str>>,
    mut rows: impl Iterator<Item = Vec<String>>,
) -> Result<()> {
    Table::write(folder, name, header, |table| rows.try_for_each(|row| table.row(row)))
}

pub fn write_numbers(
    folder: &mut Folder,
    name: &str,
    header: impl Iterator<Item = impl AsRef<str>>,
    mut rows: impl Iterator<Item = impl Iterator<Item = Option<f64>>>,
) -> Result<()> {
    Table::write(folder, name, header, |table| rows.try_for_each(|row| table.row(row.map(cell))))
}

/// Every digit of a number, and an empty cell for what is not one.
pub fn cell(value: impl Into<Option<f64>>) -> String {
    value
        .into()
        .filter(|value| value.is_finite())
        .map(|value| format!("{:?}", value + 0.0))
        .unwrap_or_default()
}

/// A name that a spreadsheet will not take for a formula.
pub fn inert(name: &str) -> String {
    if name.starts_with(['=', '+', '-', '@', '\t', '\r']) {
        format!("'{name}")
    } else {
        name.into()
    }
}

/// Writes each curve and its sd beside the times.
pub fn write_curves<'a>(
    folder: &mut Folder,
    name: &str,
    times: &[f64],
    curves: impl IntoIterator<Item = &'a Curve>,
) -> Result<()> {
    let curves = &Vec::from_iter(curves);
    // A curve keeps its own name, even if that is what another's sd would be called.
    let mut taken = HashSet::from_iter(curves.iter().map(|curve| curve.name.clone()));
    let names = curves.iter().flat_map(|curve| {
        [curve.name.clone(), free_name(format!("{}_sd", curve.name), &mut taken)]
    });
    let row = |(row, &time): (usize, &f64)| {
        std::iter::once(Some(time))
            .chain(curves.iter().flat_map(move |curve| [Some(curve.values[row]), curve.sd[row]]))
    };
    let header = std::iter::once("t".into()).chain(names);
    write_numbers(folder, name, header, times.iter().enumerate().map(row))
}

/// On a `grid`, each reading has its position in cells, and then in any coordinates.
pub fn write_residuals(
    folder: &mut Folder,
    comparisons: &[Comparison],
    grid: Option<(&Mesh, &FieldRun)>,
) -> Result<()> {
    let axes = grid.map_or(&[][..], |(mesh, _)| mesh.axes());
    let coordinates = Vec::from_iter(
        (0..axes.len()).filter_map(|axis| Some((axis, grid?.0.coordinate(axis)?.name()))),
    );
    let header = ["t", "series", "observed", "predicted", "sd", "residual"]
        .into_iter()
        .chain(axes.iter().map(String::as_str))
        .chain(coordinates.iter().map(|(_, name)| *name));
    Table::write(folder, "residuals.csv", header, |table| {
        for (series, comparison) in comparisons.iter().enumerate() {
            let Comparison { name, times, observed, predicted, sd, residuals, .. } = comparison;
            for (row, &time) in times.iter().enumerate() {
                let mut cells = vec![cell(time), inert(name)];
                cells.extend([observed, predicted, sd, residuals].map(|column| cell(column[row])));
                if let Some((mesh, run)) = grid {
                    let position = run.position(series, row);
                    cells.extend(position[..axes.len()].iter().map(|own| cell(*own)));
                    cells.extend(
                        coordinates
                            .iter()
                            .map(|&(axis, _)| cell(mesh.coordinate_at(axis, position[axis]))),
                    );
                }
                table.row(cells)?;
            }
        }
        Ok(())
    })
}

/// Writes `estimate.csv`, if the fields are small.
pub fn write_fields(
    folder: &mut Folder,
    mesh: &Mesh,
    names: &[String],
    snapshots: &Snapshots,
) -> Result<()> {
    let Snapshots { times, values, sd, .. } = snapshots;
    if names.len() * mesh.cells() > MOST_COLUMNS {
        return Ok(());
    }
    let mut header = vec![String::from("t")];
    for name in names {
        for place in 0..mesh.cells() {
            header.extend(["", "_sd"].map(|suffix| mesh.name_of(name, place) + suffix));
        }
    }
    let row = |index: usize| {
        let mut row = vec![Some(times[index])];
        for (field, values) in values[index].iter().enumerate() {
            for (place, &value) in values.iter().enumerate() {
                row.extend([Some(value), sd.get(index).map(|sd| sd[field][place])]);
            }
        }
        row.into_iter()
    };
    write_numbers(folder, "estimate.csv", header.into_iter(), (0..times.len()).map(row))
}
