//! The correction matrix: linear terms that would do the work of the optimal control.

use std::ops::Range;

use nalgebra::{DMatrix, DVector};

use super::tracker::Tracking;
use crate::dynamics::Scheme;
use crate::error::{Error, Result, plain};
use crate::linalg::{Svd, svd};
use crate::problem::Trajectory;
use crate::warning::{Warning, WarningKind};

/// A term is listed if its effect is at least this share of the largest term's.
const NOTABLE: f64 = 0.05;

/// A state's terms are listed if they account for this share of what the best state's terms do.
const TELLING: f64 = 0.25;

/// Which entries of a correction matrix are fitted.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[must_use]
pub struct Pattern {
    band: usize,
    windows: usize,
}

impl Pattern {
    /// All of them.
    pub fn whole() -> Self {
        Self::banded(usize::MAX)
    }

    /// Each state corrects only itself.
    pub fn diagonal() -> Self {
        Self::banded(0)
    }

    /// Those up to `band` places from the diagonal.
    pub fn banded(band: usize) -> Self {
        Self { band, windows: 1 }
    }

    /// Fits a matrix to each of this many equal parts of the window.
    pub fn windows(self, windows: usize) -> Self {
        Self { windows, ..self }
    }
}

/// The linear terms that a model seems to lack, and how it runs with them.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct MissingTerms {
    /// The terms of each part of the window.
    pub parts: Vec<Terms>,
    /// The run without any control, as the model stands and then with the terms. Each has a row per
    /// state and a column per time.
    pub runs: [DMatrix<f64>; 2],
    /// The root mean square of the residuals of those runs. It is infinite if one blows up.
    pub misfits: [f64; 2],
    /// Reasons not to use the terms.
    pub warnings: Vec<Warning>,
}

/// The correction matrix of one part of the window.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Terms {
    /// The times that it covers.
    pub times: Range<f64>,
    /// S, such that S x is to be added to the model's rates, or to its map.
    pub matrix: DMatrix<f64>,
    /// The row and column of each entry whose effect, against the state's spread, is at least 5% of
    /// the largest. A state whose terms account for little of its control is left out.
    pub notable: Vec<(usize, usize)>,
    /// For each state, the share of the control's sum of squares that the terms account for.
    pub explained: Vec<Option<f64>>,
    /// The spectral radius of the mean step, without and with the terms.
    pub radii: [f64; 2],
    steps: Range<usize>,
}

impl Tracking {
    /// Fits S x to the pushes B u by least squares, over the steps that start at or before the last
    /// observation.
    pub fn missing_terms(&self, pattern: Pattern) -> Result<MissingTerms> {
        let problem = self.fit.problem();
        let pushes = &self.matrix * self.controls();
        let count = pushes.ncols().min(problem.last_node() + 1);
        let windows = pattern.windows;
        if !(1..=count).contains(&windows) {
            return Err(Error::input(format!(
                "cannot fit terms to {windows} parts of a window of {count} steps"
            )));
        }
        let parts = (0..windows).map(|part| {
            self.terms(&pushes, part * count / windows..(part + 1) * count / windows, pattern.band)
        });
        let parts = parts.collect::<Result<Vec<_>>>()?;
        let [(free, before), (corrected, after)] =
            [&[], &parts[..]].map(|parts| self.run_with(parts));

        let mut warnings = Vec::new();
        let grows = |part: &&Terms| {
            (part.radii[1] / part.radii[0].max(1.0)).ln() * part.steps.len() as f64 > 0.5
        };
        if let Some(Terms { radii, times, .. }) = parts.iter().find(grows) {
            warnings.push(format!(
                "the corrected model is unstable: from t = {} a step can multiply an error by {:.4}, against {:.4} without the terms. Do not forecast with it",
                plain(times.start), radii[1], radii[0]
            ));
        }
        if after > before || !after.is_finite() {
            warnings.push(format!("the corrected model fits worse than the model as it stands: its residuals are {after:.3} sd, against {before:.3}"));
        }
        let warnings = warnings
            .into_iter()
            .map(|message| Warning::new(WarningKind::PoorCorrection, message))
            .collect();
        Ok(MissingTerms { parts, runs: [free, corrected], misfits: [before, after], warnings })
    }

    /// What S multiplies in a step from `start`, which the model alone would take to `end`.
    fn regressor(&self, step: usize, start: &[f64], end: &DVector<f64>) -> DVector<f64> {
        let problem = self.fit.problem();
        let start = DVector::from_column_slice(start);
        match problem.scheme() {
            None => start,
            Some(Scheme::Euler) => start * problem.timeline.interval(step).length,
            Some(_) => (start + end) * (0.5 * problem.timeline.interval(step).length),
        }
    }

