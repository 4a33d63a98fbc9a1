//! A compiled loop: building it with Cranelift, owning its memory, and calling it.

#![expect(unsafe_code)]

use std::sync::{Mutex, OnceLock};

use cranelift_codegen::ir::AbiParam;
use cranelift_codegen::ir::types::I64;
use cranelift_codegen::isa::OwnedTargetIsa;
use cranelift_codegen::settings::{self, Configurable};
use cranelift_frontend::{FunctionBuilder, FunctionBuilderContext};
use cranelift_jit::{JITBuilder, JITModule};
use cranelift_module::{Module, default_libcall_names};

use super::Products;
use super::emit::emit;
use crate::ad::shape::Rows;
use crate::ad::{Shape, Tape};

/// Past this many operations and outputs, compiling takes longer than it is likely to save.
const LARGEST_TAPE: usize = 200_000;

/// Count, carry, fixed values, three streams and the output.
type Entry =
    unsafe extern "C" fn(usize, *mut f64, *const f64, *const f64, *const f64, *const f64, *mut f64);

/// A compiled loop, which owns its memory.
pub(super) struct Function {
    entry: Entry,
    shape: Shape,
    /// The width of a row of the output.
    width: usize,
    _memory: Memory,
}

/// The lock is never taken. It lets threads share the function.
struct Memory(Mutex<Option<JITModule>>);

impl Drop for Memory {
    fn drop(&mut self) {
        if let Some(module) = self.0.get_mut().ok().and_then(Option::take) {
            // SAFETY: the only pointer into the module is `Function::entry`, which goes with it.
            unsafe { module.free_memory() };
        }
    }
}

fn host() -> Option<OwnedTargetIsa> {
    static HOST: OnceLock<Option<OwnedTargetIsa>> = OnceLock::new();
    let detect = || {
        let mut flags = settings::builder();
        for (name, value) in [
            // The tape is already simplified, and Cranelift's own passes lengthen live ranges.
            ("opt_level", "none"),
            ("enable_verifier", if cfg!(test) { "true" } else { "false" }),
            ("enable_probestack", "true"),
            ("probestack_strategy", "inline"),
            ("use_colocated_libcalls", "false"),
            ("is_pic", "false"),
        ] {
            flags.set(name, value).ok()?;
        }
        let host = cranelift_native::builder().ok()?.finish(settings::Flags::new(flags)).ok()?;
        (host.pointer_type() == I64).then_some(host)
    };
    HOST.get_or_init(detect).clone()
}

impl Function {
    /// `None` where Cranelift does not support the processor, the system forbids executable
    /// memory, or the tape is too large.
    pub(super) fn compile(tape: &Tape, shape: Shape, products: Products) -> Option<Self> {
        if tape.nodes.len() + tape.outputs.len() + tape.inputs > LARGEST_TAPE
            || !crate::ad::backend::may_compile()
        {
            return None;
        }
        let module = JITModule::new(JITBuilder::with_isa(host()?, default_libcall_names()));
        let mut memory = Memory(Mutex::new(Some(module)));
        let module = memory.0.get_mut().ok()?.as_mut()?;

        let mut context = module.make_context();
        context.func.signature.params = vec![AbiParam::new(I64); 7];
        let id = module.declare_anonymous_function(&context.func.signature).ok()?;
        let mut frontend = FunctionBuilderContext::new();
        let mut builder = FunctionBuilder::new(&mut context.func, &mut frontend);
        builder = emit(builder, tape, shape, products);
        builder.finalize(module.target_config());
        module.define_function(id, &mut context).ok()?;
        module.finalize_definitions().ok()?;

        let address = module.get_finalized_function(id);
        // SAFETY: the function takes seven pointer-sized integers in the host's C convention.
        let entry = unsafe { std::mem::transmute::<*const u8, Entry>(address) };
        Some(Self { entry, shape, width: tape.outputs.len() - shape.carry, _memory: memory })
    }

    /// Runs the loop. It panics if the rows do not have the compiled shape.
    #[inline]
    pub(super) fn call(&self, rows: &mut Rows<'_, f64>) {
        let Rows { count, carry, fixed, streams, output } = rows;
        let holds = |slice: &[f64], width: usize| count.checked_mul(width) == Some(slice.len());
        assert!(*count > 0 && carry.len() == self.shape.carry && fixed.len() == self.shape.fixed);
        assert!(
            holds(output, self.width) && (0..3).all(|i| holds(streams[i], self.shape.streams[i]))
        );
        let [first, second, third] = streams.map(<[f64]>::as_ptr);
        let carry = carry.as_mut_ptr();
        let output = output.as_mut_ptr();
        // SAFETY: the code touches `count` rows of its shape, which the slices were just seen to hold.
        unsafe { (self.entry)(*count, carry, fixed.as_ptr(), first, second, third, output) }
    }
}
