//! A step of many members at once, on vector lanes.

use super::propagator::Propagator;
use super::recipe::Sizes;
use super::schemes::Scheme;
use crate::ad::{Program, Source};

/// An implicit step is about this many times the work of the model's function.
const IMPLICIT_WORK: usize = 50;

/// Its arena has rows of one `pitch`: the state, the varied parameters, the forcing and the next state.
pub(crate) struct LaneStep<'a> {
    propagator: &'a Propagator,
    pitch: usize,
    /// The explicit step. Its scalars are the interval and the parameters.
    program: Option<Program>,
}

impl<'a> LaneStep<'a> {
    pub(crate) fn new(propagator: &'a Propagator, pitch: usize) -> Self {
        let sizes = propagator.sizes();
        let Sizes { states, forcing, parameters, .. } = sizes;
        let varied = propagator.varied();
        let row = |row: usize| Source::Array(row * pitch);
        let first_forcing = states + varied.len();
        let parameter = |index: usize| match varied.iter().position(|&own| own == index) {
            Some(own) => row(states + own),
            None => Source::Scalar(sizes.interval_width() + index),
        };
        let sources = (0..states)
            .map(row)
            .chain((0..parameters).map(parameter))
            .chain((0..sizes.interval_width()).map(Source::Scalar))
            .chain((first_forcing..first_forcing + forcing).map(row));
        let sinks = (0..states).map(|state| (first_forcing + forcing + state) * pitch);
        let program = (propagator.scheme() != Some(Scheme::Rosenbrock)).then(|| {
            let step = propagator.recording.watched_step();
            Program::record(sinks, |read, _| {
                step.replay(&Vec::from_iter(sources.map(read))).outputs()
            })
        });
        Self { propagator, pitch, program }
    }

    /// The work of one lane, roughly, in additions.
    pub(crate) fn work(&self) -> usize {
        let implicit = || IMPLICIT_WORK * self.propagator.function().len();
        self.program.as_ref().map_or_else(implicit, |program| program.lanes.work())
    }

    /// Steps that many `lanes` over an `interval`. The buffers are working space.
    pub(crate) fn run(
        &self,
        interval: &[f64],
        parameters: &[f64],
        arena: &mut [f64],
        lanes: usize,
        [scalars, scratch]: &mut [Vec<f64>; 2],
    ) {
        let Self { propagator, pitch, .. } = *self;
        let program = self
            .program
            .as_ref()
            .filter(|_| propagator.is_simple() || !propagator.must_walk(interval));
        if let Some(program) = program {
            scalars.clear();
            scalars.extend(propagator.with_slopes(&interval[..2]).iter().chain(parameters));
            program.run(scalars, arena, lanes, scratch);
        }
        if propagator.is_simple() {
            return;
        }
        let Sizes { states, forcing, .. } = propagator.sizes();
        let first_forcing = states + propagator.varied().len();
        let (given, ends) = arena.split_at_mut((first_forcing + forcing) * pitch);
        for lane in 0..lanes {
            if program.is_some() && ends[lane..].iter().step_by(pitch).all(|end| end.is_finite()) {
                continue;
            }
            let own = Vec::from_iter(given[lane..].iter().step_by(pitch).copied());
            let mut parameters = parameters.to_vec();
            for (&parameter, &value) in propagator.varied().iter().zip(&own[states..]) {
                parameters[parameter] = value;
            }
            let mut end = vec![0.0; states];
            let streams = [interval, &own[first_forcing..]];
            propagator.forward(
                1,
                &mut own[..states].to_vec(),
                &parameters,
                streams,
                &mut end,
                scratch,
            );
            for (target, value) in ends[lane..].iter_mut().step_by(pitch).zip(end) {
                *target = value;
            }
        }
    }
}
