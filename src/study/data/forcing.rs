//! A forcing that is known from a table.

use super::field::by_position;
use super::layout::KEYS;
use super::opened::{Moments, Table};
use super::request::Request;
use crate::error::{Result, plain};
use crate::problem::{FieldForcing, Forcing};
use crate::study::document::{Entry, Section};
use crate::study::draft::{Draft, ForcingSpan};

const ALL_TIMES: std::ops::RangeInclusive<f64> = f64::NEG_INFINITY..=f64::INFINITY;

impl Draft<'_> {
    /// `{ file = "wind.csv", time = "date", column = "stress" }`.
    pub(crate) fn forcing_table(&mut self, entry: &Entry<'_>, name: &str) -> Result<Forcing> {
        let section = entry.section(&[&KEYS[..], &["column"]].concat())?;
        let mut request = Request::new(&section, true, None)?;
        let column = section.get("column");
        let index = request.want(
            column.map_or(Ok(name), |column| column.text())?,
            column.unwrap_or(*entry).place(),
        );
        let window = self.window.span.clone().unwrap_or(ALL_TIMES);
        let warnings = self.warnings.len();
        let mut table = self.forcing_rows(&section, &request, window.clone())?;
        let mut points = points(&table, index);
        // Gaps at the window's ends are bridged from the values beyond them.
        let covers = |points: &[[f64; 2]]| {
            points.first().is_some_and(|[time, _]| time <= window.start())
                && points.last().is_some_and(|[time, _]| time >= window.end())
        };
        if table.left_out[index].unread > 0 && !covers(&points) {
            self.warnings.truncate(warnings);
            table = self.forcing_rows(&section, &request, ALL_TIMES)?;
            points = self::points(&table, index);
        }

        let gaps = table.columns[0].len() - points.len();
        points.dedup();
        if let Some(pair) = points.windows(2).find(|pair| pair[0][0] == pair[1][0]) {
            return Err(
                entry.refuse(format!("`{name}` has two values at t = {}", plain(pair[0][0])))
            );
        }
        let (Some([first, _]), Some([last, _])) = (points.first(), points.last()) else {
            return Err(entry.refuse(format!("`{name}` has no values")));
        };
        self.forcing_spans.push(ForcingSpan {
            name: name.into(),
            first: *first,
            last: *last,
            gaps,
        });
        self.units.set_variable(name, table.units(index));
        let (times, values): (Vec<_>, Vec<_>) =
            points.iter().map(|&[time, value]| (time, value)).unzip();
        Ok(Forcing::series(times, values))
    }

    fn forcing_rows(
        &mut self,
        section: &Section<'_>,
        request: &Request<'_>,
        window: std::ops::RangeInclusive<f64>,
    ) -> Result<Table> {
        let mut opened = self.open(section, request)?;
        self.convert_times(&mut opened, &section.entry)?;
        self.complete(opened, request, window, false)
    }
}

/// The time and the value of each row that has both, in order of time.
fn points(table: &Table, column: usize) -> Vec<[f64; 2]> {
    let rows = table.columns[0].iter().zip(&table.columns[column]);
    let mut points = Vec::from_iter(rows.map(|(time, value)| [*time, *value]));
    points.retain(|point| !point.iter().any(|number| number.is_nan()));
    points.sort_by(|a, b| a[0].total_cmp(&b[0]));
    points
}

impl Draft<'_> {
    /// A forcing that is a field. With a `time` its fields are read one at a time, as they are needed.
    pub(crate) fn forcing_field_table(
        &mut self,
        name: &str,
        entry: &Entry<'_>,
    ) -> Result<FieldForcing> {
        let section = entry.section(&[&KEYS[..], &["column", "flat", "field"]].concat())?;
        let (Some(_), Some(mesh)) = (section.get("time"), self.mesh.clone()) else {
            return self.cell_values(name, entry, false).map(FieldForcing::steady);
        };
        let mut request = Request::new(&section, true, Some(&mesh))?;
        let column = section.get("column");
        request.want(
            column.map_or(Ok(name), |column| column.text())?,
            column.unwrap_or(*entry).place(),
        );
        let mut opened = self.open(&section, &request)?;
        self.convert_times(&mut opened, entry)?;
        let placements = self.place(&mut opened, &request);
        self.units.set_variable(name, opened.notes.units.first().and_then(Option::as_deref));
        self.passed_over += opened.notes.passed_over;
        for doubt in std::mem::take(&mut opened.notes.doubts) {
            self.doubt(doubt);
        }
        let gaps = opened.notes.gaps.clone();
        let moments = Moments::new(opened, placements);
        let (Some(&first), Some(&last)) = (moments.times.first(), moments.times.last()) else {
            return Err(entry.refuse(format!("`{name}` has no times")));
        };
        self.forcing_spans.push(ForcingSpan { name: name.into(), first, last, gaps: 0 });
        // What is doubtful in one field is so in them all.
        let mut doubts = Vec::new();
        let sample = by_position(&moments.table(0, &mut doubts)?, &mesh)?;
        let at_sea = Vec::from_iter(
            (0..sample.len()).filter(|&cell| mesh.is_sea(cell)).map(|cell| sample[cell]),
        );
        doubts.into_iter().chain(gaps.suspicion(name, &at_sea)).for_each(|doubt| self.doubt(doubt));
        Ok(FieldForcing::series(moments.times.clone(), move |index| {
            Ok(by_position(&moments.table(index, &mut Vec::new())?, &mesh)?)
        }))
    }
}
