//! The variables of a NetCDF file as the columns of a table, by the CF conventions.

use netcdf_reader::{NcDimension, NcFile, NcType, NcVariable};

use super::calendar::{CALENDARS, Calendar, DAY};
use super::dates::{Style, Written, column};
use super::table::{Table, TableLayout, Wanted};
use crate::error::{Error, Result};
use crate::study::document::Entry;

/// The most values in one variable.
const MAX_VALUES: u64 = 250_000_000;

pub(super) fn is_netcdf(bytes: &[u8]) -> bool {
    matches!(bytes, [b'C', b'D', b'F', 1 | 2 | 5, ..] | [0x89, b'H', b'D', b'F', ..])
}

pub(crate) struct Dataset<'a> {
    name: &'a str,
    file: NcFile,
}

fn text(variable: &NcVariable, attribute: &str) -> Option<String> {
    Some(variable.attribute(attribute)?.value.as_string()?.trim_matches(['\0', ' ']).to_lowercase())
}

fn numbers(variable: &NcVariable, attribute: &str) -> Vec<f64> {
    variable
        .attribute(attribute)
        .and_then(|attribute| attribute.value.as_f64_vec())
        .unwrap_or_default()
}

/// What the library writes where nothing was written. Bytes have no such value.
fn default_fill(kind: &NcType) -> Option<f64> {
    match kind {
        NcType::Short => Some(-32_767.0),
        NcType::UShort => Some(65_535.0),
        NcType::Int => Some(-2_147_483_647.0),
        NcType::UInt => Some(4_294_967_295.0),
        NcType::Int64 => Some(i64::MIN as f64),
        NcType::Float | NcType::Double => Some(9.969_209_968_386_869e36),
        _ => None,
    }
}

impl<'a> Dataset<'a> {
    pub(crate) fn open(name: &'a str, bytes: Vec<u8>) -> Result<Self> {
        NcFile::from_vec(bytes).map(|file| Self { name, file }).map_err(|error| {
            Error::input(format!("`{name}` is not a NetCDF file that can be read: {error}"))
        })
    }

    fn variable(&self, wanted: &Wanted<'_>) -> Result<&NcVariable> {
        let all = self.file.variables().unwrap_or_default();
        let mut alike =
            all.iter().filter(|variable| variable.name.eq_ignore_ascii_case(&wanted.name));
        let found = self
            .file
            .variable(&wanted.name)
            .ok()
            .or_else(|| alike.next().filter(|_| alike.next().is_none()));
        found.ok_or_else(|| {
            Error::unknown("variable", &wanted.name, all.iter().map(NcVariable::name))
                .at(wanted.place.clone())
        })
    }

    /// Gaps are found among the stored numbers, before those are unpacked.
    fn values(
        &self,
        variable: &NcVariable,
        wanted: &Wanted<'_>,
        missing: &[f64],
    ) -> Result<Vec<f64>> {
        let refuse = |why: &dyn std::fmt::Display| {
            Error::input(format!("cannot read `{}` from `{}`: {why}", wanted.name, self.name))
                .at(wanted.place.clone())
        };
        if !variable.num_elements().is_ok_and(|count| count <= MAX_VALUES) {
            return Err(refuse(&format!("it has over {MAX_VALUES} values")));
        }
        let stored = self
            .file
            .read_variable_as_f64(if wanted.name.contains('/') {
                &wanted.name
            } else {
                &variable.name
            })
            .map_err(|error| refuse(&error))?;
        let wrap = match variable.dtype {
            _ if text(variable, "_Unsigned").as_deref() != Some("true") => 0.0,
            NcType::Byte => 256.0,
            NcType::Short => 65_536.0,
            _ => 4_294_967_296.0,
        };
        let unsigned = |value: f64| if value < 0.0 { value + wrap } else { value };
        let first = |attribute| numbers(variable, attribute).first().copied();
        let codes = Vec::from_iter(
            first("_FillValue")
                .or(default_fill(&variable.dtype))
                .into_iter()
                .chain(numbers(variable, "missing_value")),
        );
        let range = numbers(variable, "valid_range");
        let [low, high] = [(0, "valid_min", f64::MIN), (1, "valid_max", f64::MAX)].map(
            |(end, attribute, none)| {
                range.get(end).copied().or(first(attribute)).map_or(none, unsigned)
            },
        );
        // A code may be stated with more digits than the variable has.
        let is_among = |codes: &[f64], value: f64| {
            codes.iter().any(|&code| {
                code == value || (variable.dtype == NcType::Float && code as f32 == value as f32)
            })
        };
        let scale = first("scale_factor").unwrap_or(1.0);
        let offset = first("add_offset").unwrap_or(0.0);
        let unpacked = |&stored: &f64| match unsigned(stored) * scale + offset {
            value
                if is_among(&codes, stored)
                    || !(low..=high).contains(&unsigned(stored))
                    || is_among(missing, value) =>
            {
                f64::NAN
            }
            value => value,
        };
        Ok(stored.iter().map(unpacked).collect())
    }

