//! A forcing that is known from a table.

use super::layout::KEYS;
use super::opened::Table;
use super::request::Request;
use crate::error::{Result, plain};
use crate::problem::Forcing;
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
