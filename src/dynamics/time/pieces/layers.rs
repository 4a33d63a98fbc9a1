//! Thin layers in the state that a step can pass over.
//!
//! The uptake S / (K + S) is all but constant until S is within K of zero, and just beyond lies a pole. A step from
//! one side of that to the other sees nothing amiss, and nor do two half steps. But a divisor has changed its sign on
//! the way, or a state that it reads, and at that point the rates stand out from those around.

use crate::ad::{Operation, Tape};

/// The rates at the point are compared with those this share of the step to each side, and twice that.
const NEAR: f64 = 0.125;
/// They stand out if they differ from the near ones by this share of those,
const CONTRAST: f64 = 0.1;
/// and by this share of what they differ from the far ones. That is a quarter if they are smooth, and a half at a kink.
const ISOLATION: f64 = 0.8;

#[derive(Debug)]
pub(crate) struct Layers {
    rates: Tape,
    /// From the same inputs: each divisor that reads the state, and each state that one reads.
    gauges: Tape,
    switches: Vec<usize>,
}

impl Layers {
    /// For `rates` whose first inputs are that many `states`, if they can have any.
    pub(crate) fn of(rates: &Tape, states: usize) -> Option<Self> {
        let divisors = rates.divisors(|input| input < states);
        divisors.first()?;
        let [inputs, _] = rates.sizes();
        let of_divisors = Tape::record(inputs, |inputs| rates.replay(inputs).nodes(&divisors));
        let gauges = Tape::record(inputs, |inputs| {
            let read = of_divisors.inputs_read().filter(|input| *input < states);
            of_divisors
                .replay(inputs)
                .outputs()
                .into_iter()
                .chain(read.map(|input| inputs[input]))
                .collect()
        });
        Some(Self { rates: rates.clone(), gauges, switches: rates.switches(|_| true) })
    }

    /// What [`is_skipped`](Self::is_skipped) needs to know of one end of a step.
    pub(crate) fn gauged(&self, inputs: Vec<f64>) -> Gauged {
        Gauged { gauges: self.gauges.replay(&inputs).outputs(), inputs }
    }

    /// Whether the straight line between the two ends of a step passes through a layer.
    pub(crate) fn is_skipped(&self, from: &Gauged, to: &Gauged) -> bool {
        let mut gauges = from.gauges.iter().zip(&to.gauges);
        gauges.any(|(first, last)| {
            first * last < 0.0 && self.stands_out(&from.inputs, &to.inputs, first / (first - last))
        })
    }

    fn stands_out(&self, from: &[f64], to: &[f64], share: f64) -> bool {
        // A switch is located by other means, so it stays on its first side.
        let sides = self.rates.replay(from).nodes(&self.switches);
        let held = |position: usize, _: Operation<f64>| {
            Some(sides[self.switches.binary_search(&position).ok()?])
        };
        let rates = |offset: f64| {
            let inputs = Vec::from_iter(
                from.iter().zip(to).map(|(from, to)| from + (share + offset * NEAR) * (to - from)),
            );
            self.rates.replay_with(&inputs, held).outputs()
        };
        let [far_before, before, here, after, far_after] = [-2.0, -1.0, 0.0, 1.0, 2.0].map(rates);
        (0..here.len()).any(|rate| {
            let near = (here[rate] - 0.5 * (before[rate] + after[rate])).abs();
            let far = (here[rate] - 0.5 * (far_before[rate] + far_after[rate])).abs();
            near > CONTRAST * before[rate].abs().max(after[rate].abs()) && near >= ISOLATION * far
        })
    }
}

/// The inputs of the rates at some point, and the gauges there.
pub(crate) struct Gauged {
    inputs: Vec<f64>,
    gauges: Vec<f64>,
}
