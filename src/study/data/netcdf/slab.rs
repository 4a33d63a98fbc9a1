//! The part of some variables that a study needs, with each repeated along the dimensions that it lacks.

use std::ops::{Range, RangeInclusive};

use super::packing::ValidRange;
use super::variable::{Variable, places};
use crate::error::{Error, Result};
use crate::problem::LeftOut;
use crate::study::data::gaps::Gaps;
use crate::study::data::layout::Layout;
use crate::study::document::Entry;

/// A variable of up to this many values is read at every time and place, so that its gaps are all counted.
const MOST_READ_WHOLE: usize = 1_000_000;

pub(crate) struct Slab {
    /// Those of the time, and then of the position.
    pub(super) keys: Vec<Variable>,
    pub(super) values: Vec<Variable>,
    time_columns: usize,
    /// The dimensions of the first of the values, and what `select` leaves of each.
    dimensions: Vec<String>,
    pub(super) ranges: Vec<Range<usize>>,
    gaps: Gaps,
    valid_range: Option<ValidRange>,
}

/// What is read of a slab.
pub(crate) struct Part {
    ranges: Vec<Range<usize>>,
    pub left_out: LeftOut,
}

fn count(ranges: &[Range<usize>]) -> usize {
    ranges.iter().fold(1, |count, range| count.saturating_mul(range.len()))
}

