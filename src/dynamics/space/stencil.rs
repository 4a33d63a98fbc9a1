//! A model of fields, written for one cell.

use std::fmt;
use std::sync::Arc;

use super::coordinate::Edge;
use super::mesh::{Geometry, Mesh, Offset, along_all_axes};
use crate::ad::{Dual, Scalar, Traced};
use crate::dynamics::model::{AnyModel, Inputs, Model, Signature};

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
    /// The forcing in this cell.
    pub forcing: &'a [S],
    /// The parameters in this cell.
    pub parameters: &'a [S],
    /// The time.
    pub time: S,
    /// The cell's number along the first two axes. [`level`](Self::level) gives the third.
    pub index: [S; 2],
    /// The mesh.
    pub mesh: &'a Mesh,
    pub(crate) read: &'a dyn Fn(usize, Offset) -> S,
    pub(crate) geometry: &'a dyn Fn(Geometry, Offset) -> S,
    /// It gives nothing for an input that is the same in every cell.
    pub(crate) input: &'a dyn Fn(Input, Offset) -> Option<S>,
}

/// A parameter or a forcing, by its position.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Input {
    Parameter(usize),
    Forcing(usize),
}

impl<S: Scalar> Cell<'_, S> {
    /// The value of a field in the cell that lies this many cells away along each axis.
    pub fn get<const AXES: usize>(&self, field: usize, offset: [isize; AXES]) -> S {
        (self.read)(field, along_all_axes(&offset))
    }

    /// A parameter in the cell at this offset, where it differs if it is a
    /// [field](crate::fields::FieldProblemBuilder::parameter_field).
    pub fn parameter<const AXES: usize>(&self, index: usize, offset: [isize; AXES]) -> S {
        let in_field = (offset != [0; AXES])
            .then(|| (self.input)(Input::Parameter(index), along_all_axes(&offset)));
        in_field.flatten().unwrap_or(self.parameters[index])
    }

    /// The same for a forcing.
    pub fn forcing_at<const AXES: usize>(&self, index: usize, offset: [isize; AXES]) -> S {
        let in_field = (offset != [0; AXES])
            .then(|| (self.input)(Input::Forcing(index), along_all_axes(&offset)));
        in_field.flatten().unwrap_or(self.forcing[index])
    }

    /// The cell's number along the third axis.
    pub fn level(&self) -> S {
        if self.mesh.axes().len() > 2 {
            (self.geometry)(Geometry::Level, Offset::default())
        } else {
            0.0.into()
        }
    }

    /// 1 if the cell at this offset is sea, and 0 if it is land or lies past an edge of zeros.
    pub fn mask<const AXES: usize>(&self, offset: [isize; AXES]) -> S {
        (self.geometry)(Geometry::Mask, along_all_axes(&offset))
    }

    /// The [coordinate](Mesh::with_coordinate) along an axis, this many cells away, or else the cell's number. It goes
    /// on past an edge, and so has no jump round a periodic axis. It is NaN if there is no such axis.
    pub fn coordinate(&self, axis: usize, offset: isize) -> S {
        if axis >= self.mesh.axes().len() {
            return f64::NAN.into();
        }
        let mut all = Offset::default();
        all[axis] = offset;
        (self.geometry)(Geometry::Coordinate(axis), all)
    }

    /// The number along an axis of the cell that lies `offset` away.
    pub(crate) fn index_at(&self, axis: usize, offset: isize) -> S {
        let own = self.index.get(axis).copied().unwrap_or_else(|| self.level());
        let moved = own + offset as f64;
        let size = self.mesh.sizes[axis] as f64;
        match (offset, self.mesh.edges[axis]) {
            (0, _) => own,
            (_, Edge::Periodic) => moved - size * (moved / size).floor(),
            _ => moved,
        }
    }

    /// The `value` at sea, and 0 on land.
    pub(crate) fn at_sea(&self, value: S) -> S {
        if self.mesh.has_mask() { S::select(self.mask([0]), value, 0.0.into()) } else { value }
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
    let [i, j, _] = mesh.place(cell).map(|index| S::from(index as f64));
    visit(&Cell {
        forcing: at.forcing,
        parameters: at.parameters,
        time: at.time,
        index: [i, j],
        mesh,
        read: &read,
        geometry: &|what, offset| mesh.geometry(what, cell, offset).into(),
        input: &|_, _| None,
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
            match self.mesh.is_sea(cell) {
                true => in_cell(&self.mesh, at, cell, |at| self.stencil.evaluate(at, &mut own)),
                false => own.fill(0.0.into()),
            }
            out[cell..].iter_mut().step_by(cells).zip(&own).for_each(|(out, value)| *out = *value);
        }
    }
}
