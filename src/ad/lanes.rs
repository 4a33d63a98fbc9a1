//! A tape run over many lanes at once: the cells of a field, or the members of an ensemble.
//!
//! All its arrays lie in one *arena*, each at an offset that is fixed when it is recorded.

use std::cell::RefCell;
use std::collections::HashMap;
use std::fmt;
use std::sync::OnceLock;

use super::backend::interpreter::Blocks;
use super::shape::LaneTape;

use super::{Action, LANES, Shape, Source, Tape, Traced};

pub(crate) struct Program {
    pub(crate) lanes: LaneTape,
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
        let sources = read.into_inner().0;
        let sinks = Vec::from_iter(sinks);
        let tape = Tape { inputs: sources.len(), ..tape }.tuned(Shape::default());
        Self {
            #[cfg(all(feature = "jit", target_arch = "x86_64"))]
            code: Default::default(),
            lanes: LaneTape { tape, sources, sinks },
            blocks: OnceLock::new(),
        }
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
        if self.code.run_program(&self.lanes, scalars, arena, lanes.div_ceil(LANES), scratch) {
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
        self.blocks.get_or_init(|| Blocks::new(&self.lanes)).run(
            &self.lanes,
            scalars,
            arena,
            lanes,
            scratch,
        );
    }
}

impl fmt::Debug for Program {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Program").field("sinks", &self.lanes.sinks).finish_non_exhaustive()
    }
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
