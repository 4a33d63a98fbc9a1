//! An implicit run of some fields under error control.

use crate::dynamics::{Controller, Stepping, Workspace};
use crate::problem::field::FieldProblem;

/// A step that is this share of its interval is taken whatever its error. A field that starts from nothing has no
/// size to measure that by.
const SHORTEST: f64 = 1e-10;

pub(crate) struct ControlledRun<'a> {
    problem: &'a FieldProblem,
    step: &'a Stepping,
    fields: Vec<f64>,
    /// The largest size that each field has had.
    sizes: Vec<f64>,
    /// The error of one step, as a share of that.
    allowed: f64,
    /// How many more steps it may try.
    budget: usize,
    controller: Controller,
    workspace: Workspace,
}

impl<'a> ControlledRun<'a> {
    pub(crate) fn new(
        problem: &'a FieldProblem,
        step: &'a Stepping,
        fields: Vec<f64>,
        allowed: f64,
        budget: usize,
    ) -> Self {
        let sizes = problem.field_sizes(&fields);
        Self {
            problem,
            step,
            fields,
            sizes,
            allowed,
            budget,
            controller: Controller::new(5),
            workspace: Workspace::default(),
        }
    }

    pub(crate) fn fields(&self) -> &[f64] {
        &self.fields
    }

    pub(crate) fn fields_mut(&mut self) -> &mut [f64] {
        &mut self.fields
    }

    /// Crosses an interval, and says whether it could. `scalars` gives those of a step from its start and length, and
    /// `visit` is shown the same of each step that is taken.
    pub(crate) fn cross(
        &mut self,
        start: f64,
        whole: f64,
        scalars: impl Fn(f64, f64) -> Vec<f64>,
        mut visit: impl FnMut(f64, f64),
    ) -> bool {
        let mut next = self.fields.clone();
        let mut now = 0.0;
        while now < whole && self.budget > 0 {
            self.budget -= 1;
            let to = self.controller.target(now, whole);
            let length = to - now;
            let excess = self.try_step(&scalars(start + now, length), &mut next);
            self.controller.learn(length.max(SHORTEST * whole), excess);
            if excess > 1.0 && length > SHORTEST * whole {
                continue;
            } else if !excess.is_finite() {
                return false;
            }
            visit(start + now, length);
            let events = self.step.events(&scalars(start + now, length), start + now, start + to);
            self.step.make(&events, &next, &mut self.fields, &mut self.workspace);
            for (size, reached) in self.sizes.iter_mut().zip(self.problem.field_sizes(&self.fields))
            {
                *size = size.max(reached);
            }
            now = to;
        }
        now == whole
    }

    /// Writes the `next` fields, and gives the largest error over what is allowed.
    fn try_step(&mut self, scalars: &[f64], next: &mut [f64]) -> f64 {
        next.copy_from_slice(&self.fields);
        let mut largest = 0.0_f64;
        for piece in self.step.pieces(scalars).chunks(1) {
            let reached = next.to_vec();
            self.step.make(piece, &reached, next, &mut self.workspace);
            let sizes = Vec::from_iter(
                self.sizes
                    .iter()
                    .zip(self.problem.field_sizes(next))
                    .map(|(old, new)| old.max(new)),
            );
            for (error, size) in self.workspace.errors().iter().zip(sizes.iter().cycle()) {
                let share = error.abs() / size;
                largest = largest.max(if share.is_finite() { share } else { f64::INFINITY });
            }
        }
        if self.problem.skips_layer(scalars, &self.fields, next) {
            f64::INFINITY
        } else {
            largest / self.allowed
        }
    }
}
