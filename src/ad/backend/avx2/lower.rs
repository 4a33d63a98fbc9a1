//! A tape as vector instructions, on as many values as it likes.

use std::collections::HashMap;

use super::{CARRY, Place, SCALARS, Walk};
use crate::ad::sine::{self, Machine};
use crate::ad::tape::Node;
use crate::ad::{Binary, Tape, Unary};

/// A carry of up to this many values stays in registers.
const MOST_CARRIED: usize = 6;

/// Where a vector lies in memory.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) enum Address {
    Constant(usize),
    Scratch(usize),
    /// In a buffer whose lanes are next to each other.
    Buffer(Place),
}

/// With the processor's number for each.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) enum Comparison {
    Equal = 0,
    Less = 1,
    LessOrEqual = 2,
    Unordered = 3,
    NotEqual = 4,
    NotLess = 5,
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) enum Op {
    Add,
    Sub,
    Mul,
    Div,
    And,
    Or,
    Xor,
    Min,
    Max,
    Compare(Comparison),
    Sqrt,
    Floor,
    /// Moves the last bit to the place of the sign.
    Shift,
    /// Takes each half of the result from a half of either operand, two bits of this for each.
    Halves(u8),
    /// Takes the even lanes from the first operand and the odd from the second. A bit for each says which lane
    /// of the same half.
    Interleave(u8),
    /// Its operands are what to take where the mask is clear, where it is set, and the mask.
    Blend,
    /// a × b + c, with whether the product and c are negated.
    Fuse(bool, bool),
    /// The interpreter does this operation, lane by lane.
    Call(Node),
    /// Reads lanes that are not next to each other.
    Gather(Place),
    Store(Place),
    /// Notes whether a lane is NaN.
    Watch,
}

pub(super) struct Instruction {
    pub op: Op,
    pub operands: Vec<usize>,
    pub result: usize,
}

#[derive(Default)]
pub(super) struct Listing {
    pub walk: Walk,
    /// The carry, if it stays in registers: each of its values, with its position in its buffer.
    pub carried: Vec<(usize, usize)>,
    pub constants: Vec<f64>,
    /// What is the same for all the lanes, and runs once; and the loop's body.
    pub parts: [Vec<Instruction>; 2],
    /// For each value, where it already lies.
    pub homes: Vec<Option<Address>>,
    pub varies: Vec<bool>,
}

/// A listing under way. Repeated work is shared.
#[derive(Default)]
pub(super) struct Builder {
    pub listing: Listing,
    is_careful: bool,
    constants: HashMap<u64, usize>,
    known: HashMap<(Op, Vec<usize>), usize>,
    /// The next carry: each place, its value, and whether that is watched.
    carried: Vec<(Place, usize, bool)>,
    /// A copy of each part of the old carry that has been replaced, to be read in its stead.
    copies: HashMap<usize, usize>,
}

/// A tape on its way into a listing.
struct Lowering<'a> {
    builder: &'a mut Builder,
    tape: &'a Tape,
    input: &'a mut dyn FnMut(&mut Builder, usize) -> usize,
    /// The value of each node. Inputs and negations get theirs when first needed.
    values: Vec<Option<usize>>,
}

pub(super) fn one_tape(
    tape: &Tape,
    inputs: &[Place],
    outputs: Vec<Place>,
    walk: Walk,
    is_careful: bool,
) -> Listing {
    let mut builder = Builder::new(walk, is_careful);
    builder.add_between(tape, inputs, &outputs);
    builder.finish()
}

impl Builder {
    pub(super) fn new(walk: Walk, is_careful: bool) -> Self {
        Self { listing: Listing { walk, ..Listing::default() }, is_careful, ..Self::default() }
    }

    /// Adds a tape that reads and writes these places.
    pub(super) fn add_between(&mut self, tape: &Tape, inputs: &[Place], outputs: &[Place]) {
        let is_watched = self.is_careful || tape.has_chains();
        self.add_tape(tape, &mut |own, input| own.load(inputs[input]), |own, output, value| {
            match outputs[output] {
                place @ (CARRY, _) => own.carried.push((place, value, is_watched)),
                place => own.store(place, value, is_watched),
            }
        });
    }

    /// Replaces the carry so far at once, so that the next turn need not wait for what follows.
    pub(super) fn hand_on(&mut self) {
        let carried = self.carried.clone();
        let copy = |&(place, ..): &(Place, usize, bool)| {
            let old = self.load(place);
            (old, self.push(Op::Or, [old, old]))
        };
        self.copies = carried.iter().map(copy).collect();
        for &(place, value, is_watched) in carried.iter() {
            self.store(place, value, is_watched);
        }
    }

