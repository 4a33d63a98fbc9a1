//! The tables and maps of some fields.

use costate::fields::{FieldRun, Mesh, Snapshots};

use super::{Colour, Figures, Map, Plot};
use crate::failure::Failure;
use crate::numbers::significant;
use crate::output::Folder;
use crate::tables;

/// A map of a field is thinned to this many cells along each side.
const MOST_CELLS: usize = 72;

fn indices(count: usize) -> Vec<f64> {
    (0..count).map(|index| index as f64).collect()
}

/// One field: a line along a line of cells, and otherwise a map.
pub fn picture(title: &str, mesh: &Mesh, values: &[f64]) -> Plot {
    let plot = Plot::new(title, &mesh.axes()[0]).narrow();
    match *mesh.sizes() {
        [across, up] => plot.y_label(&mesh.axes()[1]).map(Map::thinned(
            &indices(across),
            &indices(up),
            MOST_CELLS,
            |i, j| values[i + across * j],
        )),
        _ => plot.line(
            Colour::Model,
            indices(values.len()).into_iter().zip(values.iter().copied()).collect(),
        ),
    }
}

/// Maps of some fields at their first and last time and, along a line, through time.
pub fn pictures(
    heading: &str,
    mesh: &Mesh,
    names: &[String],
    times: &[f64],
    all: &[Vec<Vec<f64>>],
) -> Figures {
    let plots = names.iter().filter(|_| !all.is_empty()).enumerate().flat_map(|(field, name)| {
        let ends = [0, times.len() - 1].map(|index| {
            picture(
                &format!("{name} at t = {}", significant(times[index], 6)),
                mesh,
                &all[index][field],
            )
        });
        let through_time = (mesh.sizes().len() == 1 && times.len() > 1).then(|| {
            let map = Map::thinned(times, &indices(mesh.cells()), 2 * MOST_CELLS, |index, cell| {
                all[index][field][cell]
            });
            Plot::new(name, "t").y_label(&mesh.axes()[0]).map(map)
        });
        through_time.into_iter().chain(ends)
    });
    Figures::new(heading, "A large grid is thinned for the picture.", plots)
}

/// Writes the files of some fields, and plots them. A fit can start again from its `controls`.
pub fn of_snapshots(
    folder: &mut Folder,
    mesh: &Mesh,
    names: &[String],
    snapshots: &Snapshots,
    controls: &[f64],
) -> Result<Vec<Figures>, Failure> {
    crate::netcdf::write_fields(folder, mesh, names, snapshots, controls)?;
    tables::write_fields(folder, mesh, names, snapshots)?;
    let both = [("Fields", &snapshots.values), ("Standard deviations", &snapshots.sd)];
    Ok(both.map(|(heading, all)| pictures(heading, mesh, names, &snapshots.times, all)).into())
}

/// The same for a run, with its observations.
pub fn of_run(
    folder: &mut Folder,
    mesh: &Mesh,
    names: &[String],
    run: &FieldRun,
    controls: &[f64],
) -> Result<Vec<Figures>, Failure> {
    let mut figures = of_snapshots(folder, mesh, names, &run.snapshots, controls)?;
    tables::write_residuals(folder, &run.comparisons, mesh.axes(), &run.positions)?;
    let plots = run
        .comparisons
        .iter()
        .zip(&run.positions)
        .filter(|(series, _)| !series.times.is_empty())
        .flat_map(|(series, positions)| {
            let places = positions
                .iter()
                .zip(&series.times)
                .map(|(&[i, j], &time)| (i, if mesh.axes().len() == 2 { j } else { time }));
            let residuals = series.times.iter().copied().zip(series.residuals.iter().copied());
            [
                Plot::new(&format!("where {} is observed", series.name), &mesh.axes()[0])
                    .y_label(mesh.axes().get(1).map_or("t", |axis| axis))
                    .narrow()
                    .points(Colour::Data, places.collect()),
                Plot::new(&format!("residuals of {}", series.name), "t")
                    .narrow()
                    .guides(&[-2.0, 0.0, 2.0])
                    .points(Colour::Data, residuals.collect()),
            ]
        });
    figures.push(Figures::new(
        "Observations",
        "A residual is observation minus model, in standard deviations.",
        plots,
    ));
    Ok(figures)
}
