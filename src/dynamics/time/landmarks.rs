//! The times at which something that depends on the time alone switches, peaks or passes zero.
//!
//! A brief pulse can fall between the stages of a step, where no estimate of the error would notice it. But however
//! it is written, some part of its formula changes sign or turns there, on a far longer scale.

use std::ops::Range;

use crate::ad::{Dual, Tape, Traced, Unary};

/// The search gives up after this many evaluations.
const MOST_EVALUATIONS: usize = 4_000_000;

/// What an input of a tape is.
#[derive(Clone, Copy)]
pub(crate) enum Role {
    Time,
    Known(f64),
    /// A parameter that is at this value for now.
    Unknown(f64),
    Other,
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Landmarks {
    /// Where a switch flips, in every run alike.
    pub switches: Vec<f64>,
    /// Where anything else turns or changes sign.
    pub features: Vec<f64>,
    /// Whether some of those may move with an unknown parameter.
    pub have_moving_features: bool,
}

/// How every watched node stands at some time.
#[derive(Clone)]
struct Sample {
    time: f64,
    switches: Vec<f64>,
    /// The sign of each other node, and that of its slope.
    signs: Vec<[f64; 2]>,
}

impl Landmarks {
    /// Adds those of a `tape` within the `window`, which it first cuts into that many `parts`.
    pub(crate) fn add(
        &mut self,
        tape: &Tape,
        role: impl Fn(usize) -> Role,
        window: Range<f64>,
        parts: usize,
    ) {
        let reads_time = tape.dependence(|input| matches!(role(input), Role::Time));
        let reads_other = tape.dependence(|input| matches!(role(input), Role::Other));
        let reads_unknown = tape.dependence(|input| matches!(role(input), Role::Unknown(_)));
        let is_timely = |node: usize| reads_time[node] && !reads_other[node];
        let is_moving =
            |node: usize| is_timely(node) && reads_unknown[node] && tape.jump(node).is_some();
        let moves = tape.downstream(is_moving);
        let watched =
            Vec::from_iter((0..tape.len()).filter(|&node| is_timely(node) && !moves[node]));
        if window.is_empty() || !watched.iter().any(|&node| tape.is_abrupt(node, &reads_time)) {
            return;
        }
        let signals = Tape::record(1, |time| {
            let input = |input: usize| match role(input) {
                Role::Known(value) | Role::Unknown(value) => Traced::from(value),
                Role::Time | Role::Other => time[0],
            };
            tape.replay(&Vec::from_iter((0..tape.sizes()[0]).map(input))).nodes(&watched)
        });
        let is_switch = Vec::from_iter(watched.iter().map(|&node| tape.jump(node).is_some()));
        let found = self.features.len();
        self.search(&signals, &is_switch, window, parts);
        let is_shifted = |&node: &usize| reads_unknown[node] && tape.is_abrupt(node, &reads_time);
        self.have_moving_features |= self.features.len() > found && watched.iter().any(is_shifted);
    }

    fn search(&mut self, signals: &Tape, is_switch: &[bool], window: Range<f64>, parts: usize) {
        let span = window.end - window.start;
        let at = |time: f64| signals.replay(&[Dual::new(time, 1.0)]).outputs();
        let time_of = |part: usize| window.start + span * part as f64 / parts as f64;
        // What is constant but for round-off turns everywhere.
        let probes = Vec::from_iter(
            (0..16).map(|k| at(window.start + span * (0.618 * f64::from(k)).fract())),
        );
        let is_noisy = Vec::from_iter((0..is_switch.len()).map(|node| {
            let is_level = |own: &Vec<Dual>| {
                (own[node].tangent() * span).abs() <= 1e-10 * own[node].real().abs()
            };
            probes.iter().all(is_level)
        }));
        let sample = |time: f64| {
            let mut sample = Sample { time, switches: Vec::new(), signs: Vec::new() };
            for (node, value) in at(time).into_iter().enumerate() {
                let sign = |value: f64| if value.is_nan() { 2.0 } else { Unary::Sign.apply(value) };
                if is_switch[node] {
                    sample.switches.push(if value.real().is_nan() { 0.0 } else { value.real() });
                } else if !is_noisy[node] {
                    sample.signs.push([value.real(), value.tangent()].map(sign));
                }
            }
            sample
        };
        let mut low = sample(window.start);
        let mut ahead = Vec::new();
        let mut ends = (1..=parts).map(time_of);
        for _ in 0..2 * MOST_EVALUATIONS + 2 * parts {
            let Some(high) = ahead.last() else {
                let Some(end) = ends.next() else { break };
                ahead.push(sample(end));
                continue;
            };
            let has_switched = low.switches != high.switches;
            let finest = f64::EPSILON * (low.time.abs() + high.time.abs() + 1e-3 * span);
            if has_switched || low.signs != high.signs {
                if high.time - low.time > finest {
                    ahead.push(sample(0.5 * (low.time + high.time)));
                    continue;
                }
                let found = if has_switched { &mut self.switches } else { &mut self.features };
                found.push(tidy(high.time, 2.0 * finest));
            }
            low = ahead.pop().unwrap_or(low);
        }
    }

    /// Every time, in order. A feature that is all but at a switch or at another is left out.
    pub(crate) fn all(&self, span: f64) -> Vec<f64> {
        let close = 1e-9 * span;
        let mut switches = self.switches.clone();
        switches.sort_by(f64::total_cmp);
        let is_apart = |time: &f64| {
            let next = switches.partition_point(|switch| *switch < time - close);
            switches.get(next).is_none_or(|switch| *switch > time + close)
        };
        let mut times = Vec::from_iter(self.features.iter().copied().filter(is_apart));
        times.sort_by(f64::total_cmp);
        times.dedup_by(|later, kept| *later - *kept <= close);
        times.extend(switches);
        times.sort_by(f64::total_cmp);
        times
    }
}

/// The time as a user would type it, if that is `within` reach.
fn tidy(time: f64, within: f64) -> f64 {
    let typed = if time.abs() <= within { Ok(0.0) } else { format!("{time:.12e}").parse() };
    typed.ok().filter(|typed: &f64| (typed - time).abs() <= within).unwrap_or(time)
}
