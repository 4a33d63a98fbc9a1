//! The variables of a NetCDF file as the columns of a table, by the CF conventions.

mod packing;
mod slab;
mod times;
mod variable;

pub(super) use packing::{RANGES, ValidRange};
pub(super) use slab::Slab;

use std::io::Read;
use std::path::Path;
use std::sync::Arc;

use netcdf_reader::{NcFile, NcVariable};

use self::variable::Variable;
use super::field::{Dimension, Direction, Stored};
use super::gaps::Gaps;
use super::layout::Layout;
use super::opened::{Notes, Opened, Values};
use super::request::{Request, Wanted};
use crate::dynamics::Coordinate;
use crate::error::{Error, Result, Subject};
use crate::study::document::Entry;

pub(super) fn is_netcdf(bytes: &[u8]) -> bool {
    matches!(bytes, [b'C', b'D', b'F', 1 | 2 | 5, ..] | [0x89, b'H', b'D', b'F', ..])
}

/// Whether a path is a NetCDF file that can be read in parts, as a pipe cannot.
pub(super) fn is_file(path: &Path) -> bool {
    let mut start = [0; 4];
    path.is_file()
        && std::fs::File::open(path).and_then(|mut file| file.read_exact(&mut start)).is_ok()
        && is_netcdf(&start)
}

/// The groups that hold a variable, from the innermost, without the root.
fn groups_around(variable: &str) -> impl Iterator<Item = &str> {
    let path = variable.trim_start_matches('/');
    path.rmatch_indices('/').map(|(at, _)| &path[..at])
}

#[derive(Clone)]
pub(crate) struct Dataset {
    name: Arc<str>,
    file: Arc<NcFile>,
}

impl Dataset {
    pub(super) fn open(path: &Path) -> Result<Self> {
        Self::new(&path.display().to_string(), NcFile::open(path))
    }

    pub(super) fn of_bytes(name: &str, bytes: Vec<u8>) -> Result<Self> {
        Self::new(name, NcFile::from_vec(bytes))
    }

    fn new(name: &str, file: netcdf_reader::Result<NcFile>) -> Result<Self> {
        let file = file.map_err(|error| {
            Error::input(format!("`{name}` is not a NetCDF file that can be read: {error}"))
        })?;
        Ok(Self { name: name.into(), file: Arc::new(file) })
    }

    /// The variable of this name, or else the only one in another case.
    fn variable(&self, wanted: &Wanted<'_>) -> Result<Variable> {
        if let Ok(variable) = self.file.variable(&wanted.name) {
            return Ok(Variable::stored(self, &wanted.name, variable, &wanted.place));
        }
        let all = self.file.variables().unwrap_or_default();
        let mut alike =
            all.iter().filter(|variable| variable.name.eq_ignore_ascii_case(&wanted.name));
        match (alike.next(), alike.next()) {
            (Some(variable), None) => {
                Ok(Variable::stored(self, &variable.name, variable, &wanted.place))
            }
            _ => Err(Error::unknown("variable", &wanted.name, all.iter().map(NcVariable::name))
                .at(wanted.place.clone())
                .about(Subject::Column)),
        }
    }

    /// A dimension of a `variable`, with the nearest group around that which defines it.
    fn dimension_path(&self, variable: &str, dimension: &str) -> String {
        let defines = |group: &&str| {
            self.file
                .group(group)
                .is_ok_and(|own| own.dimensions.iter().any(|own| own.name == dimension))
        };
        groups_around(variable)
            .find(defines)
            .map_or(dimension.into(), |group| format!("{group}/{dimension}"))
    }

    /// A time or a position, sought outward from the group of the `main` variable. It may also name a bare
    /// dimension, whose indices it then is.
    fn key(&self, wanted: &Wanted<'_>, main: &str) -> Result<Variable> {
        let within = |group: &str| {
            self.variable(&Wanted {
                name: format!("{group}/{}", wanted.name).into(),
                place: wanted.place.clone(),
            })
            .ok()
        };
        let path = self.dimension_path(main, &wanted.name);
        groups_around(main).find_map(within).map_or_else(|| self.variable(wanted), Ok).or_else(
            |error| match self.file.dimension(&path) {
                Ok(dimension) => {
                    Ok(Variable::indices(self, &path, dimension.size as usize, &wanted.place))
                }
                Err(_) => Err(error),
            },
        )
    }

