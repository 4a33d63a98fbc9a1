//! One variable of a NetCDF file: its attributes, and any part of its values.

use std::fmt::Display;
use std::ops::Range;

use netcdf_reader::{NcAttribute, NcSliceInfo, NcSliceInfoElem, NcType, NcVariable};

use super::Dataset;
use super::packing::{Packing, ValidRange};
use crate::error::{Error, Place, Result};
use crate::study::data::cells::number;
use crate::study::data::field::Direction;
use crate::study::data::gaps::Gaps;

/// The most values that are read of one variable.
const MAX_VALUES: usize = 250_000_000;

/// Filters that HDF5 has registered, but that are not read here.
const FILTERS: [(&str, &str); 9] = [
    ("307", "bzip2"),
    ("32000", "LZF"),
    ("32001", "Blosc"),
    ("32008", "Bitshuffle"),
    ("32013", "ZFP"),
    ("32015", "Zstandard"),
    ("32017", "SZ"),
    ("32024", "SZ3"),
    ("32026", "Blosc2"),
];

pub(super) struct Variable {
    dataset: Dataset,
    /// With its groups.
    pub name: String,
    /// With the groups that define them, the slowest first. The length of a text is not one of them.
    pub dimensions: Vec<String>,
    pub sizes: Vec<usize>,
    /// A bare dimension has none.
    pub kind: Option<NcType>,
    attributes: Vec<NcAttribute>,
    /// Where the study names it.
    pub place: Place,
}

fn text_of(attribute: &NcAttribute) -> Option<String> {
    let text = attribute.value.as_string()?.trim_matches(['\0', ' ']).to_owned();
    (!text.is_empty()).then_some(text)
}

impl Variable {
    pub(super) fn stored(
        dataset: &Dataset,
        name: &str,
        variable: &NcVariable,
        place: &Place,
    ) -> Self {
        let count =
            variable.dimensions.len().saturating_sub(usize::from(variable.dtype == NcType::Char));
        let dimensions = &variable.dimensions[..count];
        Self {
            dataset: dataset.clone(),
            name: name.trim_start_matches('/').into(),
            dimensions: dimensions
                .iter()
                .map(|own| dataset.dimension_path(name, &own.name))
                .collect(),
            sizes: dimensions.iter().map(|own| own.size as usize).collect(),
            kind: Some(variable.dtype.clone()),
            attributes: variable.attributes.clone(),
            place: place.clone(),
        }
    }

    pub(super) fn indices(dataset: &Dataset, dimension: &str, size: usize, place: &Place) -> Self {
        Self {
            dataset: dataset.clone(),
            name: dimension.into(),
            dimensions: vec![dimension.into()],
            sizes: vec![size],
            kind: None,
            attributes: Vec::new(),
            place: place.clone(),
        }
    }

    pub(super) fn attribute(&self, name: &str) -> Option<&NcAttribute> {
        let exact = self.attributes.iter().find(|own| own.name == name);
        exact.or_else(|| self.attributes.iter().find(|own| own.name.eq_ignore_ascii_case(name)))
    }

    pub(super) fn text(&self, attribute: &str) -> Option<String> {
        text_of(self.attribute(attribute)?)
    }

    /// An attribute of the whole file.
    pub(super) fn global_text(&self, attribute: &str) -> Option<String> {
        text_of(self.dataset.file.global_attribute(attribute).ok()?)
    }

    /// The numbers of an attribute, even if it holds them as text.
    pub(super) fn attribute_numbers(&self, attribute: &str) -> Vec<f64> {
        match self.text(attribute) {
            Some(text) => {
                let words = text.split([' ', ',']).filter(|word| !word.is_empty());
                words
                    .map(|word| number(word.trim_end_matches('f')))
                    .collect::<Option<_>>()
                    .unwrap_or_default()
            }
            None => {
                self.attribute(attribute).and_then(|own| own.value.as_f64_vec()).unwrap_or_default()
            }
        }
    }

    pub(super) fn is_text(&self) -> bool {
        matches!(self.kind, Some(NcType::Char | NcType::String))
    }

    /// Whether it is named like its one dimension.
    pub(super) fn is_coordinate(&self) -> bool {
        matches!(&self.dimensions[..], [only] if *only == self.name)
    }

