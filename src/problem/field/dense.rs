//! A small problem of fields written out, with a state for each cell, for the dense methods.

use std::collections::BTreeMap;
use std::sync::Arc;

use nalgebra::DMatrix;

use super::FieldProblem;
use super::correlation::FieldCovariance;
use super::initial::FieldSource;
use crate::dynamics::{Position, in_cell};
use crate::error::{Error, Result};
use crate::problem::builder::ProblemBuilder;
use crate::problem::covariance::Covariance;
use crate::problem::description::Description;
use crate::problem::unknowns::Unknown;
use crate::problem::{Coupled, Problem};

/// The most values in a state that is written out.
const MOST_DENSE: usize = 400;
/// Each place that a series observes becomes a series of its own.
const MOST_PLACES: usize = 2000;

impl FieldProblem {
    /// The same problem with a state for each cell of each field, named like `x[3]` or `h[3,7]`, and a
    /// series for each place observed. It is an error if that would have over 400 states.
    pub fn dense(&self) -> Result<&Problem> {
        self.dense.get_or_init(|| self.written_out()).as_ref().map_err(Clone::clone)
    }

    fn written_out(&self) -> Result<Problem> {
        let refuse = |why: String| {
            Err(Error::input(format!("this method is dense, and {why}")).with_help("`fit` by incremental 4D-Var, `sensitivity`, `stability`, and the ensemble methods of `cycle` have no such limit"))
        };
        if let Some(name) = self.field_names().get(self.setting.states()) {
            return refuse(format!(
                "takes no parameter or forcing that is a field, as `{name}` is"
            ));
        } else if let Some(own) = self.unknown_fields.iter().find(|own| own.is_lognormal) {
            return refuse(format!(
                "takes no field with a lognormal prior, as `{}` has",
                self.name_of(own.field)
            ));
        } else if self.size() > MOST_DENSE {
            return refuse(format!(
                "takes up to {MOST_DENSE} values in the state, not {}",
                self.size()
            ));
        }
        let given = &self.builder;
        let mesh = self.mesh();
        let fields = self.signature().states();
        let sea = &Vec::from_iter((0..mesh.cells()).filter(|&cell| mesh.is_sea(cell)));
        let names = |field: usize| sea.iter().map(move |&cell| mesh.name_of(&fields[field], cell));
        let matrix = |covariance: &FieldCovariance| {
            let mut root = DMatrix::identity(mesh.cells(), mesh.cells());
            for column in root.as_mut_slice().chunks_mut(mesh.cells()) {
                covariance.apply(column, false);
            }
            let root = root.select_rows(sea);
            Covariance::new(names(covariance.field), &root * root.transpose())
        };
        let mut builder = ProblemBuilder::new(Arc::clone(&given.stencil).unrolled(mesh.clone()));
        builder.description = Description {
            chosen: Some(self.chosen()),
            observations: Vec::new(),
            coupling: None,
            start: Some(self.timeline.start),
            end: Some(self.timeline.end),
            ..given.description.clone()
        };
        for event in &given.events {
            builder = builder.event(event.written_out(mesh));
        }
        for (field, name) in fields.iter().enumerate() {
            let is_steady = given.initial.get(name).is_some_and(|field| field.is_steady);
            let covariance =
                self.unknown_fields.iter().find(|covariance| covariance.field == field);
            let formula = match given.initial.get(name).map(|field| &field.source) {
                Some(FieldSource::Formula(formula)) => Some(formula),
                _ => None,
            };
            for (cell, guess) in self.field_of(&self.guess, field).into_iter().enumerate() {
                let name = mesh.name_of(name, cell);
                if !mesh.is_sea(cell) {
                    builder = builder.initial(name, 0.0);
                    continue;
                } else if is_steady {
                    builder = builder.steady(&name);
                }
                builder = match (covariance, formula.cloned(), mesh.clone()) {
                    (Some(covariance), ..) => builder.initial(
                        name,
                        covariance.sd.into_iter().fold(Unknown::guess(guess), |unknown, sd| {
                            unknown.prior(covariance.mean.unwrap_or(guess), sd)
                        }),
                    ),
                    (None, Some(formula), mesh) if self.opening.derivation.is_some() => {
                        if !self.setting.record(|at| vec![formula.0(at)])?.taps.is_empty() {
                            return refuse("cannot derive one initial field from another".into());
                        }
                        builder.initial_from(name, move |at| {
                            in_cell(&mesh, at, cell, |at| formula.0(at))
                        })
                    }
                    _ => builder.initial(name, guess),
                };
            }
        }
        for covariance in
            self.unknown_fields.iter().filter(|covariance| covariance.correlation.is_some())
        {
            builder = builder.prior_covariance(matrix(covariance)?);
        }
        for covariance in &self.model_errors {
            builder = match covariance.correlation {
                Some(_) => builder.model_error_covariance(matrix(covariance)?),
                None => names(covariance.field).fold(builder, |builder, name| {
                    builder.model_error(name, covariance.sd.unwrap_or(0.0))
                }),
            };
        }
        for (series, probe) in given.description.observations.iter().zip(self.probes.iter()) {
            let mut places = BTreeMap::<_, Vec<usize>>::new();
            let is_placed = |(_, place): &(usize, &Position)| !place.iter().any(|own| own.is_nan());
            for (row, [i, j, k]) in probe.positions.iter().enumerate().filter(is_placed) {
                places.entry([k + 0.0, j + 0.0, i + 0.0].map(f64::to_bits)).or_default().push(row);
            }
            if places.len() > MOST_PLACES {
                return refuse(format!(
                    "takes a series at up to {MOST_PLACES} places, not {}",
                    places.len()
                ));
            }
            let mut left_out = series.left_out;
            for rows in places.values() {
                let position = probe.positions[rows[0]];
                let mesh = mesh.clone();
                let formula = probe.formula.clone();
                let name = mesh.label(series.name(), position);
                let corners = Vec::from_iter(mesh.corners(position).into_iter().flatten());
                let mut interpolated = series.part(name, rows).of(move |at| {
                    corners
                        .iter()
                        .map(|&(cell, weight)| {
                            weight * in_cell(&mesh, at, cell, |at| formula.0(at))
                        })
                        .sum()
                });
                interpolated.left_out = std::mem::take(&mut left_out);
                builder = builder.observe(interpolated);
            }
        }
        let coupling = self
            .coupling_strength()
            .map(|strength| Coupled { links: Arc::clone(&self.links), strength });
        Ok(Problem { coupling, ..builder.build()? })
    }
}