    /// The wanted variables, each repeated along the dimensions that it lacks. The first `keys` are the
    /// time and the position, and may also name a bare dimension, whose indices they then are.
    ///
    /// Without any keys, the values come in their stored order.
    pub(crate) fn table(
        &self,
        layout: &TableLayout,
        wanted: &[Wanted<'_>],
        keys: usize,
        select: &[Entry<'_>],
    ) -> Result<Table> {
        let mut parts: Vec<(Vec<NcDimension>, Vec<f64>)> = Vec::new();
        for (index, wanted) in wanted.iter().enumerate() {
            parts.push(match (self.variable(wanted), self.file.dimension(&wanted.name)) {
                (Err(_), Ok(dimension)) if index < keys && dimension.size <= MAX_VALUES => (
                    vec![dimension.clone()],
                    (0..dimension.size).map(|index| index as f64).collect(),
                ),
                (variable, _) => variable.and_then(|variable| {
                    Ok((
                        variable.dimensions.clone(),
                        self.values(
                            variable,
                            wanted,
                            if index < keys { &[] } else { &layout.missing_numbers },
                        )?,
                    ))
                })?,
            });
        }
        let main = parts[keys.min(parts.len() - 1)].0.clone();
        let named = &wanted[keys.min(parts.len() - 1)];
        let has = |dimensions: &[NcDimension], name: &str| {
            dimensions.iter().any(|dimension| dimension.name == name)
        };
        let mut ranges = Vec::from_iter(main.iter().map(|dimension| 0..dimension.size as usize));
        for entry in select {
            let axis = main.iter().position(|dimension| dimension.name == entry.key);
            let axis = axis.ok_or_else(|| {
                Error::unknown("dimension", entry.key, main.iter().map(|dimension| &dimension.name))
                    .at(entry.key_place())
            })?;
            let index = Some(entry.count()?)
                .filter(|index| ranges[axis].contains(index))
                .ok_or_else(|| entry.expected(&format!("an index below {}", main[axis].size)))?;
            ranges[axis] = index..index + 1;
        }
        if let Some((_, stranger)) = parts
            .iter()
            .zip(wanted)
            .find(|((own, _), _)| own.iter().any(|dimension| !has(&main, &dimension.name)))
        {
            return Err(Error::input(format!(
                "`{}` has a dimension that `{}` lacks",
                stranger.name, named.name
            ))
            .with_help("give each shape a [[data]] table of its own")
            .at(stranger.place.clone()));
        }
        if let Some((spare, _)) = main.iter().zip(&ranges).find(|(dimension, range)| {
            keys > 0
                && range.len() > 1
                && !parts[..keys].iter().any(|(own, _)| has(own, &dimension.name))
        }) {
            let error =
                Error::input(format!("`{}` also varies along `{}`", named.name, spare.name))
                    .at(named.place.clone());
            return Err(error.with_help(format!(
                "pick one index with `select = {{ {} = 0 }}`, or name it under `position`",
                spare.name
            )));
        }
        let column = |(own, values): &(Vec<NcDimension>, Vec<f64>)| {
            let stride = |name: &str| {
                own.iter().position(|dimension| dimension.name == name).map_or(0, |axis| {
                    own[axis + 1..].iter().map(|later| later.size as usize).product()
                })
            };
            let places = main.iter().zip(&ranges).fold(vec![0], |places, (dimension, range)| {
                let stride = stride(&dimension.name);
                places
                    .into_iter()
                    .flat_map(|place: usize| range.clone().map(move |index| place + index * stride))
                    .collect()
            });
            Vec::from_iter(
                places.into_iter().map(|place| values.get(place).copied().unwrap_or(f64::NAN)),
            )
        };
        let mut table = Table { columns: parts.iter().map(column).collect(), ..Table::default() };
        // The unused ends of ragged series have neither a time nor values.
        let is_kept = Vec::from_iter((0..table.columns[0].len()).map(|row| {
            keys == 0
                || !table.columns[0][row].is_nan()
                || table.columns[keys..].iter().any(|column| !column[row].is_nan())
        }));
        for column in table.columns.iter_mut() {
            *column = column
                .iter()
                .zip(&is_kept)
                .filter(|(_, is_kept)| **is_kept)
                .map(|(value, _)| *value)
                .collect();
        }
        if table.columns[0].is_empty() {
            return Err(
                Error::input(format!("`{}` has no values", named.name)).at(named.place.clone())
            );
        } else if layout.time_columns > 0 {
            self.read_times(layout, &wanted[0], &mut table)?;
        }
        Ok(table)
    }

    fn read_times(
        &self,
        layout: &TableLayout,
        wanted: &Wanted<'_>,
        table: &mut Table,
    ) -> Result<()> {
        let refuse = |message: String, help: &str| {
            Error::input(message).with_help(help).at(wanted.place.clone())
        };
        let variable = self.variable(wanted).ok();
        let units = variable
            .and_then(|variable| text(variable, "units"))
            .filter(|_| layout.dates.is_none());
        let Some((unit, since)) = units.as_deref().and_then(|units| units.split_once(" since "))
        else {
            let texts = Vec::from_iter(table.columns[0].iter().map(f64::to_string));
            let (times, is_dated) = column(
                &texts,
                layout.dates.or(Some(Style::Numbers)),
                layout.calendar,
                layout.has_unit,
            )
            .map_err(|(_, message, help)| refuse(message, help))?;
            table.columns[0] = times;
            table.calendar = is_dated.then_some(layout.calendar);
            return Ok(());
        };
        let as_numbers = "add `dates = \"numbers\"` here to take its numbers as the model's time";
        if !layout.has_unit {
            return Err(refuse(
                format!("`{}` holds dates, but the model's unit of time is not given", wanted.name),
                &format!("add `unit = \"day\"` under [window], or {as_numbers}"),
            ));
        }
        let name =
            variable.and_then(|variable| text(variable, "calendar")).unwrap_or("standard".into());
        let calendar = CALENDARS
            .iter()
            .find(|(own, _)| *own == name)
            .ok_or_else(|| refuse(format!("the calendar `{name}` is unknown"), as_numbers))?
            .1;
        let seconds = match unit.trim().trim_end_matches('s') {
            "nanosecond" => 1e-9,
            "microsecond" => 1e-6,
            "millisecond" => 1e-3,
            "second" | "sec" | "" => 1.0,
            "minute" | "min" => 60.0,
            "hour" | "hr" | "h" => 3600.0,
            "day" | "d" => DAY,
            "week" => 7.0 * DAY,
            "month" if calendar == Calendar::Days360 => 30.0 * DAY,
            "year" | "common_year" if calendar.year().fract() == 0.0 => calendar.year() * DAY,
            _ => {
                return Err(refuse(
                    format!("`{unit}` is no fixed length of time in the calendar `{name}`"),
                    as_numbers,
                ));
            }
        };
        let origin =
            Written::parse(since, true).and_then(|date| date.instant(calendar, None)).ok_or_else(
                || refuse(format!("`{since}` is not a date of the calendar `{name}`"), as_numbers),
            )?;
        for time in table.columns[0].iter_mut() {
            *time = origin + *time * seconds;
        }
        table.calendar = Some(calendar);
        Ok(())
    }
}
