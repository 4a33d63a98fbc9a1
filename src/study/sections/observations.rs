//! The `[[data]]` tables of a study.

use std::collections::HashSet;

use crate::error::{Error, Place, Result, Subject, expect_length};
use crate::problem::Observations;
use crate::study::data::{Clock, KEYS, Request, Table};
use crate::study::document::{Entry, Section};
use crate::study::draft::Draft;
use crate::study::equations::{Names, Variable, constant};

/// The most times that `times = { … }` may stand for.
const MAX_TIMES: f64 = 1e7;

/// A table as it was read.
#[derive(Clone, Debug)]
pub(crate) struct Source {
    /// The time's column, then the others that were read.
    names: Vec<String>,
    table: Table,
    /// The origin and spacing of each axis's column.
    axes: Vec<[f64; 2]>,
    /// Whether the study lists times in place of a table.
    is_planned: bool,
    /// Where the study describes it.
    place: Place,
    /// The problem's series that come from it, and the column of each.
    series: Vec<(usize, usize)>,
}

impl Source {
    pub(crate) fn place(&self, series: usize, row: usize) -> Option<Place> {
        self.series.iter().find(|(own, _)| *own == series)?;
        Some(
            self.table
                .passage
                .as_ref()
                .zip(self.table.rows.get(row))
                .map_or(self.place.clone(), |(passage, row)| passage.place(row.clone())),
        )
    }

    /// The table with the observed columns replaced.
    pub(crate) fn to_csv(
        &self,
        observations: &[Observations],
        clock: Option<&Clock>,
    ) -> Result<String> {
        let mut columns: Vec<_> = self.table.columns.iter().map(Vec::as_slice).collect();
        for &(series, column) in &self.series {
            columns[column] = observations.get(series).map_or(&[], Observations::values);
            expect_length(
                &format!("the column `{}`", self.names[column]),
                columns[column].len(),
                columns[0].len(),
            )?;
        }
        let quote = |name: &String| {
            format!(
                "\"{}{}\"",
                if name.starts_with(['=', '+', '-', '@']) { "'" } else { "" },
                name.replace('"', "\"\"")
            )
        };
        let plain = |name: &String| {
            if name.chars().all(|character| character.is_alphanumeric() || character == '_') {
                name.clone()
            } else {
                quote(name)
            }
        };
        let mut text = self.names.iter().map(plain).collect::<Vec<_>>().join(",") + "\n";
        for row in 0..columns[0].len() {
            let cell = |(index, column): (usize, &&[f64])| match (
                index.checked_sub(1).map(|axis| self.axes.get(axis)),
                clock.filter(|_| self.table.calendar.is_some()),
            ) {
                _ if column[row].is_nan() => String::new(),
                (None, Some(clock)) => clock.date(column[row]),
                (Some(Some([origin, spacing])), _) => {
                    format!("{:?}", origin + spacing * column[row])
                }
                _ => format!("{:?}", column[row]),
            };
            text += &(columns.iter().enumerate().map(cell).collect::<Vec<_>>().join(",") + "\n");
        }
        Ok(text)
    }
}

/// One `observe.COLUMN`.
struct Observed<'a> {
    section: Section<'a>,
    column: usize,
    sd_column: Option<usize>,
}

