//! The details of a plain run of the model, which several commands have.

use super::Details;
use crate::Result;
use crate::fields::{FieldProblem, FieldRun, Mesh};
use crate::output::files::{self, Folder};
use crate::output::report::{Figures, curves, fields};
use crate::results::Simulation;

impl Details for Simulation {
    fn write(&self, folder: &mut Folder) -> Result<()> {
        files::write_run(folder, &self.curves(), &self.comparisons())
    }

    fn figures(&self) -> Vec<Figures> {
        curves::of_run(&self.curves(), &self.comparisons())
    }
}

/// A run of a model with a grid.
pub struct GridRun {
    mesh: Mesh,
    names: Vec<String>,
    run: FieldRun,
    /// Those of a fit, from which another can start.
    pub controls: Vec<f64>,
}

impl GridRun {
    pub fn new(problem: &FieldProblem, run: FieldRun) -> Self {
        let names = problem.field_names().to_vec();
        Self { mesh: problem.mesh().clone(), names, run, controls: Vec::new() }
    }
}

impl Details for GridRun {
    fn write(&self, folder: &mut Folder) -> Result<()> {
        files::write_field_run(folder, &self.mesh, &self.names, &self.run, &self.controls)
    }

    fn figures(&self) -> Vec<Figures> {
        fields::of_run(&self.mesh, &self.names, &self.run)
    }
}
