//! The interpreter of a tape on lanes. Each operation is a vector loop over a block of lanes, compiled for
//! the widest instructions that the processor has.

use crate::ad::Source;
use crate::ad::op::{Binary, Primitive, Unary};
use crate::ad::shape::LaneTape;
use crate::ad::tape::Node;

/// A dozen blocks of this many lanes stay in the nearest cache.
const BLOCK: usize = 256;

/// Where a node's block is.
#[derive(Clone, Copy)]
enum Place {
    Register(usize),
    Arena(usize),
}

pub(in crate::ad) struct Blocks {
    places: Vec<Place>,
    /// Whether each node differs from lane to lane. The others keep their registers throughout.
    varies: Vec<bool>,
    registers: usize,
}

impl Blocks {
    pub(in crate::ad) fn new(LaneTape { tape, sources, .. }: &LaneTape) -> Self {
        let mut last_use = vec![0; tape.nodes.len()];
        for (position, node) in tape.nodes.iter().enumerate() {
            for x in node.operands() {
                last_use[x] = position;
            }
        }
        for &output in tape.outputs.iter() {
            last_use[output] = usize::MAX;
        }
        let mut blocks = Self { places: Vec::new(), varies: Vec::new(), registers: 0 };
        let mut free = Vec::new();
        for (position, node) in tape.nodes.iter().enumerate() {
            if let Node::Input(input) = *node
                && let Source::Array(start) = sources[input]
            {
                blocks.places.push(Place::Arena(start));
                blocks.varies.push(true);
                continue;
            }
            let varies = node.operands().any(|x| blocks.varies[x]);
            let register = free.pop_if(|_| varies).unwrap_or(blocks.registers);
            blocks.registers = blocks.registers.max(register + 1);
            blocks.places.push(Place::Register(register));
            blocks.varies.push(varies);
            for x in node.operands() {
                if let Place::Register(register) = blocks.places[x]
                    && blocks.varies[x]
                    && last_use[x] == position
                {
                    free.push(register);
                    last_use[x] = 0;
                }
            }
        }
        blocks
    }

    pub(in crate::ad) fn run(
        &self,
        program: &LaneTape,
        scalars: &[f64],
        arena: &mut [f64],
        lanes: usize,
        registers: &mut Vec<f64>,
    ) {
        let width = lanes.min(BLOCK);
        let shared = |source: &Source| match *source {
            Source::Scalar(index) => scalars.get(index).copied().unwrap_or(f64::NAN),
            Source::Array(_) => 0.0,
        };
        let values =
            program.tape.replay(&Vec::from_iter(program.sources.iter().map(shared))).values;
        registers.resize(self.registers * width, 0.0);
        for ((place, varies), value) in self.places.iter().zip(&self.varies).zip(values) {
            if let (Place::Register(register), false) = (place, varies) {
                registers[register * width..][..width].fill(value);
            }
        }
        pulp::Arch::new().dispatch(Run { blocks: self, program, registers, arena, lanes });
    }
}

/// Unlike a closure, this is sure to be compiled anew for each processor.
struct Run<'a> {
    blocks: &'a Blocks,
    program: &'a LaneTape,
    registers: &'a mut [f64],
    arena: &'a mut [f64],
    lanes: usize,
}

impl pulp::WithSimd for Run<'_> {
    type Output = ();

    #[inline(always)]
    fn with_simd<S: pulp::Simd>(self, _: S) {
        let Self { blocks: Blocks { places, varies, .. }, program, registers, arena, lanes } = self;
        let width = lanes.min(BLOCK);
        for first in (0..lanes).step_by(BLOCK) {
            let count = BLOCK.min(lanes - first);
            for ((&node, &place), &varies) in program.tape.nodes.iter().zip(places).zip(varies) {
                let (Place::Register(own), true) = (place, varies) else { continue };
                let (before, rest) = registers.split_at_mut(own * width);
                let (out, after) = rest.split_at_mut(width);
                let read = |x: usize| match places[x] {
                    Place::Arena(start) => &arena[start + first..][..count],
                    Place::Register(other) if other < own => &before[other * width..][..count],
                    Place::Register(other) => &after[(other - own - 1) * width..][..count],
                };
                compute(node, read, &mut out[..count]);
            }
            for (&output, sink) in program.tape.outputs.iter().zip(&program.sinks) {
                match places[output] {
                    Place::Arena(start) => {
                        arena.copy_within(start + first..start + first + count, sink + first)
                    }
                    Place::Register(own) => arena[sink + first..][..count]
                        .copy_from_slice(&registers[own * width..][..count]),
                }
            }
        }
    }
}

#[inline(always)]
fn each(out: &mut [f64], [a, b, c]: [&[f64]; 3], work: impl Fn(f64, f64, f64) -> f64) {
    for (((out, &a), &b), &c) in out.iter_mut().zip(a).zip(b).zip(c) {
        *out = work(a, b, c);
    }
}

#[inline(always)]
fn compute<'a>(node: Node, read: impl Fn(usize) -> &'a [f64], out: &mut [f64]) {
    // Each of the listed operations gets a loop of its own, which has no branch.
    macro_rules! apart {
        ($op:ident, $kind:ident: $($choice:ident)*, $body:expr) => {
            match $op {
                $($kind::$choice => { let $op = $kind::$choice; $body })*
                _ => $body,
            }
        };
    }
    match node {
        Node::Input(_) | Node::Constant(_) => {}
        Node::Unary(op, x) => {
            apart!(op, Unary: Neg Abs Sqrt Floor, each(out, [read(x); 3], |x, _, _| op.apply(x)))
        }
        Node::Binary(op, a, b) => {
            apart!(op, Binary: Add Sub Mul Chain Div Min Max Less LessOrEqual, each(out, [read(a), read(b), read(b)], |a, b, _| op.apply(a, b)))
        }
        Node::Fused(op, a, b, c) => {
            apart!(op, Binary: Mul, each(out, [read(a), read(b), read(c)], |a, b, c| f64::fused(op, a, b, c)))
        }
        Node::Select(a, b, c) => each(out, [read(a), read(b), read(c)], f64::select),
    }
}
