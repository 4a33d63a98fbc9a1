//! The Cranelift back end. Its results match the interpreter's exactly.

mod emit;
mod function;
mod plan;

use std::sync::OnceLock;

use crate::ad::shape::Rows;
use crate::ad::{Shape, Tape};
use function::Function;

/// Whether the chain rule's products guard against 0 × ∞.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Products {
    Plain,
    Guarded,
}

/// A kernel's machine code, each form compiled at its first use.
///
/// Guarding every product of the chain rule would slow all models down. So the plain form runs
/// first. It differs from the guarded one only by making a NaN, and only then does that one run.
pub(in crate::ad) struct Code {
    has_guards: bool,
    forms: [OnceLock<Option<Function>>; 2],
}

fn has_nan(values: &[f64]) -> bool {
    values.iter().fold(false, |found, value| found | value.is_nan())
}

impl Code {
    pub(in crate::ad) fn new(tape: &Tape) -> Self {
        Self { has_guards: tape.has_chains(), forms: Default::default() }
    }

    /// Runs the machine code, or hands the rows back untouched if there is none.
    #[inline]
    pub(in crate::ad) fn run<'a>(
        &self,
        tape: &Tape,
        shape: Shape,
        mut rows: Rows<'a, f64>,
        scratch: &mut Vec<f64>,
    ) -> Option<Rows<'a, f64>> {
        let call = |products: Products, rows: &mut Rows<'_, f64>| {
            let form = self.forms[products as usize]
                .get_or_init(|| Function::compile(tape, shape, products));
            form.as_ref().map(|function| function.call(rows)).is_some()
        };
        if !self.has_guards {
            return (!call(Products::Plain, &mut rows)).then_some(rows);
        }
        scratch.clear();
        scratch.extend_from_slice(rows.carry);
        if call(Products::Plain, &mut rows) && !has_nan(rows.carry) && !has_nan(rows.output) {
            return None;
        }
        rows.carry.copy_from_slice(scratch);
        (!call(Products::Guarded, &mut rows)).then_some(rows)
    }

    #[cfg(test)]
    pub(in crate::ad) fn is_compiled(&self) -> bool {
        matches!(self.forms[0].get(), Some(Some(_)))
    }
}
