//! A run of a model over a grid, with its tangent-linear and adjoint runs.

use std::ops::Range;

use nalgebra::DMatrix;

use super::nodes::{Interval, TimeGrid};
use super::propagator::Propagator;
use super::recipe::Sizes;
use super::walking::Walk;
use crate::ad::{Dual, Number};
use crate::dynamics::model::Inputs;
use crate::error::{Error, Result, expect_length};

/// What a run depends on. It also holds a change in those things, or a gradient in them.
#[derive(Clone, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct Controls {
    /// The state at the first time.
    pub initial: Vec<f64>,
    /// The parameters. Left empty, they take the model's defaults; in a change, they are zero.
    pub parameters: Vec<f64>,
    /// Every forcing of the first step, then of the second, and so on. Left empty, it is zero.
    pub forcing: Vec<f64>,
}

impl Controls {
    /// An initial state, with neither parameters nor forcing.
    pub fn new(initial: impl Into<Vec<f64>>) -> Self {
        Self { initial: initial.into(), ..Self::default() }
    }

    /// Sets the parameters.
    #[must_use]
    pub fn with_parameters(self, parameters: impl Into<Vec<f64>>) -> Self {
        Self { parameters: parameters.into(), ..self }
    }

    /// Sets the forcing.
    #[must_use]
    pub fn with_forcing(self, forcing: impl Into<Vec<f64>>) -> Self {
        Self { forcing: forcing.into(), ..self }
    }

    pub(crate) fn values(&self) -> impl Iterator<Item = &f64> {
        self.initial.iter().chain(&self.parameters).chain(&self.forcing)
    }

    /// With the lists that were left empty filled in, and every length checked.
    fn completed(&self, sizes: Sizes, steps: usize, defaults: Option<&[f64]>) -> Result<Self> {
        let Sizes { states, forcing, parameters, .. } = sizes;
        let mut whole = self.clone();
        if whole.forcing.is_empty() {
            whole.forcing.resize(forcing * steps, 0.0);
        }
        if whole.parameters.is_empty() {
            whole.parameters.extend(defaults.unwrap_or_default());
        }
        expect_length("the initial state", whole.initial.len(), states)?;
        expect_length("the parameters", whole.parameters.len(), parameters)?;
        expect_length("the forcing", whole.forcing.len(), forcing * steps)?;
        Ok(whole)
    }
}

/// The states of a model through time, about which its tangent and adjoint are linearised.
///
/// ```
/// use costate::derivatives::{Controls, Propagator, TimeGrid};
/// use costate::models::Lorenz63;
/// use costate::{DMatrix, Scheme};
///
/// let lorenz = Propagator::new(Lorenz63::new(), Scheme::Rk4)?;
/// let run = lorenz.run(&TimeGrid::uniform(0.0, 0.01, 100)?, &Controls::new([1.0, 1.0, 25.0]))?;
///
/// // How the last z depends on the first x, forward and backward.
/// let tangent = run.tangent(&Controls::new([1.0, 0.0, 0.0]))?;
/// let mut weights = DMatrix::zeros(3, 101);
/// weights[(2, 100)] = 1.0;
/// let adjoint = run.adjoint(&weights)?;
/// assert!((tangent[(2, 100)] - adjoint.initial[0]).abs() < 1e-12);
/// # Ok::<(), costate::Error>(())
/// ```
#[derive(Clone, Debug)]
pub struct Run {
    pub(crate) propagator: Propagator,
    pub(crate) grid: TimeGrid,
    pub(crate) controls: Controls,
    states: DMatrix<f64>,
}

impl Propagator {
    /// Runs the model over `grid`. It is an error if a state does not stay finite.
    pub fn run(&self, grid: &TimeGrid, controls: &Controls) -> Result<Run> {
        let controls = controls.completed(self.sizes(), grid.len(), self.signature().defaults())?;
        let Controls { initial, parameters, forcing } = &controls;
        let path = self.path(grid, initial, parameters, forcing);
        self.check_path(&path, grid, [parameters, forcing])?;
        let states = DMatrix::from_vec(initial.len(), grid.len() + 1, path);
        Ok(Run { propagator: self.clone(), grid: grid.clone(), controls, states })
    }

