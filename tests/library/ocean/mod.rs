//! Grids as an ocean has them: three axes, coordinates, land, inputs that are fields, and questions about them.

mod coordinates;
mod inputs;
mod land;
mod levels;
mod readings;
mod slopes;

use costate::fields::FieldProblem;
use costate::{Study, StudyReader};

fn study(text: &str) -> Study {
    StudyReader::new().parse(text, "tests/data").unwrap_or_else(|error| panic!("{error}"))
}

fn problem(text: &str) -> FieldProblem {
    study(text).fields().unwrap().clone()
}

/// The first field at the end of the run from the guess.
fn last(problem: &FieldProblem) -> Vec<f64> {
    problem.simulate(&problem.guess()).unwrap().snapshots.values.pop().unwrap().remove(0)
}

#[track_caller]
fn assert_alike(found: &[f64], expected: &[f64], tolerance: f64) {
    assert_eq!(found.len(), expected.len());
    for (cell, (found, expected)) in found.iter().zip(expected).enumerate() {
        assert!((found - expected).abs() <= tolerance, "cell {cell}: {found} for {expected}");
    }
}
