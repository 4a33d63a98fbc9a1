//! The derivatives of an interval, by the chain rule over the moves of its plan.
//!
//! The end τ of a piece that stops on a switch solves g(Φ(x, τ), τ) = 0. So it moves with everything that the piece
//! reads, by −∇g / (dg/dτ), and all that depends on τ inherits that slope. Every other piece keeps its end.

use super::plan::{Move, Plan};
use super::tapes::Tapes;
use crate::ad::Number;
use crate::dynamics::time::schemes::add_pushes;

/// Follows a plan on any number, and reverses it. It keeps its buffers for the next.
pub(super) struct Chain<'a, T> {
    tapes: &'a Tapes,
    /// The plan's frames, unless they are these numbers already.
    frames: Vec<T>,
    /// Rows of adjoints, each laid out as a frame.
    pub rows: Vec<T>,
    seeds: Vec<T>,
    pulled: Vec<T>,
    scratch: Vec<T>,
}

impl<'a, T: Number> Chain<'a, T> {
    pub(super) fn new(tapes: &'a Tapes) -> Self {
        let [frames, rows, seeds, pulled, scratch] = [(); 5].map(|()| Vec::new());
        Self { tapes, frames, rows, seeds, pulled, scratch }
    }

    /// Makes the plan's moves from these `inputs`, whose values it was made for, and writes the state at the `end`.
    pub(super) fn follow(
        &mut self,
        plan: &Plan<'_>,
        inputs: impl Iterator<Item = T>,
        end: &mut [T],
    ) {
        if T::IS_PLAIN {
            return end.iter_mut().zip(plan.state()).for_each(|(end, &value)| *end = value.into());
        }
        let tapes = self.tapes;
        let states = end.len();
        let mut frame = Vec::from_iter(inputs);
        frame.resize(tapes.width(), T::from(0.0));
        let mut next = Vec::new();
        self.frames.clear();
        for (&kind, planned) in plan.moves.iter().zip(plan.frames.chunks(tapes.width())) {
            if let Move::Advance { .. } = kind {
                frame[tapes.from()] = frame[tapes.to()];
                for entry in tapes.to()..tapes.width() {
                    frame[entry] = planned[entry].into();
                }
            }
            kind.function(tapes).value(&frame, &mut next, &mut self.scratch);
            if let Some(switch) = self.moving_switch(kind) {
                // The value is zero already, so one step of Newton's method is exact in the tangent.
                let pace = self.switch_slopes(kind, switch, &frame, &next)[tapes.to()].value();
                let after = [&next[..states], &frame[states..]].concat();
                tapes.survey().value(&after, &mut next, &mut self.scratch);
                if pace != 0.0 {
                    frame[tapes.to()] -= (next[switch] - next[switch].value()) / pace;
                }
                kind.function(tapes).value(&frame, &mut next, &mut self.scratch);
            }
            self.frames.extend(&frame);
            frame[..states].copy_from_slice(&next[..states]);
        }
        self.frames.extend(&frame);
        end.copy_from_slice(&frame[..states]);
        let pushes = tapes.recipe.final_pushes();
        add_pushes(pushes, &frame[tapes.from() - pushes.len()..], end);
    }

    /// The switch on which a move ends, if its time can change.
    fn moving_switch(&self, kind: Move) -> Option<usize> {
        let Move::Advance { crossing, .. } = kind else { return None };
        crossing.filter(|&switch| !self.tapes.rates.switches[switch].is_fixed)
    }

    /// The slopes of a switch's argument at the `end` of a piece, in the piece's `frame`.
    fn switch_slopes(&mut self, kind: Move, switch: usize, frame: &[T], end: &[T]) -> Vec<T> {
        let tapes = self.tapes;
        let states = tapes.sizes().states;
        let after = [&end[..states], &frame[states..]].concat();
        let mut seeds = vec![T::from(0.0); tapes.held().len()];
        seeds[switch] = T::from(1.0);
        let [mut direct, mut slopes] = [Vec::new(), Vec::new()];
        tapes.survey().pull_back(&after, &mut seeds, &mut direct, &mut self.scratch);
        let mut seeds = direct[..states].to_vec();
        kind.function(tapes).pull_back(frame, &mut seeds, &mut slopes, &mut self.scratch);
        for (slope, &direct) in slopes.iter_mut().zip(&direct).skip(states) {
            *slope += direct;
        }
        slopes
    }

    /// Carries each of the `rows` from the end of the plan that was last followed, to its start.
    pub(super) fn pull_back(&mut self, plan: &Plan<'_>) {
        let tapes = self.tapes;
        let states = tapes.sizes().states;
        let width = tapes.width();
        let pushes = tapes.recipe.final_pushes();
        for row in self.rows.chunks_mut(width) {
            for (push, input) in pushes.iter().zip(tapes.from() - pushes.len()..) {
                row[input] = push.weights.iter().map(|&(state, weight)| row[state] * weight).sum();
            }
        }
        let own = std::mem::take(&mut self.frames);
        let frames = T::lifted(&plan.frames, &own);
        for (index, &kind) in plan.moves.iter().enumerate().rev() {
            let (frame, later) = frames[index * width..].split_at(width);
            let of_switch = self
                .moving_switch(kind)
                .map(|switch| self.switch_slopes(kind, switch, frame, later));
            self.seeds.clear();
            self.seeds.extend(self.rows.chunks(width).flat_map(|row| &row[..states]));
            kind.function(tapes).pull_back(
                frame,
                &mut self.seeds,
                &mut self.pulled,
                &mut self.scratch,
            );
            for (row, pulled) in self.rows.chunks_mut(width).zip(self.pulled.chunks(width)) {
                row[..states].copy_from_slice(&pulled[..states]);
                for (sum, &share) in row[states..=tapes.to()].iter_mut().zip(&pulled[states..]) {
                    *sum += share;
                }
                if let Some(slopes) =
                    of_switch.as_ref().filter(|own| own[tapes.to()].value() != 0.0)
                {
                    let by_end = row[tapes.to()] / slopes[tapes.to()];
                    for (sum, &slope) in row[..tapes.to()].iter_mut().zip(slopes) {
                        *sum -= by_end.chain(slope);
                    }
                }
                if let Move::Advance { .. } = kind {
                    row[tapes.to()] = std::mem::replace(&mut row[tapes.from()], T::from(0.0));
                }
            }
        }
        self.frames = own;
    }
}
