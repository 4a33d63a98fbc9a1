//! 3D-Var and cycled 4D-Var, by incremental 4D-Var in each window. In 3D-Var the window has no length.
//!
//! The state's covariance is fixed. That of the unknown parameters shrinks from window to window, and their
//! effect on the last forecast correlates them with the state (Smith and others 2013).
//!
//! The inner loop is that of `fitting::incremental`. The outer loops must differ: a fit's controls are fixed and
//! take in model errors and noise levels, but here each window has a new background, which bounds condition.

use nalgebra::DMatrix;

use super::background::BackgroundRoot;
use crate::error::Result;
use crate::estimate::cycling::Cycle;
use crate::estimate::cycling::misfits::Misfits;
use crate::linalg::{Convergence, Lanczos, add_scaled, long_dot, unit_vector};
use crate::problem::{Stretch, System};

const MOST_INNER: usize = 100;
/// An inner loop ends when it has cut the gradient to this share.
const INNER_TOLERANCE: f64 = 1e-3;
/// The outer loop ends when a step would gain less than this.
const TOLERANCE: f64 = 1e-4;

struct Minimum {
    member: Vec<f64>,
    cost: f64,
    /// A parameter that the last step would have taken past a bound: its place in a member, and that bound.
    blocked: Option<(usize, f64)>,
}

/// The least-squares problem of one window, about its last linearisation.
struct WindowCost<'a> {
    root: &'a BackgroundRoot,
    misfits: &'a Misfits<'a>,
    slopes: Vec<f64>,
}

impl WindowCost<'_> {
    /// The gradient in the `controls`, given the whitened `residuals`.
    fn gradient(
        &self,
        system: &mut dyn System,
        controls: &[f64],
        mut residuals: Vec<f64>,
    ) -> Vec<f64> {
        self.misfits.pull_back(&mut residuals);
        for (residual, slope) in residuals.iter_mut().zip(&self.slopes) {
            *residual *= slope;
        }
        let slopes = system.adjoint(&residuals);
        let mut gradient = self.root.transposed(system, &slopes);
        add_scaled(&mut gradient, 1.0, controls);
        gradient
    }

    fn solve(&self, system: &mut dyn System, right: Vec<f64>) -> Result<Vec<f64>> {
        let size = right.len();
        let product = |direction: &[f64]| {
            let mut change = self.root.apply(system, direction)?;
            let mut responses = Vec::from_iter(
                system
                    .tangent(&mut change)
                    .into_iter()
                    .zip(&self.slopes)
                    .map(|(response, slope)| response * slope),
            );
            self.misfits.whiten(&mut responses, 1);
            Ok(self.gradient(system, direction, responses))
        };
        let is_enough = |history: &[Convergence]| {
            history.last().is_some_and(|last| last.residual <= INNER_TOLERANCE)
        };
        Ok(Lanczos::solve(right, MOST_INNER, product, is_enough)?.solution(size))
    }

    /// The outer loop, which leaves the system linearised about its result. The log takes note of the background
    /// if that is the forecast.
    fn minimise(
        &mut self,
        cycle: &mut Cycle<'_>,
        index: usize,
        background: &[f64],
        is_forecast: bool,
    ) -> Result<Minimum> {
        let root = self.root;
        let misfits = self.misfits;
        let window = &cycle.windows[index];
        let mut best = Minimum { member: background.to_vec(), cost: f64::INFINITY, blocked: None };
        let [mut controls, mut step] =
            [(); 2].map(|()| vec![0.0; root.controls + root.parameters.ncols()]);
        for iteration in 0..=cycle.settings.max_iterations {
            let trial =
                Vec::from_iter(controls.iter().zip(&step).map(|(control, step)| control - step));
            let mut member = root.apply(cycle.system, &trial)?;
            add_scaled(&mut member, 1.0, background);
            for (row, named) in cycle.bounded() {
                let allowed = named.allowed(member[row]);
                if std::mem::replace(&mut member[row], allowed) != allowed
                    && row >= root.state.end
                    && root.parameters.row(row).norm() > 0.0
                {
                    best.blocked = Some((row, allowed));
                }
            }
            let mut end = DMatrix::from_row_slice(1, member.len(), &member);
            let predicted =
                cycle.system.linearise(end.as_mut_slice(), &window.from(window.start))?;
            let mut residuals = misfits.of(DMatrix::from_row_slice(1, predicted.len(), &predicted));
            if iteration == 0 {
                cycle.log.check(&end, window.end)?;
                let residuals = residuals.as_ref().map_err(Clone::clone)?;
                if is_forecast {
                    cycle.log.forecast(index, &end);
                    cycle.log.innovations(misfits, residuals);
                }
            }
            for residuals in residuals.iter_mut() {
                misfits.whiten(residuals.as_mut_slice(), 1);
            }
            let cost = |residuals: &DMatrix<f64>| {
                0.5 * (residuals.norm_squared() + long_dot(&trial, &trial))
            };
            let Some(residuals) = residuals.ok().filter(|residuals| cost(residuals) < best.cost)
            else {
                for step in step.iter_mut() {
                    *step *= 0.5;
                }
                continue;
            };
            best.cost = cost(&residuals);
            best.member = member;
            self.slopes = misfits.slopes(&predicted);
            let gradient = self.gradient(cycle.system, &trial, residuals.data.into());
            step = self.solve(cycle.system, gradient.clone())?;
            controls = trial;
            if 0.5 * long_dot(&gradient, &step) < TOLERANCE {
                return Ok(Minimum { blocked: None, ..best });
            }
        }
        cycle.system.linearise(&mut best.member.clone(), &window.from(window.start))?;
        Ok(best)
    }
}

