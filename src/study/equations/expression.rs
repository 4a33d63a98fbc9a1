//! Expressions: a flat list of instructions, evaluated over any scalar.

use crate::ad::{Binary, Scalar, Unary};
use crate::dynamics::Offset;

/// What a name stands for.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Variable {
    State(usize),
    Forcing(usize),
    Parameter(usize),
    Helper(usize),
    Time,
    Pi,
    /// A cell's number along an axis.
    Index(usize),
    /// The number of cells along an axis.
    Cells(usize),
    Coordinate(usize),
    Mask,
    /// One of the parts of a quantity that are taken over the cells.
    Total(usize),
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Instruction {
    Number(f64),
    /// A variable, in the cell at this offset.
    Read(Variable, Offset),
    Damp,
    Master,
    Couple,
    Unary(Unary),
    Binary(Binary),
    /// The operation, with its operands the other way round.
    Swapped(Binary),
    Power(i32),
    NotEqual,
    And,
    Or,
    Log10,
    If,
}

/// An expression in postfix order, so that its length never deepens the call stack.
#[derive(Clone, Debug)]
pub(crate) struct Expression(pub(super) Vec<Instruction>);

impl Expression {
    pub(crate) fn variables(&self) -> impl Iterator<Item = Variable> {
        self.reads().map(|(variable, _)| variable)
    }

    pub(crate) fn reads(&self) -> impl Iterator<Item = (Variable, Offset)> {
        self.0.iter().filter_map(|instruction| match instruction {
            Instruction::Read(variable, offset) => Some((*variable, *offset)),
            _ => None,
        })
    }

    /// `stack` is working space, kept for reuse.
    pub(crate) fn evaluate<S: Scalar>(
        &self,
        read: impl Fn(Variable, Offset) -> S,
        stack: &mut Vec<S>,
    ) -> S {
        let zero = S::from(0.0);
        let one = S::from(1.0);
        // The parser has seen to it that every operation finds its operands.
        let pop = |stack: &mut Vec<S>| stack.pop().unwrap_or(zero);
        let pair = |stack: &mut Vec<S>| {
            let right = pop(stack);
            (pop(stack), right)
        };
        for instruction in &self.0 {
            let value = match *instruction {
                Instruction::Number(value) => S::from(value),
                Instruction::Read(variable, offset) => read(variable, offset),
                Instruction::Master => pop(stack).master(),
                Instruction::Couple => pop(stack).coupled(),
                Instruction::Damp => {
                    let (value, weight) = pair(stack);
                    value.damped(weight)
                }
                Instruction::Unary(op) => S::unary(op, pop(stack)),
                Instruction::Power(exponent) => pop(stack).powi(exponent),
                Instruction::Log10 => pop(stack).ln() / std::f64::consts::LN_10,
                Instruction::Binary(op) => {
                    let (a, b) = pair(stack);
                    S::binary(op, a, b)
                }
                Instruction::Swapped(op) => {
                    let (a, b) = pair(stack);
                    S::binary(op, b, a)
                }
                Instruction::NotEqual => {
                    let (a, b) = pair(stack);
                    a.equals(b).select(zero, one)
                }
                Instruction::And => {
                    let (a, b) = pair(stack);
                    S::select(a, S::select(b, one, zero), zero)
                }
                Instruction::Or => {
                    let (a, b) = pair(stack);
                    S::select(a, one, S::select(b, one, zero))
                }
                Instruction::If => {
                    let (a, b) = pair(stack);
                    S::select(pop(stack), a, b)
                }
            };
            stack.push(value);
        }
        pop(stack)
    }
}
