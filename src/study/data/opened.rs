//! A table in two stages. First its times and positions are read, and then the values that the window and
//! the grid need.

use std::ops::{Range, RangeInclusive};

use super::gaps::Gaps;
use super::netcdf::Slab;
use super::positions::Placement;
use super::request::Request;
use super::time::{Meaning, Times};
use crate::error::{Place, Result};
use crate::problem::LeftOut;
use crate::study::document::Passage;
use crate::study::draft::Draft;
use crate::warning::{Warning, WarningKind};

/// A table whose values may yet be in its file. A gap is NaN.
pub(crate) struct Opened {
    pub times: Option<Times>,
    /// For each axis.
    pub(super) positions: Vec<Vec<f64>>,
    pub(super) values: Values,
    pub(super) notes: Notes,
}

pub(super) enum Values {
    /// With a value, a time and a position for each row.
    Columns(Vec<Vec<f64>>),
    /// The times and the positions are then as they are stored.
    Stored(Box<Slab>),
}

/// What else was found in a table.
#[derive(Clone, Debug, Default)]
pub(crate) struct Notes {
    /// The text, and where each row stands in it.
    pub passage: Option<Passage>,
    pub rows: Vec<Range<usize>>,
    /// The names of a text's columns.
    pub header: Vec<String>,
    /// The units of each column of values.
    pub units: Vec<Option<String>>,
    /// The lines below the header that are not data.
    pub passed_over: usize,
    pub doubts: Vec<String>,
    /// The marks of a gap that it was read with.
    pub gaps: Gaps,
}

/// The wanted columns of a table, with those of the time as one, and positions in cells.
#[derive(Clone, Debug, Default)]
pub(crate) struct Table {
    pub columns: Vec<Vec<f64>>,
    /// For each column.
    pub left_out: Vec<LeftOut>,
    pub notes: Notes,
}

impl Opened {
    /// A table that a study lists.
    pub(crate) fn listed(mut keys: Vec<Vec<f64>>, width: usize) -> Self {
        let times = keys.remove(0);
        let values = vec![vec![f64::NAN; times.len()]; width - keys.len() - 1];
        Self {
            times: Some(Times { values: times, meaning: Meaning::Model }),
            positions: keys,
            values: Values::Columns(values),
            notes: Notes::default(),
        }
    }
}

impl Table {
    pub(crate) fn place(&self, row: usize) -> Option<Place> {
        Some(self.notes.passage.as_ref()?.place(self.notes.rows.get(row)?.clone()))
    }

    pub(crate) fn units(&self, column: usize) -> Option<&str> {
        let keys = self.columns.len().saturating_sub(self.notes.units.len());
        self.notes.units.get(column.checked_sub(keys)?)?.as_deref()
    }
}

impl Draft<'_> {
    pub(crate) fn doubt(&mut self, message: String) {
        self.warnings.push(Warning::new(WarningKind::SuspectData, message));
    }

    /// Turns a table's positions into cells, and finds those that lie on the grid.
    pub(super) fn place(&self, opened: &mut Opened, request: &Request<'_>) -> Vec<Placement> {
        let Some(mesh) = &self.mesh else { return Vec::new() };
        let place = |(index, (cells, axis)): (usize, (&mut Vec<f64>, &super::Axis))| {
            axis.scale(cells);
            Placement::new(cells, axis, mesh, index, self.closed_axes[index])
        };
        opened.positions.iter_mut().zip(&request.axes).enumerate().map(place).collect()
    }

    /// Reads the values of a table whose times are the model's by now, as far as the `window` needs them. A
    /// planned table has a reading in every row, though no values.
    pub(crate) fn complete(
        &mut self,
        mut opened: Opened,
        request: &Request<'_>,
        window: RangeInclusive<f64>,
        is_planned: bool,
    ) -> Result<Table> {
        let placements = self.place(&mut opened, request);
        let mut table = opened.read(window, &placements)?;
        let first_position = request.time_columns.min(1);
        let keys = first_position + request.axes.len();
        self.passed_over += table.notes.passed_over;
        for doubt in std::mem::take(&mut table.notes.doubts) {
            self.doubt(doubt);
        }

        let (key_columns, values) = table.columns.split_at_mut(keys);
        let has_value = |column: &Vec<f64>, row: usize| is_planned || !column[row].is_nan();
        let rows = 0..key_columns.first().map_or(0, Vec::len);
        let is_adrift = |row: &usize| {
            key_columns.iter().any(|key| key[*row].is_nan())
                && values.iter().any(|own| has_value(own, *row))
        };
        let adrift = Vec::from_iter(rows.clone().filter(is_adrift));
        let mut off_grid = table.left_out[0].off_grid;
        let mut on_land = 0;
        let masked = self.mesh.as_ref().filter(|mesh| mesh.has_mask() && first_position > 0);
        for row in rows.take(if placements.is_empty() { 0 } else { usize::MAX }) {
            let positions = &mut key_columns[first_position..];
            let position =
                std::array::from_fn(|axis| positions.get(axis).map_or(0.0, |cells| cells[row]));
            let is_off_grid =
                placements.iter().zip(position).any(|(own, cell)| own.leaves_out(cell));
            if !is_off_grid
                && masked
                    .is_none_or(|mesh| !mesh.holds(position) || mesh.corners(position).is_some())
            {
                continue;
            }
            positions.iter_mut().for_each(|cells| cells[row] = f64::NAN);
            *(if is_off_grid { &mut off_grid } else { &mut on_land }) +=
                usize::from(values.iter().any(|own| has_value(own, row)));
            for (column, left_out) in values.iter_mut().zip(&mut table.left_out[keys..]) {
                left_out.mark_off_grid(has_value(column, row));
                column[row] = f64::NAN;
            }
        }

        let name = request.values().first().or(request.wanted.first()).map_or("", |own| &own.name);
        if let Some(&row) = adrift.first() {
            let keys = if request.axes.is_empty() { "time" } else { "time or position" };
            let first = table.place(row).map_or(String::new(), |place| {
                format!(", from line {} of {}", place.line(), place.file())
            });
            let message = format!(
                "`{name}` has no {keys} in {}{first}; they count as gaps",
                rows_text(adrift.len())
            );
            self.warnings.push(Warning::new(WarningKind::UnusedData, message));
        }
        if off_grid > 0 {
            let remarks = Vec::from_iter(placements.into_iter().filter_map(|own| own.remark));
            let message = format!(
                "`{name}` lies outside the grid in {}, left out: {}",
                rows_text(off_grid),
                remarks.join(". ")
            );
            self.warnings.push(Warning::new(WarningKind::UnusedData, message));
        }
        if on_land > 0 && !is_planned {
            let message = format!("`{name}` lies on land in {}, left out", rows_text(on_land));
            self.warnings.push(Warning::new(WarningKind::UnusedData, message));
        }
        for (wanted, column) in request.values().iter().zip(&table.columns[keys..]) {
            if let Some(suspicion) = table.notes.gaps.suspicion(&wanted.name, column) {
                self.doubt(suspicion);
            }
        }
        Ok(table)
    }
}

