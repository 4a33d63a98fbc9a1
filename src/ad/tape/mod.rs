//! A recorded function, and the interpreter that replays it over any scalar.

mod inspect;

pub(crate) use inspect::{Jump, Operation};

use super::Scalar;
use super::op::{Binary, Unary};

/// One operation. Its operands are the positions of earlier nodes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) enum Node {
    Input(usize),
    /// The bits of an `f64`, so that nodes can be hashed.
    Constant(u64),
    Unary(Unary, usize),
    Binary(Binary, usize, usize),
    Select(usize, usize, usize),
    /// A product of the first two operands, plus the third.
    Fused(Binary, usize, usize, usize),
}

impl Node {
    pub(super) fn operands(self) -> impl Iterator<Item = usize> {
        let (operands, count) = match self {
            Self::Input(_) | Self::Constant(_) => ([0; 3], 0),
            Self::Unary(_, x) => ([x, 0, 0], 1),
            Self::Binary(_, a, b) => ([a, b, 0], 2),
            Self::Select(a, b, c) | Self::Fused(_, a, b, c) => ([a, b, c], 3),
        };
        operands.into_iter().take(count)
    }

    /// Given the `values` of the earlier nodes.
    #[inline(always)]
    pub(super) fn value<S: Scalar>(self, inputs: &[S], values: &[S]) -> S {
        match self {
            Self::Input(input) => inputs[input],
            Self::Constant(bits) => S::from(f64::from_bits(bits)),
            Self::Unary(op, x) => S::unary(op, values[x]),
            Self::Binary(op, a, b) => S::binary(op, values[a], values[b]),
            Self::Select(condition, a, b) => S::select(values[condition], values[a], values[b]),
            Self::Fused(op, a, b, c) => S::fused(op, values[a], values[b], values[c]),
        }
    }

    pub(super) fn with_operands(self, mut new: impl FnMut(usize) -> usize) -> Self {
        match self {
            Self::Input(_) | Self::Constant(_) => self,
            Self::Unary(op, x) => Self::Unary(op, new(x)),
            Self::Binary(op, a, b) => Self::Binary(op, new(a), new(b)),
            Self::Select(condition, a, b) => Self::Select(new(condition), new(a), new(b)),
            Self::Fused(op, a, b, c) => Self::Fused(op, new(a), new(b), new(c)),
        }
    }
}

/// A function from numbers to numbers, as a list of operations without branches.
#[derive(Clone, Debug)]
pub(crate) struct Tape {
    pub(super) inputs: usize,
    pub(super) nodes: Vec<Node>,
    pub(super) outputs: Vec<usize>,
}

impl Tape {
    /// The tape of those `nodes` that an output needs.
    pub(super) fn pruned(inputs: usize, nodes: &[Node], outputs: &[usize]) -> Self {
        let mut needed = vec![false; nodes.len()];
        for &output in outputs.iter() {
            needed[output] = true;
        }
        for (position, node) in nodes.iter().enumerate().rev() {
            if needed[position] {
                for operand in node.operands() {
                    needed[operand] = true;
                }
            }
        }
        let mut new = vec![0; nodes.len()];
        let mut kept = Vec::new();
        for (position, node) in nodes.iter().enumerate().filter(|(position, _)| needed[*position]) {
            new[position] = kept.len();
            kept.push(node.with_operands(|operand| new[operand]));
        }
        Self { inputs, nodes: kept, outputs: outputs.iter().map(|&output| new[output]).collect() }
    }

    /// The inputs that some output depends on.
    pub(crate) fn inputs_read(&self) -> impl Iterator<Item = usize> {
        self.nodes.iter().filter_map(|node| match node {
            Node::Input(input) => Some(*input),
            _ => None,
        })
    }

    /// The input that the tape merely passes on, if that is all it does.
    pub(crate) fn sole_input(&self) -> Option<usize> {
        self.inputs_read().next().filter(|_| self.nodes.len() == 1)
    }

    /// Whether it has a product of the chain rule.
    #[cfg(feature = "jit")]
    pub(super) fn has_chains(&self) -> bool {
        self.nodes.iter().any(|node| {
            matches!(node, Node::Binary(Binary::Chain, ..) | Node::Fused(Binary::Chain, ..))
        })
    }

    /// Whether a coupling scales a derivative in it.
    pub(crate) fn has_marks(&self) -> bool {
        self.nodes.iter().any(|node| matches!(node, Node::Binary(Binary::Scaled, ..)))
    }

    /// Parts what depends on the `fixed` inputs alone from the rest. The first tape computes that, and
    /// the second takes its outputs as further inputs.
    pub(crate) fn hoisted(&self, fixed: impl Fn(usize) -> bool) -> [Self; 2] {
        // For each node: whether it depends on a fixed input, and on any other.
        let mut depends: Vec<(bool, bool)> = Vec::new();
        for node in &self.nodes {
            depends.push(match *node {
                Node::Input(input) => (fixed(input), !fixed(input)),
                _ => node
                    .operands()
                    .fold((false, false), |all, x| (all.0 | depends[x].0, all.1 | depends[x].1)),
            });
        }
        let used = self
            .nodes
            .iter()
            .zip(&depends)
            .filter(|(_, depends)| depends.1)
            .flat_map(|(node, _)| node.operands());
        let mut parted = Vec::from_iter(
            used.chain(self.outputs.iter().copied()).filter(|&x| depends[x] == (true, false)),
        );
        parted.sort_unstable();
        parted.dedup();
        let mut nodes = self.nodes.clone();
        for (index, &position) in parted.iter().enumerate() {
            nodes[position] = Node::Input(self.inputs + index);
        }
        [
            Self::pruned(self.inputs, &self.nodes, &parted),
            Self::pruned(self.inputs + parted.len(), &nodes, &self.outputs),
        ]
    }

    /// The numbers of inputs and of outputs.
    pub(crate) fn sizes(&self) -> [usize; 2] {
        [self.inputs, self.outputs.len()]
    }

    /// The first output that is NaN whatever the inputs.
    pub(crate) fn first_nan_output(&self) -> Option<usize> {
        let is_nan = |node| matches!(node, Node::Constant(bits) if f64::from_bits(bits).is_nan());
        self.outputs.iter().position(|&output| is_nan(self.nodes[output]))
    }

    /// Writes the value of every node.
    pub(super) fn interpret<S: Scalar>(&self, inputs: &[S], values: &mut [S]) {
        for (position, node) in self.nodes.iter().enumerate() {
            values[position] = node.value(inputs, values);
        }
    }

    /// Runs the tape, and keeps what its reversal needs.
    pub(crate) fn replay<S: Scalar>(&self, inputs: &[S]) -> Replay<'_, S> {
        let mut values = vec![S::from(0.0); self.nodes.len()];
        self.interpret(inputs, &mut values);
        Replay { tape: self, values }
    }
}

/// A tape with the value of each of its nodes.
pub(crate) struct Replay<'a, S> {
    pub(super) tape: &'a Tape,
    pub(super) values: Vec<S>,
}

impl<S: Scalar> Replay<'_, S> {
    pub(crate) fn outputs(&self) -> Vec<S> {
        self.nodes(&self.tape.outputs)
    }

    pub(crate) fn nodes(&self, positions: &[usize]) -> Vec<S> {
        positions.iter().map(|&position| self.values[position]).collect()
    }
}
