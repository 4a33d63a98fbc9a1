//! The `[[data]]` tables of a study.

use std::collections::HashSet;
use std::path::{Path, PathBuf};

use super::document::{Entry, Passage, Section};
use super::expression::{Names, Variable};
use super::reader::Reading;
use super::sections::constant;
use super::table::{Layout, Table, Wanted};
use super::text;
use crate::dynamics::Mesh;
use crate::error::{Error, Place, Result, Subject, expect_length};
use crate::problem::Observations;

const KEYS: [&str; 10] = [
    "position", "file", "inline", "times", "columns", "skip", "time", "missing", "decimal",
    "observe",
];
/// The most times that `times = { … }` may stand for.
const MAX_TIMES: f64 = 1e7;

/// A table as it was read.
#[derive(Clone, Debug)]
pub(super) struct Source {
    /// The time's column, then the others that were read.
    names: Vec<String>,
    table: Table,
    /// `None` if the study lists times in place of a table.
    passage: Option<Passage>,
    /// The problem's series that come from it, and the column of each.
    series: Vec<(usize, usize)>,
}

impl Source {
    pub(super) fn place(&self, series: usize, row: usize) -> Option<Place> {
        self.series.iter().find(|(own, _)| *own == series)?;
        Some(self.passage.as_ref()?.place(self.table.rows.get(row)?.clone()))
    }

