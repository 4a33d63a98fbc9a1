//! A step of a small mesh as a list of actions, to be compiled as one.
//!
//! Its inputs are the fields, the costate and the fixed fields. Its second output is the stages that are kept.

use super::layout::Layout;
use super::passes::{Buffer, Buffers, Recipe};
use crate::ad::{Action, Program};

pub(crate) struct UnrolledStep<'a> {
    layout: &'a Layout,
    buffers: &'a Buffers,
    varied: usize,
    actions: Vec<Action<'a>>,
}

impl<'a> UnrolledStep<'a> {
    pub(crate) fn new(layout: &'a Layout, recipe: &Recipe, buffers: &'a Buffers) -> Self {
        let mut unrolled = Self { layout, buffers, varied: recipe.varied, actions: Vec::new() };
        for field in 0..recipe.fixed {
            unrolled.read(2, field, Buffer::Fixed(field), true);
        }
        unrolled
    }

    fn read(&mut self, input: usize, field: usize, buffer: Buffer, is_settled: bool) {
        let to = self.buffers.at(buffer);
        let length = self.layout.length;
        self.actions.push(Action::Read { input, from: field * length, to, length, is_settled });
    }

    fn write(&mut self, output: usize, buffer: Buffer, field: usize) {
        let from = self.buffers.at(buffer);
        let length = self.layout.length;
        self.actions.push(Action::Write { output, from, to: field * length, length });
    }

    /// Computes the stages of some `passes`.
    pub(crate) fn advance(mut self, passes: &'a [Program]) -> Self {
        let Layout { length, margin, ghosts, .. } = self.layout;
        let buffers = self.buffers;
        for field in 0..buffers.width {
            self.read(0, field, Buffer::Stage(0, field), false);
        }
        for (stage, pass) in (1..).zip(passes) {
            self.actions.push(Action::Run(&pass.lanes, length - 2 * margin));
            self.actions.extend(
                (0..buffers.width)
                    .map(|field| Action::Fill(buffers.at(Buffer::Stage(stage, field)), ghosts)),
            );
        }
        self
    }

    /// Reads that many stages, which follow one another in the first input.
    pub(super) fn recall(mut self, stages: usize) -> Self {
        let width = self.buffers.width;
        for own in 0..stages * width {
            self.read(0, own, Buffer::Stage(own / width, own % width), true);
        }
        self
    }

    /// Writes the stage that ends the step, and keeps that many of the first.
    pub(super) fn write_stages(mut self, last: usize, kept: usize) -> Vec<Action<'a>> {
        let width = self.buffers.width;
        for field in 0..width {
            self.write(0, Buffer::Stage(last, field), field);
        }
        for own in 0..kept * width {
            self.write(1, Buffer::Stage(own / width, own % width), own);
        }
        self.actions
    }

    /// Writes the earlier costate, and after it each stage's shares in the unknown parameters.
    pub(crate) fn reverse(mut self, adjoints: &'a [Vec<Program>]) -> Vec<Action<'a>> {
        let Layout { length, ghosts, .. } = self.layout;
        let buffers = self.buffers;
        let varied = self.varied;
        for field in 0..buffers.width {
            self.read(1, field, Buffer::Adjoint(adjoints.len(), field), false);
        }
        for (done, (stage, passes)) in adjoints.iter().enumerate().rev().enumerate() {
            self.actions.extend(passes.iter().map(|pass| Action::Run(&pass.lanes, *length)));
            self.actions.extend(
                (0..buffers.width)
                    .map(|field| Action::Fold(buffers.at(Buffer::Adjoint(stage, field)), ghosts)),
            );
            for own in 0..varied {
                self.write(0, Buffer::Share(own), buffers.width + done * varied + own);
            }
        }
        for field in 0..buffers.width {
            self.write(0, Buffer::Adjoint(0, field), field);
        }
        self.actions
    }
}
