//! A function of a cell, recorded.

use std::cell::RefCell;
use std::sync::Arc;

use super::carried::Carried;
use super::mesh::{Geometry, MOST_AXES, Mesh, Offset};
use super::stencil::{Cell, Input, MAX_REACH};
use crate::ad::{Kernel, Scalar, Shape, Tape, Traced};
use crate::error::{Error, Result};

/// The cell's numbers along this many axes are inputs of every tape.
const NUMBERS: usize = 2;

/// What a cell's functions depend on, beside the fields.
#[derive(Clone, Debug)]
pub(crate) struct Setting {
    pub mesh: Mesh,
    /// The model's own, and then those that are carried.
    pub fields: usize,
    pub carried: Arc<Carried>,
    pub forcings: usize,
    /// The known ones become constants on the tape.
    pub parameters: Vec<f64>,
    pub varied: Vec<usize>,
}

/// Its inputs are the *taps*; the *locals*, which are the cell's first two numbers and what it reads of the mesh;
/// and the *scalars*: the time, the forcing and the unknown parameters.
#[derive(Clone, Debug)]
pub(crate) struct CellTape {
    pub tape: Tape,
    /// Each field and offset that it reads.
    pub taps: Vec<(usize, Offset)>,
    pub geometry: Vec<(Geometry, Offset)>,
}

/// What was noted, in order and once each.
fn distinct<T: Ord>(noted: RefCell<Vec<T>>) -> Vec<T> {
    let mut all = noted.into_inner();
    all.sort_unstable();
    all.dedup();
    all
}

impl Setting {
    pub(crate) fn scalars(&self) -> usize {
        1 + self.forcings + self.varied.len()
    }

    /// How many of the fields are the model's own.
    pub(crate) fn states(&self) -> usize {
        self.fields - self.carried.count()
    }

    /// Whether a field carries a forcing, or the slope of one.
    pub(crate) fn is_forcing(&self, field: usize) -> bool {
        field >= self.states() + self.carried.counts.parameters
    }

    /// Calls `visit` with the cell that has these numbers and `scalars`.
    pub(crate) fn cell<S: Scalar, T>(
        &self,
        index: [S; NUMBERS],
        scalars: &[S],
        read: &dyn Fn(usize, Offset) -> S,
        geometry: &dyn Fn(Geometry, Offset) -> S,
        visit: impl FnOnce(&Cell<S>) -> T,
    ) -> T {
        let (forcing, varied) = scalars[1..].split_at(self.forcings);
        let mut parameters = Vec::from_iter(self.parameters.iter().map(|&value| S::from(value)));
        for (&index, &value) in self.varied.iter().zip(varied) {
            parameters[index] = value;
        }
        let carried = &self.carried;
        let (forcing, clock) = forcing.split_at(self.carried.forcing.len().min(forcing.len()));
        let formula_time =
            clock.first().copied().filter(|_| carried.has_clock).unwrap_or(scalars[0]);
        let mut forcing = forcing.to_vec();
        if carried.shifts_forcing {
            let shifts = &varied[varied.len() - forcing.len()..];
            forcing.iter_mut().zip(shifts).for_each(|(own, shift)| *own += *shift);
        }
        let uniform = Cell {
            forcing: &forcing,
            parameters: &parameters,
            time: scalars[0],
            index,
            mesh: &self.mesh,
            read,
            geometry,
            input: &|_, _| None,
        };
        let input =
            |input: Input, offset: Offset| carried.value(input, &uniform, offset, formula_time);
        let here = |kind: fn(usize) -> Input, all: &[S]| {
            Vec::from_iter(
                (0..all.len()).map(|own| input(kind(own), Offset::default()).unwrap_or(all[own])),
            )
        };
        let [forcing, parameters] =
            [here(Input::Forcing, &forcing), here(Input::Parameter, &parameters)];
        visit(&Cell { forcing: &forcing, parameters: &parameters, input: &input, ..uniform })
    }

