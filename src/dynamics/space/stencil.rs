//! A model of fields, written for one cell.

use std::cell::RefCell;
use std::fmt;
use std::sync::Arc;

use super::mesh::{Edge, Mesh};
use crate::ad::{Dual, Kernel, Scalar, Shape, Tape, Traced};
use crate::dynamics::model::{AnyModel, Inputs, Model, Signature};
use crate::error::{Error, Result};

/// A stencil may read this many cells away.
pub(crate) const MAX_REACH: usize = 64;

/// The equations of one cell of some fields, which hold in every cell.
///
/// ```
/// use costate::fields::{Cell, Stencil};
/// use costate::{Scalar, Signature};
///
/// struct Heat;
///
/// impl Stencil for Heat {
///     fn signature(&self) -> Signature {
///         Signature::rate(["temperature"]).with_parameters(["diffusivity"])
///     }
///
///     fn evaluate<S: Scalar>(&self, at: &Cell<S>, rate: &mut [S]) {
///         rate[0] = at.parameters[0] * (at.get(0, [-1]) - 2.0 * at.get(0, [0]) + at.get(0, [1]));
///     }
/// }
/// ```
pub trait Stencil: Send + Sync + 'static {
    /// Whether the model is a rate or a map, and the names of its inputs. Its states are the fields.
    fn signature(&self) -> Signature;

    /// Sets each field's rate of change in a cell or, for a map, its next value there.
    fn evaluate<S: Scalar>(&self, at: &Cell<S>, out: &mut [S]);
}

/// Where a stencil is evaluated.
#[derive(Clone, Copy)]
#[non_exhaustive]
pub struct Cell<'a, S> {
    /// The forcing, which is the same in every cell.
    pub forcing: &'a [S],
    /// The parameters.
    pub parameters: &'a [S],
    /// The time.
    pub time: S,
    /// The cell's number along each axis.
    pub index: [S; 2],
    /// The mesh.
    pub mesh: &'a Mesh,
    pub(crate) read: &'a dyn Fn(usize, [isize; 2]) -> S,
}

impl<S: Scalar> Cell<'_, S> {
    /// The value of a field in the cell that lies this many cells away along each axis.
    pub fn get<const AXES: usize>(&self, field: usize, offset: [isize; AXES]) -> S {
        (self.read)(field, [0, 1].map(|axis| offset.get(axis).copied().unwrap_or(0)))
    }

    /// The number along an axis of the cell that lies `offset` away.
    pub(crate) fn index_at(&self, axis: usize, offset: isize) -> S {
        let moved = self.index[axis] + offset as f64;
        let size = self.mesh.sizes[axis] as f64;
        match (offset, self.mesh.edges[axis]) {
            (0, _) => self.index[axis],
            (_, Edge::Periodic) => moved - size * (moved / size).floor(),
            _ => moved,
        }
    }
}

impl<S> fmt::Debug for Cell<'_, S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Cell").field("mesh", self.mesh).finish_non_exhaustive()
    }
}

/// A stencil behind a pointer.
pub(crate) trait AnyStencil: Send + Sync {
    fn names(&self) -> Signature;
    fn dual(&self, at: &Cell<Dual>, out: &mut [Dual]);
    fn traced<'a>(&self, at: &Cell<Traced<'a>>, out: &mut [Traced<'a>]);
    /// The same equations as an ordinary model, with a state for each cell of each field.
    fn unrolled(self: Arc<Self>, mesh: Mesh) -> Arc<dyn AnyModel>;
}

impl<M: Stencil> AnyStencil for M {
    fn names(&self) -> Signature {
        self.signature()
    }

    fn dual(&self, at: &Cell<Dual>, out: &mut [Dual]) {
        self.evaluate(at, out);
    }

    fn traced<'a>(&self, at: &Cell<Traced<'a>>, out: &mut [Traced<'a>]) {
        self.evaluate(at, out);
    }