impl Draft<'_> {
    /// Reads every `[[data]]` table into series, and sets the clock. The `joint` ones need no sd.
    pub(crate) fn data(
        &mut self,
        tables: &[Entry<'_>],
        window: Option<&Section<'_>>,
        joint: &[String],
    ) -> Result<Vec<Observations>> {
        let replacements = &self.options.data;
        if !replacements.is_empty() && replacements.len() != tables.len() {
            let given = replacements.len();
            let needed = tables.len();
            let error = Error::input(format!(
                "{given} data files were given for the study's {needed} [[data]] tables"
            ));
            return Err(error.with_help("give one for each, in order"));
        }
        let read = tables
            .iter()
            .enumerate()
            .map(|(index, entry)| self.source(entry, replacements.get(index).map(|path| &**path)));
        let read = read.collect::<Result<Vec<_>>>()?;
        self.window.set_clock(window, read.iter().map(|(source, _)| &source.table))?;
        let mut series = Vec::new();
        let mut names = HashSet::new();
        for ((mut source, observed), entry) in read.into_iter().zip(tables) {
            self.window.convert(&mut source.table, entry)?;
            for observed in observed {
                // Tables may share a column's name, but series may not.
                let column = observed.section.entry.key;
                let numbered = (2..).map(|count| format!("{column}_{count}"));
                let name = std::iter::once(column.to_owned())
                    .chain(numbered)
                    .find(|name| names.insert(name.clone()));
                self.places
                    .in_study
                    .insert(Subject::Series(series.len()), observed.section.entry.place());
                source.series.push((series.len(), observed.column));
                let name = name.unwrap_or_default();
                let needs_sd = !joint.contains(&name);
                series.push(self.series(name, &observed, &source, needs_sd)?);
            }
            self.places.sources.push(source);
        }
        match self.options.sd.iter().find(|(name, _)| !names.contains(name)) {
            Some((name, _)) => {
                Err(Error::unknown("series", name, series.iter().map(Observations::name)))
            }
            None => Ok(series),
        }
    }

    fn source<'a>(
        &mut self,
        entry: &Entry<'a>,
        replacement: Option<&std::path::Path>,
    ) -> Result<(Source, Vec<Observed<'a>>)> {
        let section = entry.section(&[&KEYS[..], &["times", "observe"]].concat())?;
        let mut request =
            Self::request(&section, true, self.mesh.as_ref().map_or(&[], |mesh| mesh.axes()))?;
        let observed = observed_columns(&section, &mut request)?;
        let origin = section.one_of(&["file", "inline", "times"])?;
        let is_planned = replacement.is_none() && origin.key == "times";
        let table = if is_planned {
            Ok(self.planned(&section, &origin, request.wanted.len())?)
        } else {
            self.table(&section, replacement, &request)
        };
        // A time of several columns is written as one, and a replacement may have it so.
        if request.time_columns > 1 {
            request.wanted.drain(1..request.time_columns);
            request.wanted[0].name = "date".into();
            request.time_columns = 1;
        }
        let table = table.or_else(|error| {
            if replacement.is_some() {
                self.table(&section, replacement, &request).map_err(|_| error)
            } else {
                Err(error)
            }
        })?;
        let names = request.wanted.iter().map(|wanted| wanted.name.to_string()).collect();
        Ok((
            Source {
                names,
                table,
                axes: request.axes,
                is_planned,
                place: origin.place(),
                series: Vec::new(),
            },
            observed,
        ))
    }

    /// A table of the listed `times`, at each listed position, with gaps for its values.
    fn planned(&self, section: &Section<'_>, times: &Entry<'_>, width: usize) -> Result<Table> {
        let mut columns = vec![listed_times(times, |time| time.number())?];
        for (axis, &size) in self.mesh.iter().flat_map(|mesh| mesh.axes().iter().zip(mesh.sizes()))
        {
            let given = section.named("position")?.into_iter().find(|entry| entry.key == axis);
            let places = given
                .map_or(Ok((0..size).map(|cell| cell as f64).collect()), |entry| {
                    listed_times(&entry, |place| place.number())
                })?;
            if places.len() as f64 * columns[0].len() as f64 > MAX_TIMES {
                return Err(
                    times.refuse("these times and positions make over ten million observations")
                );
            }
            let repeated = places.repeat(columns[0].len());
            for column in &mut columns {
                *column = column
                    .iter()
                    .flat_map(|&value| std::iter::repeat_n(value, places.len()))
                    .collect();
            }
            columns.push(repeated);
        }
        columns.resize(width, vec![f64::NAN; columns[0].len()]);
        Ok(Table { columns, ..Table::default() })
    }

    fn series(
        &mut self,
        name: String,
        observed: &Observed<'_>,
        source: &Source,
        needs_sd: bool,
    ) -> Result<Observations> {
        let Observed { section, column, sd_column } = observed;
        let columns = &source.table.columns;
        let given_sd =
            self.options.sd.iter().rfind(|(series, _)| *series == name).map(|(_, sd)| *sd);
        let mut series = if source.is_planned {
            Observations::planned(name, &*columns[0])
        } else {
            Observations::new(name, &*columns[0], &*columns[*column])
        };

        series = match section.get("of") {
            None if matches!(self.scope.find(section.entry.key), Some(Variable::State(_))) => {
                series.of_state(section.entry.key)
            }
            _ => {
                let expression = self.expression(&section.require("of", "`of = \"x\"`")?)?;
                if self.mesh.is_some() {
                    series.of_cell(self.scope.cell_formula(expression))
                } else {
                    series.of(self.scope.formula(expression))
                }
            }
        };
        if let Some(mesh) = &self.mesh {
            series = series.at((0..columns[0].len()).map(|row| {
                [columns[1][row], if mesh.axes().len() == 2 { columns[2][row] } else { 0.0 }]
            }));
        }
        if needs_sd {
            section.require("sd", "`sd = 0.5`, or `sd = \"estimate\"` if you do not know it")?;
        }
        series = match (given_sd, sd_column, section.get("sd")) {
            (Some(sd), ..) => series.sd(sd),
            (None, Some(column), _) => series.sd_each(&*columns[*column]),
            (None, None, None) => series,
            (None, None, Some(sd)) if !sd.is_text() => series.sd(sd.number()?),
            (None, None, Some(sd)) => match (sd.text()?, self.scope.find(sd.text()?)) {
                (name, Some(Variable::Parameter(index))) => {
                    self.used_parameters.insert(index);
                    series.sd_parameter(name)
                }
                ("estimate", _) => series,
                (name, _) => {
                    let known = self.parameter_names.iter().map(String::as_str).chain(["estimate"]);
                    return Err(Error::unknown("parameter", name, known).at(sd.place()));
                }
            },
        };
        if let Some(errors) = section.get("errors")
            && errors.choice("kind of errors", &[("normal", false), ("lognormal", true)])?
        {
            series = series.lognormal();
        }
        let period = section.get("period").as_ref().map(constant).transpose()?;
        Ok(period.into_iter().fold(series, Observations::period))
    }
}

