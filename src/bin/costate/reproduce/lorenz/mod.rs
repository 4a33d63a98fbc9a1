//! Evensen (2009, chapter 6): a weak constraint takes the chaos out of an inverse problem.

mod cases;
mod errors;
mod inversions;

use super::Part;

pub const TITLE: &str = "Weak-constraint inversion of Lorenz-63: Evensen (2009)";

pub(super) const PARTS: [Part; 6] = [
    Part { name: "the strong constraint", run: errors::strong_constraint },
    Part { name: "the model error", run: errors::model_error },
    Part { name: "dense data", run: inversions::dense },
    Part { name: "error bars", run: errors::error_bars },
    Part { name: "sparse data", run: inversions::sparse },
    Part { name: "annealing", run: inversions::annealing },
];
