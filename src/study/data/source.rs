//! Where a study's numbers come from: text in the study, or a text file, spreadsheet or NetCDF file.

use std::path::Path;

use encoding_rs::Encoding;

use super::cells::suspect;
use super::dates::STYLES;
use super::netcdf::{Dataset, is_netcdf};
use super::table::{Table, TableLayout, Wanted};
use super::workbook::{is_workbook, sheets};
use crate::error::{Error, Place, Result, plain};
use crate::problem::{Field, Forcing};
use crate::study::document::{Entry, Passage, Section};
use crate::study::draft::Draft;
use crate::study::equations::constant;
use crate::study::text;
use crate::warning::{Warning, WarningKind};

/// The keys that say where a table is and how it is laid out.
pub(crate) const KEYS: [&str; 14] = [
    "file", "inline", "time", "position", "columns", "skip", "footer", "missing", "decimal",
    "dates", "by_month", "encoding", "sheet", "select",
];

/// What is asked of a table.
pub(crate) struct Request<'a> {
    /// The time's columns, the position's, and then the values'.
    pub wanted: Vec<Wanted<'a>>,
    pub time_columns: usize,
    /// For each axis, the origin and spacing that turn its column into cells.
    pub axes: Vec<[f64; 2]>,
}

impl<'a> Request<'a> {
    /// The position of a column in the table that is read, where the time is one column.
    pub(crate) fn want(&mut self, name: &'a str, entry: Place) -> usize {
        let index =
            self.wanted.iter().position(|wanted| wanted.name == name).unwrap_or_else(|| {
                self.wanted.push(Wanted { name: name.into(), place: entry });
                self.wanted.len() - 1
            });
        index.saturating_sub(self.time_columns.saturating_sub(1))
    }
}

