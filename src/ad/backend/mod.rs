//! What runs a tape. Every back end gives the same bits.

#[cfg(all(feature = "jit", target_arch = "x86_64"))]
pub(super) mod avx2;
#[cfg(feature = "jit")]
pub(super) mod cranelift;
pub(super) mod interpreter;

/// The environment can keep every tape to the interpreter.
#[cfg(feature = "jit")]
fn may_compile() -> bool {
    std::env::var_os("COSTATE_INTERPRET").is_none_or(|value| value.is_empty() || value == "0")
}