    fn terms(&self, pushes: &DMatrix<f64>, steps: Range<usize>, band: usize) -> Result<Terms> {
        let problem = self.fit.problem();
        let path = &self.fit.iterate.trajectory;
        let linear = &self.fit.iterate.linear;
        let states = linear.states;
        let spreads = path.spreads();
        let share = 1.0 / steps.len() as f64;
        let [mut design, mut targets] = [(); 2].map(|()| DMatrix::zeros(steps.len(), states));
        let mut mean_step = DMatrix::zeros(states, states);
        let mut mean_length = 0.0;
        for (row, step) in steps.clone().enumerate() {
            let end = DVector::from_column_slice(path.state(step + 1)) - pushes.column(step);
            let length = problem.timeline.interval(step).length;
            design.set_row(
                row,
                &(self.regressor(step, path.state(step), &end) / length.sqrt()).transpose(),
            );
            targets.set_row(row, &(pushes.column(step) / length.sqrt()).transpose());
            mean_step += DMatrix::from_row_slice(states, linear.width, linear.step(step))
                .columns(linear.controls, states)
                * share;
            mean_length += share * if problem.scheme().is_some() { length } else { 1.0 };
        }
        let sizes =
            Vec::from_iter(design.column_iter().map(|column| column.norm().max(f64::MIN_POSITIVE)));
        for (mut column, size) in design.column_iter_mut().zip(&sizes) {
            column /= *size;
        }

        let unsolved =
            || Error::run("the correction matrix cannot be fitted, as the run is not finite");
        let mut matrix = DMatrix::zeros(states, states);
        let mut explained = Vec::new();
        let mut inverse = (0..0, DMatrix::zeros(0, 0));
        for (state, target) in targets.column_iter().enumerate() {
            let columns =
                state.saturating_sub(band)..state.saturating_add(band).min(states - 1) + 1;
            let own = design.columns_range(columns.clone());
            if inverse.0 != columns {
                let Svd { left, values, right } = svd(&own.into()).ok_or_else(unsolved)?;
                let inverted = values.map(|value| if value > 1e-10 { 1.0 / value } else { 0.0 });
                inverse =
                    (columns.clone(), right * DMatrix::from_diagonal(&inverted) * left.transpose());
            }
            let solution = &inverse.1 * target;
            explained.push(
                Some((own * &solution).norm_squared() / target.norm_squared())
                    .filter(|share| share.is_finite()),
            );
            for (column, entry) in columns.zip(&solution) {
                matrix[(state, column)] = entry / sizes[column];
            }
        }

        let effects =
            DMatrix::from_fn(states, states, |i, j| (matrix[(i, j)] * sizes[j] / spreads[i]).abs());
        let entries = (0..states).flat_map(|i| (0..states).map(move |j| (i, j)));
        let least = NOTABLE * effects.max();
        let best = explained.iter().flatten().copied().fold(0.0, f64::max);
        let is_telling =
            |state: usize| explained[state].is_some_and(|share| share >= TELLING * best);
        let radius = |step: DMatrix<f64>| {
            spectral_radius(DMatrix::from_fn(states, states, |i, j| {
                step[(i, j)] * spreads[j] / spreads[i]
            }))
        };
        Ok(Terms {
            times: problem.times()[steps.start]..problem.times()[steps.end],
            notable: entries
                .filter(|&entry| effects[entry] > least && is_telling(entry.0))
                .collect(),
            radii: [radius(mean_step.clone()), radius(mean_step + &matrix * mean_length)],
            matrix,
            explained,
            steps,
        })
    }

    /// The run with these terms and no control, and its misfit. The last terms go on to the end.
    fn run_with(&self, parts: &[Terms]) -> (DMatrix<f64>, f64) {
        let problem = self.fit.problem();
        let mut path = Trajectory::default();
        let states = problem.state_count();
        let width = problem.forcing.len();
        let mut unknowns = self.fit.unknowns().to_vec();
        unknowns[problem.unknowns.named.len()..].fill(0.0);
        path.prepare(problem, &unknowns, problem.timeline.len());
        let mut end = DVector::zeros(states);
        for step in 0..problem.timeline.len() {
            let streams =
                [problem.timeline.rows(step), &path.forcing[step * width..], path.state(step)];
            problem.propagator.separate_steps(1, &path.parameters, streams, end.as_mut_slice());
            if let Some(part) = parts.iter().rfind(|part| part.steps.start <= step) {
                end += &part.matrix * self.regressor(step, path.state(step), &end);
            }
            path.states[(step + 1) * states..][..states].copy_from_slice(end.as_slice());
        }
        let squares: f64 = path
            .comparisons(problem)
            .iter()
            .flat_map(|series| &series.residuals)
            .map(|residual| residual * residual)
            .sum();
        let misfit = if squares.is_nan() {
            f64::INFINITY
        } else {
            (squares / problem.readings.len() as f64).sqrt()
        };
        (DMatrix::from_vec(states, problem.times().len(), path.states), misfit)
    }
}

/// By Gelfand's formula, which unlike an eigenvalue solver cannot fail to converge.
fn spectral_radius(mut power: DMatrix<f64>) -> f64 {
    let mut logarithm = 0.0;
    for squarings in 0..40 {
        let size = power.amax().max(f64::MIN_POSITIVE);
        logarithm += size.ln() / 2_f64.powi(squarings);
        power /= size;
        power = &power * &power;
    }
    logarithm.exp()
}
