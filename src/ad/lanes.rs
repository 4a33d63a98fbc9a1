//! A tape run over long arrays, a block of lanes at a time.
//!
//! Each operation is one vector loop over a block, compiled for the widest instructions that the
//! processor has. Two arithmetic operations in a row share a loop, but each still rounds, so the
//! results are the interpreter's on every processor.

use std::cell::RefCell;
use std::ops::Range;

use super::op::{Binary, Unary};
use super::tape::{Node, Tape};

/// A dozen blocks of this many lanes stay in the nearest cache.
const BLOCK: usize = 256;

/// Where an input of the tape comes from.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Source {
    /// One of the numbers that all the lanes share.
    Scalar(usize),
    /// An array, read this far from each lane.
    Array(usize, isize),
}

/// Where an output of the tape goes.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Sink {
    Store(usize),
    /// It is added to an array, this far from each lane.
    Add(usize, isize),
    /// All the lanes are added to one number.
    Sum(usize),
}

#[derive(Clone, Copy, Debug)]
enum Operand {
    Register(usize),
    Array(usize, isize),
}

#[derive(Clone, Copy, Debug)]
enum Operation {
    Copy,
    Unary(Unary),
    Binary(Binary),
    Select,
    /// The first operation on two operands, then the second on that and a third. If the flag is set,
    /// the third is on the left.
    Pair(Binary, Binary, bool),
}

#[derive(Clone, Copy, Debug)]
enum Target {
    Register(usize),
    /// With whether the value is negated on its way.
    Sink(Sink, bool),
}

#[derive(Debug)]
pub(crate) struct Program {
    tape: Tape,
    sources: Vec<Source>,
    /// The nodes that are the same in every lane, each of which fills a register.
    shared: Vec<usize>,
    instructions: Vec<(Operation, [Operand; 3], Target)>,
    registers: usize,
}

thread_local! {
    static REGISTERS: RefCell<Vec<Vec<f64>>> = RefCell::default();
}

fn is_arithmetic(op: Binary) -> bool {
    matches!(op, Binary::Add | Binary::Sub | Binary::Mul | Binary::Chain)
}

/// The operations still to be given registers: each with the nodes that it reads, and its own node or sink.
type Draft = Vec<(Operation, Vec<usize>, Result<usize, (Sink, bool)>)>;

fn draft(tape: &Tape, sinks: &[Sink], varies: &[bool]) -> Draft {
    let mut uses = vec![0; tape.nodes.len()];
    tape.nodes
        .iter()
        .flat_map(|node| node.operands())
        .chain(tape.outputs.iter().copied())
        .for_each(|x| uses[x] += 1);
    let mut made: Vec<Option<(Operation, Vec<usize>)>> = Vec::new();
    for (position, &node) in tape.nodes.iter().enumerate() {
        let mut inner = |x: usize| {
            made[x].take_if(|(own, _)| {
                uses[x] == 1 && matches!(*own, Operation::Binary(op) if is_arithmetic(op))
            })
        };
        let own = match node {
            _ if !varies[position] => None,
            Node::Input(_) | Node::Constant(_) => None,
            Node::Unary(op, x) => Some((Operation::Unary(op), vec![x])),
            Node::Select(condition, a, b) => Some((Operation::Select, vec![condition, a, b])),
            Node::Fused(op, a, b, c) => {
                Some((Operation::Pair(op, Binary::Add, false), vec![a, b, c]))
            }
            Node::Binary(op, a, b) => match is_arithmetic(op)
                .then(|| {
                    inner(a)
                        .map(|first| (first, b, false))
                        .or_else(|| inner(b).map(|first| (first, a, true)))
                })
                .flatten()
            {
                Some(((Operation::Binary(first), operands), third, is_left)) => {
                    Some((Operation::Pair(first, op, is_left), [operands, vec![third]].concat()))
                }
                _ => Some((Operation::Binary(op), vec![a, b])),
            },
        };
        made.push(own);
    }
    let mut ends: Vec<Draft> = vec![Vec::new(); tape.nodes.len()];
    for (&output, &sink) in tape.outputs.iter().zip(sinks) {
        let (node, is_negated) = match (tape.nodes[output], sink) {
            (Node::Constant(bits), Sink::Add(..) | Sink::Sum(_)) if f64::from_bits(bits) == 0.0 => {
                continue;
            }
            (Node::Unary(Unary::Neg, x), Sink::Add(..))
                if uses[output] == 1 && made[output].take().is_some() =>
            {
                (x, true)
            }
            _ => (output, false),
        };
        let is_direct = |(own, _): &mut (Operation, _)| match sink {
            Sink::Store(_) => uses[node] == 1,
            Sink::Add(..) => {
                uses[node] == 1 && matches!(own, Operation::Binary(Binary::Mul | Binary::Chain))
            }
            Sink::Sum(_) => false,
        };
        let (operation, operands) =
            made[node].take_if(is_direct).unwrap_or((Operation::Copy, vec![node]));
        ends[node].push((operation, operands, Err((sink, is_negated))));
    }
    let in_order = made.into_iter().zip(ends).enumerate();
    in_order
        .flat_map(|(position, (own, ends))| {
            own.map(|(operation, operands)| (operation, operands, Ok(position)))
                .into_iter()
                .chain(ends)
        })
        .collect()
}

