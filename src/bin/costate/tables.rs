//! Results as CSV.

use std::io::{self, Write};

use costate::derivatives::Sensitivity;
use costate::fields::{Mesh, Snapshots};
use costate::results::{Clock, Comparison, Curve, Curves};
use costate::sampling::Posterior;
use costate::smoothing::Innovation;

use crate::failure::Failure;
use crate::landscape::Landscape;
use crate::output::Folder;

/// Fields with more values than this are not written as CSV.
pub const MOST_COLUMNS: usize = 400;

/// Writes `estimate.csv`, and those of the other tables of a run that have something in them.
pub fn write(
    folder: &mut Folder,
    curves: &Curves,
    comparisons: &[Comparison],
) -> Result<(), Failure> {
    crate::netcdf::write_curves(folder, curves)?;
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
        write_residuals(folder, comparisons, &[], &[])?;
    }
    Ok(())
}

pub fn write_sensitivity(
    folder: &mut Folder,
    Sensitivity { times, states, forcing, .. }: &Sensitivity,
) -> Result<(), Failure> {
    write_columns(folder, "costates.csv", times, states.iter().chain(forcing))
}

/// Writes named columns beside the times.
pub fn write_columns<'a>(
    folder: &mut Folder,
    name: &str,
    times: &[f64],
    columns: impl IntoIterator<Item = &'a (String, Vec<f64>)>,
) -> Result<(), Failure> {
    let columns = &Vec::from_iter(columns);
    let row = |(row, &time): (usize, &f64)| {
        std::iter::once(time).chain(columns.iter().map(move |(_, values)| values[row])).map(Some)
    };
    let header = std::iter::once("t").chain(columns.iter().map(|(name, _)| &**name));
    write_numbers(folder, name, header, times.iter().enumerate().map(row))
}

pub fn write_innovations(
    folder: &mut Folder,
    all: &[Innovation],
    series: &[String],
) -> Result<(), Failure> {
    Table::write(folder, "innovations.csv", ["t", "series", "innovation", "sd"], |table| {
        all.iter().try_for_each(|one| {
            table.row([cell(one.time), inert(&series[one.series]), cell(one.value), cell(one.sd)])
        })
    })
}

/// Writes `draws.csv`, with a column for each marginal, and `paths.csv`.
pub fn write_draws(
    folder: &mut Folder,
    posterior: &Posterior,
    names: impl Iterator<Item = String>,
) -> Result<(), Failure> {
    Table::write(
        folder,
        "draws.csv",
        ["chain", "draw", "diverged", "cost"].map(String::from).into_iter().chain(names),
        |table| {
            for (chain, costs) in posterior.costs.iter().enumerate() {
                for (draw, &cost) in costs.iter().enumerate() {
                    let counts = [chain, draw, posterior.divergences[chain][draw].into()]
                        .map(|count| count.to_string());
                    let values =
                        posterior.marginals.iter().map(|marginal| marginal.draws[chain][draw]);
                    table.row(
                        counts.into_iter().chain([cost].into_iter().chain(values).map(cell)),
                    )?;
                }
            }
            Ok(())
        },
    )?;
    let Curves { times, states, .. } = &posterior.curves;
    let rows = posterior.paths.iter().enumerate().flat_map(|(index, path)| {
        times.iter().zip(path.as_slice().chunks(states.len())).map(move |(&time, state)| {
            [index as f64, time].into_iter().chain(state.iter().copied()).map(Some)
        })
    });
    write_numbers(
        folder,
        "paths.csv",
        ["path", "t"].into_iter().chain(states.iter().map(|curve| &*curve.name)),
        rows,
    )
}

/// Writes a column for each vector.
pub fn write_vectors(folder: &mut Folder, name: &str, vectors: &[Vec<f64>]) -> Result<(), Failure> {
    let rows = (0..vectors.first().map_or(0, Vec::len))
        .map(|row| vectors.iter().map(move |vector| Some(vector[row])));
    write_numbers(folder, name, (1..=vectors.len()).map(|mode| format!("mode_{mode}")), rows)
}

pub fn write_landscape(folder: &mut Folder, landscape: &Landscape) -> Result<(), Failure> {
    let row = |(index, &cost)| landscape.place(index).into_iter().map(Some).chain([cost]);
    let header = landscape.axes.iter().map(|(name, _)| &**name).chain(["cost"]);
    write_numbers(folder, "scan.csv", header, landscape.costs.iter().enumerate().map(row))
}

