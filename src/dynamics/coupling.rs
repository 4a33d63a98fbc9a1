//! The coupling of a slave system to its master (Sugiura and others 2014).
//!
//! Near the master's path the slave has the same values, and only its derivatives differ. So a
//! coupling is a set of terms whose value is zero, and recording the model with them gives the
//! damped tangent and adjoint.

use std::sync::Arc;

use super::model::{AnyModel, Inputs, Signature};
use super::space::{Cell, Mesh, Offset, in_cell};
use crate::ad::{Dual, Scalar, Traced, with_coupling};
use crate::error::{Error, Result, Subject, plain};

/// How the tangent-linear and adjoint models are damped, so that a fit can span a chaotic window.
///
/// The terms that a model marks with [`Scalar::damped`] and [`Scalar::coupled`] always take part.
///
/// ```
/// let coupling = costate::fitting::Coupling::new(2.0).restoring("x").restoring("y");
/// ```
#[derive(Clone, Debug, PartialEq)]
#[must_use]
pub struct Coupling {
    pub(crate) strength: f64,
    restored: Vec<String>,
    mixed: Vec<(String, f64)>,
    block: Option<usize>,
}

impl Coupling {
    /// A coupling of this strength, ε. At 0 the derivatives are the true ones.
    pub fn new(strength: f64) -> Self {
        Self { strength, restored: Vec::new(), mixed: Vec::new(), block: None }
    }

    /// Restores a state or a field toward the master's, at the rate ε. A map moves that share of the way.
    pub fn restoring(mut self, state: impl Into<String>) -> Self {
        self.restored.push(state.into());
        self
    }

    /// Mixes changes in a field between neighbouring cells, at the rate ε × `diffusivity`.
    pub fn mixing(mut self, field: impl Into<String>, diffusivity: f64) -> Self {
        self.mixed.push((field.into(), diffusivity));
        self
    }

    /// Replaces the share ε of the change in each field's rate by its mean over blocks of this side.
    pub fn coarse_grid(self, block: usize) -> Self {
        Self { block: Some(block), ..self }
    }

    /// Checks it against a model whose states are fields on `mesh`, if there is one.
    pub(crate) fn links(&self, signature: &Signature, mesh: Option<&Mesh>) -> Result<Links> {
        let refuse = |error: Error| error.about(Subject::Coupling);
        let position = |name: &String| {
            signature
                .states()
                .iter()
                .position(|state| state == name)
                .ok_or_else(|| refuse(Error::unknown("state", name, signature.states())))
        };
        if let Some(bad) = self
            .mixed
            .iter()
            .map(|(_, rate)| *rate)
            .chain([self.strength])
            .find(|rate| !(rate.is_finite() && *rate >= 0.0))
        {
            return Err(refuse(Error::input(format!(
                "the strength and the mixing of a coupling must be 0 or more, not {}",
                plain(bad)
            ))));
        } else if (mesh.is_none() && (self.block.is_some() || !self.mixed.is_empty()))
            || self.block == Some(0)
        {
            return Err(refuse(Error::input(
                "mixing and a coarse grid need a model of fields, and blocks of one cell or more",
            )));
        }
        let mut terms = vec![(false, 0.0); signature.states().len()];
        self.restored
            .iter()
            .try_for_each(|name| position(name).map(|state| terms[state].0 = true))?;
        self.mixed
            .iter()
            .try_for_each(|(name, rate)| position(name).map(|state| terms[state].1 = *rate))?;
        let blocks = mesh.zip(self.block).map_or(Vec::new(), |(mesh, side)| mesh.blocks(side));
        Ok(Links { terms, blocks, is_map: signature.is_map(), mesh: mesh.cloned() })
    }
}

/// A coupling for one model, at any strength.
#[derive(Clone, Debug, Default)]
pub(crate) struct Links {
    /// For each state or field: whether it is restored, and its diffusivity.
    terms: Vec<(bool, f64)>,
    pub blocks: Vec<Vec<usize>>,
    is_map: bool,
    mesh: Option<Mesh>,
}

impl Links {
    /// Adds the restoring and the mixing of one state or field to its rate. `read` gives it at an offset.
    fn add<S: Scalar>(&self, state: usize, read: impl Fn(Offset) -> S, rate: &mut S) {
        let Some(&(is_restored, diffusivity)) = self.terms.get(state) else { return };
        if is_restored {
            *rate = if self.is_map {
                rate.damped(1.0)
            } else {
                *rate - read(Offset::default()).coupled()
            };
        }
        if let Some(mesh) = self.mesh.as_ref().filter(|_| diffusivity > 0.0) {
            let around = [[-1, 0, 0], [1, 0, 0], [0, -1, 0], [0, 1, 0], [0, 0, -1], [0, 0, 1]]
                .into_iter()
                .take(2 * mesh.axes().len());
            *rate += (diffusivity
                * around.map(|offset| read(offset) - read(Offset::default())).sum::<S>())
            .coupled();
        }
    }

    /// Adds the terms that act within reach of a cell.
    pub(crate) fn add_to_cell<S: Scalar>(&self, at: &Cell<S>, rates: &mut [S]) {
        for (field, rate) in rates.iter_mut().enumerate() {
            self.add(field, |offset| at.get(field, offset), rate);
        }
    }

    fn add_to_state<S: Scalar>(&self, at: &Inputs<S>, rates: &mut [S]) {
        let Some(mesh) = &self.mesh else {
            return rates
                .iter_mut()
                .enumerate()
                .for_each(|(state, rate)| self.add(state, |_| at.state[state], rate));
        };
        for (field, rates) in rates.chunks_exact_mut(mesh.cells()).enumerate() {
            for (cell, rate) in rates.iter_mut().enumerate().filter(|(cell, _)| mesh.is_sea(*cell))
            {
                in_cell(mesh, at, cell, |at| self.add(field, |offset| at.get(field, offset), rate));
            }
            for block in &self.blocks {
                let tendency = |rates: &[S], cell: usize| {
                    if self.is_map {
                        rates[cell] - at.state[field * mesh.cells() + cell]
                    } else {
                        rates[cell]
                    }
                };
                let mean =
                    block.iter().map(|&cell| tendency(rates, cell)).sum::<S>() / block.len() as f64;
                for &cell in block.iter() {
                    rates[cell] += (mean - tendency(rates, cell)).coupled();
                }
            }
        }
    }
}

/// A model whose recording has the coupled derivatives.
pub(crate) struct Slave {
    pub master: Arc<dyn AnyModel>,
    pub links: Arc<Links>,
    pub strength: f64,
}

impl AnyModel for Slave {
    fn names(&self) -> Signature {
        self.master.names()
    }

    fn plain(&self, at: &Inputs<f64>, out: &mut [f64]) {
        self.master.plain(at, out);
    }

    fn dual(&self, at: &Inputs<Dual>, out: &mut [Dual]) {
        self.master.dual(at, out);
    }

    fn traced<'a>(&self, at: &Inputs<Traced<'a>>, out: &mut [Traced<'a>]) {
        with_coupling(self.strength, || {
            self.master.traced(at, out);
            self.links.add_to_state(at, out);
        });
    }
}
