//! The maps of some fields.

use super::block::Block;
use super::curves::RESIDUAL_GUIDES;
use super::layer::Colour;
use super::map::Map;
use super::plot::{Figures, Plot, pairs};
use crate::dynamics::{Measure, along_all_axes};
use crate::fields::{Coordinate, FieldRun, Mesh, Placement, Share, Snapshots};
use crate::output::numbers::significant;

/// A map of a field is thinned to this many cells along each side.
const MOST_CELLS: usize = 72;

/// An axis of a picture.
struct Side {
    label: String,
    /// The cells in the order in which they are drawn, and where.
    cells: Vec<usize>,
    places: Vec<f64>,
}

impl Side {
    /// Values rise from left to right. Upward they rise too, unless they are depths.
    fn of(mesh: &Mesh, axis: usize, is_upright: bool) -> Self {
        let coordinate = mesh.coordinate(axis);
        let name = mesh.name_of_axis(axis);
        let units = coordinate
            .and_then(Coordinate::units)
            .map(|units| format!(", {}", units.replace('_', " ")));
        let place = |cell: usize| mesh.coordinate_at(axis, cell as f64);
        let should_fall =
            is_upright && coordinate.is_some_and(|own| own.measure() == Measure::Depth);
        let mut cells = Vec::from_iter(0..mesh.sizes()[axis]);
        if (place(1) < place(0)) != should_fall {
            cells.reverse();
        }
        Self {
            label: format!("{name}{}", units.unwrap_or_default()),
            places: cells.iter().map(|&cell| place(cell)).collect(),
            cells,
        }
    }
}

/// A map along two `axes` of a field, through the cell `through`.
fn section(
    title: &str,
    mesh: &Mesh,
    values: &[f64],
    axes: [usize; 2],
    through: [usize; 3],
) -> Plot {
    let [across, up] = [Side::of(mesh, axes[0], false), Side::of(mesh, axes[1], true)];
    let value = |column: usize, row: usize| {
        let mut place = through;
        (place[axes[0]], place[axes[1]]) = (across.cells[column], up.cells[row]);
        let cell = mesh.cell(place);
        if mesh.is_sea(cell) { values[cell] } else { f64::NAN }
    };
    let map =
        Map::thinned(&across.places, &up.places, MOST_CELLS, value).of_a_field(mesh.has_mask());
    Plot::new(title, &across.label).y_label(&up.label).narrow().map(map)
}

/// One field: a line along a line of cells, a map, or for a box its first level and a section through its middle.
pub fn picture(title: &str, mesh: &Mesh, values: &[f64]) -> Vec<Plot> {
    let middle = mesh.sizes().get(1).map_or(0, |size| size / 2);
    picture_through(title, mesh, values, [0, middle, 0])
}

/// The same, with the level and the section of a box through its largest value.
pub fn picture_of_peak(title: &str, mesh: &Mesh, values: &[f64]) -> Vec<Plot> {
    let peak = (0..values.len()).rev().max_by(|&a, &b| values[a].abs().total_cmp(&values[b].abs()));
    picture_through(title, mesh, values, mesh.place(peak.unwrap_or(0)))
}

fn picture_through(title: &str, mesh: &Mesh, values: &[f64], through: [usize; 3]) -> Vec<Plot> {
    let at = |axis: usize, cell: usize| {
        let name = mesh.name_of_axis(axis);
        format!("{title}, {name} = {}", significant(mesh.coordinate_at(axis, cell as f64), 4))
    };
    match *mesh.sizes() {
        [_, _] => vec![section(title, mesh, values, [0, 1], [0; 3])],
        [_, _, _] => vec![
            section(&at(2, through[2]), mesh, values, [0, 1], through),
            section(&at(1, through[1]), mesh, values, [0, 2], through),
        ],
        _ => {
            let side = Side::of(mesh, 0, false);
            let values = Vec::from_iter(
                side.cells
                    .iter()
                    .map(|&cell| if mesh.is_sea(cell) { values[cell] } else { f64::NAN }),
            );
            vec![
                Plot::new(title, &side.label)
                    .narrow()
                    .line(Colour::Model, pairs(&side.places, &values)),
            ]
        }
    }
}

