//! Reading a tape's structure, and replaying it with some of its operations replaced.

use super::{Node, Replay, Tape};
use crate::ad::op::{Binary, Unary};
use crate::ad::{Scalar, Traced};

/// An operation, with the values of its operands.
#[derive(Clone, Copy)]
pub(crate) enum Operation<S> {
    Unary(Unary, S),
    Binary(Binary, S, S),
    Other,
}

/// An operation whose value jumps.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Jump {
    Comparison,
    Sign,
    Floor,
}

impl Tape {
    pub(crate) fn len(&self) -> usize {
        self.nodes.len()
    }

    /// For each node, whether it depends on one of the `chosen` inputs.
    pub(crate) fn dependence(&self, chosen: impl Fn(usize) -> bool) -> Vec<bool> {
        self.downstream(|position| matches!(self.nodes[position], Node::Input(own) if chosen(own)))
    }

    /// For each node, whether it is a source or depends on one.
    pub(crate) fn downstream(&self, is_source: impl Fn(usize) -> bool) -> Vec<bool> {
        let mut depends = Vec::new();
        for (position, node) in self.nodes.iter().enumerate() {
            depends.push(is_source(position) || node.operands().any(|x| depends[x]));
        }
        depends
    }

    /// The first output that depends on the node at this `position`.
    pub(crate) fn first_output_of(&self, position: usize) -> Option<usize> {
        let depends = self.downstream(|own| own == position);
        self.outputs.iter().position(|&output| depends[output])
    }

    /// How the node at this `position` jumps, if it does.
    pub(crate) fn jump(&self, position: usize) -> Option<Jump> {
        match self.nodes[position] {
            Node::Unary(Unary::Sign, _) => Some(Jump::Sign),
            Node::Unary(Unary::Floor, _) => Some(Jump::Floor),
            Node::Binary(Binary::Less | Binary::LessOrEqual, ..) => Some(Jump::Comparison),
            _ => None,
        }
    }

    /// The nodes that jump as one of the `chosen` inputs changes.
    pub(crate) fn switches(&self, chosen: impl Fn(usize) -> bool) -> Vec<usize> {
        let depends = self.dependence(chosen);
        (0..self.len()).filter(|&own| depends[own] && self.jump(own).is_some()).collect()
    }

    /// The divisors that depend on one of the `chosen` inputs.
    pub(crate) fn divisors(&self, chosen: impl Fn(usize) -> bool) -> Vec<usize> {
        let depends = self.dependence(chosen);
        let divisor = |node: &Node| match *node {
            Node::Binary(Binary::Div, _, divisor) if depends[divisor] => Some(divisor),
            _ => None,
        };
        let mut divisors = Vec::from_iter(self.nodes.iter().filter_map(divisor));
        divisors.sort_unstable();
        divisors.dedup();
        divisors
    }

    /// The roots and powers that the `chosen` inputs could take out of their domain.
    pub(crate) fn roots(&self, chosen: impl Fn(usize) -> bool) -> Vec<usize> {
        let depends = self.dependence(chosen);
        let mut is_positive: Vec<bool> = Vec::new();
        let mut roots = Vec::new();
        for (position, &node) in self.nodes.iter().enumerate() {
            let base = match node {
                Node::Unary(Unary::Sqrt, base) => Some(base),
                Node::Binary(Binary::Pow, base, exponent) => match self.nodes[exponent] {
                    Node::Constant(bits) if f64::from_bits(bits).fract() == 0.0 => None,
                    _ => Some(base),
                },
                _ => None,
            };
            roots
                .extend(base.filter(|&base| depends[base] && !is_positive[base]).map(|_| position));
            is_positive.push(match node {
                Node::Constant(bits) => f64::from_bits(bits) >= 0.0,
                Node::Unary(Unary::Abs | Unary::Sqrt | Unary::Exp | Unary::Cosh, _)
                | Node::Binary(Binary::Hypot, ..) => true,
                Node::Binary(Binary::Mul, a, b) if a == b => true,
                Node::Binary(Binary::Add | Binary::Mul | Binary::Div | Binary::Min, a, b) => {
                    is_positive[a] && is_positive[b]
                }
                Node::Binary(Binary::Max, a, b) => is_positive[a] || is_positive[b],
                _ => false,
            });
        }
        roots
    }

    /// Whether the node at this `position` is more than a sum, a product or a wave of what varies. Only such a
    /// node can make a brief pulse.
    pub(crate) fn is_abrupt(&self, position: usize, varies: &[bool]) -> bool {
        match self.nodes[position] {
            Node::Input(_)
            | Node::Constant(_)
            | Node::Unary(Unary::Neg | Unary::Sin | Unary::Cos, _)
            | Node::Binary(Binary::Add | Binary::Sub | Binary::Mul, ..) => false,
            Node::Binary(Binary::Div, _, divisor) => varies[divisor],
            _ => true,
        }
    }

    /// Runs the tape. A node takes the value that `replace` gives for its position and its operation, if any.
    pub(crate) fn replay_with<S: Scalar>(
        &self,
        inputs: &[S],
        mut replace: impl FnMut(usize, Operation<S>) -> Option<S>,
    ) -> Replay<'_, S> {
        let mut values: Vec<S> = Vec::with_capacity(self.len());
        for (position, &node) in self.nodes.iter().enumerate() {
            let operation = match node {
                Node::Unary(op, x) => Operation::Unary(op, values[x]),
                Node::Binary(op, a, b) => Operation::Binary(op, values[a], values[b]),
                _ => Operation::Other,
            };
            values
                .push(replace(position, operation).unwrap_or_else(|| node.value(inputs, &values)));
        }
        Replay { tape: self, values }
    }

    /// The same function with its true derivatives, whatever a coupling has marked.
    pub(crate) fn unmarked(&self) -> Self {
        Self::record(self.inputs, |inputs| {
            let replay = self.replay_with(inputs, |_, operation| match operation {
                Operation::Binary(Binary::Scaled, value, _) => Some(value),
                _ => None,
            });
            replay.outputs()
        })
    }
}

impl<'a> Replay<'_, Traced<'a>> {
    /// The slopes of an `output` that are not always zero, each with its input.
    pub(crate) fn sparse_slopes(&self, output: usize) -> Vec<(usize, Traced<'a>)> {
        let slopes = self.pull_back([(output, Traced::from(1.0))]);
        slopes.into_iter().enumerate().filter(|(_, slope)| !slope.is_zero()).collect()
    }
}
