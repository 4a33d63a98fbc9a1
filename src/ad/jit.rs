//! The Cranelift back end: a kernel's whole loop as one machine function.
//!
//! The carry stays in registers, and what depends on fixed values alone is computed before the
//! loop. Operations are neither fused nor reordered, so results match the interpreter's exactly.

#![expect(unsafe_code)]

use std::sync::{Mutex, OnceLock};

use cranelift_codegen::ir::condcodes::FloatCC;
use cranelift_codegen::ir::types::{F64, I64};
use cranelift_codegen::ir::{
    AbiParam, BlockArg, InstBuilder, MemFlagsData, SigRef, Signature, Value,
};
use cranelift_codegen::isa::OwnedTargetIsa;
use cranelift_codegen::settings::{self, Configurable};
use cranelift_frontend::{FunctionBuilder, FunctionBuilderContext};
use cranelift_jit::{JITBuilder, JITModule};
use cranelift_module::{Module, default_libcall_names};

use super::kernel::Shape;
use super::op::{Binary, Unary};
use super::tape::{Node, Tape};

/// Past this many operations and outputs, compiling takes longer than it is likely to save.
const LARGEST_TAPE: usize = 200_000;

/// Count, carry, fixed values, three streams and the output.
type Entry =
    unsafe extern "C" fn(usize, *mut f64, *const f64, *const f64, *const f64, *const f64, *mut f64);

/// Whether the chain rule's products guard against 0 × ∞.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Products {
    Plain,
    Guarded,
}

/// A compiled loop, which owns its memory.
pub(super) struct Function {
    entry: Entry,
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
        if tape.nodes.len() + tape.outputs.len() + tape.inputs > LARGEST_TAPE {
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
        let library = [1, 2].map(|arity| {
            builder.import_signature(Signature {
                params: vec![AbiParam::new(F64); arity],
                returns: vec![AbiParam::new(F64)],
                call_conv: module.isa().default_call_conv(),
            })
        });
        let values = vec![None; tape.nodes.len()];
        let sources = Vec::new();
        let mut emitter = Emitter { builder, tape, products, library, values, sources };
        emitter.emit_loop(shape);
        emitter.builder.finalize(module.target_config());
        module.define_function(id, &mut context).ok()?;
        module.finalize_definitions().ok()?;

        let address = module.get_finalized_function(id);
        // SAFETY: the function takes seven pointer-sized integers in the host's C convention.
        let entry = unsafe { std::mem::transmute::<*const u8, Entry>(address) };
        Some(Self { entry, _memory: memory })
    }

    /// # Safety
    ///
    /// `count` is at least 1, and each slice has the size that `count` and the compiled shape imply.
    #[inline]
    pub(super) unsafe fn call(
        &self,
        count: usize,
        carry: &mut [f64],
        fixed: &[f64],
        streams: [&[f64]; 3],
        output: &mut [f64],
    ) {
        let [first, second, third] = streams.map(<[f64]>::as_ptr);
        let (carry, output) = (carry.as_mut_ptr(), output.as_mut_ptr());
        // SAFETY: the code touches only the rows that the caller vouches for.
        unsafe { (self.entry)(count, carry, fixed.as_ptr(), first, second, third, output) }
    }
}

/// Where an input of the tape is found.
#[derive(Clone, Copy)]
enum Source {
    Register(Value),
    Memory(Value, i32),
}

struct Emitter<'a> {
    builder: FunctionBuilder<'a>,
    tape: &'a Tape,
    products: Products,
    /// The signatures of library functions of one and of two numbers.
    library: [SigRef; 2],
    values: Vec<Option<Value>>,
    sources: Vec<Source>,
}

/// Sizes are bounded by [`LARGEST_TAPE`], so this cannot overflow.
fn bytes(count: usize) -> i32 {
    (count * size_of::<f64>()) as i32
}

fn arguments(values: &[Value]) -> Vec<BlockArg> {
    values.iter().map(|&value| value.into()).collect()
}

