//! The back end for four lanes at once, in AVX2. Its results match the interpreter's exactly.
//!
//! Cranelift has no vectors this wide. A tape has no branches, so it needs little of a compiler:
//! `lower` picks the instructions, `allocate` gives them registers, and `encode` gives their bytes.

mod allocate;
mod encode;
mod function;
mod lower;
mod tangents;
mod unroll;

use std::cell::RefCell;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicUsize, Ordering};

use crate::ad::shape::{LaneTape, Rows, TangentTapes};
use crate::ad::tape::Node;
use crate::ad::{Action, LANES, Shape, Source, Tape, Unary};
use function::Function;
use lower::Listing;

/// The code works through this many buffers: the output and the carry, which it writes, then the scalars and
/// three streams.
const BUFFERS: usize = 6;
const OUTPUT: usize = 0;
const CARRY: usize = 1;
const SCALARS: usize = 2;
const LARGE_TAPE: usize = 400;

thread_local! {
    /// What a kernel was given to carry, in case it must run again.
    static FIRST_CARRY: RefCell<Vec<f64>> = const { RefCell::new(Vec::new()) };
}

/// Whether this back end beats Cranelift's even on one row at a time. That one spills more in a large tape, and
/// around the call that a sine may need.
pub(in crate::ad) fn suits_single_rows(tape: &Tape) -> bool {
    tape.nodes.len() >= LARGE_TAPE
        || tape
            .nodes
            .iter()
            .any(|node| matches!(node, Node::Unary(Unary::InlineSin | Unary::InlineCos, _)))
}

/// A buffer, and the position in it of the first row's number.
type Place = (usize, usize);

/// How a loop moves through its buffers.
#[derive(Clone, Copy, Default)]
struct Walk {
    /// For each buffer, the distance from one row to the next.
    strides: [usize; BUFFERS],
    /// Whether a turn of the loop takes one row, the same in every lane, and not a row for each lane.
    is_single: bool,
    is_backward: bool,
    /// Whether the carry and the last buffer have a number for each lane, though a turn takes one row.
    has_tangents: bool,
}

impl Walk {
    fn rows_per_turn(&self) -> usize {
        if self.is_single { 1 } else { LANES }
    }

    /// The distance in a buffer from one lane to the next.
    fn lane_stride(&self, buffer: usize) -> usize {
        if self.is_single {
            usize::from(self.has_tangents && [CARRY, BUFFERS - 1].contains(&buffer))
        } else {
            self.strides[buffer]
        }
    }
}

/// Machine code, each form compiled at its first use.
///
/// The quick form neither guards the chain rule's products nor minds the size of a sine's argument. It says
/// when it may have erred, and then the careful form runs.
#[derive(Default)]
pub(in crate::ad) struct Code {
    forms: [OnceLock<Option<Function>>; 2],
    /// How many runs in a row have ended in the careful form.
    careful_runs: AtomicUsize,
}

impl Code {
    #[cfg(test)]
    pub(in crate::ad) fn is_compiled(&self) -> bool {
        matches!(self.forms[0].get(), Some(Some(_)))
    }

    /// Says whether there was code to run. `attempt` says whether a function may have erred.
    #[inline(always)]
    fn run(
        &self,
        lower: impl Fn(bool) -> Option<Listing>,
        mut attempt: impl FnMut(&Function) -> bool,
    ) -> bool {
        let form = |is_careful: bool| {
            self.forms[usize::from(is_careful)]
                .get_or_init(|| Function::compile(&lower(is_careful)?))
                .as_ref()
        };
        // One wild trial of an optimiser must not slow all the rest, so the quick form is tried ever more seldom.
        let runs = self.careful_runs.load(Ordering::Relaxed);
        let is_tried = runs.is_multiple_of(256) || runs.is_power_of_two();
        if is_tried && form(false).is_some_and(|function| !attempt(function)) {
            if runs > 0 {
                self.careful_runs.store(0, Ordering::Relaxed);
            }
            return true;
        }
        let has_erred = form(true).map(attempt);
        if has_erred.is_some() {
            self.careful_runs.store(runs.wrapping_add(1), Ordering::Relaxed);
        }
        has_erred.is_some()
    }

