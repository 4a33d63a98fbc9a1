//! When each of a loop's values is computed, and which wait in memory.
//!
//! The chain of operations on the carry sets the loop's pace. Left to itself, the register
//! allocator spills values on that chain. So all else is computed first and parked on the stack,
//! where reading it delays nothing.

use crate::ad::tape::Node;
use crate::ad::{Shape, Tape, Unary};

/// The latest thing that a value depends on.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Tier {
    /// Constants and fixed values: computed before the loop.
    Fixed,
    /// A row of the streams.
    Row,
    /// The carry.
    Carried,
}

pub(super) struct Plan {
    pub tiers: Vec<Tier>,
    /// The place on the stack of each value that a later tier uses.
    pub places: Vec<Option<usize>>,
    pub parked: usize,
}

/// A load or a change of sign merges into the instruction that uses it.
pub(super) fn is_made_at_each_use(node: Node) -> bool {
    matches!(node, Node::Input(_) | Node::Unary(Unary::Neg, _))
}

impl Plan {
    pub(super) fn new(tape: &Tape, shape: Shape) -> Self {
        let mut plan = Self { tiers: Vec::new(), places: vec![None; tape.nodes.len()], parked: 0 };
        for &node in &tape.nodes {
            let tier = match node {
                Node::Input(input) if input < shape.carry => Tier::Carried,
                Node::Input(input) if input >= shape.carry + shape.fixed => Tier::Row,
                _ => node.operands().map(|x| plan.tiers[x]).max().unwrap_or(Tier::Fixed),
            };
            plan.tiers.push(tier);
            for mut operand in node.operands() {
                while let Node::Unary(Unary::Neg, x) = tape.nodes[operand] {
                    operand = x;
                }
                let waits = plan.tiers[operand] < tier && !is_made_at_each_use(tape.nodes[operand]);
                if waits && plan.places[operand].is_none() {
                    plan.places[operand] = Some(plan.parked);
                    plan.parked += 1;
                }
            }
        }
        plan
    }
}
