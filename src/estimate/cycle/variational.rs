//! 3D-Var and cycled 4D-Var, by incremental 4D-Var in each window. In 3D-Var the window has no length.
//!
//! The state's covariance is fixed. That of the unknown parameters shrinks from window to window, and their
//! effect on the last forecast correlates them with the state (Smith and others 2013).

use nalgebra::{DMatrix, DVector};

use super::misfits::Misfits;
use super::transform::centre;
use super::{Background, Cycle};
use crate::error::{Error, Result};
use crate::estimate::Lanczos;
use crate::estimate::wide::{add_scaled, long_dot};
use crate::problem::{Stretch, System};

/// The climate is sampled at up to this many times, with up to the second number of values in all.
const CLIMATE: [usize; 2] = [2000, 1 << 24];
/// An inner loop has up to this many iterations, and ends when it has cut the gradient to this share.
const INNER: (usize, f64) = (100, 1e-3);
/// The outer loop ends when a step would gain less than this.
const TOLERANCE: f64 = 1e-4;

/// The root of the covariance at a window's start. Its *controls* are those of the state, then of the
/// parameters.
struct Root {
    kind: Background,
    /// For the climate: a row for each control.
    climate: DMatrix<f64>,
    /// Where the state lies in a member.
    state: std::ops::Range<usize>,
    controls: usize,
    scale: f64,
    /// The change in a member for each control of the parameters.
    parameters: DMatrix<f64>,
}

impl Root {
    fn new(cycle: &mut Cycle<'_>, first: &[f64]) -> Result<Self> {
        let (outline, kind, states) =
            (cycle.outline, cycle.settings.background, cycle.system.states());
        let (state, varied) = (
            outline.corrections.columns..outline.corrections.columns + states,
            outline.varied.len(),
        );
        let climate = if kind == Background::Climate {
            climate(cycle, first)?.columns_range(state.clone()).into()
        } else {
            DMatrix::zeros(0, 0)
        };
        let controls = match kind {
            Background::Prior => cycle.system.initial_errors(),
            Background::Climate => climate.nrows(),
            Background::Identity => states,
        };
        if controls + varied == 0 {
            return Err(Error::input("the initial state is known, so it gives no background")
                .with_help("give it a prior, or choose the `climate` as the background"));
        }
        let (errors, mut parameters) =
            (outline.first_errors()?, DMatrix::zeros(first.len(), varied));
        for (slot, mut column) in (outline.first_parameter()..).zip(parameters.column_iter_mut()) {
            let changes = outline.changes(
                &errors,
                &Vec::from_iter((0..errors.ncols()).map(|other| f64::from(other == slot))),
            );
            column
                .rows_mut(state.end, varied)
                .copy_from(&changes.rows(outline.first_parameter(), varied));
        }
        Ok(Self { kind, climate, state, controls, scale: cycle.settings.factor.sqrt(), parameters })
    }

    fn apply(&self, system: &mut dyn System, controls: &[f64]) -> Result<Vec<f64>> {
        let (own, rest) = controls.split_at(self.controls);
        let state = match self.kind {
            Background::Prior => system.spread(own)?,
            Background::Climate => {
                self.climate.tr_mul(&DVector::from_column_slice(own)).data.into()
            }
            Background::Identity => own.to_vec(),
        };
        let mut change: Vec<f64> =
            (&self.parameters * DVector::from_column_slice(rest)).data.into();
        add_scaled(&mut change[self.state.clone()], self.scale, &state);
        Ok(change)
    }

    fn transposed(&self, system: &mut dyn System, slopes: &[f64]) -> Vec<f64> {
        let own = &slopes[self.state.clone()];
        let state = match self.kind {
            Background::Prior => system.gather(own),
            Background::Climate => (&self.climate * DVector::from_column_slice(own)).data.into(),
            Background::Identity => own.to_vec(),
        };
        let parameters =
            self.parameters.as_slice().chunks(slopes.len()).map(|column| long_dot(column, slopes));
        state.into_iter().map(|slope| self.scale * slope).chain(parameters).collect()
    }
}

/// Rows whose outer products add up to the covariance of a free run.
fn climate(cycle: &mut Cycle<'_>, first: &[f64]) -> Result<DMatrix<f64>> {
    let (last, mut member, mut node) =
        (cycle.outline.grid.len(), DMatrix::from_row_slice(1, first.len(), first), 0);
    let count = CLIMATE[0].min(CLIMATE[1] / first.len()).min(last).max(2);
    let mut samples = DMatrix::zeros(count, first.len());
    for (index, mut sample) in samples.row_iter_mut().enumerate() {
        let next = last / 10 + (last - last / 10) * (index + 1) / count;
        cycle.system.forecast(
            &mut member,
            &Stretch::unobserved(std::mem::replace(&mut node, next)..next),
            None,
        );
        cycle
            .log
            .check(&member, next)
            .map_err(|error| error.within("in the free run that gives the climate"))?;
        sample.copy_from(&member);
    }
    centre(&mut samples);
    samples /= ((count - 1) as f64).sqrt();
    Ok(if count > first.len() { samples.qr().r() } else { samples })
}

