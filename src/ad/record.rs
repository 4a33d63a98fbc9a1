//! The scalar that writes a tape.
//!
//! Recording folds constants and shares repeated subexpressions. Every rewrite is exact, so the
//! tape gives the same bits as the function run on `f64`.

use std::cell::{Cell, RefCell};
use std::collections::HashMap;
use std::marker::PhantomData;

use super::op::{Binary, Primitive, Unary};
use super::scalar::implement_scalar;
use super::tape::{Node, Tape};

/// The [`Scalar`](crate::Scalar) that a closure receives while Costate records it.
///
/// It cannot outlive the call or leave its thread.
#[derive(Clone, Copy, Debug)]
pub struct Traced<'a>(Term, PhantomData<(&'a (), *const ())>);

implement_scalar!(['a] Traced<'a>);

#[derive(Clone, Copy, Debug)]
enum Term {
    Constant(f64),
    Node(usize),
}

#[derive(Default)]
struct Recorder {
    nodes: Vec<Node>,
    positions: HashMap<Node, usize>,
}

thread_local! {
    static RECORDER: RefCell<Recorder> = RefCell::default();
    static COUPLING: Cell<Option<f64>> = const { Cell::new(None) };
}

/// Runs `record` with the marks of a coupling in force, at this strength.
pub(crate) fn with_coupling<T>(strength: f64, record: impl FnOnce() -> T) -> T {
    struct Restore(Option<f64>);
    impl Drop for Restore {
        fn drop(&mut self) {
            COUPLING.set(self.0);
        }
    }
    let _outer = Restore(COUPLING.replace(Some(strength)));
    record()
}

/// Puts back the recording that was under way, also when the recorded function panics.
struct Suspended(Recorder);

impl Drop for Suspended {
    fn drop(&mut self) {
        RECORDER.set(std::mem::take(&mut self.0));
    }
}

impl Tape {
    /// Records `function` of that many `inputs`.
    pub(crate) fn record(
        inputs: usize,
        function: impl for<'a> FnOnce(&'a [Traced<'a>]) -> Vec<Traced<'a>>,
    ) -> Self {
        let _outer = Suspended(RECORDER.take());
        let variables: Vec<_> = (0..inputs).map(Traced::input).collect();
        let outputs = function(&variables);
        let mut recorder = RECORDER.take();
        let outputs: Vec<_> = outputs.iter().map(|output| recorder.position(output.0)).collect();
        Self::pruned(inputs, &recorder.nodes, &outputs)
    }
}

impl Recorder {
    fn intern(&mut self, node: Node) -> usize {
        *self.positions.entry(node).or_insert_with(|| {
            self.nodes.push(node);
            self.nodes.len() - 1
        })
    }

    fn push(&mut self, node: Node) -> Term {
        Term::Node(self.intern(node))
    }

    fn position(&mut self, term: Term) -> usize {
        match term {
            Term::Constant(value) => self.intern(Node::Constant(value.to_bits())),
            Term::Node(position) => position,
        }
    }

    /// `x`, if the term is `-x`.
    fn negated(&self, term: Term) -> Option<Term> {
        match term {
            Term::Node(position) => match self.nodes[position] {
                Node::Unary(Unary::Neg, x) => Some(Term::Node(x)),
                _ => None,
            },
            Term::Constant(_) => None,
        }
    }

    fn unary(&mut self, op: Unary, x: Term) -> Term {
        match (x, self.negated(x)) {
            (Term::Constant(x), _) => Term::Constant(op.apply(x)),
            (_, Some(inner)) if op == Unary::Neg => inner,
            (Term::Node(x), _) => self.push(Node::Unary(op, x)),
        }
    }

    fn binary(&mut self, op: Binary, a: Term, b: Term) -> Term {
        use Binary::{Add, Chain, Div, Mul, Sub};
        use Term::Constant;
        match (op, a, b) {
            (_, Constant(a), Constant(b)) => return Constant(op.apply(a, b)),
            (Chain, Constant(0.0), _) | (Chain, _, Constant(0.0)) => return Constant(0.0),
            (Chain, Constant(c), x) | (Chain, x, Constant(c)) if c.is_finite() => {
                return self.binary(Mul, Constant(c), x);
            }
            (Binary::Scaled, x @ Constant(_), _) => return x,
            (Mul, Constant(1.0), x) | (Mul | Div, x, Constant(1.0)) => return x,
            _ => {}
        }
        // Signs move outward until a sum absorbs them.
        match (op, self.negated(a), self.negated(b)) {
            (Add, _, Some(b)) => self.binary(Sub, a, b),
            (Sub, _, Some(b)) => self.binary(Add, a, b),
            (Add, Some(a), _) => self.binary(Sub, b, a),
            (Mul | Div | Chain, Some(a), _) => self.negative(op, a, b),
            (Mul | Div | Chain, _, Some(b)) => self.negative(op, a, b),
            _ => {
                let a = self.position(a);
                let b = self.position(b);
                let swap = matches!(op, Add | Mul | Chain) && a > b;
                self.push(if swap { Node::Binary(op, b, a) } else { Node::Binary(op, a, b) })
            }
        }
    }

    fn negative(&mut self, op: Binary, a: Term, b: Term) -> Term {
        let result = self.binary(op, a, b);
        self.unary(Unary::Neg, result)
    }

    fn select(&mut self, condition: Term, a: Term, b: Term) -> Term {
        match condition {
            Term::Constant(0.0) => b,
            Term::Constant(_) => a,
            Term::Node(condition) => {
                let a = self.position(a);
                let b = self.position(b);
                self.push(Node::Select(condition, a, b))
            }
        }
    }
}

impl Traced<'_> {
    /// An input that is taken on while a tape is being recorded.
    pub(super) fn input(input: usize) -> Self {
        Self::with(|tape| tape.push(Node::Input(input)))
    }

    /// The same variable, for a function that was handed it under a shorter lifetime.
    pub(crate) fn rebound<'b>(self) -> Traced<'b> {
        Traced(self.0, PhantomData)
    }

    /// Whether it is zero whatever the inputs.
    pub(super) fn is_zero(self) -> bool {
        matches!(self.0, Term::Constant(0.0))
    }

    fn with(operation: impl FnOnce(&mut Recorder) -> Term) -> Self {
        Self(RECORDER.with_borrow_mut(operation), PhantomData)
    }
}

impl From<f64> for Traced<'_> {
    fn from(value: f64) -> Self {
        Self(Term::Constant(value), PhantomData)
    }
}

impl Primitive for Traced<'_> {
    fn coupling() -> Option<f64> {
        COUPLING.get()
    }

    fn unary(op: Unary, x: Self) -> Self {
        Self::with(|recorder| recorder.unary(op, x.0))
    }

    fn binary(op: Binary, a: Self, b: Self) -> Self {
        Self::with(|recorder| recorder.binary(op, a.0, b.0))
    }

    fn select(condition: Self, a: Self, b: Self) -> Self {
        Self::with(|recorder| recorder.select(condition.0, a.0, b.0))
    }
}
