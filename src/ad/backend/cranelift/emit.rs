//! A kernel's whole loop as Cranelift instructions.

use cranelift_codegen::ir::condcodes::FloatCC;
use cranelift_codegen::ir::types::{F64, I64};
use cranelift_codegen::ir::{
    AbiParam, BlockArg, InstBuilder, MemFlagsData, SigRef, Signature, StackSlot, StackSlotData,
    StackSlotKind, Value,
};
use cranelift_frontend::FunctionBuilder;

use super::Products;
use super::plan::{Plan, Tier, is_made_at_each_use};
use crate::ad::sine::{self, Machine};
use crate::ad::tape::Node;
use crate::ad::{Binary, Shape, Tape, Unary};

/// Fills a function of the count, the carry, the fixed values, three streams and the output.
pub(super) fn emit<'a>(
    mut builder: FunctionBuilder<'a>,
    tape: &'a Tape,
    shape: Shape,
    products: Products,
) -> FunctionBuilder<'a> {
    let call_conv = builder.func.signature.call_conv;
    let library = [1, 2].map(|arity| {
        let params = vec![AbiParam::new(F64); arity];
        let returns = vec![AbiParam::new(F64)];
        builder.import_signature(Signature { params, returns, call_conv })
    });
    let plan = Plan::new(tape, shape);
    let size = bytes(plan.parked).unsigned_abs();
    let stack =
        builder.create_sized_stack_slot(StackSlotData::new(StackSlotKind::ExplicitSlot, size, 3));
    let registers = vec![None; tape.nodes.len()];
    let sources = Vec::new();
    let mut emitter = Emitter { builder, tape, products, library, plan, registers, stack, sources };
    emitter.emit_loop(shape);
    emitter.builder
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
    plan: Plan,
    registers: Vec<Option<Value>>,
    stack: StackSlot,
    sources: Vec<Source>,
}

