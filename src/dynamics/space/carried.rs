//! The parameters and forcings that differ from cell to cell.
//!
//! They are *carried*: they follow the model's own fields in a state, and have no rate. So every step, with its tangent
//! and its adjoint, takes them as it takes those. A forcing is set anew at each node.

use super::mesh::{Geometry, Offset};
use super::stencil::{Cell, Input};
use crate::ad::{Scalar, Tape};

#[derive(Clone, Debug, Default)]
pub(crate) struct Carried {
    /// For each parameter and each forcing, if it is a field.
    pub parameters: Vec<Option<usize>>,
    pub forcing: Vec<Option<CarriedForcing>>,
    /// The fields of the parameters, those of the forcings, and those that hold the forcings' rates of change.
    pub counts: CarriedCounts,
    /// Whether one more forcing follows the model's: the time at which the step began, for a formula that holds
    /// through it.
    pub has_clock: bool,
    /// Whether the last unknown parameters are added to the model's forcings, one to each.
    pub shifts_forcing: bool,
}

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct CarriedCounts {
    pub parameters: usize,
    pub forcing: usize,
    pub slopes: usize,
}

/// A forcing is its field plus its formula.
#[derive(Clone, Debug)]
pub(crate) struct CarriedForcing {
    pub field: usize,
    /// The field of its rate of change, if it changes within a step.
    pub slope: Option<usize>,
    pub formula: Option<CarriedFormula>,
}

/// Its inputs are the cell's first two numbers, what it reads of the mesh, and the time.
#[derive(Clone, Debug)]
pub(crate) struct CarriedFormula {
    pub tape: Tape,
    pub geometry: Vec<(Geometry, Offset)>,
}

impl CarriedFormula {
    /// Its value at an `offset` from a cell. Like a helper, it is evaluated there even past an edge.
    pub(crate) fn at<S: Scalar>(&self, at: &Cell<S>, offset: Offset, time: S) -> S {
        let geometry = self.geometry.iter().map(|&(what, own)| match what {
            Geometry::Level => at.index_at(2, offset[2]),
            _ => (at.geometry)(what, std::array::from_fn(|axis| own[axis] + offset[axis])),
        });
        let numbers = [0, 1].map(|axis| at.index_at(axis, offset[axis]));
        let value = self
            .tape
            .replay(&Vec::from_iter(numbers.into_iter().chain(geometry).chain([time])))
            .outputs()[0];
        if at.mesh.has_mask() { S::select(at.mask(offset), value, 0.0.into()) } else { value }
    }
}

impl Carried {
    pub(crate) fn count(&self) -> usize {
        self.counts.parameters + self.counts.forcing + self.counts.slopes
    }

    /// The field that is the rate of a carried `field`, if it has one.
    pub(crate) fn slope_of(&self, field: usize) -> Option<usize> {
        self.forcing.iter().flatten().find(|own| own.field == field)?.slope
    }

    /// An input at an `offset` from a cell whose inputs are as yet all scalars, if it is a field. A formula is
    /// evaluated at this `time`.
    pub(super) fn value<S: Scalar>(
        &self,
        input: Input,
        at: &Cell<S>,
        offset: Offset,
        time: S,
    ) -> Option<S> {
        match input {
            Input::Parameter(index) => Some((at.read)((*self.parameters.get(index)?)?, offset)),
            Input::Forcing(index) => {
                let CarriedForcing { field, formula, .. } = self.forcing.get(index)?.as_ref()?;
                let carried = (at.read)(*field, offset);
                Some(formula.as_ref().map_or(carried, |own| carried + own.at(at, offset, time)))
            }
        }
    }
}
