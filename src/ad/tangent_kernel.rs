//! A kernel run with its tangents, a direction in each lane.
//!
//! The loop of a small model waits on itself and leaves the processor idle, so the tangents come almost free.

use super::shape::TangentTapes;
use super::{Kernel, Shape, Tape, Traced};

#[cfg_attr(not(all(feature = "jit", target_arch = "x86_64")), expect(dead_code))]
pub(crate) struct TangentKernel {
    tapes: TangentTapes,
    #[cfg(all(feature = "jit", target_arch = "x86_64"))]
    code: super::backend::avx2::Code,
}

impl TangentKernel {
    /// Records `body`, which receives that many `changes`, for each lane a value that is 1 there and 0 in the
    /// others, and the inputs of `kernel`. That may have two streams.
    pub(crate) fn record(
        kernel: &Kernel,
        changes: usize,
        body: impl for<'a> FnOnce([&'a [Traced<'a>]; 3]) -> Vec<Traced<'a>>,
    ) -> Self {
        let tangents = Tape::record(changes + super::LANES + kernel.shape.inputs(), |inputs| {
            let (changes, rest) = inputs.split_at(changes);
            body([changes, &rest[..super::LANES], &rest[super::LANES..]])
        });
        Self {
            tapes: TangentTapes {
                values: kernel.tape.clone(),
                shape: kernel.shape,
                // Its sums may be reordered, like those of an adjoint.
                tangents: tangents.tuned(Shape {
                    carry: changes,
                    is_adjoint: true,
                    ..Shape::default()
                }),
            },
            #[cfg(all(feature = "jit", target_arch = "x86_64"))]
            code: Default::default(),
        }
    }

    /// Says whether it could be compiled, and so has run over `count` rows, from one carry to the next. A carry
    /// is the kernel's, the same in every lane, and then the changes. It reads the fixed values and the streams.
    #[inline]
    #[cfg_attr(
        not(all(feature = "jit", target_arch = "x86_64")),
        expect(unused_variables, clippy::ptr_arg)
    )]
    pub(crate) fn run(
        &self,
        count: usize,
        carries: (&[f64], &mut [f64]),
        read: [&[f64]; 3],
        output: &mut [f64],
        scratch: &mut Vec<f64>,
    ) -> bool {
        #[cfg(all(feature = "jit", target_arch = "x86_64"))]
        return self.code.run_tangents(&self.tapes, count, carries, read, output, scratch);
        #[cfg(not(all(feature = "jit", target_arch = "x86_64")))]
        false
    }
}
