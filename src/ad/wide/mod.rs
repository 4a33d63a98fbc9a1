//! The back end for four lanes at once, in AVX2. Its results match the interpreter's exactly.
//!
//! Cranelift has no vectors this wide. A tape has no branches, so it needs little of a compiler:
//! `lower` picks the instructions, `allocate` gives them registers, and `encode` gives their bytes.

mod allocate;
mod encode;
mod function;
mod lower;

use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, Ordering};

use super::kernel::Rows;
use super::{LANES, Shape, Source, Tape};
use function::Function;

/// The code reads and writes through this many buffers. It writes only the first.
const BUFFERS: usize = 5;

/// A buffer, and the position in it of the first lane's number.
type Place = (usize, usize);

/// Where a tape's numbers are.
struct Wiring {
    inputs: Vec<Place>,
    outputs: Vec<Place>,
    /// For each buffer, the distance from one lane to the next. At 0 the lanes share a number.
    strides: [usize; BUFFERS],
}

/// A tape's machine code, each form compiled at its first use.
///
/// The quick form neither guards the chain rule's products nor minds the size of a sine's argument. It
/// says when it may have erred, and then the careful form runs.
pub(super) struct Code {
    wiring: Wiring,
    forms: [OnceLock<Option<Function>>; 2],
    /// Whether the careful form has made a difference, and so is the one to start with.
    needs_care: AtomicBool,
}

impl Code {
    fn new(
        tape: &Tape,
        places: impl Fn(usize) -> Place,
        outputs: Vec<Place>,
        strides: [usize; BUFFERS],
    ) -> Self {
        let wiring = Wiring { inputs: (0..tape.inputs).map(places).collect(), outputs, strides };
        Self { wiring, forms: Default::default(), needs_care: false.into() }
    }

    pub(super) fn of_arena(tape: &Tape, sources: &[Source], sinks: &[usize]) -> Self {
        let place = |input: usize| match sources[input] {
            Source::Array(start) => (0, start),
            Source::Scalar(index) => (1, index),
        };
        Self::new(tape, place, sinks.iter().map(|&start| (0, start)).collect(), [1, 0, 0, 0, 0])
    }

    /// For a kernel that carries nothing, whose rows can be lanes.
    pub(super) fn of_rows(tape: &Tape, shape: Shape) -> Option<Self> {
        let ([first, second, third], width) = (shape.streams, tape.outputs.len());
        let parts = [shape.fixed, first, second, third].into_iter().enumerate();
        let places = Vec::from_iter(
            parts.flat_map(|(part, width)| (0..width).map(move |column| (part + 1, column))),
        );
        let outputs = || (0..width).map(|column| (0, column)).collect();
        (shape.carry == 0).then(|| {
            Self::new(tape, |input| places[input], outputs(), [width, 0, first, second, third])
        })
    }

    /// Says whether there was code to run.
    #[inline]
    fn run(
        &self,
        tape: &Tape,
        groups: usize,
        written: &mut [f64],
        read: [&[f64]; BUFFERS - 1],
        scratch: &mut Vec<f64>,
    ) -> bool {
        let mut has_erred = |is_careful: bool| {
            let form = self.forms[usize::from(is_careful)]
                .get_or_init(|| Function::compile(tape, &self.wiring, is_careful));
            form.as_ref().map(|function| function.call(groups, written, read, scratch))
        };
        if !self.needs_care.load(Ordering::Relaxed) && has_erred(false) == Some(false) {
            return true;
        }
        let outcome = has_erred(true);
        if outcome == Some(false) && !self.needs_care.load(Ordering::Relaxed) {
            self.needs_care.store(true, Ordering::Relaxed);
        }
        outcome.is_some()
    }

    #[inline]
    pub(super) fn run_arena(
        &self,
        tape: &Tape,
        scalars: &[f64],
        arena: &mut [f64],
        groups: usize,
        scratch: &mut Vec<f64>,
    ) -> bool {
        self.run(tape, groups, arena, [scalars, &[], &[], &[]], scratch)
    }

    /// Runs four rows or more, or hands them back if there is no code. The last group may overlap the one
    /// before.
    pub(super) fn run_rows<'a>(
        &self,
        tape: &Tape,
        rows: Rows<'a, f64>,
        scratch: &mut Vec<f64>,
    ) -> Option<Rows<'a, f64>> {
        let (count, [width, _, strides @ ..]) = (rows.count, self.wiring.strides);
        let mut from = |row: usize, groups: usize| {
            let [first, second, third] =
                [0, 1, 2].map(|stream| &rows.streams[stream][row * strides[stream]..]);
            self.run(
                tape,
                groups,
                &mut rows.output[row * width..],
                [rows.fixed, first, second, third],
                scratch,
            )
        };
        let has_run =
            from(0, count / LANES) && (count.is_multiple_of(LANES) || from(count - LANES, 1));
        (!has_run).then_some(rows)
    }
}
