//! The `[control]` section.

use nalgebra::{DMatrix, DVector};

use crate::error::Result;
use crate::estimate::tracking::Tracker;
use crate::study::document::Entry;
use crate::study::equations::constant;

pub(crate) fn tracker(entry: &Entry<'_>) -> Result<Tracker> {
    let section = entry.section(&["matrix", "weight"])?;
    let given = section.require("weight", "weight = 100")?;
    let mut weight = matrix(&given)?;
    if !given.items().iter().any(Entry::is_list) {
        weight = DMatrix::from_diagonal(&DVector::from_column_slice(weight.as_slice()));
    }
    let input = section.get("matrix").map(|entry| matrix(&entry)).transpose()?;
    Ok(input.into_iter().fold(Tracker::new(1.0).weight(weight), Tracker::matrix))
}

/// A list of rows. A row of one entry needs no brackets.
pub(crate) fn matrix(entry: &Entry<'_>) -> Result<DMatrix<f64>> {
    let rows = entry.items();
    let mut entries = Vec::new();
    let width = rows.first().map_or(0, |row| row.items().len());
    for row in &rows {
        if row.items().len() != width {
            return Err(row.refuse(format!(
                "the first row has {width} entries, and this has {}",
                row.items().len()
            )));
        }
        entries.extend(row.items().iter().map(constant).collect::<Result<Vec<_>>>()?);
    }
    Ok(DMatrix::from_row_slice(rows.len(), width, &entries))
}
