//! Automatic differentiation: the scalars, the tape, its reversal and the back ends that run it.

mod backend;
mod dual;
mod function;
mod kernel;
mod lanes;
mod op;
#[cfg(test)]
mod properties;
mod record;
mod reverse;
mod scalar;
mod shape;
mod sine;
mod tangent_kernel;
mod tape;
mod tune;

pub(crate) use dual::Dual;
pub(crate) use function::Function;
pub(crate) use kernel::{Kernel, Number};
pub(crate) use lanes::{Program, Routine};
pub(crate) use op::{Binary, Unary, chain};
pub use record::Traced;
pub(crate) use record::with_coupling;
pub(crate) use reverse::chain as product;
pub use scalar::{Condition, Scalar};
pub(crate) use shape::{Action, LANES, Shape, Source};
pub(crate) use tangent_kernel::TangentKernel;
pub(crate) use tape::{Jump, Operation, Tape};
