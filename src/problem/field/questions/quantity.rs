//! One number that depends on the fields at a moment.

use std::fmt;
use std::sync::Arc;

use crate::ad::Traced;
use crate::dynamics::{Cell, CellSum, Position, along_all_axes};
use crate::error::{Error, Result, plain};
use crate::problem::field::FieldProblem;
use crate::problem::field::dynamics::Dynamics;

type PartClosure = dyn for<'a> Fn(&Cell<Traced<'a>>, &[Traced<'a>]) -> Traced<'a> + Send + Sync;

/// How the cells count.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Weights {
    Sum,
    Mean,
    At(Position),
    /// The formula is the same in every cell.
    Any,
}

/// A formula of a cell and of the earlier parts, taken over the cells.
#[derive(Clone)]
struct Part {
    weights: Weights,
    formula: Arc<PartClosure>,
}

/// One number that depends on the fields at a moment, such as a transport or a heat content.
///
/// ```
/// use costate::fields::FieldQuantity;
///
/// let heat = FieldQuantity::sum(|at| at.get(0, [0]) * at.get(1, [0]));
/// let volume = FieldQuantity::sum(|at| at.get(1, [0]));
/// let temperature = FieldQuantity::of([heat, volume], |parts| parts[0] / parts[1]);
/// ```
#[derive(Clone)]
#[must_use]
pub struct FieldQuantity {
    /// It is the last.
    parts: Vec<Part>,
}

impl FieldQuantity {
    /// The sum of a formula over the cells that are not land.
    pub fn sum(
        formula: impl for<'a> Fn(&Cell<Traced<'a>>) -> Traced<'a> + Send + Sync + 'static,
    ) -> Self {
        Self::empty().then(Weights::Sum, move |at, _| formula(at))
    }

    /// Its mean over them.
    pub fn mean(
        formula: impl for<'a> Fn(&Cell<Traced<'a>>) -> Traced<'a> + Send + Sync + 'static,
    ) -> Self {
        Self::empty().then(Weights::Mean, move |at, _| formula(at))
    }

    /// Its value at a position, in cells along each axis.
    pub fn at<const AXES: usize>(
        position: [f64; AXES],
        formula: impl for<'a> Fn(&Cell<Traced<'a>>) -> Traced<'a> + Send + Sync + 'static,
    ) -> Self {
        Self::empty().then(Weights::At(along_all_axes(&position)), move |at, _| formula(at))
    }

    /// A function of other `quantities`.
    pub fn of(
        quantities: impl IntoIterator<Item = Self>,
        function: impl for<'a> Fn(&[Traced<'a>]) -> Traced<'a> + Send + Sync + 'static,
    ) -> Self {
        let mut all = Self::empty();
        let mut lasts = Vec::new();
        for quantity in quantities {
            let first = all.parts.len();
            for Part { weights, formula } in quantity.parts {
                all = all.then(weights, move |at, earlier| formula(at, &earlier[first..]));
            }
            lasts.push(all.parts.len() - 1);
        }
        all.then(Weights::Any, move |_, earlier| {
            function(&Vec::from_iter(lasts.iter().map(|&last| earlier[last])))
        })
    }

    /// It needs a part before it is used.
    pub(crate) fn empty() -> Self {
        Self { parts: Vec::new() }
    }

    pub(crate) fn then(
        mut self,
        weights: Weights,
        formula: impl for<'a> Fn(&Cell<Traced<'a>>, &[Traced<'a>]) -> Traced<'a> + Send + Sync + 'static,
    ) -> Self {
        self.parts.push(Part { weights, formula: Arc::new(formula) });
        self
    }

    /// The earlier parts of each are more unknown parameters to it.
    pub(crate) fn record(&self, problem: &FieldProblem) -> Result<RecordedQuantity> {
        let mesh = problem.mesh();
        let known = problem.setting.parameters.len();
        let record = |(index, Part { weights, formula }): (usize, &Part)| {
            let mut setting = problem.setting.clone();
            setting.parameters.resize(known + index, 0.0);
            // The forcing's shifts stay the last.
            setting.varied.splice(0..0, known..known + index);
            let function = setting.record(|at| {
                let (parameters, earlier) = at.parameters.split_at(known);
                vec![formula(&Cell { parameters, ..*at }, earlier)]
            })?;
            let mut of_cells =
                Vec::from_iter((0..mesh.cells()).map(|cell| f64::from(mesh.is_sea(cell))));
            match *weights {
                Weights::Sum => {}
                Weights::Mean => {
                    let count = mesh.sea_cells() as f64;
                    of_cells.iter_mut().for_each(|weight| *weight /= count);
                }
                Weights::Any => {
                    of_cells = crate::linalg::unit_vector(
                        mesh.cells(),
                        of_cells.iter().position(|own| *own > 0.0).unwrap_or(0),
                    )
                }
                Weights::At(position) => {
                    let is_inside = |(at, size): (&f64, &usize)| (0.0..*size as f64).contains(at);
                    let is_inside = position.iter().zip(mesh.sizes()).all(is_inside);
                    let corners =
                        mesh.corners(position).filter(|_| is_inside).ok_or_else(|| {
                            Error::input(format!(
                                "the cell `{}` lies on land or outside the grid",
                                mesh.label("", position.map(plain))
                            ))
                        })?;
                    of_cells.fill(0.0);
                    corners.for_each(|(cell, weight)| of_cells[cell] += weight);
                }
            }
            Ok(CellSum::new(function, &setting, &problem.layout, of_cells))
        };
        let parts = self.parts.iter().enumerate().map(record).collect::<Result<_>>()?;
        Ok(RecordedQuantity { parts, first_unknown: 1 + problem.setting.forcings })
    }
}

