//! The reversal of a tape.
//!
//! It is written over any scalar. Run on traced variables, it records the adjoint as a new tape.

use super::Scalar;
use super::op::{Binary, Unary};
use super::tape::{Node, Replay, Tape};

impl<S: Scalar> Replay<'_, S> {
    /// The adjoints of the inputs, given `(output, adjoint)` pairs.
    pub(crate) fn pull_back(&self, seeds: impl IntoIterator<Item = (usize, S)>) -> Vec<S> {
        let Self { tape, values } = self;
        let mut inputs = vec![S::from(0.0); tape.inputs];
        let mut adjoints = Adjoints(vec![None; tape.nodes.len()]);
        for (output, seed) in seeds {
            adjoints.add(tape.outputs[output], seed);
        }
        for (position, node) in tape.nodes.iter().enumerate().rev() {
            let Some(adjoint) = adjoints.0[position] else { continue };
            let result = values[position];
            match *node {
                Node::Input(input) => inputs[input] = adjoint,
                Node::Constant(_) => {}
                Node::Unary(op, x) => {
                    if let Some(share) = unary_share(op, adjoint, values[x], result) {
                        adjoints.add(x, share);
                    }
                }
                Node::Binary(op, a, b) => {
                    if let Some(shares) = binary_shares(op, adjoint, values[a], values[b], result) {
                        adjoints.add(a, shares.0);
                        adjoints.add(b, shares.1);
                    }
                }
                Node::Fused(_, a, b, c) => {
                    adjoints.add(a, chain(adjoint, values[b]));
                    adjoints.add(b, chain(adjoint, values[a]));
                    adjoints.add(c, adjoint);
                }
                Node::Select(condition, a, b) => {
                    let zero = S::from(0.0);
                    adjoints.add(a, S::select(values[condition], adjoint, zero));
                    adjoints.add(b, S::select(values[condition], zero, adjoint));
                }
            }
        }
        inputs
    }
}

impl Tape {
    /// The tangents of the outputs, given those of the inputs. It is the reversal of the reversal.
    pub(crate) fn push_forward<S: Scalar>(
        &self,
        inputs: &[S],
        tangents: impl IntoIterator<Item = (usize, S)>,
    ) -> Vec<S> {
        let adjoint = Self::record(self.inputs + self.outputs.len(), |all| {
            let (inputs, seeds) = all.split_at(self.inputs);
            self.replay(inputs).pull_back(seeds.iter().copied().enumerate())
        });
        let replay = adjoint.replay(&[inputs, &vec![S::from(0.0); self.outputs.len()]].concat());
        replay.pull_back(tangents).split_off(self.inputs)
    }
}

/// The adjoint of each node: `None` until something reaches it.
struct Adjoints<S>(Vec<Option<S>>);

impl<S: Scalar> Adjoints<S> {
    fn add(&mut self, position: usize, share: S) {
        self.0[position] = Some(self.0[position].map_or(share, |sum| sum + share));
    }
}

/// A product of the chain rule, in which a zero absorbs an infinity or a NaN.
pub(crate) fn chain<S: Scalar>(a: S, b: S) -> S {
    S::binary(Binary::Chain, a, b)
}

fn reciprocal<S: Scalar>(x: S) -> S {
    1.0 / x
}

/// What the operand receives of a result's adjoint.
fn unary_share<S: Scalar>(op: Unary, adjoint: S, x: S, result: S) -> Option<S> {
    let slope = match op {
        Unary::Sign | Unary::Floor => return None,
        Unary::Neg => return Some(-adjoint),
        Unary::Abs => x.sign(),
        Unary::Sqrt => 0.5 / result,
        Unary::Exp => result,
        Unary::Ln => reciprocal(x),
        Unary::Sin | Unary::InlineSin => x.cos(),
        Unary::Cos | Unary::InlineCos => -x.sin(),
        Unary::Tan => 1.0 + result * result,
        Unary::Asin => reciprocal((1.0 - x * x).sqrt()),
        Unary::Acos => -reciprocal((1.0 - x * x).sqrt()),
        Unary::Atan => reciprocal(1.0 + x * x),
        Unary::Sinh => x.cosh(),
        Unary::Cosh => x.sinh(),
        Unary::Tanh => 1.0 - result * result,
    };
    Some(chain(adjoint, slope))
}

/// What the two operands receive of a result's adjoint.
fn binary_shares<S: Scalar>(op: Binary, adjoint: S, a: S, b: S, result: S) -> Option<(S, S)> {
    let (slope_a, slope_b) = match op {
        Binary::Less | Binary::LessOrEqual | Binary::Equal => return None,
        Binary::Scaled => (b, S::from(0.0)),
        Binary::Add => return Some((adjoint, adjoint)),
        Binary::Sub => return Some((adjoint, -adjoint)),
        Binary::Min | Binary::Max => {
            let first = if op == Binary::Min { a.at_most(b) } else { a.at_least(b) };
            return Some((first.select(adjoint, 0.0), first.select(0.0, adjoint)));
        }
        Binary::Mul | Binary::Chain => (b, a),
        Binary::Div => (reciprocal(b), -chain(result, reciprocal(b))),
        Binary::Pow => (chain(b, a.powf(b - 1.0)), chain(result, a.ln())),
        Binary::Atan2 => {
            let scale = reciprocal(a * a + b * b);
            (chain(b, scale), -chain(a, scale))
        }
        Binary::Hypot => (chain(a, reciprocal(result)), chain(b, reciprocal(result))),
    };
    Some((chain(adjoint, slope_a), chain(adjoint, slope_b)))
}
