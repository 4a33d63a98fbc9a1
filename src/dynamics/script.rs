//! A step of a small mesh as a list of actions, to be compiled as one.
//!
//! Its inputs are the fields, the costate and the fixed fields. Its second output is the stages that are kept.

use super::Layout;
use super::passes::{Recipe, Slot, Slots};
use crate::ad::{Action, Program};

pub(super) struct Script<'a> {
    layout: &'a Layout,
    slots: &'a Slots,
    varied: usize,
    actions: Vec<Action<'a>>,
}

impl<'a> Script<'a> {
    pub(super) fn new(layout: &'a Layout, recipe: &Recipe, slots: &'a Slots) -> Self {
        let mut script = Self { layout, slots, varied: recipe.varied, actions: Vec::new() };
        (0..recipe.fixed).for_each(|field| script.read(2, field, Slot::Fixed(field), true));
        script
    }

    fn read(&mut self, input: usize, field: usize, slot: Slot, is_settled: bool) {
        let (to, length) = (self.slots.at(slot), self.layout.length);
        self.actions.push(Action::Read { input, from: field * length, to, length, is_settled });
    }

    fn write(&mut self, output: usize, slot: Slot, field: usize) {
        let (from, length) = (self.slots.at(slot), self.layout.length);
        self.actions.push(Action::Write { output, from, to: field * length, length });
    }

    /// Computes the stages of some `passes`.
    pub(super) fn advance(mut self, passes: &'a [Program]) -> Self {
        let (Layout { length, margin, ghosts, .. }, slots) = (self.layout, self.slots);
        (0..slots.width).for_each(|field| self.read(0, field, Slot::Stage(0, field), false));
        for (stage, pass) in (1..).zip(passes) {
            self.actions.push(Action::Run(pass, length - 2 * margin));
            self.actions.extend(
                (0..slots.width)
                    .map(|field| Action::Fill(slots.at(Slot::Stage(stage, field)), ghosts)),
            );
        }
        self
    }

    /// Reads that many stages, which follow one another in the first input.
    pub(super) fn recall(mut self, stages: usize) -> Self {
        let width = self.slots.width;
        (0..stages * width)
            .for_each(|own| self.read(0, own, Slot::Stage(own / width, own % width), true));
        self
    }

    /// Writes the stage that ends the step, and keeps that many of the first.
    pub(super) fn write_stages(mut self, last: usize, kept: usize) -> Vec<Action<'a>> {
        let width = self.slots.width;
        (0..width).for_each(|field| self.write(0, Slot::Stage(last, field), field));
        (0..kept * width).for_each(|own| self.write(1, Slot::Stage(own / width, own % width), own));
        self.actions
    }

    /// Writes the earlier costate, and after it each stage's shares in the unknown parameters.
    pub(super) fn reverse(mut self, adjoints: &'a [Vec<Program>]) -> Vec<Action<'a>> {
        let (Layout { length, ghosts, .. }, slots, varied) = (self.layout, self.slots, self.varied);
        (0..slots.width)
            .for_each(|field| self.read(1, field, Slot::Adjoint(adjoints.len(), field), false));
        for (done, (stage, passes)) in adjoints.iter().enumerate().rev().enumerate() {
            self.actions.extend(passes.iter().map(|pass| Action::Run(pass, *length)));
            self.actions.extend(
                (0..slots.width)
                    .map(|field| Action::Fold(slots.at(Slot::Adjoint(stage, field)), ghosts)),
            );
            (0..varied)
                .for_each(|own| self.write(0, Slot::Share(own), slots.width + done * varied + own));
        }
        (0..slots.width).for_each(|field| self.write(0, Slot::Adjoint(0, field), field));
        self.actions
    }
}
