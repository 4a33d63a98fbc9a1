//! Automatic differentiation: the scalars, the tape, its reversal and the back ends that run it.

mod blocks;
mod dual;
mod fan;
#[cfg(feature = "jit")]
mod jit;
mod kernel;
mod lanes;
mod op;
#[cfg(test)]
mod properties;
mod record;
mod reverse;
mod scalar;
mod sine;
mod tape;
mod tune;
#[cfg(all(feature = "jit", target_arch = "x86_64"))]
mod wide;

pub(crate) use dual::Dual;
pub(crate) use fan::Fan;
pub(crate) use kernel::{Kernel, Number, Shape};
pub(crate) use lanes::{Action, LANES, Program, Routine, Source};
pub(crate) use op::{Binary, Unary, chain};
pub use record::Traced;
pub(crate) use record::with_coupling;
pub(crate) use reverse::chain as product;
pub use scalar::{Condition, Scalar};
pub(crate) use tape::Tape;

/// The environment can keep every tape to the interpreter.
#[cfg(feature = "jit")]
fn may_compile() -> bool {
    std::env::var_os("COSTATE_INTERPRET").is_none_or(|value| value.is_empty() || value == "0")
}
