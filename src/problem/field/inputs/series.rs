//! A field at each of many times, read as it is needed.

use std::collections::BTreeMap;
use std::fmt;
use std::sync::{Arc, Mutex, PoisonError};

use crate::dynamics::Mesh;
use crate::error::{Error, Result, expect_length, plain};

/// The fields that were last read are kept, up to this many values,
const KEPT_VALUES: usize = 8_000_000;
/// or this many times if that is more.
const KEPT_TIMES: usize = 4;

type Failure = Box<dyn std::error::Error + Send + Sync>;
type Reader = dyn Fn(usize) -> std::result::Result<Vec<f64>, Failure> + Send + Sync;

pub(super) struct FieldSeries {
    pub times: Vec<f64>,
    read: Box<Reader>,
    kept: Mutex<BTreeMap<usize, Arc<[f64]>>>,
}

impl FieldSeries {
    pub(super) fn new(times: Vec<f64>, read: Box<Reader>) -> Self {
        Self { times, read, kept: Mutex::default() }
    }

    /// The rows that give the field at a time, with their weights. It is held beyond the first and the last.
    pub(super) fn rows_at(&self, time: f64) -> impl Iterator<Item = (usize, f64)> {
        let later = self.times.partition_point(|own| *own <= time);
        let (before, after) = (later.saturating_sub(1), later.min(self.times.len() - 1));
        let share = if before < after {
            (time - self.times[before]) / (self.times[after] - self.times[before])
        } else {
            0.0
        };
        [(before, 1.0 - share), (after, share)].into_iter().filter(|(_, weight)| *weight != 0.0)
    }

    /// The field in a row, with a finite value in each cell.
    pub(super) fn row(&self, row: usize, name: &str, mesh: &Mesh) -> Result<Arc<[f64]>> {
        let mut kept = self.kept.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some(field) = kept.get(&row) {
            return Ok(Arc::clone(field));
        }
        let what = format!("the forcing `{name}` at t = {}", plain(self.times[row]));
        let mut field = (self.read)(row).map_err(|failure| match failure.downcast::<Error>() {
            Ok(error) => error.within(&format!("for {what}")),
            Err(other) => Error::input(format!("cannot read {what}: {other}")),
        })?;
        expect_length(&what, field.len(), mesh.cells())?;
        mesh.land().for_each(|cell| field[cell] = 0.0);
        if let Some(cell) = field.iter().position(|value| !value.is_finite()) {
            return Err(Error::input(format!(
                "{what} has no finite value in the cell `{}`",
                mesh.name_of("", cell)
            )));
        }
        // A run passes through the rows in order, either way, so the farthest is needed last.
        if kept.len() >= (KEPT_VALUES / mesh.cells()).max(KEPT_TIMES) {
            let farthest = kept.keys().copied().max_by_key(|own| own.abs_diff(row));
            farthest.map(|own| kept.remove(&own));
        }
        Ok(Arc::clone(kept.entry(row).or_insert(field.into())))
    }
}

impl fmt::Debug for FieldSeries {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("FieldSeries").field("times", &self.times.len()).finish_non_exhaustive()
    }
}
