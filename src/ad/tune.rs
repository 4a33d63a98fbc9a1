//! Rewrites a kernel's tape for speed, changing its results by round-off only.
//!
//! A small model's loop is as slow as its longest chain of dependent operations. So this pass
//! estimates when each value is ready, fuses multiplications into additions, and lets what is ready
//! early be combined first. Both back ends run the rewritten tape, so they still agree exactly.
//!
//! Two limits keep it safe. Sums in the model keep their order, since `(t - 1970) + x` has digits
//! that `(t + x) - 1970` has lost; only the sums of an adjoint are reordered. And nothing changes
//! upstream of an operation that a last bit can upset, so `sqrt(r^2 - x^2)` is still 0 at x = r.

use std::collections::HashMap;

use super::Shape;
use super::op::{Binary, Unary};
use super::tape::{Node, Tape};

/// When a value that does not depend on the carry is ready: before any that does.
const EARLY: i64 = i64::MIN / 2;
/// Rough latencies, in cycles.
const SIMPLE: i64 = 3;
const FUSED: i64 = 4;
const SLOW: i64 = 40;

/// Without the instruction, a fused multiply-add is far slower than the two operations.
fn has_fused_instruction() -> bool {
    #[cfg(target_arch = "x86_64")]
    return std::arch::is_x86_feature_detected!("fma")
        && std::arch::is_x86_feature_detected!("avx");
    #[cfg(not(target_arch = "x86_64"))]
    cfg!(target_arch = "aarch64")
}

/// A node of the new tape, or its negative.
#[derive(Clone, Copy, PartialEq)]
struct Signed {
    node: usize,
    is_negative: bool,
}

impl Signed {
    fn negated_if(self, condition: bool) -> Self {
        Self { is_negative: self.is_negative != condition, ..self }
    }
}

/// A term of a sum.
#[derive(Clone, Copy)]
enum Term {
    Value(Signed),
    /// An operation, the factor that is ready first, and the other one.
    Product(Binary, Signed, usize),
}

struct Tuner<'a> {
    old: &'a Tape,
    shape: Shape,
    /// The new value of each old node. An adjoint's partial sum has none.
    new: Vec<Option<Signed>>,
    nodes: Vec<Node>,
    ready: Vec<i64>,
    positions: HashMap<Node, usize>,
}

impl Tape {
    pub(super) fn tuned(&self, shape: Shape) -> Self {
        if !has_fused_instruction() {
            return self.clone();
        }
        let is_delicate = self.delicate_nodes(shape);
        let is_partial = self.partial_sums(shape);

        let mut tuner = Tuner {
            old: self,
            shape,
            new: Default::default(),
            nodes: Default::default(),
            ready: Default::default(),
            positions: Default::default(),
        };
        for (position, &node) in self.nodes.iter().enumerate() {
            let value = match node {
                _ if is_delicate[position] => Some(tuner.copy(node)),
                _ if is_partial[position] => None,
                Node::Unary(Unary::Neg, x) => Some(tuner.value(x).negated_if(true)),
                Node::Unary(Unary::Sin, x) => Some(tuner.copy(Node::Unary(Unary::InlineSin, x))),
                Node::Unary(Unary::Cos, x) => Some(tuner.copy(Node::Unary(Unary::InlineCos, x))),
                Node::Binary(Binary::Add | Binary::Sub, ..) => Some(tuner.sum(position)),
                Node::Binary(op @ (Binary::Mul | Binary::Chain), a, b) => {
                    let product = tuner.product(op, tuner.value(a), tuner.value(b));
                    Some(tuner.work_out(product))
                }
                _ => Some(tuner.copy(node)),
            };
            tuner.new.push(value);
        }
        let outputs: Vec<_> =
            self.outputs.iter().map(|&output| tuner.plain(tuner.value(output))).collect();
        Self::pruned(self.inputs, &tuner.nodes, &outputs).with_eager_sums()
    }

    /// Moves each sum up to just after its last operand, so that its terms need not be kept.
    fn with_eager_sums(&self) -> Self {
        let mut after = Vec::with_capacity(self.nodes.len());
        for (position, node) in self.nodes.iter().enumerate() {
            let is_sum = matches!(node, Node::Binary(Binary::Add | Binary::Sub, ..));
            after.push(
                node.operands().map(|x| after[x]).max().filter(|_| is_sum).unwrap_or(position),
            );
        }
        let mut order = Vec::from_iter(0..self.nodes.len());
        order.sort_by_key(|&position| after[position]);
        let mut new = vec![0; order.len()];
        for (place, &position) in order.iter().enumerate() {
            new[position] = place;
        }
        let nodes = order.iter().map(|&position| self.nodes[position].with_operands(|x| new[x]));
        Self {
            inputs: self.inputs,
            nodes: nodes.collect(),
            outputs: self.outputs.iter().map(|&x| new[x]).collect(),
        }
    }