    /// Replaces what is left of the carry, now that all of it has been read.
    pub(super) fn finish(mut self) -> Listing {
        let carried = std::mem::take(&mut self.carried);
        for &(place, value, is_watched) in carried.iter() {
            self.store(place, value, is_watched);
        }
        let Listing { parts: [once, body], carried: kept, .. } = &mut self.listing;
        let read = |own: &Instruction| {
            if let Op::Gather((CARRY, position)) = own.op {
                Some((own.result, position))
            } else {
                None
            }
        };
        let is_passed_on =
            body.iter().filter_map(read).any(|(value, _)| carried.iter().any(|own| own.1 == value));
        if carried.len() <= MOST_CARRIED
            && !is_passed_on
            && !body.iter().any(|own| matches!(own.op, Op::Call(_)))
        {
            kept.extend(body.iter().filter_map(read));
            once.extend(body.extract_if(.., |own| read(own).is_some()));
        }
        self.listing
    }

    /// `input` gives the value of an input, and `output` is shown each output as soon as it has one.
    pub(super) fn add_tape(
        &mut self,
        tape: &Tape,
        input: &mut dyn FnMut(&mut Self, usize) -> usize,
        mut output: impl FnMut(&mut Self, usize, usize),
    ) {
        let mut lowering =
            Lowering { builder: self, tape, input, values: vec![None; tape.nodes.len()] };
        let mut due = Vec::from_iter(tape.outputs.iter().copied().zip(0..));
        due.sort_unstable_by(|a, b| b.cmp(a));
        for (position, node) in tape.nodes.iter().enumerate() {
            if !matches!(node, Node::Input(_) | Node::Constant(_) | Node::Unary(Unary::Neg, _)) {
                lowering.value(position);
            }
            while let Some((_, index)) = due.pop_if(|(node, _)| *node == position) {
                let value = lowering.value(position);
                output(lowering.builder, index, value);
            }
        }
    }

    pub(super) fn load(&mut self, place: Place) -> usize {
        match self.listing.walk.lane_stride(place.0) {
            1 if place.0 != CARRY => self.fresh(Some(Address::Buffer(place)), true),
            _ => self.push(Op::Gather(place), []),
        }
    }

    pub(super) fn store(&mut self, place: Place, value: usize, is_watched: bool) {
        self.push(Op::Store(place), [value]);
        if is_watched {
            self.push(Op::Watch, [value]);
        }
    }

    fn fresh(&mut self, home: Option<Address>, varies: bool) -> usize {
        self.listing.homes.push(home);
        self.listing.varies.push(varies);
        self.listing.homes.len() - 1
    }

    pub(super) fn push<const N: usize>(&mut self, op: Op, operands: [usize; N]) -> usize {
        let mut key = (op, operands.to_vec());
        if let Op::Add | Op::Mul | Op::Fuse(..) = op {
            key.1[..2].sort_unstable();
        }
        if let Some(&known) = self.known.get(&key) {
            return known;
        }
        let varies = match op {
            Op::Gather((buffer, _)) => buffer != SCALARS,
            Op::Store(_) => true,
            _ => operands.iter().any(|&operand| self.listing.varies[operand]),
        };
        let result = self.fresh(None, varies);
        self.known.insert(key, result);
        self.listing.parts[usize::from(varies)].push(Instruction {
            op,
            operands: operands.map(|x| self.copies.get(&x).copied().unwrap_or(x)).into(),
            result,
        });
        result
    }

    fn with(&mut self, op: Op, x: usize, constant: f64) -> usize {
        let constant = self.constant(constant);
        self.push(op, [x, constant])
    }

    /// For a product that is to be guarded, where neither factor is zero.
    fn guard(&mut self, product: Binary, factors: [usize; 2]) -> Option<usize> {
        (self.is_careful && product == Binary::Chain).then(|| {
            let masks =
                factors.map(|factor| self.with(Op::Compare(Comparison::NotEqual), factor, 0.0));
            self.push(Op::And, masks)
        })
    }

    fn unary(&mut self, op: Unary, x: usize) -> usize {
        match op {
            Unary::Neg => self.with(Op::Xor, x, -0.0),
            Unary::Abs => self.with(Op::And, x, f64::from_bits(u64::MAX >> 1)),
            Unary::Sqrt => self.push(Op::Sqrt, [x]),
            Unary::Floor => self.push(Op::Floor, [x]),
            Unary::InlineSin | Unary::InlineCos if !self.is_careful => {
                // A mask that is set is a NaN.
                let size = self.unary(Unary::Abs, x);
                let is_large = self.with(Op::Compare(Comparison::NotLess), size, sine::LIMIT);
                self.push(Op::Watch, [is_large]);
                sine::formula(self, x, op == Unary::InlineCos)
            }
            _ => self.push(Op::Call(Node::Unary(op, 0)), [x]),
        }
    }

