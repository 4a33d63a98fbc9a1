//! A tape that is run on one set of inputs at a time, and reversed for several seeds at once.

use std::sync::OnceLock;

use super::{Kernel, LANES, Number, Shape, Tape};

/// Each kernel is recorded when it is first needed.
pub(crate) struct Function {
    tape: Tape,
    /// How many of the outputs, from the first, have derivatives.
    seeded: usize,
    value: OnceLock<Kernel>,
    adjoint: OnceLock<Kernel>,
}

impl Function {
    pub(crate) fn new(tape: Tape, seeded: usize) -> Self {
        Self { tape, seeded, value: OnceLock::new(), adjoint: OnceLock::new() }
    }

    /// Writes every output. `scratch` is working space.
    pub(crate) fn value<T: Number>(
        &self,
        inputs: &[T],
        outputs: &mut Vec<T>,
        scratch: &mut Vec<T>,
    ) {
        let shape = Shape { fixed: self.tape.inputs, ..Shape::default() };
        let kernel = self.value.get_or_init(|| {
            Kernel::record(shape, |[_, inputs, ..]| self.tape.replay(inputs).outputs())
        });
        outputs.resize(kernel.width(), T::from(0.0));
        kernel.run(1, &mut [], inputs, [&[]; 3], outputs, scratch);
    }

    /// Writes a row of the inputs' `adjoints` for each row of `seeds`. Both may gain rows of zeros, to fill
    /// the lanes.
    pub(crate) fn pull_back<T: Number>(
        &self,
        inputs: &[T],
        seeds: &mut Vec<T>,
        adjoints: &mut Vec<T>,
        scratch: &mut Vec<T>,
    ) {
        let shape =
            Shape { fixed: self.tape.inputs, streams: [self.seeded, 0, 0], ..Shape::default() };
        let kernel = self.adjoint.get_or_init(|| {
            Kernel::record(shape, |[_, inputs, seeds, ..]| {
                self.tape.replay(inputs).pull_back(seeds.iter().copied().enumerate())
            })
        });
        let rows = match seeds.len() / self.seeded {
            1 => 1,
            rows => rows.next_multiple_of(LANES),
        };
        seeds.resize(rows * self.seeded, T::from(0.0));
        adjoints.resize(rows * self.tape.inputs, T::from(0.0));
        kernel.run(rows, &mut [], inputs, [seeds, &[], &[]], adjoints, scratch);
    }
}
