//! The backward sweep, which solves the linearised problem in time linear in the window.
//!
//! It carries the cost of all later residuals, as a function of the augmented state, from the end
//! of the window to its start. Where a correction begins it is eliminated, which leaves its
//! feedback behind. What arrives at the start is a small dense problem in the unknown initial
//! values and parameters.

use nalgebra::{DMatrix, DVector};

use super::schur::SchurComplement;
use crate::error::{Error, Result};
use crate::linalg::{Triangle, add_scaled, dot, vectorised_if_long};
use crate::problem::{Correction, Linearisation, Problem};

/// Compiles `$body` anew for each small width, so that its short loops are unrolled. That about
/// halves the time for a model of a few states.
macro_rules! for_width {
    ($value:expr, $width:ident => $body:expr) => {
        for_width!($value, $width => $body, 1 2 3 4 5 6 7 8)
    };
    ($value:expr, $width:ident => $body:expr, $($small:literal)*) => {
        match $value {
            $($small => {
                let $width = $small;
                $body
            })*
            $width => $body,
        }
    };
}

/// What the linearised problem is to cancel.
#[derive(Clone, Copy)]
pub(crate) struct Target<'a> {
    /// The residuals at these unknowns, or none.
    pub unknowns: Option<&'a [f64]>,
    /// What is added to the state at the end of each interval. It may be empty.
    pub gaps: &'a [f64],
}

/// The factored linearised problem.
#[derive(Clone, Debug)]
pub(crate) struct BackwardSweep {
    pub schur: SchurComplement,
    /// For each correction, or in the substitution form each later value, a row `[R | b]`.
    pub rows: Vec<f64>,
    pub width: usize,
    /// The sum of the squares that the corrections can cancel.
    pub control_squares: f64,
    /// The sum of the squares that nothing can cancel.
    pub leftover: f64,
}

impl BackwardSweep {
    pub(crate) fn new(
        problem: &Problem,
        linear: &Linearisation,
        target: Target<'_>,
    ) -> Result<Self> {
        for_width!(linear.width, width => vectorised_if_long(width, #[inline(always)] || Self::visiting(problem, linear, width, target, |_| ())))
    }

    /// The slope of the least cost in the state at each node. At a minimum these are the Lagrange
    /// multipliers, and the feedback in the sweep keeps round-off from growing in them.
    pub(crate) fn costates(
        problem: &Problem,
        linear: &Linearisation,
        unknowns: &[f64],
    ) -> Result<Vec<f64>> {
        let mut reversed = Vec::new();
        Self::costs_to_go(problem, linear, unknowns, |factor, residuals| {
            reversed.extend(factor.tr_mul(&residuals).iter().rev())
        })?;
        reversed.reverse();
        Ok(reversed)
    }

    /// Shows `visit` the least cost from each node on, last node first, as the R and b of
    /// ½ |R δx + b|² for a change δx in the state.
    pub(crate) fn costs_to_go(
        problem: &Problem,
        linear: &Linearisation,
        unknowns: &[f64],
        mut visit: impl FnMut(DMatrix<f64>, DVector<f64>),
    ) -> Result<()> {
        let width = linear.width;
        let target = Target { unknowns: Some(unknowns), gaps: &[] };
        let sweep = Self::visiting(problem, linear, width, target, |later| {
            let rows =
                DMatrix::from_row_iterator(width, width + 1, later.rows().flatten().copied());
            visit(rows.columns(linear.controls, linear.states).into(), rows.column(width).into());
        });
        sweep.map(drop)
    }

    /// Sweeps, and shows `visit` the cost from each node on, last node first.
    #[inline(always)]
    fn visiting(
        problem: &Problem,
        linear: &Linearisation,
        width: usize,
        target: Target<'_>,
        mut visit: impl FnMut(&Triangle),
    ) -> Result<Self> {
        let Linearisation { controls, states, .. } = *linear;
        let unknowns = target.unknowns.unwrap_or_default();
        let share = f64::from(target.unknowns.is_some());
        let corrections = problem.corrections.before(linear.intervals());
        let mut rows = vec![0.0; corrections.len() * (width + 1)];
        let mut remaining =
            corrections.iter().zip(rows.chunks_exact_mut(width + 1)).rev().peekable();
        let mut readings = problem.readings.iter().enumerate().rev().peekable();
        let mut later = Triangle::new(width);
        let mut row = vec![0.0; width + 1];

        for node in (0..=linear.intervals()).rev() {
            while let Some((index, _)) = readings.next_if(|(_, reading)| reading.node == node) {
                row.copy_from_slice(linear.reading(index));
                row[width] *= share;
                later.absorb(&mut row);
            }
            visit(&later);
            let Some(interval) = node.checked_sub(1) else { break };
            let gap = target.gaps.get(interval * states..).unwrap_or_default();
            for target in later.leading_rows(controls + states) {
                step_back(target, linear.step(interval), gap, controls, &mut row[..states]);
            }
            while let Some((correction, own_row)) =
                remaining.next_if(|(correction, _)| correction.interval == interval)
            {
                problem.corrections.prior(correction, unknowns, own_row);
                later.eliminate(correction.column, controls + states, own_row);
            }
        }

        Self::closed(problem, linear, &later, share, rows, width)
    }

    /// The sweep whose `later` residuals have been carried back to the start.
    pub(crate) fn closed(
        problem: &Problem,
        linear: &Linearisation,
        later: &Triangle,
        share: f64,
        rows: Vec<f64>,
        width: usize,
    ) -> Result<Self> {
        let first = at_start(later, linear, share);
        let sweep = Self {
            control_squares: rows.chunks(width + 1).map(|own_row| own_row[width].powi(2)).sum(),
            leftover: later.leftover + first.leftover,
            schur: SchurComplement::new(&first, problem.unknowns.is_proper()),
            rows,
            width,
        };
        if first.rows().flatten().chain([&sweep.control_squares]).all(|value| value.abs() < 1e300) {
            return Ok(sweep);
        }
        Err(Error::run("the sensitivity to the unknowns overflows")
            .with_help("the window is too long for a model that is this unstable; shorten it, or allow a model error"))
    }

    /// The sum of the squares of all the residuals before anything is changed, with later
    /// corrections reacting to earlier ones.
    pub(crate) fn squares(&self) -> f64 {
        self.schur.residual.norm_squared() + self.control_squares + self.leftover
    }

    /// The feedback of each correction, in order.
    pub(crate) fn feedback<'a>(
        &'a self,
        problem: &'a Problem,
    ) -> std::iter::Peekable<impl Iterator<Item = Feedback<'a>>> {
        let rows = self.rows.chunks_exact(self.width + 1);
        problem
            .corrections
            .in_order
            .iter()
            .zip(rows)
            .map(|(correction, row)| Feedback { correction, row })
            .peekable()
    }
}

