//! An adjoint run, taken a stretch at a time.
//!
//! The adjoint of a small model waits on itself from stage to stage. Its Jacobians wait on nothing and can fill
//! vector lanes, so such a model goes through those, for a few steps at a time.

use std::ops::Range;

use super::propagator::Propagator;
use super::recipe::Sizes;
use crate::ad::Number;

/// A model is small if its Jacobian has up to this many entries.
const SMALL: usize = 16;
/// The steps whose Jacobians are held at once.
const HELD: usize = 192;

pub(crate) struct Reversal<'a, T> {
    propagator: &'a Propagator,
    parameters: &'a [T],
    /// A row for every step of the run: its start and length, its forcing, and its first state.
    streams: [&'a [T]; 3],
    widths: [usize; 3],
    entries: usize,
    jacobians: &'a mut Vec<T>,
    held: Range<usize>,
}

impl<'a, T: Number> Reversal<'a, T> {
    /// `jacobians` is working space.
    pub(crate) fn new(
        propagator: &'a Propagator,
        parameters: &'a [T],
        streams: [&'a [T]; 3],
        jacobians: &'a mut Vec<T>,
    ) -> Self {
        let Sizes { states, forcing, .. } = propagator.sizes();
        Self {
            propagator,
            parameters,
            streams,
            widths: [2, forcing, states],
            entries: states * propagator.jacobian_width(),
            jacobians,
            held: 0..0,
        }
    }

    #[inline]
    fn rows_from(&self, step: usize) -> [&'a [T]; 3] {
        std::array::from_fn(|stream| &self.streams[stream][step * self.widths[stream]..])
    }

    /// Does what [`Propagator::backward`] does. The adjoint of the forcing has a row for every step of the run.
    #[inline]
    pub(crate) fn carry(
        &mut self,
        mut steps: Range<usize>,
        costate: &mut [T],
        forcing_adjoint: &mut [T],
        scratch: &mut Vec<T>,
    ) {
        if self.entries > SMALL || !self.propagator.is_simple() {
            let out = &mut forcing_adjoint[steps.start * self.widths[1]..];
            return self.propagator.backward(
                steps.len(),
                costate,
                self.parameters,
                self.rows_from(steps.start),
                out,
                scratch,
            );
        }
        while !steps.is_empty() {
            if !self.held.contains(&(steps.end - 1)) {
                self.held = steps.end.saturating_sub(HELD)..steps.end;
                self.jacobians.resize(HELD * self.entries, T::from(0.0));
                self.propagator.jacobian().run(
                    self.held.len(),
                    &mut [],
                    self.parameters,
                    self.rows_from(self.held.start),
                    self.jacobians,
                    scratch,
                );
            }
            let first = steps.start.max(self.held.start);
            let rows = &self.jacobians[(first - self.held.start) * self.entries..];
            let out = &mut forcing_adjoint[first * self.widths[1]..];
            self.propagator.transposed().run(
                steps.end - first,
                costate,
                &[],
                [rows, &[], &[]],
                out,
                scratch,
            );
            steps.end = first;
        }
    }
}