    fn unrolled(self: Arc<Self>, mesh: Mesh) -> Arc<dyn AnyModel> {
        Arc::new(Unrolled { stencil: self, mesh })
    }
}

struct Unrolled<M> {
    stencil: Arc<M>,
    mesh: Mesh,
}

/// Calls `visit` with one cell of an unrolled state.
pub(crate) fn in_cell<S: Scalar, T>(
    mesh: &Mesh,
    at: &Inputs<S>,
    cell: usize,
    visit: impl FnOnce(&Cell<S>) -> T,
) -> T {
    let read = |field: usize, offset| {
        mesh.neighbour(cell, offset)
            .map_or(S::from(0.0), |other| at.state[field * mesh.cells() + other])
    };
    let index = mesh.place(cell).map(|index| S::from(index as f64));
    visit(&Cell {
        forcing: at.forcing,
        parameters: at.parameters,
        time: at.time,
        index,
        mesh,
        read: &read,
    })
}

impl<M: Stencil> Model for Unrolled<M> {
    fn signature(&self) -> Signature {
        let own = self.stencil.signature();
        let mesh = &self.mesh;
        let states = own
            .states()
            .iter()
            .flat_map(|field| (0..mesh.cells()).map(|cell| mesh.label(field, mesh.place(cell))));
        own.with_states(states.collect())
    }

    fn evaluate<S: Scalar>(&self, at: &Inputs<S>, out: &mut [S]) {
        let mut own = vec![S::from(f64::NAN); out.len() / self.mesh.cells()];
        let cells = self.mesh.cells();
        for cell in 0..cells {
            in_cell(&self.mesh, at, cell, |at| self.stencil.evaluate(at, &mut own));
            out[cell..].iter_mut().step_by(cells).zip(&own).for_each(|(out, value)| *out = *value);
        }
    }
}

/// What a cell's functions depend on, beside the fields.
#[derive(Clone, Debug)]
pub(crate) struct Setting {
    pub mesh: Mesh,
    pub fields: usize,
    pub forcings: usize,
    /// The known ones become constants on the tape.
    pub parameters: Vec<f64>,
    pub varied: Vec<usize>,
}

/// A recorded function of a cell.
///
/// Its inputs are the taps, the cell's two numbers, and then the *scalars*: the time, the forcing and
/// the unknown parameters.
#[derive(Clone, Debug)]
pub(crate) struct CellTape {
    pub tape: Tape,
    /// Each field and offset that it reads.
    pub taps: Vec<(usize, [isize; 2])>,
}

impl Setting {
    pub(crate) fn scalars(&self) -> usize {
        1 + self.forcings + self.varied.len()
    }

    /// Calls `visit` with the cell that has these inputs, past its taps.
    pub(crate) fn cell<S: Scalar, T>(
        &self,
        inputs: &[S],
        read: &dyn Fn(usize, [isize; 2]) -> S,
        visit: impl FnOnce(&Cell<S>) -> T,
    ) -> T {
        let (forcing, varied) = inputs[3..].split_at(self.forcings);
        let mut parameters = Vec::from_iter(self.parameters.iter().map(|&value| S::from(value)));
        for (&index, &value) in self.varied.iter().zip(varied) {
            parameters[index] = value;
        }
        visit(&Cell {
            forcing,
            parameters: &parameters,
            time: inputs[2],
            index: [inputs[0], inputs[1]],
            mesh: &self.mesh,
            read,
        })
    }

