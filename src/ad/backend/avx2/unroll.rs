//! Some actions on a small arena as one stretch of code, with no loop.
//!
//! The arena is followed while compiling, so that what would pass through it stays in registers. A read that is
//! out of line with the writes becomes a shuffle, where memory would make it wait.

use std::collections::HashMap;

use super::lower::{Builder, Listing, Op};
use super::{OUTPUT, SCALARS, Walk};
use crate::ad::sine::Machine;
use crate::ad::{Action, LANES, Source};

/// Code with more operations than this runs slower than the loops would.
const MOST_WORK: usize = 5000;

/// A value, and one of its lanes.
type Lane = (usize, usize);

#[derive(Default)]
struct Arena {
    /// What each position holds. The others hold zero.
    lanes: HashMap<usize, Lane>,
    /// The vectors that a load gives, by where they begin.
    settled: HashMap<usize, usize>,
}

/// Any four lanes, in at most three instructions. Where there is none, it is zero.
fn shuffled(builder: &mut Builder, lanes: [Option<Lane>; LANES]) -> usize {
    let zero = builder.constant(0.0);
    let lanes: [Lane; LANES] = std::array::from_fn(|lane| lanes[lane].unwrap_or((zero, lane)));
    let [even, odd] = [0, 1].map(|first| {
        match [lanes[first], lanes[first + 2]].map(|(value, lane)| (value, lane as u8 / 2)) {
            [(low, 0), (high, 1)] if low == high => low,
            [(low, lower), (high, upper)] => {
                builder.push(Op::Halves(lower | ((2 + upper) << 4)), [low, high])
            }
        }
    });
    match (0..LANES).map(|lane| (lanes[lane].1 as u8 % 2) << lane).sum() {
        0b1010 if even == odd => even,
        bits => builder.push(Op::Interleave(bits), [even, odd]),
    }
}

/// Where some vectors begin that cover this many positions. The last may overlap the one before.
fn cover(length: usize) -> impl Iterator<Item = usize> {
    (0..length).step_by(LANES).map(move |start| start.min(length - LANES))
}

impl Arena {
    fn get(&self, builder: &mut Builder, start: usize) -> usize {
        let lanes = std::array::from_fn(|lane| self.lanes.get(&(start + lane)).copied());
        self.settled.get(&start).copied().unwrap_or_else(|| shuffled(builder, lanes))
    }

    fn set(&mut self, start: usize, value: usize) {
        self.lanes.extend((0..LANES).map(|lane| (start + lane, (value, lane))));
    }

    /// Adds each ghost to its source. Ghosts that go to different lanes of one vector go together.
    fn fold(&mut self, builder: &mut Builder, start: usize, ghosts: &[(usize, Option<usize>)]) {
        let mut sums = Vec::<(usize, [Option<Lane>; LANES])>::new();
        for &(ghost, source) in ghosts {
            let Some((ghost, source)) = self.lanes.remove(&(start + ghost)).zip(source) else {
                continue;
            };
            let first = start + source / LANES * LANES;
            let lane = source % LANES;
            match sums.iter_mut().rfind(|sum| sum.0 == first).filter(|sum| sum.1[lane].is_none()) {
                Some(sum) => sum.1[lane] = Some(ghost),
                None => {
                    sums.push((first, std::array::from_fn(|own| (own == lane).then_some(ghost))))
                }
            }
        }
        for (first, lanes) in sums {
            let terms = [self.get(builder, first), shuffled(builder, lanes)];
            self.set(first, builder.push(Op::Add, terms));
        }
    }
}

pub(super) fn unroll(actions: &[Action<'_>], is_careful: bool) -> Option<Listing> {
    let work = |action: &Action<'_>| match *action {
        Action::Run(program, lanes) => program.work() * lanes.div_ceil(LANES),
        Action::Read { length: ..LANES, .. } | Action::Write { length: ..LANES, .. } => {
            MOST_WORK + 1
        }
        _ => 0,
    };
    if actions.iter().map(work).sum::<usize>() > MOST_WORK {
        return None;
    }
    let is_watched = is_careful
        || actions
            .iter()
            .any(|action| matches!(action, Action::Run(program, _) if program.tape.has_chains()));
    let mut own = Builder::new(Walk { strides: [1, 1, 0, 1, 1, 1], ..Walk::default() }, is_careful);
    let mut arena = Arena::default();
    for action in actions {
        match *action {
            Action::Read { input, from, to, length, is_settled } => {
                let mut load = |start: usize| own.load((SCALARS + 1 + input, from + start));
                for start in cover(length) {
                    arena.set(to + start, load(start));
                }
                if is_settled {
                    arena
                        .settled
                        .extend((0..=length - LANES).map(|start| (to + start, load(start))));
                }
            }
            Action::Write { output, from, to, length } => {
                for start in cover(length) {
                    let value = arena.get(&mut own, from + start);
                    own.store((OUTPUT + output, to + start), value, is_watched);
                }
            }
            Action::Run(program, lanes) => {
                for first in (0..lanes).step_by(LANES) {
                    let mut written = Vec::new();
                    let mut input = |own: &mut Builder, input: usize| match program.sources[input] {
                        Source::Scalar(index) => own.load((SCALARS, index)),
                        Source::Array(start) => arena.get(own, start + first),
                    };
                    own.add_tape(&program.tape, &mut input, |_, output, value| {
                        written.push((program.sinks[output] + first, value))
                    });
                    for (start, value) in written {
                        arena.set(start, value);
                    }
                }
            }
            Action::Fill(start, ghosts) => {
                for &(ghost, source) in ghosts {
                    match source.and_then(|source| arena.lanes.get(&(start + source))) {
                        Some(&lane) => arena.lanes.insert(start + ghost, lane),
                        None => arena.lanes.remove(&(start + ghost)),
                    };
                }
            }
            Action::Fold(start, ghosts) => arena.fold(&mut own, start, ghosts),
        }
    }
    Some(own.listing)
}
