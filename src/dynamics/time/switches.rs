//! Finding where a rate jumps.
//!
//! When a rate jumps as the state crosses a threshold, the time of the crossing depends on the
//! unknowns. No derivative of a fixed step sees that, so gradients and error bars miss a part.

use super::propagator::{Propagator, Sizes};
use super::run::Run;

/// A change counts as a jump if this share of it is left across a vanishing distance.
const LEFT: f64 = 1e-3;
/// At most this many switches are looked into.
const MOST_SWITCHES: usize = 200;

impl Propagator {
    /// Whether the rate has a comparison, a sign or a floor of anything that can change.
    pub(crate) fn has_switches(&self) -> bool {
        !self.function().switches(|_| true).is_empty()
    }
}

impl Run {
    /// The first state whose rate jumps at a time that depends on the controls, and that time.
    pub(crate) fn first_jump(&self) -> Option<(&str, f64)> {
        let propagator = &self.propagator;
        let Sizes { states, .. } = self.propagator.sizes();
        let tape = propagator.function();
        let varied = propagator.varied();
        let switches = tape.switches(|input| input < states || varied.contains(&(input - states)));
        if switches.is_empty() || propagator.scheme().is_none() {
            return None;
        }
        // The switches and the rates, some way along an interval.
        let probe = |interval: usize, share: f64| {
            let (at, length) = self.inputs(interval);
            let moved = at.state.iter().zip(self.state(interval + 1));
            let state: Vec<_> = moved.map(|(from, to)| from + share * (to - from)).collect();
            let time = [at.time + share * length, length];
            let replay = tape.replay(&[&state, at.parameters, &time, at.forcing].concat());
            (replay.nodes(&switches), replay.outputs())
        };
        let flips = (0..self.grid.len()).filter(|&i| probe(i, 0.0).0 != probe(i, 1.0).0);
        flips.take(MOST_SWITCHES).find_map(|interval| {
            let (side, first) = probe(interval, 0.0);
            let mut before = 0.0;
            let mut after = 1.0;
            for _ in 0..40 {
                let middle = 0.5 * (before + after);
                *if probe(interval, middle).0 == side { &mut before } else { &mut after } = middle;
            }
            let [before, after, last] = [before, after, 1.0].map(|share| probe(interval, share).1);
            let whole = |i: usize| (last[i] - first[i]).abs() + 1e-6 * first[i].abs();
            let state = (0..states).find(|&i| (after[i] - before[i]).abs() > LEFT * whole(i))?;
            Some((&*propagator.signature().states()[state], self.times()[interval]))
        })
    }
}