    fn path<T: Number>(
        &self,
        grid: &TimeGrid,
        initial: &[T],
        fixed: &[T],
        forcing: &[T],
    ) -> Vec<T> {
        let mut path = initial.repeat(grid.len() + 1);
        let mut intervals = Vec::new();
        let streams = [T::lift(grid.rows(0), &mut intervals), forcing];
        let state = &mut initial.to_vec();
        let after = &mut path[initial.len()..];
        self.forward(grid.len(), state, fixed, streams, after, &mut Vec::new());
        path
    }
}

impl Run {
    /// The time of each column of [`states`](Self::states).
    pub fn times(&self) -> &[f64] {
        self.grid.times()
    }

    /// What the run was made from, with nothing left empty.
    pub fn controls(&self) -> &Controls {
        &self.controls
    }

    /// A row per state and a column per time.
    pub fn states(&self) -> &DMatrix<f64> {
        &self.states
    }

    /// The tangent-linear run: how the states respond to a small `change` in the controls.
    ///
    /// On a long chaotic window the response can overflow, which is an error.
    pub fn tangent(&self, change: &Controls) -> Result<DMatrix<f64>> {
        let change = self.completed_change(change)?;
        let Sizes { states, forcing: forcings, .. } = self.propagator.sizes();
        let parameters = Dual::zip(&self.controls.parameters, &change.parameters);
        let forcing = Dual::zip(&self.controls.forcing, &change.forcing);
        let mut stepper = self.propagator.stepper();
        let mut state = Dual::zip(&self.controls.initial, &change.initial);
        let mut response = change.initial;
        for interval in 0..self.grid.len() {
            let Interval { start: time, length } = self.grid.interval(interval);
            let forcing = &forcing[interval * forcings..][..forcings];
            let at = Inputs::new(&state, forcing, &parameters, time.into());
            let next = stepper(&at, length.into());
            response.extend(next.iter().map(|value| value.tangent()));
            // The values are the stored ones, so the tangent and the adjoint share one path.
            for ((state, next), &stored) in state.iter_mut().zip(next).zip(self.state(interval + 1))
            {
                *state = Dual::new(stored, next.tangent());
            }
        }
        require_finite("tangent", &response)?;
        Ok(DMatrix::from_vec(states, self.grid.len() + 1, response))
    }

    /// The adjoint run: the gradient of Σ `weights` × states in the controls.
    ///
    /// `weights` has the shape of [`states`](Self::states).
    pub fn adjoint(&self, weights: &DMatrix<f64>) -> Result<Controls> {
        let gradient = self.raw_adjoint(weights)?;
        require_finite("adjoint", gradient.values())?;
        Ok(gradient)
    }

    /// The adjoint, which need not be finite.
    pub(crate) fn raw_adjoint(&self, weights: &DMatrix<f64>) -> Result<Controls> {
        let Controls { parameters, forcing, .. } = &self.controls;
        self.pull_back(self.states.as_slice(), parameters, forcing, weights, |x| x)
    }

    /// The Hessian of Σ `weights` × states in the controls, times `direction`.
    pub fn hessian_vector(&self, weights: &DMatrix<f64>, direction: &Controls) -> Result<Controls> {
        let direction = self.completed_change(direction)?;
        let initial = Dual::zip(&self.controls.initial, &direction.initial);
        let parameters = Dual::zip(&self.controls.parameters, &direction.parameters);
        let forcing = Dual::zip(&self.controls.forcing, &direction.forcing);
        let path = self.propagator.path(&self.grid, &initial, &parameters, &forcing);
        let product = self.pull_back(&path, &parameters, &forcing, weights, Dual::tangent)?;
        require_finite("Hessian-vector product", product.values())?;
        Ok(product)
    }