/// How a new correction best responds to the rest of the augmented state.
#[derive(Clone, Copy)]
pub(crate) struct Feedback<'a> {
    pub correction: &'a Correction,
    /// Its residual's slopes in the augmented state, then the residual.
    pub row: &'a [f64],
}

impl Feedback<'_> {
    /// Sets the correction in `change`, an augmented state, so that the slopes times that come to `target`.
    #[inline(always)]
    pub(crate) fn apply(&self, target: f64, change: &mut [f64]) -> f64 {
        let column = self.correction.column;
        change[column] = 0.0;
        change[column] = (target - dot(self.row, change)) * self.sd();
        change[column]
    }

    #[inline(always)]
    pub(crate) fn residual(&self) -> f64 {
        self.row[self.row.len() - 1]
    }

    /// The correction's standard deviation, given the rest.
    #[inline(always)]
    pub(crate) fn sd(&self) -> f64 {
        1.0 / self.row[self.correction.column]
    }
}

/// Rewrites a row about the end of an interval as one about its start.
#[inline(always)]
fn step_back(row: &mut [f64], step: &[f64], gap: &[f64], controls: usize, weights: &mut [f64]) {
    let width = row.len() - 1;
    if row[controls..controls + weights.len()].iter().all(|weight| *weight == 0.0) {
        return;
    }
    for (weight, entry) in weights.iter_mut().zip(&mut row[controls..]) {
        *weight = std::mem::take(entry);
    }
    row[width] += dot(weights, gap);
    for (&weight, slopes) in weights.iter().zip(step.chunks_exact(width)) {
        add_scaled(row, weight, slopes);
    }
}

/// The problem in the unknown initial values and parameters, priors included.
fn at_start(later: &Triangle, linear: &Linearisation, share: f64) -> Triangle {
    let count = linear.start.ncols();
    let mut first = Triangle::new(count);
    let mut row = vec![0.0; count + 1];
    for source in later.rows() {
        for (entry, column) in row.iter_mut().zip(linear.start.column_iter()) {
            *entry = dot(source, column.as_slice());
        }
        row[count] = source[linear.width];
        first.absorb(&mut row);
    }
    for direct in &linear.direct {
        row.copy_from_slice(direct);
        row[count] *= share;
        first.absorb(&mut row);
    }
    first
}