impl Program {
    pub(crate) fn new(tape: Tape, sources: Vec<Source>, sinks: &[Sink]) -> Self {
        let (mut varies, mut places) = (Vec::new(), vec![None; tape.nodes.len()]);
        for (node, place) in tape.nodes.iter().zip(&mut places) {
            if let Node::Input(input) = *node
                && let Source::Array(array, offset) = sources[input]
            {
                *place = Some(Operand::Array(array, offset));
            }
            varies.push(place.is_some() || node.operands().any(|x| varies[x]));
        }
        let (draft, mut last_use, mut shared) =
            (draft(&tape, sinks, &varies), vec![0; tape.nodes.len()], Vec::new());
        for (index, &x) in draft
            .iter()
            .enumerate()
            .flat_map(|(index, (_, operands, _))| operands.iter().map(move |x| (index, x)))
        {
            last_use[x] = index;
            if !varies[x] && places[x].is_none() {
                places[x] = Some(Operand::Register(shared.len()));
                shared.push(x);
            }
        }
        let (mut instructions, mut registers, mut free) = (Vec::new(), shared.len(), Vec::new());
        for (index, (operation, operands, end)) in draft.into_iter().enumerate() {
            let read = [0, 1, 2].map(|k| {
                places[operands[k.min(operands.len() - 1)]]
                    .unwrap_or_else(|| unreachable!("an operand comes before its use"))
            });
            let target = end.map_or_else(
                |(sink, is_negated)| Target::Sink(sink, is_negated),
                |node| {
                    let register = free.pop().unwrap_or(registers);
                    (registers, places[node]) =
                        (registers.max(register + 1), Some(Operand::Register(register)));
                    Target::Register(register)
                },
            );
            for x in operands.into_iter().filter(|&x| varies[x] && last_use[x] == index) {
                free.extend(places[x].take().and_then(|place| {
                    if let Operand::Register(register) = place { Some(register) } else { None }
                }));
            }
            instructions.push((operation, read, target));
        }
        Self { tape, sources, shared, instructions, registers }
    }

    /// Runs the `lanes` of the `arrays`. The first of them goes to position `margin` of the `outputs`.
    pub(crate) fn run(
        &self,
        scalars: &[f64],
        arrays: &[&[f64]],
        lanes: Range<usize>,
        outputs: &mut [&mut [f64]],
        margin: usize,
        sums: &mut [f64],
    ) {
        let inputs =
            Vec::from_iter(self.sources.iter().map(|source| {
                if let Source::Scalar(index) = *source { scalars[index] } else { 0.0 }
            }));
        let values = self.tape.replay(&inputs).nodes(&self.shared);
        REGISTERS.with_borrow_mut(|registers| {
            registers.resize_with(registers.len().max(self.registers), || vec![0.0; BLOCK]);
            registers
                .iter_mut()
                .zip(values)
                .for_each(|(register, value)| register[..BLOCK.min(lanes.len())].fill(value));
            pulp::Arch::new().dispatch(Blocks {
                program: self,
                registers,
                arrays,
                lanes,
                outputs,
                margin,
                sums,
            });
        });
    }

    #[inline(always)]
    fn run_block(
        &self,
        registers: &mut [Vec<f64>],
        arrays: &[&[f64]],
        lanes: Range<usize>,
        outputs: &mut [&mut [f64]],
        at: usize,
        sums: &mut [f64],
    ) {
        let count = lanes.len();
        for &(operation, operands, target) in &self.instructions {
            let mut own = if let Target::Register(register) = target {
                std::mem::take(&mut registers[register])
            } else {
                Vec::new()
            };
            let read = |k: usize| match operands[k] {
                Operand::Register(register) => &registers[register][..count],
                Operand::Array(array, offset) => {
                    &arrays[array][lanes.start.wrapping_add_signed(offset)..][..count]
                }
            };
            let read = [read(0), read(1), read(2)];
            let out = match target {
                Target::Register(_) => &mut own[..count],
                Target::Sink(Sink::Store(array), _) => &mut outputs[array][at..][..count],
                Target::Sink(Sink::Add(array, offset), is_negated) => {
                    accumulate(
                        operation,
                        is_negated,
                        read,
                        &mut outputs[array][at.wrapping_add_signed(offset)..][..count],
                    );
                    continue;
                }
                Target::Sink(Sink::Sum(index), _) => {
                    sums[index] += sum(read[0]);
                    continue;
                }
            };
            compute(operation, read, out);
            if let Target::Register(register) = target {
                registers[register] = own;
            }
        }
    }
}

