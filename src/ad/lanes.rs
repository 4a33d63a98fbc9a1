//! A tape run over many lanes at once: the cells of a field, or the members of an ensemble.
//!
//! All its arrays lie in one *arena*, each at an offset that is fixed when it is recorded.

use std::cell::RefCell;
use std::collections::HashMap;
use std::fmt;
use std::sync::OnceLock;

use super::backend::interpreter::Blocks;
use super::tape::Node;
use super::{Binary, LANES, Shape, Source, Tape, Traced, Unary};

pub(crate) struct Program {
    pub(super) tape: Tape,
    pub(super) sources: Vec<Source>,
    /// Where the array of each output begins. None may overlap a source.
    pub(super) sinks: Vec<usize>,
    blocks: OnceLock<Blocks>,
    #[cfg(all(feature = "jit", target_arch = "x86_64"))]
    code: super::backend::avx2::Code,
}

impl Program {
    /// Records `body`, which reads whatever it needs, and gives a value for each of the `sinks`.
    pub(crate) fn record(
        sinks: impl IntoIterator<Item = usize>,
        body: impl for<'a> FnOnce(&dyn Fn(Source) -> Traced<'a>, &'a ()) -> Vec<Traced<'a>>,
    ) -> Self {
        let read = RefCell::new((Vec::new(), HashMap::new()));
        let tape = Tape::record(0, |_| {
            let input = |source: Source| {
                let (sources, known) = &mut *read.borrow_mut();
                Traced::input(*known.entry(source).or_insert_with(|| {
                    sources.push(source);
                    sources.len() - 1
                }))
            };
            body(&input, &())
        });
        let (sources, sinks) = (read.into_inner().0, Vec::from_iter(sinks));
        let tape = Tape { inputs: sources.len(), ..tape }.tuned(Shape::default());
        Self {
            #[cfg(all(feature = "jit", target_arch = "x86_64"))]
            code: Default::default(),
            tape,
            sources,
            sinks,
            blocks: OnceLock::new(),
        }
    }

    /// The work of one lane, roughly, in additions.
    pub(crate) fn work(&self) -> usize {
        let work = |node: &Node| match node {
            Node::Constant(_) | Node::Unary(Unary::Neg, _) => 0,
            Node::Unary(Unary::Abs | Unary::Floor, _) => 1,
            Node::Unary(..) | Node::Binary(Binary::Pow | Binary::Atan2 | Binary::Hypot, ..) => 20,
            Node::Binary(Binary::Div, ..) => 8,
            _ => 1,
        };
        self.tape.nodes.iter().map(work).sum::<usize>() + 2 * self.sinks.len()
    }

    /// Runs that many `lanes`, and up to three more. `scratch` is working space, kept for reuse.
    #[inline]
    pub(crate) fn run(
        &self,
        scalars: &[f64],
        arena: &mut [f64],
        lanes: usize,
        scratch: &mut Vec<f64>,
    ) {
        #[cfg(all(feature = "jit", target_arch = "x86_64"))]
        if self.code.run_program(self, scalars, arena, lanes.div_ceil(LANES), scratch) {
            return;
        }
        self.interpret(scalars, arena, lanes.next_multiple_of(LANES), scratch);
    }

    pub(super) fn interpret(
        &self,
        scalars: &[f64],
        arena: &mut [f64],
        lanes: usize,
        scratch: &mut Vec<f64>,
    ) {
        self.blocks.get_or_init(|| Blocks::new(self)).run(self, scalars, arena, lanes, scratch);
    }
}

impl fmt::Debug for Program {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Program").field("sinks", &self.sinks).finish_non_exhaustive()
    }
}

/// A part of a [`Routine`]. Its positions are in the arena, but for those in an input or an output.
#[derive(Clone, Copy)]
#[cfg_attr(not(all(feature = "jit", target_arch = "x86_64")), expect(dead_code))]
pub(crate) enum Action<'a> {
    Read {
        input: usize,
        from: usize,
        to: usize,
        length: usize,
        /// Whether it was written long ago, so that a load from any position need not wait. Nothing may write
        /// over it.
        is_settled: bool,
    },
    Write {
        output: usize,
        from: usize,
        to: usize,
        length: usize,
    },
    /// With that many lanes.
    Run(&'a Program, usize),
    /// Sets each ghost of the field that begins here to its source, or to zero.
    Fill(usize, &'a [(usize, Option<usize>)]),
    /// Adds each ghost to its source, and sets it to zero.
    Fold(usize, &'a [(usize, Option<usize>)]),
}

/// Some programs in a row, compiled as one if they have few lanes.
#[derive(Default)]
pub(crate) struct Routine {
    #[cfg(all(feature = "jit", target_arch = "x86_64"))]
    code: super::backend::avx2::Code,
}

impl Routine {
    /// Says whether it could be compiled, and so has run. It reads the scalars, and then three inputs. The
    /// `actions` must be the same every time.
    #[inline]
    #[cfg_attr(
        not(all(feature = "jit", target_arch = "x86_64")),
        expect(unused_variables, clippy::ptr_arg)
    )]
    pub(crate) fn run<'a>(
        &self,
        actions: impl Fn() -> Vec<Action<'a>>,
        read: [&[f64]; 4],
        outputs: [&mut [f64]; 2],
        scratch: &mut Vec<f64>,
    ) -> bool {
        #[cfg(all(feature = "jit", target_arch = "x86_64"))]
        return self.code.run_actions(actions, read, outputs, scratch);
        #[cfg(not(all(feature = "jit", target_arch = "x86_64")))]
        false
    }
}

impl fmt::Debug for Routine {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Routine")
    }
}