impl Emitter<'_> {
    fn emit_loop(&mut self, shape: Shape) {
        let [entry, body, exit] = [(); 3].map(|()| self.builder.create_block());
        self.builder.append_block_params_for_function_params(entry);
        self.builder.switch_to_block(entry);
        let given = self.builder.block_params(entry).to_vec();
        let (count, carry, fixed) = (given[0], given[1], given[2]);

        // The body's parameters: the carry, a cursor in each stream and the output, and the count.
        let [first, second, third] = shape.streams;
        let widths = [first, second, third, self.tape.outputs.len() - shape.carry];
        let mut start: Vec<_> = (0..shape.carry).map(|i| self.load(carry, bytes(i))).collect();
        for _ in 0..shape.carry {
            let register = self.builder.append_block_param(body, F64);
            self.sources.push(Source::Register(register));
        }
        self.sources.extend((0..shape.fixed).map(|i| Source::Memory(fixed, bytes(i))));
        let mut cursors = Vec::new();
        for (&base, width) in given[3..].iter().zip(widths).filter(|(_, width)| *width > 0) {
            let stride = i64::from(bytes(width));
            let cursor = self.builder.append_block_param(body, I64);
            start.push(if shape.backward { self.last_row(base, count, stride) } else { base });
            cursors.push((cursor, if shape.backward { -stride } else { stride }));
            self.sources.extend((0..width).map(|i| Source::Memory(cursor, bytes(i))));
        }
        let targets = self.sources.split_off(shape.inputs());
        let remaining = self.builder.append_block_param(body, I64);
        start.push(count);

        let varies = self.varying_nodes(shape);
        self.emit_nodes(|position| !varies[position], &[]);
        self.builder.ins().jump(body, &arguments(&start));

        self.builder.switch_to_block(body);
        let (carried, written) = self.tape.outputs.split_at(shape.carry);
        let mut stores: Vec<_> = written.iter().copied().zip(targets).collect();
        stores.sort_by_key(|(position, _)| *position);
        self.emit_nodes(|position| varies[position], &stores);
        let last: Vec<_> = carried.iter().map(|&position| self.value(position)).collect();
        let mut next = last.clone();
        next.extend(cursors.iter().map(|&(cursor, stride)| self.offset(cursor, stride)));
        let remaining = self.offset(remaining, -1);
        next.push(remaining);
        self.builder.ins().brif(remaining, body, &arguments(&next), exit, &[]);

        self.builder.switch_to_block(exit);
        for (i, value) in last.into_iter().enumerate() {
            self.builder.ins().store(MemFlagsData::trusted(), value, carry, bytes(i));
        }
        self.builder.ins().return_(&[]);
        self.builder.seal_all_blocks();
    }

    fn offset(&mut self, base: Value, offset: i64) -> Value {
        let offset = self.builder.ins().iconst(I64, offset);
        self.builder.ins().iadd(base, offset)
    }

    fn last_row(&mut self, base: Value, count: Value, stride: i64) -> Value {
        let last = self.offset(count, -1);
        let stride = self.builder.ins().iconst(I64, stride);
        let distance = self.builder.ins().imul(last, stride);
        self.builder.ins().iadd(base, distance)
    }

    fn load(&mut self, base: Value, offset: i32) -> Value {
        self.builder.ins().load(F64, MemFlagsData::trusted(), base, offset)
    }

    /// Which nodes can change from one iteration to the next.
    fn varying_nodes(&self, shape: Shape) -> Vec<bool> {
        let fixed = shape.carry..shape.carry + shape.fixed;
        let mut varies = Vec::with_capacity(self.tape.nodes.len());
        for node in &self.tape.nodes {
            varies.push(match node {
                Node::Input(input) => !fixed.contains(input),
                _ => node.operands().any(|operand| varies[operand]),
            });
        }
        varies
    }

    /// Emits the chosen operations, and each of the sorted `stores` as soon as its value exists.
    fn emit_nodes(&mut self, chosen: impl Fn(usize) -> bool, stores: &[(usize, Source)]) {
        let mut stores = stores.iter().peekable();
        for (position, node) in self.tape.nodes.iter().enumerate() {
            // Inputs are loaded where they are first used.
            if chosen(position) && !matches!(node, Node::Input(_)) {
                self.value(position);
            }
            while let Some((_, Source::Memory(base, offset))) =
                stores.next_if(|(stored, _)| *stored == position)
            {
                let value = self.value(position);
                self.builder.ins().store(MemFlagsData::trusted(), value, *base, *offset);
            }
        }
    }

    fn value(&mut self, position: usize) -> Value {
        if let Some(value) = self.values[position] {
            return value;
        }
        let value = match self.tape.nodes[position] {
            Node::Input(input) => match self.sources[input] {
                Source::Register(value) => value,
                Source::Memory(base, offset) => self.load(base, offset),
            },
            Node::Constant(bits) => self.constant(f64::from_bits(bits)),
            Node::Unary(op, x) => {
                let x = self.value(x);
                self.unary(op, x)
            }
            Node::Binary(op, a, b) => {
                let (a, b) = (self.value(a), self.value(b));
                self.binary(op, a, b)
            }
            Node::Select(condition, a, b) => {
                let [condition, a, b] = [condition, a, b].map(|operand| self.value(operand));
                let zero = self.constant(0.0);
                self.choose(FloatCC::NotEqual, [condition, zero], a, b)
            }
        };
        self.values[position] = Some(value);
        value
    }

    fn constant(&mut self, value: f64) -> Value {
        self.builder.ins().f64const(value)
    }

    fn choose(&mut self, test: FloatCC, compared: [Value; 2], a: Value, b: Value) -> Value {
        let holds = self.builder.ins().fcmp(test, compared[0], compared[1]);
        self.builder.ins().select(holds, a, b)
    }

    fn call(&mut self, address: usize, operands: &[Value]) -> Value {
        let address = self.builder.ins().iconst(I64, address as i64);
        let signature = self.library[operands.len() - 1];
        let call = self.builder.ins().call_indirect(signature, address, operands);
        self.builder.inst_results(call)[0]
    }

    fn unary(&mut self, op: Unary, x: Value) -> Value {
        macro_rules! emit {
            ($($name:ident)*) => {
                match op {
                    Unary::Neg => self.builder.ins().fneg(x),
                    Unary::Abs => self.builder.ins().fabs(x),
                    Unary::Sqrt => self.builder.ins().sqrt(x),
                    $(Unary::$name => {
                        extern "C" fn function(x: f64) -> f64 {
                            Unary::$name.apply(x)
                        }
                        self.call(function as *const () as usize, &[x])
                    })*
                }
            };
        }
        emit!(Sign Floor Exp Ln Sin Cos Tan Asin Acos Atan Sinh Cosh Tanh)
    }

    fn binary(&mut self, op: Binary, a: Value, b: Value) -> Value {
        macro_rules! library {
            ($name:ident) => {{
                extern "C" fn function(a: f64, b: f64) -> f64 {
                    Binary::$name.apply(a, b)
                }
                self.call(function as *const () as usize, &[a, b])
            }};
        }
        match op {
            Binary::Add => self.builder.ins().fadd(a, b),
            Binary::Sub => self.builder.ins().fsub(a, b),
            Binary::Div => self.builder.ins().fdiv(a, b),
            Binary::Chain if self.products == Products::Guarded => {
                let (zero, product) = (self.constant(0.0), self.builder.ins().fmul(a, b));
                let product = self.choose(FloatCC::NotEqual, [a, zero], product, zero);
                self.choose(FloatCC::NotEqual, [b, zero], product, zero)
            }
            Binary::Mul | Binary::Chain => self.builder.ins().fmul(a, b),
            Binary::Pow => library!(Pow),
            Binary::Atan2 => library!(Atan2),
            Binary::Hypot => library!(Hypot),
            Binary::Min => self.extreme([a, b], a, b),
            Binary::Max => self.extreme([b, a], a, b),
            Binary::Less => self.indicator(FloatCC::LessThan, a, b),
            Binary::LessOrEqual => self.indicator(FloatCC::LessThanOrEqual, a, b),
            Binary::Equal => self.indicator(FloatCC::Equal, a, b),
        }
    }

    /// `a` if it is NaN or the pair is in order, else `b`.
    fn extreme(&mut self, ordered: [Value; 2], a: Value, b: Value) -> Value {
        let chosen = self.choose(FloatCC::LessThanOrEqual, ordered, a, b);
        self.choose(FloatCC::Unordered, [a, a], a, chosen)
    }

    fn indicator(&mut self, test: FloatCC, a: Value, b: Value) -> Value {
        let (one, zero) = (self.constant(1.0), self.constant(0.0));
        self.choose(test, [a, b], one, zero)
    }
}