impl Draft<'_> {
    /// The columns of a table's time, if it `has_time`, and of its position along the `axes`.
    pub(crate) fn request<'a>(
        section: &Section<'a>,
        has_time: bool,
        axes: &[String],
    ) -> Result<Request<'a>> {
        let named =
            |entry: &Entry<'a>| Ok(Wanted { name: entry.text()?.into(), place: entry.place() });
        let mut wanted = match section.get("time") {
            _ if !has_time => Vec::new(),
            None if section.get("times").or(section.get("by_month")).is_some() => {
                vec![Wanted { name: "t".into(), place: section.entry.key_place() }]
            }
            _ => {
                let time =
                    section.require("time", "`time = \"year\"`, naming the column of times")?;
                Some(time.items().iter().map(named).collect::<Result<Vec<_>>>()?)
                    .filter(|all| (1..=6).contains(&all.len()))
                    .ok_or_else(|| {
                        time.expected("a name, or a list from the year down to the second")
                    })?
            }
        };
        let position = match section.get("position") {
            Some(entry) if axes.is_empty() => {
                return Err(entry.refuse("only a model with a `grid` has positions"));
            }
            entry => entry
                .map(|entry| entry.section(&Vec::from_iter(axes.iter().map(String::as_str))))
                .transpose()?,
        };
        let time_columns = wanted.len();
        let mut scales = Vec::new();
        for axis in axes {
            let (column, scale) = match position
                .as_ref()
                .and_then(|position| position.get(axis))
                .filter(|_| section.get("times").is_none())
            {
                Some(entry) if entry.is_table() => {
                    let own = entry.section(&["column", "origin", "spacing"])?;
                    let [origin, spacing] = [("origin", 0.0), ("spacing", 1.0)]
                        .map(|(key, default)| own.get(key).as_ref().map_or(Ok(default), constant));
                    (
                        named(&own.require(
                            "column",
                            "`{ column = \"lon\", origin = -80, spacing = 0.25 }`",
                        )?)?,
                        [origin?, spacing?],
                    )
                }
                Some(entry) => (named(&entry)?, [0.0, 1.0]),
                None => (
                    Wanted { name: axis.clone().into(), place: section.entry.key_place() },
                    [0.0, 1.0],
                ),
            };
            wanted.push(column);
            scales.push(scale);
        }
        Ok(Request { wanted, time_columns, axes: scales })
    }

    fn layout(&self, section: &Section<'_>, time_columns: usize) -> Result<TableLayout> {
        let count = |key: &str| section.get(key).map_or(Ok(0), |entry| entry.count());
        let mut layout = TableLayout {
            skip: count("skip")?,
            footer: count("footer")?,
            columns: section
                .get("columns")
                .map(|names| {
                    names.items().iter().map(|name| name.text().map(String::from)).collect()
                })
                .transpose()?,
            decimal: section
                .get("decimal")
                .map(|mark| mark.choice("decimal mark", &[(".", '.'), (",", ',')]))
                .transpose()?,
            dates: section
                .get("dates")
                .map(|style| style.choice("kind of dates", &STYLES))
                .transpose()?,
            is_by_month: section.get("by_month").map_or(Ok(false), |entry| entry.flag())?
                && time_columns > 0,
            calendar: self.window.calendar.unwrap_or_default(),
            has_unit: self.window.unit.is_some(),
            time_columns,
            ..TableLayout::default()
        };
        for code in section.get("missing").iter().flat_map(Entry::items) {
            match code.text().map(|word| (word.trim(), word.trim().parse())) {
                Ok((_, Ok(number))) if f64::is_finite(number) => {
                    layout.missing_numbers.push(number)
                }
                Ok((word, _)) => layout.missing_words.push(word.into()),
                Err(_) => layout.missing_numbers.push(code.number()?),
            }
        }
        Ok(layout)
    }

    /// Reads the table that `section` describes, or a `replacement` that has a plain header. If nothing
    /// is wanted, its one column is every number of a text.
    pub(crate) fn table(
        &mut self,
        section: &Section<'_>,
        replacement: Option<&Path>,
        request: &Request<'_>,
    ) -> Result<Table> {
        let origin = section.one_of(&["file", "inline", "times"])?;
        let mut layout = self.layout(section, request.time_columns)?;
        let wanted = &request.wanted;
        if replacement.is_some() {
            layout = TableLayout {
                missing_numbers: layout.missing_numbers,
                missing_words: layout.missing_words,
                time_columns: layout.time_columns,
                calendar: layout.calendar,
                has_unit: layout.has_unit,
                ..TableLayout::default()
            };
        }
        let of_text = |passage: &Passage| {
            if wanted.is_empty() {
                Table::matrix(passage, &layout)
                    .map(|values| Table { columns: vec![values], ..Table::default() })
            } else {
                Table::read(passage, &layout, wanted)
            }
        };
        let keys = request.time_columns.min(1) + request.axes.len();
        let mut table = if replacement.is_none() && origin.key == "inline" {
            of_text(&origin.passage()?)?
        } else {
            let path = replacement.map_or_else(
                || origin.text().map(|name| self.located(name)),
                |path| Ok(path.into()),
            )?;
            let at_key = |error: Error| {
                if replacement.is_none() && error.place().is_none() {
                    error.at(origin.place())
                } else {
                    error
                }
            };
            let name = path.display().to_string();
            let bytes = text::bytes(&path).map_err(at_key)?;
            let table = if is_netcdf(&bytes) {
                match (wanted.is_empty(), request.time_columns) {
                    (false, ..2) => Dataset::open(&name, bytes).and_then(|file| {
                        file.table(&layout, wanted, keys, &section.named("select")?)
                    }),
                    _ => Err(Error::input(
                        "a NetCDF file needs one variable as its `time`, or a `column` that names the field",
                    )),
                }
            } else if is_workbook(&bytes) {
                sheets(&name, &bytes)
                    .and_then(|sheets| one_sheet(&sheets, section.get("sheet"), of_text))
            } else {
                let encoding = |entry: Entry<'_>| {
                    Encoding::for_label(entry.text()?.as_bytes()).ok_or_else(|| {
                        entry.expected("the name of an encoding, such as \"windows-1251\"")
                    })
                };
                let encoding = section
                    .get("encoding")
                    .filter(|_| replacement.is_none())
                    .map(encoding)
                    .transpose()?;
                text::decode(&path, &bytes, encoding)
                    .and_then(|text| of_text(&Passage::whole(&name, &text)))
            };
            self.files.push(path);
            table.map_err(at_key)?
        };
        for (column, [origin, spacing]) in
            table.columns[request.time_columns.min(1)..].iter_mut().zip(&request.axes)
        {
            let nearly_whole = |cell: f64| {
                if (cell - cell.round()).abs() < 1e-4 && [*origin, *spacing] != [0.0, 1.0] {
                    cell.round()
                } else {
                    cell
                }
            };
            for place in column.iter_mut() {
                *place = nearly_whole((*place - origin) / spacing);
            }
        }
        self.note(
            &table,
            &wanted[wanted.len().min(request.time_columns + request.axes.len())..],
            keys,
        );
        Ok(table)
    }

    /// A file that the study names. A path with backslashes is found on any system.
    fn located(&self, name: &str) -> std::path::PathBuf {
        Some(self.directory.join(name))
            .filter(|path| path.exists())
            .unwrap_or_else(|| self.directory.join(name.replace('\\', "/")))
    }

    fn note(&mut self, table: &Table, values: &[Wanted<'_>], keys: usize) {
        self.passed_over += table.passed_over;
        let mut warn =
            |message| self.warnings.push(Warning::new(WarningKind::SuspectData, message));
        if let Some(place) = &table.doubtful_line {
            warn(format!(
                "line {} of {} has a value but no time, and is passed over as a footer",
                place.line(),
                place.file()
            ));
        }
        for (wanted, (code, count)) in values
            .iter()
            .zip(&table.columns[keys..])
            .filter_map(|(wanted, column)| Some((wanted, suspect(column)?)))
        {
            let times = if count == 1 { "once".into() } else { format!("{count} times") };
            let code = if code.abs() < 1e19 { plain(code) } else { format!("{code:e}") };
            warn(format!(
                "`{}` is {code} {times}, which looks like a code for a gap, but is used as a value. If it is one, add `missing = [{code}]`",
                wanted.name
            ));
        }
    }

    /// `{ file = "wind.csv", time = "date", column = "stress" }`.
    pub(crate) fn forcing_table(&mut self, entry: &Entry<'_>, name: &str) -> Result<Forcing> {
        let section = entry.section(&[&KEYS[..], &["column"]].concat())?;
        let mut request = Self::request(&section, true, &[])?;
        let column = section.get("column");
        let index = request.want(
            column.map_or(Ok(name), |column| column.text())?,
            column.unwrap_or(*entry).place(),
        );
        let mut table = self.table(&section, None, &request)?;
        self.window.convert(&mut table, entry)?;
        let mut points = Vec::from_iter(
            table.columns[0]
                .iter()
                .copied()
                .zip(table.columns[index].iter().copied())
                .filter(|(_, value)| !value.is_nan()),
        );
        points.sort_by(|a, b| a.0.total_cmp(&b.0));
        points.dedup();
        if let Some(pair) = points.windows(2).find(|pair| pair[0].0 == pair[1].0) {
            return Err(
                entry.refuse(format!("`{name}` has two values at t = {}", plain(pair[0].0)))
            );
        }
        let (first, last) = points
            .first()
            .zip(points.last())
            .ok_or_else(|| entry.refuse(format!("`{name}` has no values")))?;
        self.forcing_spans.push((
            name.into(),
            [first.0, last.0],
            table.columns[0].len() - points.len(),
        ));
        let (times, values): (Vec<_>, Vec<_>) = points.into_iter().unzip();
        Ok(Forcing::series(times, values))
    }

    /// `{ file = "first.nc", column = "h" }`, or without a column every number of a text.
    pub(crate) fn field_table(&mut self, entry: &Entry<'_>) -> Result<Field> {
        let section = entry.section(&[&KEYS[..], &["column"]].concat())?;
        let mesh =
            self.mesh.clone().ok_or_else(|| entry.refuse("only a field is read from a file"))?;
        let mut read = |axes: &[String]| {
            let mut request = Self::request(&section, false, axes)?;
            section
                .get("column")
                .map(|column| column.text().map(|name| request.want(name, column.place())))
                .transpose()?;
            self.table(&section, None, &request)
        };
        // Without columns of positions, the values come in the order of the cells.
        let columns = match (section.get("column"), section.get("position")) {
            (None, _) => read(&[]),
            (_, None) => read(mesh.axes()).or_else(|_| read(&[])),
            _ => read(mesh.axes()),
        }?
        .columns;
        let Some((given, places @ [_, ..])) = columns.split_last() else {
            return Ok(Field::values(&*columns[0]));
        };
        let mut values = vec![f64::NAN; mesh.cells()];
        for (row, &value) in given.iter().enumerate() {
            let place = [0, 1].map(|axis| places.get(axis).map_or(0.0, |column| column[row]));
            let is_cell = (0..2).all(|axis| {
                place[axis].fract() == 0.0 && (0.0..mesh.sizes[axis] as f64).contains(&place[axis])
            });
            if !is_cell
                || !std::mem::replace(
                    &mut values[place[0] as usize + mesh.sizes[0] * place[1] as usize],
                    value,
                )
                .is_nan()
            {
                let error = entry.refuse(format!(
                    "`{}` is not a cell of the grid, or is given twice",
                    mesh.label("", place.map(plain))
                ));
                return Err(error.with_help("cells count from 0; `position = { i = { column = \"i\", origin = 1 } }` counts from 1"));
            }
        }
        Ok(Field::values(values))
    }
}

/// The sheet that is named, or else the only one that has the wanted columns.
fn one_sheet(
    sheets: &[(String, Passage)],
    named: Option<Entry<'_>>,
    read: impl Fn(&Passage) -> Result<Table>,
) -> Result<Table> {
    if let Some(named) = named {
        return read(named.choice(
            "sheet",
            &Vec::from_iter(sheets.iter().map(|(name, passage)| (&**name, passage))),
        )?);
    }
    let (mut found, mut faults): (Vec<_>, Vec<_>) = sheets
        .iter()
        .map(|(name, passage)| (name, read(passage)))
        .partition(|(_, table)| table.is_ok());
    match (&found[..], faults.is_empty()) {
        ([(first, _), (second, _), ..], _) => Err(Error::input(format!(
            "the sheets `{first}` and `{second}` both have these columns"
        ))
        .with_help(format!("choose with `sheet = \"{first}\"`"))),
        ([_], _) => found.remove(0).1,
        (_, false) => faults.remove(0).1,
        _ => Err(Error::input("the spreadsheet has no sheets")),
    }
}
