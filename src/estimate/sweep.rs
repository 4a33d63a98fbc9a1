//! The backward sweep, which solves the linearised problem in time linear in the window.
//!
//! It carries the cost of all later residuals, as a function of the augmented state, from the end
//! of the window to its start. At the start of each step it eliminates that step's corrections,
//! which leaves their feedback law behind. What arrives at the start is a small dense problem in
//! the unknown initial values and parameters.

use super::reduced::Reduced;
use super::triangle::Triangle;
use crate::error::{Error, Result};
use crate::problem::{Linearisation, Problem};

/// What the linearised problem is to cancel.
#[derive(Clone, Copy)]
pub(super) enum Target<'a> {
    /// The residuals, at these values of the unknowns.
    Residuals(&'a [f64]),
    /// A change in the state at the end of each interval, and nothing else.
    Jumps(&'a [f64]),
}

/// The factored linearised problem.
#[derive(Clone, Debug)]
pub(super) struct Sweep {
    pub reduced: Reduced,
    /// For each step, a row `[R | b]` per correction.
    laws: Vec<f64>,
    controls: usize,
    width: usize,
    /// The sum of the squares that the corrections can cancel.
    pub control_squares: f64,
    /// The sum of the squares that nothing can cancel.
    leftover: f64,
}

impl Sweep {
    pub(super) fn new(
        problem: &Problem,
        linear: &Linearisation,
        target: Target<'_>,
    ) -> Result<Self> {
        let Linearisation { controls, states, width, .. } = *linear;
        let (corrections, jumps, share) = match target {
            Target::Residuals(unknowns) => (&unknowns[problem.slots.len()..], &[][..], 1.0),
            Target::Jumps(jumps) => (&[][..], jumps, 0.0),
        };
        let steps = problem.grid.steps_before(linear.intervals());
        let law_size = controls * (width + 1);
        let mut laws = vec![0.0; steps * law_size];
        let mut later = Triangle::new(width);
        let mut row = vec![0.0; width + 1];

        let mut readings = problem.readings.iter().enumerate().rev().peekable();
        let mut absorb_readings = |node: usize, later: &mut Triangle, row: &mut [f64]| {
            while let Some((index, _)) = readings.next_if(|(_, reading)| reading.node == node) {
                row.copy_from_slice(linear.reading(index));
                row[width] *= share;
                later.absorb(row);
            }
        };
        for step in (0..steps).rev() {
            for interval in
                problem.grid.intervals_of(step).rev().filter(|i| *i < linear.intervals())
            {
                absorb_readings(interval + 1, &mut later, &mut row);
                let jump = jumps.get(interval * states..).unwrap_or_default();
                for target in later.leading_rows(controls + states) {
                    step_back(target, linear.step(interval), jump, controls, &mut row[..states]);
                }
            }
            for (column, &(_, sd)) in problem.corrected.iter().enumerate() {
                row.fill(0.0);
                row[column] = 1.0 / sd;
                row[width] =
                    corrections.get(step * controls + column).map_or(0.0, |value| value / sd);
                later.absorb(&mut row);
            }
            if controls > 0 {
                later.eliminate(&mut laws[step * law_size..][..law_size]);
            }
        }
        absorb_readings(0, &mut later, &mut row);

        let first = at_start(&later, linear, share);
        let sweep = Self {
            control_squares: laws.chunks(width + 1).map(|law| law[width].powi(2)).sum(),
            leftover: later.leftover + first.leftover,
            reduced: Reduced::new(&first),
            laws,
            controls,
            width,
        };
        if first.rows().flatten().chain([&sweep.control_squares]).all(|value| value.is_finite()) {
            return Ok(sweep);
        }
        Err(Error::run("the sensitivity to the unknowns overflows")
            .with_help("the window is too long for a model that is this unstable; shorten it"))
    }

    /// The sum of the squares of all the residuals before anything is changed, with later
    /// corrections reacting to earlier ones.
    pub(super) fn squares(&self) -> f64 {
        self.reduced.residual.norm_squared() + self.control_squares + self.leftover
    }

    /// Sets the corrections in `change`, an augmented state, to their best values given the rest.
    ///
    /// `share` is how much of the residuals they also try to cancel.
    #[inline]
    pub(super) fn feed_back(&self, step: usize, share: f64, change: &mut [f64]) {
        self.solve_law(step, change, |_, residual| share * residual);
    }

    /// Sets `change` to one of the independent errors of one standard deviation in a step's
    /// corrections.
    pub(super) fn control_error(&self, step: usize, which: usize, change: &mut [f64]) {
        change.fill(0.0);
        self.solve_law(step, change, |row, _| f64::from(row == which));
    }

    #[inline]
    fn solve_law(&self, step: usize, change: &mut [f64], offset: impl Fn(usize, f64) -> f64) {
        for row in (0..self.controls).rev() {
            let law = &self.laws[(step * self.controls + row) * (self.width + 1)..][..=self.width];
            let known = dot(&law[row + 1..self.width], &change[row + 1..]);
            change[row] = -(known + offset(row, law[self.width])) / law[row];
        }
    }
}

#[inline]
pub(super) fn dot(a: &[f64], b: &[f64]) -> f64 {
    a.iter().zip(b).map(|(a, b)| a * b).sum()
}

/// Rewrites a row about the end of an interval as one about its start.
#[inline]
fn step_back(row: &mut [f64], step: &[f64], jump: &[f64], controls: usize, weights: &mut [f64]) {
    let width = row.len() - 1;
    for (weight, entry) in weights.iter_mut().zip(&mut row[controls..]) {
        *weight = std::mem::take(entry);
    }
    row[width] += dot(weights, jump);
    for (&weight, slopes) in weights.iter().zip(step.chunks_exact(width)) {
        row.iter_mut().zip(slopes).for_each(|(entry, slope)| *entry += weight * slope);
    }
}

/// The problem in the unknown initial values and parameters, priors included.
fn at_start(later: &Triangle, linear: &Linearisation, share: f64) -> Triangle {
    let count = linear.start.ncols();
    let (mut first, mut row) = (Triangle::new(count), vec![0.0; count + 1]);
    for source in later.rows() {
        for (entry, column) in row.iter_mut().zip(linear.start.column_iter()) {
            *entry = dot(source, column.as_slice());
        }
        row[count] = source[linear.width];
        first.absorb(&mut row);
    }
    for direct in &linear.direct {
        row.fill(0.0);
        (row[direct.slot], row[count]) = (direct.slope, share * direct.residual);
        first.absorb(&mut row);
    }
    first
}
