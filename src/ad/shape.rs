//! How a tape meets its data: all that a back end needs to know beside the tape.

use super::tape::Node;
use super::{Binary, Tape, Unary};

/// Lanes are run in groups of this many.
pub(crate) const LANES: usize = 4;

/// Where an input of the tape comes from.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Source {
    /// One of the numbers that all the lanes share.
    Scalar(usize),
    /// The array that begins here in the arena.
    Array(usize),
}

/// How a kernel's tape meets its data.
///
/// The tape's inputs are the carry, the fixed values and a row of each stream, in that order. Its
/// outputs are the next carry and a row of the output.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Shape {
    /// Values that each iteration hands to the next.
    pub carry: usize,
    /// Values that are the same in every iteration.
    pub fixed: usize,
    /// The width of a row of each input stream.
    pub streams: [usize; 3],
    /// Whether the carry is an adjoint, in which case the loop starts at the last row.
    pub is_adjoint: bool,
}

impl Shape {
    pub(super) fn inputs(&self) -> usize {
        self.carry + self.fixed + self.streams.iter().sum::<usize>()
    }
}

/// The data of one run of a kernel.
pub(crate) struct Rows<'a, T> {
    pub(super) count: usize,
    pub(super) carry: &'a mut [T],
    pub(super) fixed: &'a [T],
    pub(super) streams: [&'a [T]; 3],
    pub(super) output: &'a mut [T],
}

/// A tape whose inputs and outputs are arrays in an arena.
pub(crate) struct LaneTape {
    pub(super) tape: Tape,
    pub(super) sources: Vec<Source>,
    /// Where the array of each output begins. None may overlap a source.
    pub(super) sinks: Vec<usize>,
}

/// A kernel's tape, and that of its tangents.
#[cfg_attr(not(all(feature = "jit", target_arch = "x86_64")), expect(dead_code))]
pub(super) struct TangentTapes {
    /// The kernel's own tape, so that the values are the kernel's to the last bit.
    pub values: Tape,
    pub shape: Shape,
    /// From the changes, a unit in each lane and the kernel's inputs, to the next changes.
    pub tangents: Tape,
}

/// A part of a [`Routine`](super::Routine). Its positions are in the arena, but for those in an input or an output.
#[derive(Clone, Copy)]
#[cfg_attr(not(all(feature = "jit", target_arch = "x86_64")), expect(dead_code))]
pub(crate) enum Action<'a> {
    Read {
        input: usize,
        from: usize,
        to: usize,
        length: usize,
        /// Whether it was written long ago, so that a load from any position need not wait. Nothing may write
        /// over it.
        is_settled: bool,
    },
    Write {
        output: usize,
        from: usize,
        to: usize,
        length: usize,
    },
    /// With that many lanes.
    Run(&'a LaneTape, usize),
    /// Sets each ghost of the field that begins here to its source, or to zero.
    Fill(usize, &'a [(usize, Option<usize>)]),
    /// Adds each ghost to its source, and sets it to zero.
    Fold(usize, &'a [(usize, Option<usize>)]),
}

impl LaneTape {
    /// The work of one lane, roughly, in additions.
    pub(crate) fn work(&self) -> usize {
        let work = |node: &Node| match node {
            Node::Constant(_) | Node::Unary(Unary::Neg, _) => 0,
            Node::Unary(Unary::Abs | Unary::Floor, _) => 1,
            Node::Unary(..) | Node::Binary(Binary::Pow | Binary::Atan2 | Binary::Hypot, ..) => 20,
            Node::Binary(Binary::Div, ..) => 8,
            _ => 1,
        };
        self.tape.nodes.iter().map(work).sum::<usize>() + 2 * self.sinks.len()
    }
}