    /// Records a `function` that gives a value for each field, which is 0 on land.
    pub(crate) fn record_fields(
        &self,
        function: impl for<'a> Fn(&Cell<Traced<'a>>) -> Vec<Traced<'a>>,
    ) -> Result<CellTape> {
        self.record(|at| function(at).into_iter().map(|value| at.at_sea(value)).collect())
    }

    /// The rate of a carried field or, for a map, its next value.
    pub(crate) fn carried_rate<S: Scalar>(&self, at: &Cell<S>, field: usize, is_map: bool) -> S {
        let source = if is_map { Some(field) } else { self.carried.slope_of(field) };
        source.map_or(0.0.into(), |source| at.get(source, [0]))
    }

    /// Records `function` once to learn what it reads, and again with those as its inputs.
    pub(crate) fn record(
        &self,
        function: impl for<'a> Fn(&Cell<Traced<'a>>) -> Vec<Traced<'a>>,
    ) -> Result<CellTape> {
        let (taps, geometry) = (RefCell::new(Vec::new()), RefCell::new(Vec::new()));
        Tape::record(1 + self.scalars(), |inputs| {
            let read = |field, offset| {
                taps.borrow_mut().push((field, offset));
                inputs[0]
            };
            let read_mesh = |what, offset| {
                geometry.borrow_mut().push((what, offset));
                inputs[0]
            };
            self.cell([inputs[0]; NUMBERS], &inputs[1..], &read, &read_mesh, &function)
        });
        let (taps, geometry) = (distinct(taps), distinct(geometry));
        self.check_taps(&taps)?;
        let others = NUMBERS + geometry.len() + self.scalars();
        let tape = Tape::record(taps.len() + others, |inputs| {
            let (of_taps, rest) = inputs.split_at(taps.len());
            let (of_mesh, scalars) = rest[NUMBERS..].split_at(geometry.len());
            let read = |field, offset| of_taps[taps.binary_search(&(field, offset)).unwrap_or(0)];
            let read_mesh =
                |what, offset| of_mesh[geometry.binary_search(&(what, offset)).unwrap_or(0)];
            self.cell([rest[0], rest[1]], scalars, &read, &read_mesh, &function)
        });
        let used = Vec::from_iter(tape.inputs_read().filter(|input| *input < taps.len()));
        let tape = Tape::record(used.len() + others, |inputs| {
            let mut all = vec![Traced::from(0.0); taps.len()];
            for (&tap, &input) in used.iter().zip(inputs) {
                all[tap] = input;
            }
            tape.replay(&[&all, &inputs[used.len()..]].concat()).outputs()
        });
        Ok(CellTape { tape, taps: used.into_iter().map(|tap| taps[tap]).collect(), geometry })
    }

    fn check_taps(&self, taps: &[(usize, Offset)]) -> Result<()> {
        let axes = self.mesh.axes().len();
        let is_amiss = |(field, offset): &&(usize, Offset)| {
            *field >= self.fields
                || offset.iter().any(|along| along.unsigned_abs() > MAX_REACH)
                || offset[axes..].iter().any(|along| *along != 0)
        };
        let Some((field, offset)) = taps.iter().find(is_amiss) else { return Ok(()) };
        let shown = if offset[2] == 0 && axes < MOST_AXES { &offset[..2] } else { offset };
        Err(Error::input(format!("field number {field} cannot be read at the offset {shown:?}"))
            .with_help(format!(
                "a stencil reaches up to {MAX_REACH} cells along each axis of the grid"
            )))
    }
}

impl CellTape {
    /// How far it reads along each axis.
    pub(crate) fn reach(&self) -> [usize; MOST_AXES] {
        std::array::from_fn(|axis| {
            self.taps.iter().map(|(_, offset)| offset[axis].unsigned_abs()).max().unwrap_or(0)
        })
    }

    pub(crate) fn local_count(&self) -> usize {
        NUMBERS + self.geometry.len()
    }

    /// The position of the time among its inputs. It is the first of the scalars.
    pub(crate) fn time_input(&self) -> usize {
        self.taps.len() + self.local_count()
    }

    /// Another `tape` that reads the same.
    pub(crate) fn with_tape(&self, tape: Tape) -> Self {
        Self { tape, taps: self.taps.clone(), geometry: self.geometry.clone() }
    }

    /// Its locals in a `cell`.
    pub(crate) fn locals(&self, mesh: &Mesh, cell: usize) -> impl Iterator<Item = f64> {
        let numbers = mesh.place(cell).into_iter().take(NUMBERS).map(|number| number as f64);
        numbers.chain(
            self.geometry.iter().map(move |&(what, offset)| mesh.geometry(what, cell, offset)),
        )
    }

    /// All its inputs there. `value` gives a field in any cell.
    pub(crate) fn inputs(
        &self,
        mesh: &Mesh,
        cell: usize,
        scalars: &[f64],
        value: impl Fn(usize, usize) -> f64,
    ) -> Vec<f64> {
        let tap = |&(field, offset): &(usize, Offset)| {
            mesh.neighbour(cell, offset).map_or(0.0, |other| value(field, other))
        };
        self.taps
            .iter()
            .map(tap)
            .chain(self.locals(mesh, cell))
            .chain(scalars.iter().copied())
            .collect()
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
            let own = self
                .taps
                .iter()
                .enumerate()
                .filter(|(_, (_, offset))| *offset == Offset::default());
            own.map(|(tap, &(field, _))| -2.0 * replay.pull_back([(field, 1.0)])[tap])
                .fold(0.0, f64::max)
        };
        let sea = (0..mesh.cells()).filter(|&cell| mesh.is_sea(cell));
        sea.step_by(mesh.sea_cells().div_ceil(SAMPLED_CELLS) | 1).map(in_cell).fold(0.0, f64::max)
    }

    /// Each output of a `tape` with these inputs, in every cell, with the taps at zero.
    pub(crate) fn over(&self, tape: &Tape, mesh: &Mesh, scalars: &[f64]) -> Vec<f64> {
        let shape =
            Shape { fixed: scalars.len(), streams: [self.local_count(), 0, 0], ..Shape::default() };
        let [_, outputs] = tape.sizes();
        if outputs == 0 {
            return Vec::new();
        }
        let kernel = Kernel::record(shape, |[_, scalars, locals, ..]| {
            tape.replay(&[&vec![Traced::from(0.0); self.taps.len()], locals, scalars].concat())
                .outputs()
        });
        let locals = Vec::from_iter((0..mesh.cells()).flat_map(|cell| self.locals(mesh, cell)));
        let mut rows = vec![0.0; outputs * mesh.cells()];
        kernel.run(mesh.cells(), &mut [], scalars, [&locals, &[], &[]], &mut rows, &mut Vec::new());
        (0..outputs).flat_map(|output| rows[output..].iter().step_by(outputs).copied()).collect()
    }
}