    /// The nodes that feed, at any remove, an operation with a jump, a pole or an edge.
    fn delicate_nodes(&self, shape: Shape) -> Vec<bool> {
        let mut is_delicate = vec![false; self.nodes.len()];
        loop {
            self.spread_delicacy(&mut is_delicate);
            // What is carried into a delicate input is delicate too.
            let inputs =
                self.nodes.iter().zip(&is_delicate).filter_map(
                    |(node, &is_delicate)| match *node {
                        Node::Input(input) if is_delicate && input < shape.carry => {
                            Some(self.outputs[input])
                        }
                        _ => None,
                    },
                );
            let fresh: Vec<_> = inputs.filter(|&output| !is_delicate[output]).collect();
            if fresh.is_empty() {
                return is_delicate;
            }
            for output in fresh {
                is_delicate[output] = true;
            }
        }
    }

    fn spread_delicacy(&self, is_delicate: &mut [bool]) {
        use {Binary::*, Unary::*};
        for (position, node) in self.nodes.iter().enumerate().rev() {
            match *node {
                _ if is_delicate[position] => node.operands().for_each(|x| is_delicate[x] = true),
                Node::Unary(Neg | Abs | Exp | Sin | Cos | Atan | Sinh | Cosh | Tanh, _)
                | Node::Binary(Add | Sub | Mul | Chain | Scaled | Hypot | Min | Max, ..) => {}
                Node::Binary(Div, _, x) | Node::Select(x, ..) => is_delicate[x] = true,
                _ => node.operands().for_each(|x| is_delicate[x] = true),
            }
        }
    }

    /// The sums of an adjoint that only serve a larger sum.
    fn partial_sums(&self, shape: Shape) -> Vec<bool> {
        let mut uses = vec![0; self.nodes.len()];
        for used in
            self.nodes.iter().flat_map(|node| node.operands()).chain(self.outputs.iter().copied())
        {
            uses[used] += 1;
        }
        let is_sum = |node| matches!(node, Node::Binary(Binary::Add | Binary::Sub, ..));
        let mut is_adjoint = Vec::new();
        let mut is_partial = vec![false; self.nodes.len()];
        for &node in &self.nodes {
            let is_carry = matches!(node, Node::Input(input) if input < shape.carry);
            is_adjoint
                .push(shape.is_adjoint && (is_carry || node.operands().any(|x| is_adjoint[x])));
            for x in node.operands().filter(|_| is_sum(node)) {
                is_partial[x] = is_adjoint[x] && uses[x] == 1 && is_sum(self.nodes[x]);
            }
        }
        is_partial
    }
}

