//! How a tape meets its data: all that a back end needs to know beside the tape.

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