pub(crate) fn run(cycle: &mut Cycle<'_>) -> Result<()> {
    let mut member = cycle.system.first(&vec![
        0.0;
        cycle.system.initial_errors()
            + cycle.parts.unknowns.varied.len()
    ])?;
    let mut root = BackgroundRoot::new(cycle, &member)?;
    let mut node = 0;
    for (index, window) in cycle.windows.iter().enumerate() {
        // What the parameters did to the state before the last analysis is part of the fixed covariance.
        let forgets = index > 0 && window.start > node && root.controls > 0;
        cycle.system.linearise(
            &mut member,
            &Stretch::unobserved(std::mem::replace(&mut node, window.start)..window.start),
        )?;
        for (row, named) in cycle.bounded() {
            member[row] = named.allowed(member[row]);
        }
        for column in root.parameters.as_mut_slice().chunks_mut(member.len()) {
            if forgets {
                column[root.state.clone()].fill(0.0);
            }
            cycle.system.tangent(column);
        }
        member = analyse(cycle, index, &mut root, member)?;
        cycle.run_through(index, DMatrix::from_row_slice(1, member.len(), &member))?;
        cycle.log.parameter_sd(index, root.parameters.rows_range(root.state.end..).into());
    }
    Ok(())
}

/// The member that minimises a window's cost within the bounds. It also narrows the parameters' part of the `root`.
fn analyse(
    cycle: &mut Cycle<'_>,
    index: usize,
    root: &mut BackgroundRoot,
    mut background: Vec<f64>,
) -> Result<Vec<f64>> {
    let misfits = Misfits::new(cycle.parts, &cycle.windows[index].readings);
    let varied = root.parameters.ncols();
    let mut inner = WindowCost { root, misfits: &misfits, slopes: Vec::new() };
    let mut found = inner.minimise(cycle, index, &background, true)?;
    let unit =
        |control: usize| inner.solve(cycle.system, unit_vector(root.controls + varied, control));
    let columns = (root.controls..root.controls + varied).map(unit).collect::<Result<Vec<_>>>()?;
    let factor = DMatrix::from_fn(varied, varied, |i, j| columns[j][root.controls + i]).cholesky();
    let narrowed =
        factor.map_or_else(|| root.parameters.clone(), |factor| &root.parameters * factor.l());
    for _ in 0..varied {
        let Some((row, bound)) = found.blocked else { break };
        root.hold(row, bound, &mut background);
        found = WindowCost { root, misfits: &misfits, slopes: Vec::new() }.minimise(
            cycle,
            index,
            &background,
            false,
        )?;
    }
    root.parameters = narrowed;
    cycle.log.misfit(2.0 * found.cost);
    Ok(found.member)
}