    fn completed_change(&self, change: &Controls) -> Result<Controls> {
        let zeros = vec![0.0; self.controls.parameters.len()];
        // A change need not name the parameters that follow the model's own.
        let mut change = change.clone();
        if change.parameters.len() == self.propagator.signature().parameters().len() {
            change.parameters.resize(zeros.len(), 0.0);
        }
        change.completed(self.propagator.sizes(), self.grid.len(), Some(&zeros))
    }

    fn pull_back<T: Number>(
        &self,
        path: &[T],
        parameters: &[T],
        forcing: &[T],
        weights: &DMatrix<f64>,
        part: fn(T) -> f64,
    ) -> Result<Controls> {
        let Sizes { states, forcing: forcings, .. } = self.propagator.sizes();
        expect_length("a column of the weights", weights.nrows(), states)?;
        expect_length("a row of the weights", weights.ncols(), self.states.ncols())?;
        let varied = self.propagator.varied();
        let mut costate = vec![T::from(0.0); states + varied.len()];
        let mut forcing_adjoint = vec![T::from(0.0); forcing.len()];
        let mut buffer = Vec::new();
        let mut scratch = Vec::new();
        let intervals = T::lift(self.grid.rows(0), &mut buffer);
        for (node, weights) in weights.column_iter().enumerate().rev() {
            if node < self.grid.len() {
                let streams =
                    [&intervals[2 * node..], &forcing[node * forcings..], &path[node * states..]];
                let out = &mut forcing_adjoint[node * forcings..];
                self.propagator.backward(1, &mut costate, parameters, streams, out, &mut scratch);
            }
            for (costate, &weight) in costate.iter_mut().zip(&weights) {
                *costate += weight;
            }
        }
        let mut parameters = vec![0.0; parameters.len()];
        for (&parameter, &sum) in varied.iter().zip(&costate[states..]) {
            parameters[parameter] = part(sum);
        }
        let parts = |values: &[T]| values.iter().copied().map(part).collect();
        Ok(Controls {
            initial: parts(&costate[..states]),
            parameters,
            forcing: parts(&forcing_adjoint),
        })
    }

    pub(crate) fn with_propagator(self, propagator: Propagator) -> Self {
        Self { propagator, ..self }
    }

    pub(crate) fn state(&self, node: usize) -> &[f64] {
        &self.states.as_slice()[node * self.states.nrows()..][..self.states.nrows()]
    }

    /// The inputs at the start of an interval, and its length.
    pub(crate) fn inputs(&self, interval: usize) -> (Inputs<'_, f64>, f64) {
        let forcings = self.propagator.sizes().forcing;
        let Interval { start: time, length } = self.grid.interval(interval);
        let forcing = &self.controls.forcing[interval * forcings..][..forcings];
        (Inputs::new(self.state(interval), forcing, &self.controls.parameters, time), length)
    }

    /// The intervals in which a switch is crossed or an event happens.
    pub(crate) fn eventful_intervals(&self) -> Vec<usize> {
        let Controls { parameters, forcing, .. } = &self.controls;
        let streams = [self.grid.rows(0), forcing, self.states.as_slice()];
        let walk = self.propagator.walk(self.grid.len(), parameters, streams);
        walk.map(Walk::eventful_rows).unwrap_or_default()
    }

    /// The run over some of the intervals.
    pub(crate) fn part(&self, intervals: Range<usize>) -> Self {
        let forcings = self.propagator.sizes().forcing;
        let forcing = &self.controls.forcing[intervals.start * forcings..intervals.end * forcings];
        Self {
            propagator: self.propagator.clone(),
            controls: Controls::new(self.state(intervals.start))
                .with_parameters(self.controls.parameters.clone())
                .with_forcing(forcing),
            states: self.states.columns(intervals.start, intervals.len() + 1).into(),
            grid: self.grid.part(intervals),
        }
    }
}

fn require_finite<'a>(what: &str, values: impl IntoIterator<Item = &'a f64>) -> Result<()> {
    if values.into_iter().all(|value| value.is_finite()) {
        return Ok(());
    }
    Err(Error::run(format!("the {what} is not finite")).with_help(
        "it overflows on a long chaotic window; otherwise `check_model` names the input at fault",
    ))
}