    /// Records `function` once to learn what it reads, and again with those as its inputs.
    pub(crate) fn record(
        &self,
        function: impl for<'a> Fn(&Cell<Traced<'a>>) -> Vec<Traced<'a>>,
    ) -> Result<CellTape> {
        let taps = RefCell::new(Vec::new());
        Tape::record(2 + self.scalars(), |inputs| {
            let read = |field, offset| {
                taps.borrow_mut().push((field, offset));
                inputs[0]
            };
            self.cell(inputs, &read, &function)
        });
        let mut taps = taps.into_inner();
        taps.sort_unstable();
        taps.dedup();
        let is_amiss = |(field, offset): &&(usize, [isize; 2])| {
            *field >= self.fields
                || offset.iter().any(|along| along.unsigned_abs() > MAX_REACH)
                || (self.mesh.axes().len() == 1 && offset[1] != 0)
        };
        if let Some((field, offset)) = taps.iter().find(is_amiss) {
            return Err(Error::input(format!(
                "field number {field} cannot be read at the offset {offset:?}"
            ))
            .with_help(format!(
                "a stencil reaches up to {MAX_REACH} cells along each axis of the grid"
            )));
        }
        let tape = Tape::record(taps.len() + 2 + self.scalars(), |inputs| {
            let read = |field, offset| inputs[taps.binary_search(&(field, offset)).unwrap_or(0)];
            self.cell(&inputs[taps.len()..], &read, &function)
        });
        let used = Vec::from_iter(tape.inputs_read().filter(|input| *input < taps.len()));
        let tape = Tape::record(used.len() + 2 + self.scalars(), |inputs| {
            let mut all = vec![Traced::from(0.0); taps.len()];
            for (&tap, &input) in used.iter().zip(inputs) {
                all[tap] = input;
            }
            tape.replay(&[&all, &inputs[used.len()..]].concat()).outputs()
        });
        Ok(CellTape { tape, taps: used.into_iter().map(|tap| taps[tap]).collect() })
    }
}

impl CellTape {
    /// How far it reads along each axis.
    pub(crate) fn reach(&self) -> [usize; 2] {
        [0, 1].map(|axis| {
            self.taps.iter().map(|(_, offset)| offset[axis].unsigned_abs()).max().unwrap_or(0)
        })
    }

    /// Its inputs in a `cell`. `value` gives a field in any cell.
    pub(crate) fn inputs(
        &self,
        mesh: &Mesh,
        cell: usize,
        scalars: &[f64],
        value: impl Fn(usize, usize) -> f64,
    ) -> Vec<f64> {
        let tap = |&(field, offset): &(usize, [isize; 2])| {
            mesh.neighbour(cell, offset).map_or(0.0, |other| value(field, other))
        };
        let index = mesh.place(cell).map(|index| index as f64);
        self.taps.iter().map(tap).chain(index).chain(scalars.iter().copied()).collect()
    }

    /// Twice the largest rate at which one of the sampled values decays by itself. With diffusion or fast reactions,
    /// that is about the largest eigenvalue in size. `value` gives a field in a cell.
    pub(crate) fn fastest_decay(
        &self,
        mesh: &Mesh,
        scalars: &[f64],
        value: impl Fn(usize, usize) -> f64,
    ) -> f64 {
        const SAMPLED_CELLS: usize = 256;
        let in_cell = |cell: usize| {
            let replay = self.tape.replay(&self.inputs(mesh, cell, scalars, &value));
            let own = self.taps.iter().enumerate().filter(|(_, (_, offset))| *offset == [0; 2]);
            own.map(|(tap, &(field, _))| -2.0 * replay.pull_back([(field, 1.0)])[tap])
                .fold(0.0, f64::max)
        };
        (0..mesh.cells())
            .step_by(mesh.cells().div_ceil(SAMPLED_CELLS) | 1)
            .map(in_cell)
            .fold(0.0, f64::max)
    }

    /// Each output of a `tape` with these inputs, in every cell, with the taps at zero.
    pub(crate) fn over(&self, tape: &Tape, mesh: &Mesh, scalars: &[f64]) -> Vec<f64> {
        let shape = Shape { fixed: scalars.len(), streams: [2, 0, 0], ..Shape::default() };
        let [_, outputs] = tape.sizes();
        if outputs == 0 {
            return Vec::new();
        }
        let kernel = Kernel::record(shape, |[_, scalars, index, ..]| {
            tape.replay(&[&vec![Traced::from(0.0); self.taps.len()], index, scalars].concat())
                .outputs()
        });
        let indices = Vec::from_iter(
            (0..mesh.cells()).flat_map(|cell| mesh.place(cell).map(|index| index as f64)),
        );
        let mut rows = vec![0.0; outputs * mesh.cells()];
        kernel.run(
            mesh.cells(),
            &mut [],
            scalars,
            [&indices, &[], &[]],
            &mut rows,
            &mut Vec::new(),
        );
        (0..outputs).flat_map(|output| rows[output..].iter().step_by(outputs).copied()).collect()
    }
}
