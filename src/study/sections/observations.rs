//! The `[[data]]` tables of a study.

use std::collections::HashSet;
use std::path::Path;

use crate::error::{Error, Place, Result, Subject, expect_length};
use crate::problem::{Observations, all_outside};
use crate::study::data::{Axis, Clock, KEYS, Meaning, Opened, Request, Table};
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
    axes: Vec<Axis>,
    times: WrittenTimes,
    /// Whether the study lists times in place of a table.
    is_planned: bool,
    /// Where the study describes it.
    place: Place,
    /// The problem's series that come from it, and the column of each.
    series: Vec<(usize, usize)>,
}

/// How a table's times are written again, so that its section reads them back.
#[derive(Clone, Copy, Debug)]
enum WrittenTimes {
    Dates,
    /// In a unit that is this many of the model's.
    Numbers(f64),
}

/// A `[[data]]` section whose values are yet to be read.
struct Pending<'a> {
    entry: Entry<'a>,
    /// Its `file`, `inline` or `times`.
    origin: Entry<'a>,
    request: Request<'a>,
    opened: Opened,
    observed: Vec<Observed<'a>>,
    is_planned: bool,
}

impl Source {
    pub(crate) fn place(&self, series: usize, row: usize) -> Option<Place> {
        self.series.iter().find(|(own, _)| *own == series)?;
        Some(self.table.place(row).unwrap_or(self.place.clone()))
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
        let is_placed =
            |row: &usize| columns[1..=self.axes.len()].iter().all(|cells| !cells[*row].is_nan());
        for row in (0..columns[0].len()).filter(is_placed) {
            let cell = |(index, column): (usize, &&[f64])| {
                let value = column[row];
                match (index.checked_sub(1).map(|axis| self.axes.get(axis)), self.times, clock) {
                    _ if value.is_nan() => String::new(),
                    (None, WrittenTimes::Dates, Some(clock)) => clock.date(value),
                    (None, WrittenTimes::Numbers(unit), _) => format!("{:?}", value / unit),
                    (Some(Some(axis)), ..) => format!("{:?}", axis.coordinate(value)),
                    _ => format!("{value:?}"),
                }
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
        let open = |(index, entry): (usize, _)| {
            self.pending(entry, replacements.get(index).map(|path| &**path))
        };
        let mut all = tables.iter().enumerate().map(open).collect::<Result<Vec<_>>>()?;
        self.window.set_clock(
            window,
            &Vec::from_iter(all.iter().filter_map(|own| own.opened.times.as_ref())),
        )?;
        for pending in &mut all {
            self.convert_times(&mut pending.opened, &pending.entry)?;
        }
        self.set_span(&all, window)?;
        let mut series = Vec::new();
        let mut names = HashSet::new();
        for pending in all {
            let (mut source, observed) = self.source(pending)?;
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

    fn pending<'a>(
        &mut self,
        entry: &Entry<'a>,
        replacement: Option<&Path>,
    ) -> Result<Pending<'a>> {
        let section = entry.section(&[&KEYS[..], &["times", "observe"]].concat())?;
        let mut request = Request::new(&section, true, self.mesh.as_ref())?;
        let observed = observed_columns(&section, &mut request)?;
        let origin = section.one_of(&["file", "inline", "times"])?;
        let is_planned = replacement.is_none() && origin.key == "times";
        let mut opened = match replacement {
            Some(path) => self.open_replacement(path, &section, &mut request)?,
            None if is_planned => {
                request.join_time();
                Opened::listed(self.planned(&section, &origin)?, request.wanted.len())
            }
            None => self.open(&section, &request)?,
        };
        // The study lists the model's own times, and so does the table that was simulated from them.
        if let Some(times) = opened.times.as_mut().filter(|_| origin.key == "times")
            && matches!(times.meaning, Meaning::Numbers(_))
        {
            times.meaning = Meaning::Model;
        }
        request.join_time();
        if self.data_axes.is_empty() && !is_planned {
            self.data_axes.clone_from(&request.axes);
        }
        Ok(Pending { entry: *entry, origin, request, opened, observed, is_planned })
    }

    /// Finds how far the window reaches, once the times of `all` the data are the model's.
    fn set_span(&mut self, all: &[Pending<'_>], window: Option<&Section<'_>>) -> Result<()> {
        let columns = all.iter().filter_map(|own| own.opened.times.as_ref());
        let times =
            || columns.clone().flat_map(|own| &own.values).copied().filter(|time| !time.is_nan());
        let (first, last) = (times().reduce(f64::min), times().reduce(f64::max));
        let start = self.window.start.or(first).unwrap_or(0.0);
        self.window.span = self.window.end.or(last).map(|end| start..=end);
        // Of a large file only the times next to the window go further, so its whole range is told here.
        let outside = all_outside(times(), self.window.start, self.window.end);
        outside.zip(window).map_or(Ok(()), |(error, window)| Err(error.at(window.entry.place())))
    }

    fn source<'a>(&mut self, pending: Pending<'a>) -> Result<(Source, Vec<Observed<'a>>)> {
        let Pending { origin, request, opened, observed, is_planned, .. } = pending;
        let times = match opened.times.as_ref().map(|times| &times.meaning) {
            Some(Meaning::Instants(_)) => WrittenTimes::Dates,
            Some(Meaning::Elapsed(span)) => {
                WrittenTimes::Numbers(self.window.units_in(*span).unwrap_or(1.0))
            }
            _ => WrittenTimes::Numbers(1.0),
        };
        let window = self.window.span.clone().unwrap_or(0.0..=0.0);
        let source = Source {
            table: self.complete(opened, &request, window, is_planned)?,
            names: request.wanted.iter().map(|wanted| wanted.name.to_string()).collect(),
            axes: request.axes,
            times,
            is_planned,
            place: origin.place(),
            series: Vec::new(),
        };
        Ok((source, observed))
    }

    /// The columns of the listed `times`, at each listed position.
    fn planned(&self, section: &Section<'_>, times: &Entry<'_>) -> Result<Vec<Vec<f64>>> {
        let mut columns = vec![listed_times(times, |time| time.number())?];
        for (mesh, axis) in
            self.mesh.iter().flat_map(|mesh| (0..mesh.axes().len()).map(move |axis| (mesh, axis)))
        {
            let given =
                section.named("position")?.into_iter().find(|entry| entry.key == mesh.axes()[axis]);
            let every_cell = || {
                Ok((0..mesh.sizes[axis])
                    .map(|cell| mesh.coordinate_at(axis, cell as f64))
                    .collect())
            };
            let places = given
                .map_or_else(every_cell, |entry| listed_times(&entry, |place| place.number()))?;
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
        Ok(columns)
    }

    /// Gives a series its units, from the study or else its table, and with it the state that it simply is.
    fn note_units(
        &mut self,
        name: &str,
        section: &Section<'_>,
        of_table: Option<&str>,
    ) -> Result<()> {
        let stated = section.get("units").map(|units| units.text()).transpose()?;
        let Some(units) = stated.or(of_table) else { return Ok(()) };
        self.units.series.insert(name.into(), units.into());
        let observed = section
            .get("of")
            .map_or(Ok(section.entry.key), |of| of.text())
            .unwrap_or_default()
            .trim();
        if matches!(self.scope.find(observed), Some(Variable::State(_))) {
            self.units.set_variable(observed, Some(units));
        }
        Ok(())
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
        self.note_units(&name, section, source.table.units(*column))?;
        let mut series = if source.is_planned {
            Observations::planned(name, &*columns[0])
        } else {
            Observations::new(name, &*columns[0], &*columns[*column])
        };
        series.left_out = source.table.left_out[*column];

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
            let along = |axis: usize, row: usize| {
                if axis < mesh.axes().len() { columns[1 + axis][row] } else { 0.0 }
            };
            series =
                series.at((0..columns[0].len()).map(|row| [0, 1, 2].map(|axis| along(axis, row))));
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
        let section = entry.section(&["of", "sd", "errors", "period", "units"])?;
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