    fn slab(&self, layout: &Layout, request: &Request<'_>, select: &[Entry<'_>]) -> Result<Slab> {
        let main = request.values().first().map_or("", |own| &own.name);
        let keys = &request.wanted[..request.time_columns + request.axes.len()];
        let keys = keys.iter().map(|wanted| self.key(wanted, main)).collect::<Result<_>>()?;
        let values =
            request.values().iter().map(|wanted| self.variable(wanted)).collect::<Result<_>>()?;
        Slab::new(keys, values, request.time_columns, select, layout)
    }

    /// The wanted variables, with their times and positions read.
    pub(super) fn table(
        &self,
        layout: &Layout,
        request: &Request<'_>,
        select: &[Entry<'_>],
    ) -> Result<Opened> {
        let slab = self.slab(layout, request, select)?;
        slab.expect_keys_for_every_dimension()?;
        let mut notes = Notes {
            units: slab.values.iter().map(|own| own.text("units")).collect(),
            ..Notes::default()
        };
        let (of_time, of_position) = slab.keys.split_at(request.time_columns);
        let times = (!of_time.is_empty()).then(|| times::read(&slab, layout, &mut notes.doubts));
        let positions = of_position
            .iter()
            .map(|key| slab.key_values(key, &mut notes.doubts))
            .collect::<Result<_>>()?;
        Ok(Opened {
            times: times.transpose()?,
            positions,
            values: Values::Stored(slab.into()),
            notes,
        })
    }

    /// The coordinate that an `axis` of a grid names.
    pub(crate) fn coordinate(&self, axis: &Entry<'_>) -> Result<Coordinate> {
        let variable = self.variable(&Wanted { name: axis.text()?.into(), place: axis.place() })?;
        let [size] = variable.sizes[..] else {
            return Err(variable
                .refuse("a coordinate has one dimension")
                .with_help("for a curved grid, give the number of cells"));
        };
        let values = variable.numbers(
            std::slice::from_ref(&(0..size)),
            &Gaps::default(),
            None,
            &mut Vec::new(),
        )?;
        let name = variable.name.rsplit('/').next().unwrap_or_default();
        let coordinate = Coordinate::new(name, values).map_err(|error| error.at(axis.place()))?;
        Ok(variable.text("units").into_iter().fold(coordinate, Coordinate::with_units))
    }

    /// The one wanted variable, with its shape.
    pub(super) fn field(
        &self,
        layout: &Layout,
        request: &Request<'_>,
        select: &[Entry<'_>],
        doubts: &mut Vec<String>,
    ) -> Result<Stored> {
        let slab = self.slab(layout, request, select)?;
        let variable = &slab.values[0];
        let ranges = slab.ranges_of(variable, &slab.ranges);
        let dimension = |(name, size): (&String, usize)| {
            let coordinate =
                self.variable(&Wanted { name: name.into(), place: variable.place.clone() });
            let coordinate = coordinate.ok().filter(|own| own.dimensions == [name.clone()]);
            let read = |own: &Variable| {
                own.numbers(std::slice::from_ref(&(0..2)), &Gaps::default(), None, &mut Vec::new())
                    .ok()
            };
            Dimension {
                name: name.rsplit('/').next().unwrap_or_default().into(),
                size,
                coordinates: coordinate.as_ref().and_then(read).and_then(|own| own.try_into().ok()),
                direction: coordinate
                    .as_ref()
                    .and_then(Variable::direction)
                    .or(Direction::of_name(name)),
            }
        };
        let sizes = variable.dimensions.iter().zip(ranges.iter().map(ExactSizeIterator::len));
        Ok(Stored {
            values: variable.numbers(&ranges, &layout.gaps, layout.valid_range, doubts)?,
            dimensions: sizes.rev().filter(|(_, size)| *size != 1).map(dimension).collect(),
            units: variable.text("units"),
        })
    }
}
