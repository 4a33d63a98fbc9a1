//! The columns that a study asks of a table.

use std::borrow::Cow;

use super::positions::{Axis, Scale};
use crate::dynamics::Mesh;
use crate::error::{Place, Result};
use crate::study::document::{Entry, Section};
use crate::study::equations::constant;

/// A column that the study asks for, and where it asks.
pub(crate) struct Wanted<'a> {
    pub name: Cow<'a, str>,
    pub place: Place,
}

impl<'a> Wanted<'a> {
    fn named_by(entry: &Entry<'a>) -> Result<Self> {
        Ok(Self { name: entry.text()?.into(), place: entry.place() })
    }
}

/// What is asked of a table.
pub(crate) struct Request<'a> {
    /// The time's columns, the position's, and then the values'.
    pub wanted: Vec<Wanted<'a>>,
    pub time_columns: usize,
    pub axes: Vec<Axis>,
}

impl<'a> Request<'a> {
    /// The columns of a table's time, if it `has_time`, and of its position on a `mesh`.
    pub(crate) fn new(section: &Section<'a>, has_time: bool, mesh: Option<&Mesh>) -> Result<Self> {
        let axes = mesh.map_or(&[][..], Mesh::axes);
        let wanted = if has_time { time_columns(section)? } else { Vec::new() };
        let mut request = Self { time_columns: wanted.len(), wanted, axes: Vec::new() };
        let position = match section.get("position") {
            Some(entry) if axes.is_empty() => {
                return Err(entry.refuse("only a model with a `grid` has positions"));
            }
            Some(entry) => Some(entry.section(&Vec::from_iter(axes.iter().map(String::as_str)))?),
            None => None,
        };
        // With `times`, the positions are listed.
        let position = position.filter(|_| section.get("times").is_none());
        for (index, axis) in axes.iter().enumerate() {
            let coordinate =
                mesh.and_then(|mesh| Some((mesh.coordinate(index)?, mesh.edges[index])));
            let scale =
                coordinate.map_or(Scale::CELLS, |(own, edge)| Scale::Coordinate(own.clone(), edge));
            match position.as_ref().and_then(|position| position.get(axis)) {
                Some(entry) if entry.is_table() => request.add_scaled_axis(&entry)?,
                Some(entry) => request.add_axis(Wanted::named_by(&entry)?, scale),
                None => {
                    let name = coordinate.map_or(&**axis, |(own, _)| own.name()).to_owned();
                    request.add_axis(
                        Wanted { name: name.into(), place: section.entry.key_place() },
                        scale,
                    );
                }
            }
        }
        Ok(request)
    }

    fn add_axis(&mut self, wanted: Wanted<'a>, scale: Scale) {
        self.axes.push(Axis { column: wanted.name.to_string(), scale });
        self.wanted.push(wanted);
    }

    fn add_scaled_axis(&mut self, entry: &Entry<'a>) -> Result<()> {
        let own = entry.section(&["column", "origin", "spacing"])?;
        let column =
            own.require("column", "`{ column = \"lon\", origin = -80, spacing = 0.25 }`")?;
        let origin = own.get("origin").as_ref().map_or(Ok(0.0), constant)?;
        let spacing = own.get("spacing").as_ref().map_or(Ok(1.0), constant)?;
        if !(origin.is_finite() && spacing.is_normal()) {
            return Err(
                entry.refuse("the `origin` and `spacing` must be finite, and the spacing not 0")
            );
        }
        self.add_axis(Wanted::named_by(&column)?, Scale::Even { origin, spacing });
        Ok(())
    }

    /// The position of a column in the table that is read, where the time is one column.
    pub(crate) fn want(&mut self, name: &'a str, place: Place) -> usize {
        let first = if self.time_columns > 1 { self.time_columns } else { 0 };
        let known = self.wanted[first..].iter().position(|wanted| wanted.name == name);
        let index = known.map_or(self.wanted.len(), |index| first + index);
        if known.is_none() {
            self.wanted.push(Wanted { name: name.into(), place });
        }
        index - self.time_columns.saturating_sub(1)
    }

    /// The columns after the time and the position.
    pub(super) fn values(&self) -> &[Wanted<'a>] {
        &self.wanted[self.time_columns + self.axes.len()..]
    }

    /// Asks for a time of several columns as the one that results have.
    pub(crate) fn join_time(&mut self) {
        if self.time_columns > 1 {
            self.wanted.drain(1..self.time_columns);
            self.wanted[0].name = "date".into();
            self.time_columns = 1;
        }
    }
}

fn time_columns<'a>(section: &Section<'a>) -> Result<Vec<Wanted<'a>>> {
    if section.get("time").is_none() && section.get("times").or(section.get("by_month")).is_some() {
        return Ok(vec![Wanted { name: "t".into(), place: section.entry.key_place() }]);
    }
    let time = section.require("time", "`time = \"year\"`, naming the column of times")?;
    let columns = time.items().iter().map(Wanted::named_by).collect::<Result<Vec<_>>>()?;
    if !(1..=6).contains(&columns.len()) {
        return Err(time.expected("a name, or a list from the year down to the second"));
    }
    Ok(columns)
}
