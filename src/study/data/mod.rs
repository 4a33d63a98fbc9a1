//! Tables of numbers and dates, from text, spreadsheets and NetCDF files.

mod calendar;
mod cells;
pub(crate) mod dates;
mod netcdf;
mod source;
mod table;
mod workbook;

pub use calendar::Clock;
pub(super) use calendar::{CALENDARS, Calendar, DAY};
pub(super) use dates::Written;
pub(super) use source::{KEYS, Request};
pub(super) use table::Table;