    #[inline]
    pub(in crate::ad) fn run_program(
        &self,
        program: &LaneTape,
        scalars: &[f64],
        arena: &mut [f64],
        turns: usize,
        scratch: &mut Vec<f64>,
    ) -> bool {
        let lower = |is_careful| {
            let place = |source: &Source| match *source {
                Source::Array(start) => (OUTPUT, start),
                Source::Scalar(index) => (SCALARS, index),
            };
            let inputs = Vec::from_iter(program.sources.iter().map(place));
            let outputs = program.sinks.iter().map(|&start| (OUTPUT, start));
            Some(lower::one_tape(
                &program.tape,
                &inputs,
                outputs.collect(),
                Walk { strides: [1, 0, 0, 0, 0, 0], ..Walk::default() },
                is_careful,
            ))
        };
        self.run(lower, |function| {
            function.call(turns, [arena, &mut []], [scalars, &[], &[], &[]], scratch)
        })
    }

    #[inline]
    pub(in crate::ad) fn run_actions<'a>(
        &self,
        actions: impl Fn() -> Vec<Action<'a>>,
        read: [&[f64]; 4],
        [first, second]: [&mut [f64]; 2],
        scratch: &mut Vec<f64>,
    ) -> bool {
        self.run(
            |is_careful| unroll::unroll(&actions(), is_careful),
            |function| function.call(1, [first, second], read, scratch),
        )
    }

    #[inline]
    pub(in crate::ad) fn run_tangents(
        &self,
        kernel: &TangentTapes,
        count: usize,
        (from, to): (&[f64], &mut [f64]),
        [fixed, first, second]: [&[f64]; 3],
        output: &mut [f64],
        scratch: &mut Vec<f64>,
    ) -> bool {
        self.run(
            |is_careful| Some(tangents::lower(kernel, is_careful)),
            |function| {
                to.copy_from_slice(from);
                function.call(
                    count,
                    [output, to],
                    [fixed, first, second, &tangents::UNITS],
                    scratch,
                )
            },
        )
    }

    /// Runs a kernel, a row at a time or with its rows as lanes. Then the last four may overlap those before.
    #[inline]
    pub(in crate::ad) fn run_rows(
        &self,
        tape: &Tape,
        shape: Shape,
        is_single: bool,
        rows: &mut Rows<'_, f64>,
        scratch: &mut Vec<f64>,
    ) -> bool {
        let Rows { count, carry, fixed, streams, output } = rows;
        let width = tape.outputs.len() - shape.carry;
        let lower = |is_careful| {
            let [first, second, third] = shape.streams;
            let places =
                |buffer: usize, width: usize| (0..width).map(move |column| (buffer, column));
            let inputs = (CARRY..)
                .zip([shape.carry, shape.fixed, first, second, third])
                .flat_map(|(buffer, width)| places(buffer, width));
            let walk = Walk {
                strides: [width, 0, 0, first, second, third],
                is_single,
                is_backward: is_single && shape.is_adjoint,
                has_tangents: false,
            };
            Some(lower::one_tape(
                tape,
                &Vec::from_iter(inputs),
                places(CARRY, shape.carry).chain(places(OUTPUT, width)).collect(),
                walk,
                is_careful,
            ))
        };
        if is_single {
            return FIRST_CARRY.with_borrow_mut(|first| {
                (**carry).clone_into(first);
                self.run(lower, |function| {
                    carry.copy_from_slice(first);
                    function.call(
                        *count,
                        [output, carry],
                        [fixed, streams[0], streams[1], streams[2]],
                        scratch,
                    )
                })
            });
        }
        let mut from = |function: &Function, row: usize, turns: usize| {
            let [first, second, third] =
                [0, 1, 2].map(|stream| &streams[stream][row * shape.streams[stream]..]);
            function.call(
                turns,
                [&mut output[row * width..], &mut []],
                [fixed, first, second, third],
                scratch,
            )
        };
        self.run(lower, |function| {
            from(function, 0, *count / LANES)
                | (!count.is_multiple_of(LANES) && from(function, *count - LANES, 1))
        })
    }
}
