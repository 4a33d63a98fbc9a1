//! Tables of numbers and dates, from text, spreadsheets and NetCDF files.

mod cells;
mod field;
mod forcing;
mod gaps;
mod layout;
mod netcdf;
mod opened;
mod positions;
mod request;
mod source;
mod table;
mod time;
mod workbook;

pub use time::Clock;

pub(super) use layout::KEYS;
pub(super) use opened::{Opened, Table};
pub(super) use positions::Axis;
pub(super) use request::Request;
pub(super) use time::{CALENDARS, Calendar, DAY, Doubt, Meaning, Numbers, Span, Times, Written};