    pub(super) fn direction(&self) -> Option<Direction> {
        let units = self.text("units").unwrap_or_default().to_lowercase();
        match self.text("axis").as_deref() {
            Some("X") => Some(Direction::East),
            Some("Y") => Some(Direction::North),
            _ if units.starts_with("degree") && units.ends_with("east") => Some(Direction::East),
            _ if units.starts_with("degree") && units.ends_with("north") => Some(Direction::North),
            _ => None,
        }
    }

    pub(super) fn refuse(&self, why: impl Display) -> Error {
        let message = format!("cannot read `{}` from `{}`: {why}", self.name, self.dataset.name);
        Error::input(message).at(self.place.clone())
    }

    fn failure(&self, error: &netcdf_reader::Error) -> Error {
        let text = error.to_string();
        let Some((_, filter)) = text.split_once("filter id ") else { return self.refuse(text) };
        let filter = filter.split(|own: char| !own.is_ascii_digit()).next().unwrap_or_default();
        let name = FILTERS
            .iter()
            .find(|(own, _)| *own == filter)
            .map_or(String::new(), |(_, name)| format!("{name}, "));
        self.refuse(format!("it is compressed by {name}the filter {filter}, which is not supported")).with_help(
            "write it again without that filter, as in Python with h5netcdf installed: `import hdf5plugin, xarray; xarray.open_dataset(OLD, engine='h5netcdf', decode_cf=False).drop_encoding().to_netcdf(NEW)`",
        )
    }

    /// How many values some `ranges` hold, unless that is too many.
    pub(super) fn count(&self, ranges: &[Range<usize>]) -> Result<usize> {
        let count = ranges.iter().fold(1, |count: usize, range| count.saturating_mul(range.len()));
        if count > MAX_VALUES {
            return Err(self
                .refuse(format!(
                    "the study needs {count} of its values, and the limit is {MAX_VALUES}"
                ))
                .with_help(
                    "narrow the window or the grid, or pick one index of a dimension with `select`",
                ));
        }
        Ok(count)
    }

    /// The unpacked values within a range of each dimension. A gap is NaN.
    pub(super) fn numbers(
        &self,
        ranges: &[Range<usize>],
        gaps: &Gaps,
        valid_range: Option<ValidRange>,
        doubts: &mut Vec<String>,
    ) -> Result<Vec<f64>> {
        let count = self.count(ranges)?;
        if self.kind.is_none() {
            return Ok(ranges[0].clone().map(|index| index as f64).collect());
        } else if self.is_text() {
            return Err(self.refuse("it holds text, and not numbers"));
        }
        let slice = |range: &Range<usize>| NcSliceInfoElem::Slice {
            start: range.start as u64,
            end: range.end as u64,
            step: 1,
        };
        let selection = NcSliceInfo { selections: ranges.iter().map(slice).collect() };
        let file = &self.dataset.file;
        let stored = match ranges {
            [] => file.read_variable_as_f64(&self.name),
            _ => file.read_variable_slice_as_f64(&self.name, &selection),
        };
        let mut values = Vec::from_iter(stored.map_err(|error| self.failure(&error))?);
        if values.len() != count {
            return Err(self.refuse(format!(
                "it has {} values where its dimensions need {count}",
                values.len()
            )));
        }
        doubts.extend(Packing::of(self, gaps, valid_range)?.unpack(&mut values));
        Ok(values)
    }

    /// The texts within a range of each dimension.
    pub(super) fn texts(&self, ranges: &[Range<usize>]) -> Result<Vec<String>> {
        let whole = Vec::from_iter(self.sizes.iter().map(|size| 0..*size));
        self.count(&whole)?;
        let all = self
            .dataset
            .file
            .read_variable_as_strings(&self.name)
            .map_err(|error| self.failure(&error))?;
        let strides = (0..whole.len()).map(|axis| self.sizes[axis + 1..].iter().product());
        let text = |place: usize| {
            all.get(place).map_or("", |text| text.trim_matches(['\0', ' '])).to_owned()
        };
        Ok(places(ranges.iter().cloned().zip(strides)).into_iter().map(text).collect())
    }
}

/// The place in a list of each point of a box, given the range and the stride of each side, the slowest first.
pub(super) fn places(sides: impl Iterator<Item = (Range<usize>, usize)>) -> Vec<usize> {
    sides.fold(vec![0], |places, (range, stride)| {
        let along = |place: usize| range.clone().map(move |index| place + index * stride);
        places.into_iter().flat_map(along).collect()
    })
}