/// A table that, if the study has dates and it has a column `t`, ends with a column `date`.
struct Table<'a> {
    writer: csv::Writer<&'a mut dyn Write>,
    dates: Option<(usize, Clock)>,
}

impl Table<'_> {
    fn write(
        folder: &mut Folder,
        name: &str,
        header: impl IntoIterator<Item = impl AsRef<str>>,
        fill: impl FnOnce(&mut Table<'_>) -> io::Result<()>,
    ) -> Result<(), Failure> {
        let header = Vec::from_iter(header.into_iter().map(|name| inert(name.as_ref())));
        let dates = header.iter().position(|name| name == "t").zip(folder.clock);
        folder.write(name, |file| {
            let mut table = Table { writer: csv::Writer::from_writer(file), dates };
            table
                .writer
                .write_record(header.iter().map(String::as_str).chain(dates.map(|_| "date")))?;
            fill(&mut table)?;
            table.writer.flush()
        })
    }

    fn row(&mut self, cells: impl IntoIterator<Item = String>) -> io::Result<()> {
        let cells = Vec::from_iter(cells);
        let date = self.dates.map(|(column, clock)| {
            cells[column].parse().map_or(String::new(), |time| clock.date(time))
        });
        Ok(self.writer.write_record(cells.iter().chain(&date))?)
    }
}

pub fn write_rows(
    folder: &mut Folder,
    name: &str,
    header: &[String],
    mut rows: impl Iterator<Item = Vec<String>>,
) -> Result<(), Failure> {
    Table::write(folder, name, header, |table| rows.try_for_each(|row| table.row(row)))
}

fn write_numbers(
    folder: &mut Folder,
    name: &str,
    header: impl Iterator<Item = impl AsRef<str>>,
    mut rows: impl Iterator<Item = impl Iterator<Item = Option<f64>>>,
) -> Result<(), Failure> {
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
) -> Result<(), Failure> {
    let curves = &Vec::from_iter(curves);
    let names = curves.iter().flat_map(|curve| [curve.name.clone(), format!("{}_sd", curve.name)]);
    let row = |(row, &time): (usize, &f64)| {
        std::iter::once(Some(time))
            .chain(curves.iter().flat_map(move |curve| [Some(curve.values[row]), curve.sd[row]]))
    };
    let header = std::iter::once("t".into()).chain(names);
    write_numbers(folder, name, header, times.iter().enumerate().map(row))
}

/// For fields, each series has its `positions` along the `axes`.
pub fn write_residuals(
    folder: &mut Folder,
    comparisons: &[Comparison],
    axes: &[String],
    positions: &[Vec<[f64; 2]>],
) -> Result<(), Failure> {
    let header = ["t", "series", "observed", "predicted", "sd", "residual"]
        .into_iter()
        .chain(axes.iter().map(String::as_str));
    Table::write(folder, "residuals.csv", header, |table| {
        for (series, Comparison { name, times, observed, predicted, sd, residuals, .. }) in
            comparisons.iter().enumerate()
        {
            for (row, &time) in times.iter().enumerate() {
                let numbers = [observed, predicted, sd, residuals]
                    .map(|column| column[row])
                    .into_iter()
                    .chain((0..axes.len()).map(|axis| positions[series][row][axis]));
                table.row([cell(time), inert(name)].into_iter().chain(numbers.map(cell)))?;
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
) -> Result<(), Failure> {
    let Snapshots { times, values, sd, .. } = snapshots;
    if names.len() * mesh.cells() <= MOST_COLUMNS {
        let columns =
            || (0..names.len()).flat_map(|field| (0..mesh.cells()).map(move |cell| (field, cell)));
        let header = columns().flat_map(|(field, cell)| {
            ["", "_sd"].map(|suffix| mesh.name_of(&names[field], cell) + suffix)
        });
        let row = |index: usize| {
            [Some(times[index])].into_iter().chain(columns().flat_map(move |(field, cell)| {
                [Some(values[index][field][cell]), sd.get(index).map(|sd| sd[field][cell])]
            }))
        };
        write_numbers(
            folder,
            "estimate.csv",
            ["t".into()].into_iter().chain(header),
            (0..times.len()).map(row),
        )?;
    }
    Ok(())
}