impl Slab {
    pub(super) fn new(
        keys: Vec<Variable>,
        values: Vec<Variable>,
        time_columns: usize,
        select: &[Entry<'_>],
        layout: &Layout,
    ) -> Result<Self> {
        let main =
            values.first().or(keys.last()).ok_or_else(|| Error::input("no variable is named"))?;
        let mut ranges = Vec::from_iter(main.sizes.iter().map(|size| 0..*size));
        for entry in select {
            let axis = main
                .dimensions
                .iter()
                .position(|name| name.rsplit('/').next() == Some(entry.key))
                .ok_or_else(|| {
                    Error::unknown("dimension", entry.key, &main.dimensions).at(entry.key_place())
                })?;
            let index = Some(entry.count()?).filter(|index| *index < main.sizes[axis]);
            let index = index
                .ok_or_else(|| entry.expected(&format!("an index below {}", main.sizes[axis])))?;
            ranges[axis] = index..index + 1;
        }
        for own in keys.iter().chain(&values) {
            let is_foreign = |(name, size): (&String, &usize)| {
                *size != 1
                    && !main.dimensions.iter().zip(&main.sizes).any(|other| other == (name, size))
            };
            if own.dimensions.iter().zip(&own.sizes).any(is_foreign) {
                return Err(Error::input(format!(
                    "`{}` has a dimension that `{}` lacks",
                    own.name, main.name
                ))
                .with_help("observations of each shape need a [[data]] table of their own, and a field needs every axis of the grid")
                .at(own.place.clone()));
            }
        }
        if count(&ranges) == 0 {
            return Err(
                Error::input(format!("`{}` has no values", main.name)).at(main.place.clone())
            );
        }
        let dimensions = main.dimensions.clone();
        let (gaps, valid_range) = (layout.gaps.clone(), layout.valid_range);
        Ok(Self { keys, values, time_columns, dimensions, ranges, gaps, valid_range })
    }

    /// Refuses values that differ where their time and position do not.
    pub(super) fn expect_keys_for_every_dimension(&self) -> Result<()> {
        let is_spare = |(name, range): &(&String, &Range<usize>)| {
            range.len() > 1 && !self.keys.iter().any(|key| key.dimensions.contains(name))
        };
        let spare = self.dimensions.iter().zip(&self.ranges).find(is_spare);
        let (Some((spare, _)), Some(main)) = (spare, self.values.first()) else { return Ok(()) };
        let or_placed =
            if self.keys.len() > self.time_columns { ", or name it under `position`" } else { "" };
        let picked = self.dimensions.iter().zip(&self.ranges).zip(&main.sizes);
        let picked = picked.filter(|(own, size)| own.1.len() < **size || is_spare(own));
        let picks = Vec::from_iter(picked.map(|((name, range), _)| {
            format!("{} = {}", name.rsplit('/').next().unwrap_or_default(), range.start)
        }));
        Err(Error::input(format!("`{}` also varies along `{spare}`", main.name))
            .at(main.place.clone())
            .with_help(format!(
                "pick one index with `select = {{ {} }}`{or_placed}",
                picks.join(", ")
            )))
    }

    pub(super) fn of_time(&self) -> &[Variable] {
        &self.keys[..self.time_columns]
    }

    fn axis(&self, dimension: &String) -> Option<usize> {
        self.dimensions.iter().position(|own| own == dimension)
    }

    /// The range of each of a variable's own dimensions, given those of the slab's.
    pub(super) fn ranges_of(
        &self,
        variable: &Variable,
        ranges: &[Range<usize>],
    ) -> Vec<Range<usize>> {
        variable
            .dimensions
            .iter()
            .map(|own| self.axis(own).map_or(0..1, |axis| ranges[axis].clone()))
            .collect()
    }

    /// The values of a time or a position. A coordinate has no gaps, so the study's codes do not apply to it.
    pub(super) fn key_values(&self, key: &Variable, doubts: &mut Vec<String>) -> Result<Vec<f64>> {
        let gaps = if key.is_coordinate() { &Gaps::default() } else { &self.gaps };
        let valid_range = self.valid_range.filter(|own| *own == ValidRange::Ignored);
        key.numbers(&self.ranges_of(key, &self.ranges), gaps, valid_range, doubts)
    }

    /// The variable that gives each of the `keys` its shape. The time is one key.
    fn shapes(&self) -> impl Iterator<Item = &Variable> {
        self.of_time().first().into_iter().chain(&self.keys[self.time_columns..])
    }

    /// The part whose `keys` lie in the `window`, or next to it, and within the grid's `reaches`.
    pub(crate) fn narrowed(
        &self,
        keys: &[Vec<f64>],
        window: RangeInclusive<f64>,
        reaches: &[RangeInclusive<f64>],
    ) -> Part {
        let stored = |own: &Variable| count(&Vec::from_iter(own.sizes.iter().map(|size| 0..*size)));
        if self.values.first().is_none_or(|main| stored(main) <= MOST_READ_WHOLE) {
            return Part { ranges: self.ranges.clone(), left_out: LeftOut::default() };
        }
        self.part(keys, around(&keys[0], window), reaches)
    }

    /// The part at one `time`, within the grid's `reaches`.
    pub(crate) fn at_time(
        &self,
        keys: &[Vec<f64>],
        time: f64,
        reaches: &[RangeInclusive<f64>],
    ) -> Part {
        self.part(keys, time..=time, reaches)
    }

    fn part(
        &self,
        keys: &[Vec<f64>],
        window: RangeInclusive<f64>,
        reaches: &[RangeInclusive<f64>],
    ) -> Part {
        let mut part = Part { ranges: self.ranges.clone(), left_out: LeftOut::default() };
        let limits =
            self.of_time().first().map(|_| window).into_iter().chain(reaches.iter().cloned());
        for (index, ((variable, values), limit)) in self.shapes().zip(keys).zip(limits).enumerate()
        {
            let is_time = index == 0 && self.time_columns > 0;
            let varying = variable.dimensions.iter().filter_map(|own| self.axis(own));
            let [axis] = Vec::from_iter(varying.filter(|&axis| self.ranges[axis].len() > 1))[..]
            else {
                continue;
            };
            // Every time counts towards the default window, wherever it was observed.
            let has_times =
                self.of_time().iter().any(|time| time.dimensions.contains(&self.dimensions[axis]));
            if has_times && !is_time {
                continue;
            }
            let before = count(&part.ranges);
            let own = within(values, &limit).unwrap_or(0..1);
            let range = &mut part.ranges[axis];
            let start = (self.ranges[axis].start + own.start).clamp(range.start, range.end - 1);
            *range = start..(self.ranges[axis].start + own.end).clamp(start + 1, range.end);
            part.left_out.add_unread(before - count(&part.ranges), !is_time);
        }
        part
    }

    /// The `keys` and the values of a part, with a row for each value.
    pub(crate) fn columns(
        &self,
        keys: &[Vec<f64>],
        part: &Part,
        doubts: &mut Vec<String>,
    ) -> Result<Vec<Vec<f64>>> {
        let mut values = Vec::new();
        for variable in &self.values {
            let ranges = self.ranges_of(variable, &part.ranges);
            let own = variable.numbers(&ranges, &self.gaps, self.valid_range, doubts)?;
            values.push(self.repeated(variable, &own, &part.ranges, part));
        }
        let spread = |(variable, own): (&Variable, &Vec<f64>)| {
            self.repeated(variable, own, &self.ranges, part)
        };
        let mut columns = Vec::from_iter(self.shapes().zip(keys).map(spread));

        // The unused ends of ragged series have neither a time nor values.
        let is_used =
            |row: usize| !columns[0][row].is_nan() || values.iter().any(|own| !own[row].is_nan());
        let are_used = Vec::from_iter((0..count(&part.ranges)).map(is_used));
        columns.append(&mut values);
        for column in &mut columns {
            let mut are_used = are_used.iter();
            column.retain(|_| are_used.next() == Some(&true));
        }
        match self.values.first() {
            Some(main) if columns[0].is_empty() => {
                Err(Error::input(format!("`{}` has no values", main.name)).at(main.place.clone()))
            }
            _ => Ok(columns),
        }
    }

    /// A value for each row of a part, from the `values` that a variable has within the ranges that were `read`.
    fn repeated(
        &self,
        variable: &Variable,
        values: &[f64],
        read: &[Range<usize>],
        part: &Part,
    ) -> Vec<f64> {
        let own = self.ranges_of(variable, read);
        let side = |(axis, name): (usize, &String)| {
            let later =
                variable.dimensions.iter().position(|own| own == name).map(|at| &own[at + 1..]);
            let Range { start, end } = part.ranges[axis];
            (start - read[axis].start..end - read[axis].start, later.map_or(0, count))
        };
        let places = places(self.dimensions.iter().enumerate().map(side));
        places.into_iter().map(|place| values.get(place).copied().unwrap_or(f64::NAN)).collect()
    }
}

/// From the first of the `values` within a limit to the last.
fn within(values: &[f64], limit: &RangeInclusive<f64>) -> Option<Range<usize>> {
    let first = values.iter().position(|value| limit.contains(value))?;
    Some(first..values.iter().rposition(|value| limit.contains(value))? + 1)
}

/// A limit, widened to the nearest of the `values` on each side, from which a forcing is interpolated.
fn around(values: &[f64], limit: RangeInclusive<f64>) -> RangeInclusive<f64> {
    let given = || values.iter().copied();
    let before = given().filter(|value| value < limit.start()).reduce(f64::max);
    let after = given().filter(|value| value > limit.end()).reduce(f64::min);
    before.unwrap_or(*limit.start())..=after.unwrap_or(*limit.end())
}
