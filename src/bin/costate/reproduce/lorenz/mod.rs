//! Evensen (2009, chapter 6): a weak constraint takes the chaos out of an inverse problem.

mod cases;
mod errors;
mod inversions;

use super::Part;

pub const TITLE: &str = "Weak-constraint inversion of Lorenz-63: Evensen (2009)";

pub(super) const PARTS: [Part; 6] = [
    ("the strong constraint", errors::strong_constraint),
    ("the model error", errors::model_error),
    ("dense data", inversions::dense),
    ("error bars", errors::error_bars),
    ("sparse data", inversions::sparse),
    ("annealing", inversions::annealing),
];
