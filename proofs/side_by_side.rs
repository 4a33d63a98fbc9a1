//! Sets a derived matrix beside an automatic one, once they are seen to agree.

use costate::DMatrix;

const TOLERANCE: f64 = 1e-12;

/// Nine significant digits, so that another processor's last bits cannot change a snapshot.
fn row(matrix: &DMatrix<f64>, index: usize) -> String {
    matrix.row(index).iter().map(|entry| format!("{:>16.8e}", entry + 0.0)).collect()
}

/// Panics unless every entry agrees to 1e-12 of the largest.
#[track_caller]
pub fn side_by_side(name: &str, derived: &DMatrix<f64>, automatic: &DMatrix<f64>) -> String {
    let error = (derived - automatic).amax() / derived.amax();
    assert!(error <= TOLERANCE, "{name} differs by {error:e}: {derived} {automatic}");
    let width = 16 * derived.ncols();
    let rows = (0..derived.nrows())
        .map(|index| format!("{}  |{}\n", row(derived, index), row(automatic, index)));
    format!(
        "{name}\n{:>width$}  |{:>width$}\n{}\n",
        "derived",
        "automatic",
        rows.collect::<String>()
    )
}