    fn binary(&mut self, op: Binary, [a, b]: [usize; 2]) -> usize {
        let mut indicator = |comparison| {
            let mask = self.push(Op::Compare(comparison), [a, b]);
            self.with(Op::And, mask, 1.0)
        };
        match op {
            Binary::Less => indicator(Comparison::Less),
            Binary::LessOrEqual => indicator(Comparison::LessOrEqual),
            Binary::Equal => indicator(Comparison::Equal),
            Binary::Add => self.push(Op::Add, [a, b]),
            Binary::Sub => self.push(Op::Sub, [a, b]),
            Binary::Div => self.push(Op::Div, [a, b]),
            Binary::Mul | Binary::Chain => {
                let product = self.push(Op::Mul, [a, b]);
                self.guard(op, [a, b]).map_or(product, |mask| self.push(Op::And, [product, mask]))
            }
            Binary::Min | Binary::Max => {
                let in_order = self.push(
                    Op::Compare(Comparison::LessOrEqual),
                    if op == Binary::Min { [a, b] } else { [b, a] },
                );
                let is_nan = self.push(Op::Compare(Comparison::Unordered), [a, a]);
                let mask = self.push(Op::Or, [in_order, is_nan]);
                self.push(Op::Blend, [b, a, mask])
            }
            Binary::Scaled => a,
            Binary::Pow | Binary::Atan2 | Binary::Hypot => {
                self.push(Op::Call(Node::Binary(op, 0, 1)), [a, b])
            }
        }
    }
}

impl Lowering<'_> {
    fn value(&mut self, position: usize) -> usize {
        let value =
            self.values[position].unwrap_or_else(|| self.compute(self.tape.nodes[position]));
        *self.values[position].insert(value)
    }

    /// A node's value without its sign, and whether that is negative.
    fn signed(&mut self, position: usize) -> (usize, bool) {
        match self.tape.nodes[position] {
            Node::Unary(Unary::Neg, x) => (self.value(x), true),
            _ => (self.value(position), false),
        }
    }

    fn compute(&mut self, node: Node) -> usize {
        match node {
            Node::Input(input) => (self.input)(self.builder, input),
            Node::Constant(bits) => self.builder.constant(f64::from_bits(bits)),
            Node::Unary(op, x) => {
                let x = self.value(x);
                self.builder.unary(op, x)
            }
            Node::Binary(op, a, b) => {
                let operands = [a, b].map(|x| self.value(x));
                self.builder.binary(op, operands)
            }
            Node::Select(condition, a, b) => {
                let [condition, a, b] = [condition, a, b].map(|x| self.value(x));
                let mask = self.builder.with(Op::Compare(Comparison::NotEqual), condition, 0.0);
                self.builder.push(Op::Blend, [b, a, mask])
            }
            Node::Fused(op, a, b, addend) => {
                let [a, b, c] = [a, b, addend].map(|x| self.signed(x));
                let fused = self.builder.push(Op::Fuse(a.1 != b.1, c.1), [a.0, b.0, c.0]);
                let Some(mask) = self.builder.guard(op, [a.0, b.0]) else { return fused };
                let addend = self.value(addend);
                self.builder.push(Op::Blend, [addend, fused, mask])
            }
        }
    }
}

impl Machine for Builder {
    type Value = usize;

    fn constant(&mut self, value: f64) -> usize {
        if let Some(&known) = self.constants.get(&value.to_bits()) {
            return known;
        }
        let fresh = self.fresh(Some(Address::Constant(self.listing.constants.len())), false);
        self.listing.constants.push(value);
        *self.constants.entry(value.to_bits()).or_insert(fresh)
    }

    fn add(&mut self, a: usize, b: usize) -> usize {
        self.push(Op::Add, [a, b])
    }

    fn multiply(&mut self, a: usize, b: usize) -> usize {
        self.push(Op::Mul, [a, b])
    }

    fn fuse(&mut self, a: usize, b: usize, c: usize) -> usize {
        self.push(Op::Fuse(false, false), [a, b, c])
    }

    fn flip(&mut self, value: usize, parity: usize) -> usize {
        let sign = self.push(Op::Shift, [parity]);
        self.push(Op::Xor, [value, sign])
    }

    fn limit(&mut self, value: usize) -> usize {
        let below = self.with(Op::Min, value, 1.0);
        self.with(Op::Max, below, -1.0)
    }
}
