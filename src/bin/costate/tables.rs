//! Results as CSV.

use std::io::{self, Write};

use costate::{Comparison, Curve, Curves};

use crate::failure::Failure;
use crate::output::Folder;

/// Writes `estimate.csv`, and those of `forcing.csv`, `fitted.csv` and `residuals.csv` that apply.
pub fn write(
    folder: &mut Folder,
    curves: &Curves,
    comparisons: &[Comparison],
) -> Result<(), Failure> {
    let files = [
        ("estimate.csv", &curves.states),
        ("forcing.csv", &curves.forcing),
        ("fitted.csv", &curves.observed),
    ];
    for (name, columns) in files.into_iter().filter(|(_, columns)| !columns.is_empty()) {
        folder.write(name, |file| write_curves(file, &curves.times, columns))?;
    }
    if comparisons.iter().any(|comparison| !comparison.times.is_empty()) {
        folder.write("residuals.csv", |file| write_residuals(file, comparisons))?;
    }
    Ok(())
}

/// Every digit of a number, and an empty cell for what is not one.
fn cell(value: impl Into<Option<f64>>) -> String {
    value
        .into()
        .filter(|value| value.is_finite())
        .map(|value| format!("{:?}", value + 0.0))
        .unwrap_or_default()
}

/// A name that a spreadsheet will not take for a formula.
fn inert(name: &str) -> String {
    if name.starts_with(['=', '+', '-', '@', '\t', '\r']) {
        format!("'{name}")
    } else {
        name.into()
    }
}

fn write_curves(file: &mut dyn Write, times: &[f64], curves: &[Curve]) -> io::Result<()> {
    let mut table = csv::Writer::from_writer(file);
    let names = curves.iter().flat_map(|curve| [inert(&curve.name), inert(&curve.name) + "_sd"]);
    table.write_record(std::iter::once("t".into()).chain(names))?;
    for (row, &time) in times.iter().enumerate() {
        let cells = curves.iter().flat_map(|curve| [cell(curve.values[row]), cell(curve.sd[row])]);
        table.write_record(std::iter::once(cell(time)).chain(cells))?;
    }
    table.flush()
}

fn write_residuals(file: &mut dyn Write, comparisons: &[Comparison]) -> io::Result<()> {
    let mut table = csv::Writer::from_writer(file);
    table.write_record(["t", "series", "observed", "predicted", "sd", "residual"])?;
    for Comparison { name, times, observed, predicted, sd, residuals, .. } in comparisons {
        for (row, &time) in times.iter().enumerate() {
            let numbers = [observed, predicted, sd, residuals].map(|column| cell(column[row]));
            table.write_record([cell(time), inert(name)].into_iter().chain(numbers))?;
        }
    }
    table.flush()
}