/// Adds the observed columns to the request, and lists the series that they make.
fn observed_columns<'a>(
    section: &Section<'a>,
    request: &mut Request<'a>,
) -> Result<Vec<Observed<'a>>> {
    let observe = section
        .require("observe", "`observe.y = { of = \"x\", sd = 0.5 }`, for a column named y")?;
    let mut observed = Vec::new();
    for entry in observe.entries()? {
        if !entry.is_table() {
            return Err(entry.expected("a table such as `{ of = \"x\", sd = 0.5 }`"));
        }
        let section = entry.section(&["of", "sd", "errors", "period"])?;
        let column = request.want(entry.key, entry.key_place());
        let mut sd_column = None;
        if let Some(sd) = section.get("sd").filter(Entry::is_table) {
            let name =
                sd.section(&["column"])?.require("column", "`sd = { column = \"error\" }`")?;
            sd_column = Some(request.want(name.text()?, name.place()));
        }
        observed.push(Observed { section, column, sd_column });
    }
    if observed.is_empty() {
        return Err(observe.refuse("this table observes nothing"));
    }
    Ok(observed)
}

/// `times = [1, 2, 4]`, or `times = { start = 0, end = 50, every = 2.5 }`.
pub(super) fn listed_times(
    times: &Entry<'_>,
    time: impl Fn(&Entry<'_>) -> Result<f64>,
) -> Result<Vec<f64>> {
    const EXAMPLE: &str = "`times = { start = 0, end = 50, every = 2.5 }`";
    if times.is_list() && !times.items().is_empty() {
        return times.items().iter().map(time).collect();
    }
    if !times.is_table() {
        return Err(times
            .expected("a list of times, or a range")
            .with_help(format!("for example: {EXAMPLE}")));
    }
    let range = times.section(&["start", "end", "every"])?;
    let start = time(&range.require("start", EXAMPLE)?)?;
    let end = time(&range.require("end", EXAMPLE)?)?;
    let every = constant(&range.require("every", EXAMPLE)?)?;
    let count = ((end - start) / every + 1e-9).floor();
    if every <= 0.0 || !(0.0..MAX_TIMES).contains(&count) {
        return Err(times.refuse(
            "the range must run forward, in steps that give fewer than ten million times",
        ));
    }
    // Rounding gives 0.3 where the sum gives 0.30000000000000004.
    let tidy = |time: f64| format!("{time:.14e}").parse().unwrap_or(time);
    Ok((0..=count as usize).map(|k| tidy(start + k as f64 * every)).collect())
}
