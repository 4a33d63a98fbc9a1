//! The maps of some fields.

use super::block::Block;
use super::curves::RESIDUAL_GUIDES;
use super::layer::Colour;
use super::map::Map;
use super::plot::{Figures, Plot, pairs};
use crate::fields::{FieldRun, Mesh, Snapshots};
use crate::output::numbers::significant;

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
        _ => plot.line(Colour::Model, pairs(&indices(values.len()), values)),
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

/// The maps of some fields and of their standard deviations.
pub fn of_snapshots(mesh: &Mesh, names: &[String], snapshots: &Snapshots) -> Vec<Figures> {
    vec![
        pictures("Fields", mesh, names, &snapshots.times, &snapshots.values),
        pictures("Standard deviations", mesh, names, &snapshots.times, &snapshots.sd),
    ]
}

/// The same for a run, with its observations.
pub fn of_run(mesh: &Mesh, names: &[String], run: &FieldRun) -> Vec<Figures> {
    let axes = mesh.axes();
    let all = run.comparisons.iter().zip(&run.positions);
    let plots =
        all.filter(|(series, _)| !series.times.is_empty()).flat_map(|(series, positions)| {
            let readings = positions.iter().zip(&series.times);
            let places =
                readings.map(|(&[i, j], &time)| (i, if axes.len() == 2 { j } else { time }));
            [
                Plot::new(&format!("where {} is observed", series.name), &axes[0])
                    .y_label(axes.get(1).map_or("t", |axis| axis))
                    .narrow()
                    .points(Colour::Data, places.collect()),
                Plot::new(&format!("residuals of {}", series.name), "t")
                    .narrow()
                    .guides(&RESIDUAL_GUIDES)
                    .points(Colour::Data, pairs(&series.times, &series.residuals)),
            ]
        });
    let mut figures = of_snapshots(mesh, names, &run.snapshots);
    let caption = "A residual is observation minus model, in standard deviations.";
    figures.push(Figures::new("Observations", caption, plots));
    figures
}

/// A table of the range of each field at the start and at the end.
pub fn ranges(names: &[String], snapshots: &Snapshots) -> Block {
    let range = |values: &[f64]| {
        let low = values.iter().copied().fold(values[0], f64::min);
        let high = values.iter().copied().fold(values[0], f64::max);
        format!("{} to {}", significant(low, 4), significant(high, 4))
    };
    let first = &snapshots.values[0];
    let last = &snapshots.values[snapshots.values.len() - 1];
    let row = |(field, name): (usize, &String)| {
        vec![name.clone(), range(&first[field]), range(&last[field])]
    };
    Block::table(["Field", "at the start", "at the end"], names.iter().enumerate().map(row))
}