fn rows_text(count: usize) -> String {
    if count == 1 { "1 row".into() } else { format!("{count} rows") }
}

impl Opened {
    fn read(self, window: RangeInclusive<f64>, placements: &[Placement]) -> Result<Table> {
        let Self { times, positions, values, mut notes } = self;
        let mut keys = Vec::from_iter(times.map(|times| times.values).into_iter().chain(positions));
        let mut left_out = LeftOut::default();
        match values {
            Values::Columns(values) => keys.extend(values),
            Values::Stored(slab) => {
                let reaches = Vec::from_iter(placements.iter().map(|own| own.reach.clone()));
                let part = slab.narrowed(&keys, window, &reaches);
                left_out = part.left_out;
                keys = slab.columns(&keys, &part, &mut notes.doubts)?;
            }
        }
        Ok(Table { left_out: vec![left_out; keys.len()], columns: keys, notes })
    }
}

/// A table that is read one time at a time.
pub(super) struct Moments {
    /// Each once, in order.
    pub times: Vec<f64>,
    /// The time and the positions, as the table has them.
    keys: Vec<Vec<f64>>,
    values: Values,
    placements: Vec<Placement>,
}

impl Moments {
    /// For a table whose times are the model's, and whose positions are cells.
    pub(super) fn new(opened: Opened, placements: Vec<Placement>) -> Self {
        let keys = Vec::from_iter(
            opened.times.map(|times| times.values).into_iter().chain(opened.positions),
        );
        let mut times = Vec::from_iter(keys[0].iter().copied().filter(|time| !time.is_nan()));
        times.sort_by(f64::total_cmp);
        times.dedup();
        Self { times, keys, values: opened.values, placements }
    }

    /// The positions and the values that lie on the grid at the time with this `index`.
    pub(super) fn table(&self, index: usize, doubts: &mut Vec<String>) -> Result<Table> {
        let time = self.times[index];
        let read;
        let columns = match &self.values {
            Values::Columns(values) => Vec::from_iter(self.keys.iter().chain(values)),
            Values::Stored(slab) => {
                let reaches = Vec::from_iter(self.placements.iter().map(|own| own.reach.clone()));
                read =
                    slab.columns(&self.keys, &slab.at_time(&self.keys, time, &reaches), doubts)?;
                read.iter().collect()
            }
        };
        let is_wanted = |row: &usize| {
            columns[0][*row] == time
                && !self
                    .placements
                    .iter()
                    .zip(&columns[1..])
                    .any(|(own, cells)| own.leaves_out(cells[*row]))
        };
        let rows = Vec::from_iter((0..columns[0].len()).filter(is_wanted));
        let columns = columns[1..]
            .iter()
            .map(|column| rows.iter().map(|&row| column[row]).collect())
            .collect();
        Ok(Table { columns, ..Table::default() })
    }
}