/// A run over some lanes. Unlike a closure, it is sure to be compiled anew for each processor.
struct Blocks<'a, 'b> {
    program: &'a Program,
    registers: &'a mut [Vec<f64>],
    arrays: &'a [&'a [f64]],
    lanes: Range<usize>,
    outputs: &'a mut [&'b mut [f64]],
    margin: usize,
    sums: &'a mut [f64],
}

impl pulp::WithSimd for Blocks<'_, '_> {
    type Output = ();

    #[inline(always)]
    fn with_simd<S: pulp::Simd>(self, _: S) {
        let Self { program, registers, arrays, lanes, outputs, margin, sums } = self;
        for first in lanes.clone().step_by(BLOCK) {
            program.run_block(
                registers,
                arrays,
                first..lanes.end.min(first + BLOCK),
                outputs,
                first - lanes.start + margin,
                sums,
            );
        }
    }
}

#[inline(always)]
fn each(out: &mut [f64], [a, b, c]: [&[f64]; 3], work: impl Fn(f64, f64, f64, f64) -> f64) {
    for (((out, &a), &b), &c) in out.iter_mut().zip(a).zip(b).zip(c) {
        *out = work(*out, a, b, c);
    }
}

/// Compiles `$body` once for each of these operations, so that its loop has no branch.
macro_rules! for_each_of {
    ($value:expr, $kind:ident: $($choice:ident)*, $name:ident => $body:expr, $otherwise:expr) => {
        match $value {
            $($kind::$choice => { const $name: $kind = $kind::$choice; $body })*
            _ => $otherwise,
        }
    };
}

#[inline(always)]
fn compute(operation: Operation, read: [&[f64]; 3], out: &mut [f64]) {
    match operation {
        Operation::Copy => out.copy_from_slice(read[0]),
        Operation::Select => {
            each(out, read, |_, condition, a, b| if condition != 0.0 { a } else { b })
        }
        Operation::Unary(op) => {
            for_each_of!(op, Unary: Neg Abs Sqrt Floor, OP => each(out, read, |_, a, _, _| OP.apply(a)), each(out, read, |_, a, _, _| op.apply(a)))
        }
        Operation::Binary(op) => {
            for_each_of!(op, Binary: Add Sub Mul Chain Div Min Max Less LessOrEqual Scaled, OP => each(out, read, |_, a, b, _| OP.apply(a, b)), each(out, read, |_, a, b, _| op.apply(a, b)))
        }
        Operation::Pair(first, second, is_left) => {
            for_each_of!(first, Binary: Add Sub Mul Chain, FIRST => {
            for_each_of!(second, Binary: Add Mul Chain, SECOND => each(out, read, |_, a, b, c| SECOND.apply(FIRST.apply(a, b), c)), match is_left {
                true => each(out, read, |_, a, b, c| c - FIRST.apply(a, b)),
                false => each(out, read, |_, a, b, c| FIRST.apply(a, b) - c),
            })
        }, unreachable!("only arithmetic is paired"))
        }
    }
}

#[inline(always)]
fn accumulate(operation: Operation, is_negated: bool, read: [&[f64]; 3], out: &mut [f64]) {
    let sign = if is_negated { -1.0 } else { 1.0 };
    match operation {
        Operation::Binary(Binary::Mul) => each(out, read, |sum, a, b, _| sum + sign * (a * b)),
        Operation::Binary(_) => {
            each(out, read, |sum, a, b, _| sum + sign * Binary::Chain.apply(a, b))
        }
        _ => each(out, read, |sum, a, _, _| sum + sign * a),
    }
}

/// In eight running sums.
#[inline(always)]
fn sum(values: &[f64]) -> f64 {
    let ((parts, rest), mut sums) = (values.as_chunks::<8>(), [0.0; 8]);
    parts.iter().for_each(|part| sums = std::array::from_fn(|lane| sums[lane] + part[lane]));
    sums.iter().chain(rest).sum()
}