/// Maps of some fields at their first and last time and, along a line, through time. One that never changes has one map.
pub fn pictures(
    heading: &str,
    mesh: &Mesh,
    names: &[String],
    times: &[f64],
    all: &[Vec<Vec<f64>>],
    picture: fn(&str, &Mesh, &[f64]) -> Vec<Plot>,
) -> Figures {
    let plots = names.iter().filter(|_| !all.is_empty()).enumerate().flat_map(|(field, name)| {
        if all.len() > 1 && all.iter().all(|fields| fields[field] == all[0][field]) {
            return picture(name, mesh, &all[0][field]);
        }
        let ends = [0, times.len() - 1].map(|index| {
            picture(
                &format!("{name} at t = {}", significant(times[index], 6)),
                mesh,
                &all[index][field],
            )
        });
        let through_time = (mesh.sizes().len() == 1 && times.len() > 1).then(|| {
            let up = Side::of(mesh, 0, true);
            let value = |index: usize, row: usize| {
                if mesh.is_sea(up.cells[row]) { all[index][field][up.cells[row]] } else { f64::NAN }
            };
            let map =
                Map::thinned(times, &up.places, 2 * MOST_CELLS, value).of_a_field(mesh.has_mask());
            Plot::new(name, "t").y_label(&up.label).map(map)
        });
        through_time.into_iter().chain(ends.into_iter().flatten()).collect()
    });
    let land = if mesh.has_mask() { " Land is grey." } else { "" };
    Figures::new(heading, &format!("A large grid is thinned for the picture.{land}"), plots)
}

/// The maps of some fields and of their standard deviations.
pub fn of_snapshots(mesh: &Mesh, names: &[String], snapshots: &Snapshots) -> Vec<Figures> {
    vec![
        pictures("Fields", mesh, names, &snapshots.times, &snapshots.values, picture),
        pictures("Standard deviations", mesh, names, &snapshots.times, &snapshots.sd, picture),
    ]
}

/// The same for a run, with its observations.
pub fn of_run(mesh: &Mesh, names: &[String], run: &FieldRun) -> Vec<Figures> {
    let axes = mesh.axes();
    let all = run.comparisons.iter().zip(&run.positions);
    let plots =
        all.filter(|(series, _)| !series.times.is_empty()).flat_map(|(series, positions)| {
            let readings = positions.iter().zip(&series.times);
            let up =
                |j: f64, time: f64| if axes.len() > 1 { mesh.coordinate_at(1, j) } else { time };
            let places = readings.map(|(&[i, j], &time)| (mesh.coordinate_at(0, i), up(j, time)));
            [
                Plot::new(
                    &format!("where {} is observed", series.name),
                    &Side::of(mesh, 0, false).label,
                )
                .y_label(&axes.get(1).map_or("t".into(), |_| Side::of(mesh, 1, true).label))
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

/// Where and when the readings moved a quantity.
pub fn of_shares(mesh: &Mesh, shares: &[Share]) -> Figures {
    let mut sums = vec![0.0; mesh.cells()];
    for share in shares {
        for (cell, weight) in mesh.corners(along_all_axes(&share.position)).into_iter().flatten() {
            sums[cell] += weight * share.impact;
        }
    }
    let points = shares.iter().map(|share| (share.time, share.impact)).collect();
    let mut plots = picture_of_peak("summed in each cell", mesh, &sums);
    plots.push(Plot::new("of each reading", "t").narrow().points(Colour::Data, points));
    Figures::new("Impacts", "How far the readings moved the quantity.", plots)
}

/// How much a reading in each cell would narrow a quantity, with the sites that were picked.
pub fn of_placement(mesh: &Mesh, Placement { sites, narrowing, .. }: &Placement) -> Figures {
    let mut plots = picture_of_peak("share of the variance", mesh, narrowing);
    let point = |place: &[usize]| {
        let along = |axis: usize| mesh.coordinate_at(axis, place[axis] as f64);
        (along(0), if place.len() > 1 { along(1) } else { narrowing[place[0]] })
    };
    let marked = plots
        .remove(0)
        .points(Colour::Data, sites.iter().map(|site| point(&site.position)).collect());
    let caption = "What the first new reading would take from the quantity's variance. The dots are the sites.";
    Figures::new("Sites", caption, [marked].into_iter().chain(plots))
}

/// A table of the range of each field at the start and at the end.
pub fn ranges(mesh: &Mesh, names: &[String], snapshots: &Snapshots) -> Block {
    let range = |values: &[f64]| {
        let at_sea =
            || (0..values.len()).filter(|&cell| mesh.is_sea(cell)).map(|cell| values[cell]);
        let [low, high] = [f64::min, f64::max].map(|pick| at_sea().fold(f64::NAN, pick));
        format!("{} to {}", significant(low, 4), significant(high, 4))
    };
    let first = &snapshots.values[0];
    let last = &snapshots.values[snapshots.values.len() - 1];
    let row = |(field, name): (usize, &String)| {
        vec![name.clone(), range(&first[field]), range(&last[field])]
    };
    Block::table(["Field", "at the start", "at the end"], names.iter().enumerate().map(row))
}
