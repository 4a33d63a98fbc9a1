//! Where a study's numbers come from: text in the study, or a text file, spreadsheet or NetCDF file.

use std::path::{Path, PathBuf};

use encoding_rs::Encoding;

use super::gaps::quoted;
use super::layout::Layout;
use super::netcdf::{self, Dataset};
use super::opened::Opened;
use super::request::Request;
use super::table;
use super::workbook::{Workbook, is_workbook, workbook};
use crate::error::{Error, Result};
use crate::study::document::{Entry, Passage, Section};
use crate::study::draft::Draft;
use crate::study::text;

/// What a file holds.
pub(super) enum Contents {
    Text(Passage),
    Sheets(Workbook),
    Variables(Dataset),
}

impl Contents {
    fn of_file(path: &Path, encoding: Option<&'static Encoding>) -> Result<Self> {
        let name = path.display().to_string();
        if netcdf::is_file(path) {
            return Dataset::open(path).map(Self::Variables);
        }
        let bytes = text::unpacked_bytes(path)?;
        Ok(if netcdf::is_netcdf(&bytes) {
            Self::Variables(Dataset::of_bytes(&name, bytes)?)
        } else if is_workbook(&bytes) {
            Self::Sheets(workbook(&name, &bytes)?)
        } else {
            Self::Text(Passage::whole(&name, &text::decode(path, &bytes, encoding)?))
        })
    }

    /// Reads the text, or the one sheet that `read` takes.
    pub(super) fn read_text<T>(
        &self,
        section: &Section<'_>,
        layout: &Layout,
        read: impl Fn(&Passage, &Layout) -> Result<T>,
    ) -> Result<T> {
        match self {
            Self::Text(passage) => read(passage, layout),
            Self::Sheets(Workbook { sheets, counts_from_1904 }) => {
                let mut layout = Layout { is_sheet: true, ..layout.clone() };
                layout.time.style = layout
                    .time
                    .style
                    .map(|style| if *counts_from_1904 { style.counted_from_1904() } else { style });
                one_sheet(sheets, section.get("sheet"), |passage| read(passage, &layout))
            }
            Self::Variables(_) => {
                Err(Error::input("a NetCDF file needs a `column` that names the field"))
            }
        }
    }

    pub(super) fn open(
        &self,
        section: &Section<'_>,
        layout: &Layout,
        request: &Request<'_>,
    ) -> Result<Opened> {
        let mut opened = match self {
            Self::Variables(dataset) => dataset.table(layout, request, &section.named("select")?),
            _ => self.read_text(section, layout, |passage, layout| {
                table::read(passage, layout, request)
            }),
        }?;
        opened.notes.gaps = layout.gaps.clone();
        Ok(opened)
    }
}

/// Gives an error the place of the key that names its file, unless it has one.
pub(super) fn at_key(error: Error, origin: &Entry<'_>) -> Error {
    if error.place().is_none() { error.at(origin.place()) } else { error }
}

impl Draft<'_> {
    /// What the `file` or `inline` of a section holds.
    pub(super) fn contents(
        &mut self,
        section: &Section<'_>,
        origin: &Entry<'_>,
    ) -> Result<Contents> {
        if origin.key == "inline" {
            return origin.passage().map(Contents::Text);
        }
        let path = self.located(origin.text()?);
        let contents = Contents::of_file(&path, encoding(section)?);
        self.files.push(path);
        contents.map_err(|error| at_key(error, origin))
    }

    /// The NetCDF file that an entry names.
    pub(crate) fn dataset(&mut self, file: &Entry<'_>) -> Result<Dataset> {
        let path = self.located(file.text()?);
        let contents = Contents::of_file(&path, None).map_err(|error| at_key(error, file))?;
        self.files.push(path);
        match contents {
            Contents::Variables(dataset) => Ok(dataset),
            _ => Err(file.expected("a NetCDF file")),
        }
    }

    /// Opens the table that `section` describes.
    pub(crate) fn open(&mut self, section: &Section<'_>, request: &Request<'_>) -> Result<Opened> {
        let origin = section.one_of(&["file", "inline", "times"])?;
        let layout = Layout::of(section, &self.window)?;
        let contents = self.contents(section, &origin)?;
        contents.open(section, &layout, request).map_err(|error| at_key(error, &origin))
    }

    /// Opens a file in its place. That may have a plain header, or be laid out as the section says, or be
    /// what `simulate` wrote.
    pub(crate) fn open_replacement(
        &mut self,
        path: &Path,
        section: &Section<'_>,
        request: &mut Request<'_>,
    ) -> Result<Opened> {
        let layout = Layout::of(section, &self.window)?;
        let contents = Contents::of_file(path, None)?;
        self.files.push(path.into());
        let error = match contents.open(section, &layout.plain(), request) {
            Ok(opened) => return Ok(opened),
            Err(error) => error,
        };
        let decoded =
            encoding(section)?.map(|own| Contents::of_file(path, Some(own))).transpose()?;
        if let Ok(opened) = decoded.as_ref().unwrap_or(&contents).open(section, &layout, request) {
            return Ok(opened);
        }
        request.join_time();
        contents.open(section, &layout.simulated(), request).map_err(|_| error)
    }

    /// A file that the study names. A path with backslashes is found on any system.
    fn located(&self, name: &str) -> PathBuf {
        Some(self.directory.join(name))
            .filter(|path| path.exists())
            .unwrap_or_else(|| self.directory.join(name.replace('\\', "/")))
    }
}

fn encoding(section: &Section<'_>) -> Result<Option<&'static Encoding>> {
    let named = |entry: Entry<'_>| {
        Encoding::for_label(entry.text()?.as_bytes())
            .ok_or_else(|| entry.expected("the name of an encoding, such as \"windows-1251\""))
    };
    section.get("encoding").map(named).transpose()
}

/// The sheet that is named, or else the only one that has the wanted columns.
fn one_sheet<T>(
    sheets: &[(String, Passage)],
    named: Option<Entry<'_>>,
    read: impl Fn(&Passage) -> Result<T>,
) -> Result<T> {
    if let Some(named) = named {
        let choices = Vec::from_iter(sheets.iter().map(|(name, passage)| (&**name, passage)));
        return read(named.choice("sheet", &choices)?);
    }
    let mut found = Vec::new();
    let mut faults = Vec::new();
    for (name, passage) in sheets {
        match read(passage) {
            Ok(table) => found.push((name, table)),
            Err(error) => faults.push(error),
        }
    }
    if let [(first, _), (second, _), ..] = found[..] {
        let message = format!("the sheets `{first}` and `{second}` both have these columns");
        return Err(
            Error::input(message).with_help(format!("choose with `sheet = {}`", quoted(first)))
        );
    }
    // The fault of a sheet that has the columns says more than that of one that lacks them.
    let fault = faults.into_iter().min_by_key(table::lacks_columns);
    let fault = fault.unwrap_or_else(|| Error::input("the spreadsheet has no sheets"));
    found.pop().map(|(_, table)| table).ok_or(fault)
}