/// The least-squares problem of one window, about its last linearisation.
struct Inner<'a> {
    root: &'a Root,
    misfits: &'a Misfits<'a>,
    slopes: Vec<f64>,
}

impl Inner<'_> {
    /// The gradient in the `controls`, given the whitened `residuals`.
    fn gradient(
        &self,
        system: &mut dyn System,
        controls: &[f64],
        mut residuals: Vec<f64>,
    ) -> Vec<f64> {
        self.misfits.pull_back(&mut residuals);
        residuals.iter_mut().zip(&self.slopes).for_each(|(residual, slope)| *residual *= slope);
        let slopes = system.adjoint(&residuals);
        let mut gradient = self.root.transposed(system, &slopes);
        add_scaled(&mut gradient, 1.0, controls);
        gradient
    }

    fn solve(&self, system: &mut dyn System, right: Vec<f64>) -> Result<Vec<f64>> {
        let (size, mut lanczos) = (right.len(), Lanczos::new(right));
        let mut product = |direction: &[f64]| {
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
        while lanczos.len() < INNER.0
            && lanczos.extend(&mut product)?
            && lanczos.progress().1 > INNER.1
        {}
        Ok(lanczos.solution(size))
    }
}

pub(super) fn run(cycle: &mut Cycle<'_>) -> Result<()> {
    let mut member =
        cycle
            .system
            .first(&vec![0.0; cycle.system.initial_errors() + cycle.outline.varied.len()])?;
    let (mut root, mut node) = (Root::new(cycle, &member)?, 0);
    for (index, window) in cycle.windows.iter().enumerate() {
        cycle.system.linearise(
            &mut member,
            &Stretch::unobserved(std::mem::replace(&mut node, window.start)..window.start),
        )?;
        for column in root.parameters.as_mut_slice().chunks_mut(member.len()) {
            column[root.state.clone()].fill(0.0);
            cycle.system.tangent(column);
        }
        member = analyse(cycle, index, &mut root, &member)?;
        cycle.run_through(index, DMatrix::from_row_slice(1, member.len(), &member))?;
        cycle.log.parameter_sd(
            index,
            root.parameters.rows_range(root.state.end..).row_iter().map(|row| row.norm()),
        );
    }
    Ok(())
}

/// The member that minimises a window's cost. It also narrows the parameters' part of the `root`.
fn analyse(
    cycle: &mut Cycle<'_>,
    index: usize,
    root: &mut Root,
    background: &[f64],
) -> Result<Vec<f64>> {
    let (outline, window, varied) = (cycle.outline, &cycle.windows[index], root.parameters.ncols());
    let (misfits, size) = (Misfits::new(outline, &window.readings), root.controls + varied);
    let mut inner = Inner { root, misfits: &misfits, slopes: Vec::new() };
    let (mut best, mut lowest, [mut controls, mut step]) =
        (background.to_vec(), f64::INFINITY, [(); 2].map(|()| vec![0.0; size]));
    for iteration in 0..=cycle.settings.max_iterations {
        let trial =
            Vec::from_iter(controls.iter().zip(&step).map(|(control, step)| control - step));
        let mut member = root.apply(cycle.system, &trial)?;
        add_scaled(&mut member, 1.0, background);
        member[root.state.end..]
            .iter_mut()
            .zip(&outline.slots[outline.first_parameter()..])
            .for_each(|(value, slot)| *value = slot.allowed(*value));
        let mut end = DMatrix::from_row_slice(1, member.len(), &member);
        let predicted = cycle.system.linearise(end.as_mut_slice(), &window.from(window.start))?;
        let mut residuals = misfits.of(DMatrix::from_row_slice(1, predicted.len(), &predicted));
        if iteration == 0 {
            cycle.log.check(&end, window.end)?;
            cycle.log.forecast(index, &end);
            cycle.log.innovations(&misfits, residuals.as_ref().map_err(Clone::clone)?);
        }
        residuals.iter_mut().for_each(|residuals| misfits.whiten(residuals.as_mut_slice(), 1));
        let cost =
            |residuals: &DMatrix<f64>| 0.5 * (residuals.norm_squared() + long_dot(&trial, &trial));
        let Some(residuals) = residuals.ok().filter(|residuals| cost(residuals) < lowest) else {
            step.iter_mut().for_each(|step| *step *= 0.5);
            continue;
        };
        (lowest, best, inner.slopes) = (cost(&residuals), member, misfits.slopes(&predicted));
        let gradient = inner.gradient(cycle.system, &trial, residuals.data.into());
        (step, controls) = (inner.solve(cycle.system, gradient.clone())?, trial);
        if 0.5 * long_dot(&gradient, &step) < TOLERANCE {
            break;
        }
    }
    cycle.log.misfit(2.0 * lowest);
    let unit = |control: usize| {
        inner.solve(cycle.system, (0..size).map(|other| f64::from(other == control)).collect())
    };
    let columns = (root.controls..size).map(unit).collect::<Result<Vec<_>>>()?;
    if let Some(factor) =
        DMatrix::from_fn(varied, varied, |i, j| columns[j][root.controls + i]).cholesky()
    {
        root.parameters *= factor.l();
    }
    Ok(best)
}
