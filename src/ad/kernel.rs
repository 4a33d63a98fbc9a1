//! A tape run in a loop over rows of data, compiled where possible.

use super::shape::Rows;
use super::{Dual, Scalar, Shape, Tape, Traced};

/// A recorded loop body.
pub(crate) struct Kernel {
    pub(super) tape: Tape,
    pub(super) shape: Shape,
    pub(crate) reads_streams: bool,
    #[cfg(feature = "jit")]
    pub(super) code: super::backend::cranelift::Code,
    /// For rows as lanes, and for a row at a time, where each suits the tape.
    #[cfg(all(feature = "jit", target_arch = "x86_64"))]
    pub(super) avx2: [Option<super::backend::avx2::Code>; 2],
}

impl Kernel {
    /// Records `body`, which receives the carry, the fixed values and a row of each stream.
    pub(crate) fn record(
        shape: Shape,
        body: impl for<'a> FnOnce([&'a [Traced<'a>]; 5]) -> Vec<Traced<'a>>,
    ) -> Self {
        let tape = Tape::record(shape.inputs(), |mut inputs| {
            let [first, second, third] = shape.streams;
            body([shape.carry, shape.fixed, first, second, third].map(|width| {
                let (part, rest) = inputs.split_at(width);
                inputs = rest;
                part
            }))
        });
        let tape = tape.tuned(shape);
        let reads_streams = tape.inputs_read().any(|input| input >= shape.carry + shape.fixed);
        Self {
            #[cfg(feature = "jit")]
            code: super::backend::cranelift::Code::new(&tape),
            #[cfg(all(feature = "jit", target_arch = "x86_64"))]
            avx2: [shape.carry == 0, super::backend::avx2::suits_single_rows(&tape)]
                .map(|suits| suits.then(Default::default)),
            reads_streams,
            tape,
            shape,
        }
    }

    /// The width of a row of the output.
    pub(crate) fn width(&self) -> usize {
        self.tape.outputs.len() - self.shape.carry
    }

    /// Runs the loop over the first `count` rows. `scratch` is working space, kept for reuse.
    #[inline]
    pub(crate) fn run<T: Number>(
        &self,
        count: usize,
        carry: &mut [T],
        fixed: &[T],
        streams: [&[T]; 3],
        output: &mut [T],
        scratch: &mut Vec<T>,
    ) {
        if count == 0 {
            return;
        }
        let rows = Rows {
            count,
            carry: &mut carry[..self.shape.carry],
            fixed: &fixed[..self.shape.fixed],
            streams: std::array::from_fn(|i| &streams[i][..count * self.shape.streams[i]]),
            output: &mut output[..count * self.width()],
        };
        T::run(self, rows, scratch);
    }

    fn interpret<S: Scalar>(&self, rows: Rows<'_, S>, scratch: &mut Vec<S>) {
        let shape = self.shape;
        let width = self.width();
        scratch.resize(shape.inputs() + self.tape.nodes.len(), S::from(0.0));
        let (inputs, values) = scratch.split_at_mut(shape.inputs());
        inputs[shape.carry..][..shape.fixed].copy_from_slice(rows.fixed);
        for turn in 0..rows.count {
            let row = if shape.is_adjoint { rows.count - 1 - turn } else { turn };
            inputs[..shape.carry].copy_from_slice(rows.carry);
            let mut offset = shape.carry + shape.fixed;
            for (stream, width) in rows.streams.iter().zip(shape.streams) {
                inputs[offset..][..width].copy_from_slice(&stream[row * width..][..width]);
                offset += width;
            }
            self.tape.interpret(inputs, values);
            let targets = rows.carry.iter_mut().chain(&mut rows.output[row * width..][..width]);
            for (target, &output) in targets.zip(&self.tape.outputs) {
                *target = values[output];
            }
        }
    }
}

/// A scalar that holds an actual number, and so can run kernels.
///
/// Code that is generic over it gives a gradient on `f64`, and a Hessian-vector product on duals.
pub(crate) trait Number: Scalar {
    /// Whether it is its value and no more.
    const IS_PLAIN: bool;

    fn value(self) -> f64;

    /// A table of constants as this type, converted into `buffer` if need be.
    fn lift<'a>(values: &'a [f64], buffer: &'a mut Vec<Self>) -> &'a [Self];

    /// The same table again, given the `buffer` that [`lift`](Self::lift) had.
    fn lifted<'a>(values: &'a [f64], buffer: &'a [Self]) -> &'a [Self];

    fn run(kernel: &Kernel, rows: Rows<'_, Self>, scratch: &mut Vec<Self>);

    /// A product in which a zero absorbs an infinity or a NaN.
    fn chain(self, other: Self) -> Self {
        Self::binary(super::op::Binary::Chain, self, other)
    }
}

impl Number for f64 {
    const IS_PLAIN: bool = true;

    fn value(self) -> f64 {
        self
    }

    fn lift<'a>(values: &'a [f64], _: &'a mut Vec<Self>) -> &'a [Self] {
        values
    }

    fn lifted<'a>(values: &'a [f64], _: &'a [Self]) -> &'a [Self] {
        values
    }

    #[inline]
    fn run(kernel: &Kernel, rows: Rows<'_, Self>, scratch: &mut Vec<Self>) {
        #[cfg(all(feature = "jit", target_arch = "x86_64"))]
        let mut rows = rows;
        #[cfg(all(feature = "jit", target_arch = "x86_64"))]
        if let is_single = (kernel.shape.carry > 0 || rows.count < super::LANES)
            && let Some(code) = &kernel.avx2[usize::from(is_single)]
            && code.run_rows(&kernel.tape, kernel.shape, is_single, &mut rows, scratch)
        {
            return;
        }
        #[cfg(feature = "jit")]
        let Some(rows) = kernel.code.run(&kernel.tape, kernel.shape, rows, scratch) else { return };
        kernel.interpret(rows, scratch);
    }
}

impl Number for Dual {
    const IS_PLAIN: bool = false;

    fn value(self) -> f64 {
        self.real()
    }

    fn lift<'a>(values: &'a [f64], buffer: &'a mut Vec<Self>) -> &'a [Self] {
        buffer.clear();
        buffer.extend(values.iter().map(|&value| Self::from(value)));
        buffer
    }

    fn lifted<'a>(_: &'a [f64], buffer: &'a [Self]) -> &'a [Self] {
        buffer
    }

    fn run(kernel: &Kernel, rows: Rows<'_, Self>, scratch: &mut Vec<Self>) {
        kernel.interpret(rows, scratch);
    }
}