/// A tape that is compiled is small enough that this cannot overflow.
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
        let count = given[0];
        let carry = given[1];
        let fixed = given[2];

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
            start.push(if shape.is_adjoint { self.last_row(base, count, stride) } else { base });
            cursors.push((cursor, if shape.is_adjoint { -stride } else { stride }));
            self.sources.extend((0..width).map(|i| Source::Memory(cursor, bytes(i))));
        }
        let targets = self.sources.split_off(shape.inputs());
        let remaining = self.builder.append_block_param(body, I64);
        start.push(count);

        self.emit_tier(Tier::Fixed, &[]);
        self.builder.ins().jump(body, &arguments(&start));

        self.builder.switch_to_block(body);
        let (carried, written) = self.tape.outputs.split_at(shape.carry);
        let mut stores: Vec<_> = written.iter().copied().zip(targets).collect();
        stores.sort_by_key(|(position, _)| *position);
        self.emit_tier(Tier::Row, &stores);
        self.emit_tier(Tier::Carried, &stores);
        let last: Vec<_> =
            carried.iter().map(|&position| self.value(position, Tier::Carried)).collect();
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

    /// Emits a tier's operations, and each of the sorted `stores` as soon as its value exists.
    fn emit_tier(&mut self, tier: Tier, stores: &[(usize, Source)]) {
        let is_due =
            |(position, _): &&(usize, Source)| self.plan.tiers[*position].max(Tier::Row) == tier;
        let mut stores =
            Vec::from_iter(stores.iter().filter(is_due).copied()).into_iter().peekable();
        for (position, &node) in self.tape.nodes.iter().enumerate() {
            if self.plan.tiers[position] == tier && !is_made_at_each_use(node) {
                let value = self.compute(position, tier);
                self.registers[position] = Some(value);
                if let Some(place) = self.plan.places[position] {
                    self.builder.ins().stack_store(I64, value, self.stack, bytes(place));
                }
            }
            while let Some((_, Source::Memory(base, offset))) =
                stores.next_if(|(stored, _)| *stored == position)
            {
                let value = self.value(position, tier);
                self.builder.ins().store(MemFlagsData::trusted(), value, base, offset);
            }
        }
    }

    /// A node's value, for an operation of that `tier`.
    fn value(&mut self, position: usize, tier: Tier) -> Value {
        match (self.registers[position], self.plan.places[position]) {
            (_, Some(place)) if self.plan.tiers[position] < tier => {
                self.builder.ins().stack_load(I64, F64, self.stack, bytes(place))
            }
            (Some(value), _) => value,
            (None, _) => self.compute(position, tier),
        }
    }

    /// The values of `operands`. Only the last load can merge into an instruction.
    fn values<const N: usize>(&mut self, operands: [usize; N], tier: Tier) -> [Value; N] {
        operands.map(|operand| self.value(operand, tier))
    }

    fn compute(&mut self, position: usize, tier: Tier) -> Value {
        match self.tape.nodes[position] {
            Node::Input(input) => match self.sources[input] {
                Source::Register(value) => value,
                Source::Memory(base, offset) => self.load(base, offset),
            },
            Node::Constant(bits) => self.builder.ins().f64const(f64::from_bits(bits)),
            Node::Unary(op, x) => {
                let x = self.value(x, tier);
                self.unary(op, x)
            }
            Node::Binary(op, a, b) => {
                let [a, b] = self.values([a, b], tier);
                self.binary(op, a, b)
            }
            Node::Fused(product, a, b, c) => {
                let [c, b, a] = self.values([c, b, a], tier);
                let result = self.fuse(a, b, c);
                self.guard(product, [a, b], result, c)
            }
            Node::Select(condition, a, b) => {
                let [condition, a, b] = self.values([condition, a, b], tier);
                let zero = self.constant(0.0);
                self.choose(FloatCC::NotEqual, [condition, zero], a, b)
            }
        }
    }

    /// `result`, or `otherwise` if the product is guarded and one of its factors is zero.
    fn guard(
        &mut self,
        product: Binary,
        factors: [Value; 2],
        result: Value,
        otherwise: Value,
    ) -> Value {
        if product != Binary::Chain || self.products == Products::Plain {
            return result;
        }
        let zero = self.constant(0.0);
        factors.into_iter().fold(result, |result, factor| {
            self.choose(FloatCC::NotEqual, [factor, zero], result, otherwise)
        })
    }

    /// The inline formula, with a branch off the usual path for an argument that is too large.
    fn sine(&mut self, x: Value, is_cosine: bool) -> Value {
        let [fallback, done] = [(); 2].map(|()| self.builder.create_block());
        let result = self.builder.append_block_param(done, F64);
        let inline = sine::formula(self, x, is_cosine);
        let size = self.builder.ins().fabs(x);
        let limit = self.constant(sine::LIMIT);
        let is_small = self.builder.ins().fcmp(FloatCC::LessThan, size, limit);
        self.builder.ins().brif(is_small, done, &arguments(&[inline]), fallback, &[]);

        self.builder.switch_to_block(fallback);
        self.builder.set_cold_block(fallback);
        let exact = self.unary(if is_cosine { Unary::Cos } else { Unary::Sin }, x);
        self.builder.ins().jump(done, &arguments(&[exact]));
        self.builder.switch_to_block(done);
        result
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
                    Unary::InlineSin => self.sine(x, false),
                    Unary::InlineCos => self.sine(x, true),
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
            Binary::Mul | Binary::Chain => {
                let product = self.multiply(a, b);
                let zero = self.constant(0.0);
                self.guard(op, [a, b], product, zero)
            }
            Binary::Scaled => a,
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
        let one = self.constant(1.0);
        let zero = self.constant(0.0);
        self.choose(test, [a, b], one, zero)
    }
}

impl Machine for Emitter<'_> {
    type Value = Value;

    fn constant(&mut self, value: f64) -> Value {
        self.builder.ins().f64const(value)
    }

    fn add(&mut self, a: Value, b: Value) -> Value {
        self.builder.ins().fadd(a, b)
    }

    fn multiply(&mut self, a: Value, b: Value) -> Value {
        self.builder.ins().fmul(a, b)
    }

    fn fuse(&mut self, a: Value, b: Value, c: Value) -> Value {
        self.builder.ins().fma(a, b, c)
    }

    fn flip(&mut self, value: Value, parity: Value) -> Value {
        let flags = MemFlagsData::new();
        let parity = self.builder.ins().bitcast(I64, flags, parity);
        let places = self.builder.ins().iconst(I64, 63);
        let sign = self.builder.ins().ishl(parity, places);
        let sign = self.builder.ins().bitcast(F64, flags, sign);
        self.builder.ins().bxor(value, sign)
    }

    fn limit(&mut self, value: Value) -> Value {
        let [low, high] = [-1.0, 1.0].map(|limit| self.constant(limit));
        let value = self.choose(FloatCC::LessThan, [value, high], value, high);
        self.choose(FloatCC::LessThan, [value, low], low, value)
    }
}