    /// The table with the observed columns replaced.
    pub(super) fn to_csv(&self, observations: &[Observations]) -> Result<String> {
        let mut columns: Vec<_> = self.table.columns.iter().map(Vec::as_slice).collect();
        for &(series, column) in &self.series {
            columns[column] = observations.get(series).map_or(&[], Observations::values);
            expect_length(
                &format!("the column `{}`", self.names[column]),
                columns[column].len(),
                columns[0].len(),
            )?;
        }
        let quote = |name: &String| match name.contains([',', ';', '"', '\t', '|', '#', '%']) {
            true => format!("\"{}\"", name.replace('"', "\"\"")),
            false => name.clone(),
        };
        let mut text = self.names.iter().map(quote).collect::<Vec<_>>().join(",") + "\n";
        for row in 0..columns[0].len() {
            let cell = |column: &&[f64]| {
                if column[row].is_nan() { String::new() } else { format!("{:?}", column[row]) }
            };
            text += &(columns.iter().map(cell).collect::<Vec<_>>().join(",") + "\n");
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

impl Reading<'_> {
    /// Reads every `[[data]]` table into series.
    pub(super) fn data(&mut self, tables: &[Entry<'_>]) -> Result<Vec<Observations>> {
        let replacements = &self.options.data;
        if !replacements.is_empty() && replacements.len() != tables.len() {
            let (given, needed) = (replacements.len(), tables.len());
            let error = Error::input(format!(
                "{given} data files were given for the study's {needed} [[data]] tables"
            ));
            return Err(error.with_help("give one for each, in order"));
        }
        let (mut series, mut names) = (Vec::new(), HashSet::new());
        for (index, entry) in tables.iter().enumerate() {
            let section = entry.section(&KEYS)?;
            let (wanted, observed) = wanted_columns(&section, self.mesh.as_ref())?;
            let (table, passage) = self.table(&section, replacements.get(index), &wanted)?;
            let mut source = Source {
                names: wanted.iter().map(|wanted| wanted.name.to_string()).collect(),
                table,
                passage,
                series: Vec::new(),
            };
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
                series.push(self.series(name.unwrap_or_default(), &observed, &source)?);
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

    fn table(
        &mut self,
        section: &Section<'_>,
        replacement: Option<&PathBuf>,
        wanted: &[Wanted<'_>],
    ) -> Result<(Table, Option<Passage>)> {
        let (origin, mut layout) =
            (section.one_of(&["file", "inline", "times"])?, layout(section)?);
        let passage = match (replacement, origin.key) {
            (Some(path), _) => {
                layout = Layout { skip: 0, columns: None, decimal: None, ..layout };
                self.file(path)?
            }
            (None, "file") => {
                let path = self.directory.join(origin.text()?);
                self.file(&path).map_err(|error| error.at(origin.place()))?
            }
            (None, "inline") => origin.passage()?,
            (None, _) => {
                let mut columns = vec![listed_times(&origin)?];
                for (axis, &size) in
                    self.mesh.iter().flat_map(|mesh| mesh.axes().iter().zip(mesh.sizes()))
                {
                    let given =
                        section.named("position")?.into_iter().find(|entry| entry.key == axis);
                    let places = given
                        .map_or(Ok((0..size).map(|cell| cell as f64).collect()), |entry| {
                            listed_times(&entry)
                        })?;
                    if places.len() as f64 * columns[0].len() as f64 > MAX_TIMES {
                        return Err(origin.refuse(
                            "these times and positions make over ten million observations",
                        ));
                    }
                    let repeated = places.repeat(columns[0].len());
                    columns.iter_mut().for_each(|column| {
                        *column = column
                            .iter()
                            .flat_map(|&value| std::iter::repeat_n(value, places.len()))
                            .collect()
                    });
                    columns.push(repeated);
                }
                columns.resize(wanted.len(), vec![f64::NAN; columns[0].len()]);
                return Ok((Table { columns, rows: Vec::new() }, None));
            }
        };
        Ok((Table::read(&passage, &layout, wanted)?, Some(passage)))
    }

    fn file(&mut self, path: &Path) -> Result<Passage> {
        self.files.push(path.into());
        Ok(Passage::whole(&path.display().to_string(), &text::read(path)?))
    }

    fn series(
        &mut self,
        name: String,
        observed: &Observed<'_>,
        source: &Source,
    ) -> Result<Observations> {
        let Observed { section, column, sd_column } = observed;
        let columns = &source.table.columns;
        let given_sd =
            self.options.sd.iter().rfind(|(series, _)| *series == name).map(|(_, sd)| *sd);
        let mut series = match source.passage {
            Some(_) => Observations::new(name, &*columns[0], &*columns[*column]),
            None => Observations::planned(name, &*columns[0]),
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
        let sd =
            section.require("sd", "`sd = 0.5`, or `sd = \"estimate\"` if you do not know it")?;
        series = match (given_sd, sd_column) {
            (Some(sd), _) => series.sd(sd),
            (None, Some(column)) => series.sd_each(&*columns[*column]),
            (None, None) if !sd.is_text() => series.sd(sd.number()?),
            (None, None) => match (sd.text()?, self.scope.find(sd.text()?)) {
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

/// The columns to read, with the time and the position first, and the series that they make.
fn wanted_columns<'a>(
    section: &Section<'a>,
    mesh: Option<&Mesh>,
) -> Result<(Vec<Wanted<'a>>, Vec<Observed<'a>>)> {
    let mut wanted = vec![match section.get("times").filter(|_| section.get("time").is_none()) {
        Some(times) => Wanted { name: "t".into(), place: times.key_place() },
        None => {
            let time = section.require("time", "`time = \"year\"`, naming the column of times")?;
            Wanted { name: time.text()?.into(), place: time.place() }
        }
    }];
    let axes = Vec::from_iter(mesh.iter().flat_map(|mesh| mesh.axes()).map(String::as_str));
    let position = match section.get("position") {
        Some(entry) if mesh.is_none() => {
            return Err(entry.refuse("only a model with a `grid` has positions"));
        }
        entry => entry.map(|entry| entry.section(&axes)).transpose()?,
    };
    for axis in axes {
        wanted.push(match position.as_ref().and_then(|position| position.get(axis)) {
            Some(column) if section.get("times").is_none() => {
                Wanted { name: column.text()?.into(), place: column.place() }
            }
            _ => Wanted { name: axis.to_owned().into(), place: section.entry.key_place() },
        });
    }
    let mut want = |name: &'a str, place: Place| {
        wanted.iter().position(|wanted| wanted.name == name).unwrap_or_else(|| {
            wanted.push(Wanted { name: name.into(), place });
            wanted.len() - 1
        })
    };
    let observe = section
        .require("observe", "`observe.y = { of = \"x\", sd = 0.5 }`, for a column named y")?;
    let mut observed = Vec::new();
    for entry in observe.entries()? {
        if !entry.is_table() {
            return Err(entry.expected("a table such as `{ of = \"x\", sd = 0.5 }`"));
        }
        let section = entry.section(&["of", "sd", "errors", "period"])?;
        let column = want(entry.key, entry.key_place());
        let mut sd_column = None;
        if let Some(sd) = section.get("sd").filter(Entry::is_table) {
            let name =
                sd.section(&["column"])?.require("column", "`sd = { column = \"error\" }`")?;
            sd_column = Some(want(name.text()?, name.place()));
        }
        observed.push(Observed { section, column, sd_column });
    }
    if observed.is_empty() {
        return Err(observe.refuse("this table observes nothing"));
    }
    Ok((wanted, observed))
}

fn layout(section: &Section<'_>) -> Result<Layout> {
    let mut layout = Layout::default();
    if let Some(skip) = section.get("skip") {
        layout.skip = skip.count()?;
    }
    if let Some(columns) = section.get("columns") {
        let names = columns
            .items()
            .iter()
            .map(|name| name.text().map(String::from))
            .collect::<Result<Vec<_>>>()?;
        layout.columns = Some(names);
    }
    if let Some(decimal) = section.get("decimal") {
        layout.decimal = Some(decimal.choice("decimal mark", &[(".", '.'), (",", ',')])?);
    }
    for code in section.get("missing").iter().flat_map(Entry::items) {
        match code.text() {
            Ok(word) => match word.trim().parse() {
                Ok(number) if f64::is_finite(number) => layout.missing_numbers.push(number),
                _ => layout.missing_words.push(word.trim().into()),
            },
            Err(_) => layout.missing_numbers.push(code.number()?),
        }
    }
    Ok(layout)
}

/// `times = [1, 2, 4]`, or `times = { start = 0, end = 50, every = 2.5 }`.
fn listed_times(times: &Entry<'_>) -> Result<Vec<f64>> {
    const EXAMPLE: &str = "`times = { start = 0, end = 50, every = 2.5 }`";
    if times.is_list() && !times.items().is_empty() {
        return times.items().iter().map(Entry::number).collect();
    }
    if !times.is_table() {
        return Err(times
            .expected("a list of times, or a range")
            .with_help(format!("for example: {EXAMPLE}")));
    }
    let range = times.section(&["start", "end", "every"])?;
    let [start, end, every] =
        ["start", "end", "every"].map(|key| range.require(key, EXAMPLE)?.number());
    let (start, end, every) = (start?, end?, every?);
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
