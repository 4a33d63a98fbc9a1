//! The files of a result.

pub mod netcdf;
pub mod stored;
pub mod tables;

mod folder;

pub(crate) use folder::Frame;
pub use folder::{Folder, cannot_write};

use crate::Result;
use crate::fields::{FieldRun, Mesh, Snapshots};
use crate::results::{Comparison, Curves};

/// Writes `estimate.nc` and the tables of a run.
pub fn write_run(folder: &mut Folder, curves: &Curves, comparisons: &[Comparison]) -> Result<()> {
    netcdf::write_curves(folder, curves)?;
    tables::write_run(folder, curves, comparisons)
}

/// Writes the files of some fields. A fit can start again from its `controls`.
pub fn write_snapshots(
    folder: &mut Folder,
    mesh: &Mesh,
    names: &[String],
    snapshots: &Snapshots,
    controls: &[f64],
) -> Result<()> {
    netcdf::write_fields(folder, mesh, names, snapshots, controls)?;
    tables::write_fields(folder, mesh, names, snapshots)
}

/// The same for a run of fields, with its residuals.
pub fn write_field_run(
    folder: &mut Folder,
    mesh: &Mesh,
    names: &[String],
    run: &FieldRun,
    controls: &[f64],
) -> Result<()> {
    write_snapshots(folder, mesh, names, &run.snapshots, controls)?;
    tables::write_residuals(folder, &run.comparisons, Some((mesh, run)))
}