impl fmt::Debug for FieldQuantity {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_list().entries(self.parts.iter().map(|part| part.weights)).finish()
    }
}

pub(crate) struct RecordedQuantity {
    parts: Vec<CellSum>,
    /// Among the scalars of a cell.
    first_unknown: usize,
}

impl RecordedQuantity {
    fn scalars_with(&self, scalars: &[f64], earlier: &[f64]) -> Vec<f64> {
        [&scalars[..self.first_unknown], earlier, &scalars[self.first_unknown..]].concat()
    }

    /// That of each part, in a `state` whose cells have these `scalars`.
    fn values(&self, state: &[f64], scalars: &[f64]) -> Vec<f64> {
        let mut values = Vec::new();
        for part in &self.parts {
            values.push(part.value(state, &self.scalars_with(scalars, &values)));
        }
        values
    }

    pub(super) fn value(&self, state: &[f64], scalars: &[f64]) -> f64 {
        self.values(state, scalars)[self.parts.len() - 1]
    }

    /// Gives `weight` times its value in the `state` at a node, and adds as much of its slopes to the `costate` and to
    /// the `sums` of the unknown parameters.
    pub(super) fn add_slopes(
        &self,
        dynamics: &Dynamics<'_>,
        node: usize,
        weight: f64,
        state: &[f64],
        costate: &mut [f64],
        sums: &mut [f64],
    ) -> f64 {
        if weight == 0.0 {
            return 0.0;
        }
        let scalars = &dynamics.scalars(node, &[])[1..];
        let values = self.values(state, scalars);
        let mut seeds = vec![0.0; values.len()];
        seeds[values.len() - 1] = weight;
        for (index, part) in self.parts.iter().enumerate().rev() {
            let mut slopes = vec![0.0; index + sums.len()];
            part.pull_back(
                state,
                &self.scalars_with(scalars, &values[..index]),
                seeds[index],
                costate,
                &mut slopes,
            );
            seeds[..index]
                .iter_mut()
                .chain(&mut *sums)
                .zip(slopes)
                .for_each(|(sum, slope)| *sum += slope);
        }
        weight * values[values.len() - 1]
    }
}