impl Tuner<'_> {
    fn push(&mut self, node: Node) -> Signed {
        let latency = match node {
            Node::Unary(Unary::Neg | Unary::Abs, _) => 0,
            Node::Binary(Binary::Add | Binary::Sub | Binary::Mul | Binary::Chain, ..) => SIMPLE,
            Node::Fused(..) | Node::Select(..) | Node::Binary(Binary::Min | Binary::Max, ..) => {
                FUSED
            }
            Node::Binary(Binary::Div, ..) | Node::Unary(Unary::Sqrt, _) => SLOW / 3,
            _ => SLOW,
        };
        let ready = match node {
            Node::Input(input) if input < self.shape.carry => 0,
            _ => node.operands().map(|x| self.ready[x] + latency).max().unwrap_or(EARLY),
        };
        let position = *self.positions.entry(node).or_insert_with(|| {
            self.nodes.push(node);
            self.ready.push(ready);
            self.nodes.len() - 1
        });
        Signed { node: position, is_negative: false }
    }

    fn value(&self, old: usize) -> Signed {
        self.new[old].unwrap_or_else(|| unreachable!("a partial sum has no other use"))
    }

    /// A node that holds the value, sign included.
    fn plain(&mut self, value: Signed) -> usize {
        if value.is_negative {
            self.push(Node::Unary(Unary::Neg, value.node)).node
        } else {
            value.node
        }
    }

    fn copy(&mut self, node: Node) -> Signed {
        let node = node.with_operands(|x| self.plain(self.value(x)));
        self.push(node)
    }

    fn is_early(&self, node: usize) -> bool {
        self.ready[node] < 0
    }

    fn product(&self, op: Binary, a: Signed, b: Signed) -> Term {
        let (first, last) = if self.ready[a.node] <= self.ready[b.node] { (a, b) } else { (b, a) };
        Term::Product(op, first.negated_if(last.is_negative), last.node)
    }

    /// The value as a product, if it is one.
    fn term(&self, value: Signed) -> Term {
        let Node::Binary(op @ (Binary::Mul | Binary::Chain), a, b) = self.nodes[value.node] else {
            return Term::Value(value);
        };
        self.product(op, Signed { node: a, ..value }, Signed { node: b, is_negative: false })
    }

    fn work_out(&mut self, term: Term) -> Signed {
        match term {
            Term::Value(value) => value,
            Term::Product(op, first, last) => {
                self.push(Node::Binary(op, first.node, last)).negated_if(first.is_negative)
            }
        }
    }

    /// When the term could be worked out.
    fn time(&self, term: Term) -> i64 {
        match term {
            Term::Value(value) => self.ready[value.node],
            Term::Product(_, _, last) => self.ready[last] + SIMPLE,
        }
    }

    /// The terms of an old sum, through any partial sums.
    fn terms(&self, sum: usize) -> Vec<Term> {
        let mut terms = Vec::new();
        let mut pending = vec![(sum, false)];
        while let Some((old, is_negative)) = pending.pop() {
            match (self.new.get(old).copied().flatten(), self.old.nodes[old]) {
                (None, Node::Binary(op, a, b)) => {
                    pending.extend([(b, is_negative != (op == Binary::Sub)), (a, is_negative)])
                }
                _ => {
                    terms.push(self.term(self.value(old).negated_if(is_negative)));
                }
            }
        }
        terms
    }

    /// Joins a × x and b × x into (a + b) × x.
    fn collect(&mut self, terms: Vec<Term>) -> Vec<Term> {
        let mut collected = Vec::<Term>::new();
        let mut seen = HashMap::new();
        for term in terms {
            if let Term::Product(op, a, x) = term
                && self.is_early(a.node)
                && !self.is_early(x)
                && let place = *seen.entry(x).or_insert(collected.len())
                && let Some(&Term::Product(other, b, _)) = collected.get(place)
            {
                let factor = self.add(Term::Value(a), Term::Value(b));
                collected[place] =
                    Term::Product(if op == other { op } else { Binary::Chain }, factor, x);
            } else {
                collected.push(term);
            }
        }
        collected
    }

    /// Adds the two terms that are ready first, again and again.
    fn sum(&mut self, old: usize) -> Signed {
        let mut terms = self.terms(old);
        if self.shape.is_adjoint {
            terms = self.collect(terms);
        }
        terms.sort_by_key(|&term| std::cmp::Reverse(self.time(term)));
        while let [.., second, first] = terms[..] {
            terms.truncate(terms.len() - 2);
            let sum = Term::Value(self.add(first, second));
            terms.insert(terms.partition_point(|&term| self.time(term) > self.time(sum)), sum);
        }
        self.work_out(terms[0])
    }

    fn add(&mut self, earlier: Term, later: Term) -> Signed {
        // The model's a × b − a × c must be exactly zero where b = c, so neither product is fused.
        let is_adjoint = self.shape.is_adjoint && self.time(later) >= 0;
        let may_fuse =
            is_adjoint || matches!(earlier, Term::Value(_)) || matches!(later, Term::Value(_));
        match (earlier, later) {
            (other, Term::Product(op, a, b)) | (Term::Product(op, a, b), other) if may_fuse => {
                let addend = self.work_out(other);
                let a = self.plain(a);
                let addend = self.plain(addend);
                self.push(Node::Fused(op, a, b, addend))
            }
            _ => {
                let a = self.work_out(earlier);
                let b = self.work_out(later);
                match (a.is_negative, b.is_negative) {
                    (false, true) => self.push(Node::Binary(Binary::Sub, a.node, b.node)),
                    (true, false) => self.push(Node::Binary(Binary::Sub, b.node, a.node)),
                    _ => self
                        .push(Node::Binary(Binary::Add, a.node, b.node))
                        .negated_if(a.is_negative),
                }
            }
        }
    }
}
