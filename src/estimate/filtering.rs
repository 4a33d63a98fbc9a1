//! A filter run through a problem's whole window, with all that it passed through.

use nalgebra::DMatrix;

use super::budget::{Budget, Ledger};
use super::filter::{Filter, Innovation, Row};
use super::gain::Gain;
use crate::error::{Error, Result};
use crate::problem::{Curve, Curves, Problem};

/// The most numbers that the covariances through one window may take: 4 GB.
const MAX_ENTRIES: usize = 1 << 29;

/// An estimate through time, with its covariances and its budgets.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Pass {
    /// The states, forcings, observed quantities and invariants.
    pub curves: Curves,
    /// How each invariant changed.
    pub budgets: Vec<Budget>,
    pub(super) covariances: Vec<f64>,
}

impl Pass {
    /// The covariance of the state at one of the curves' times. What a diffuse unknown adds is left
    /// out; the curves' sd is `None` there.
    pub fn covariance(&self, node: usize) -> Option<DMatrix<f64>> {
        let states = self.curves.states.len();
        let entries = self.covariances.chunks_exact(states * states).nth(node)?;
        Some(DMatrix::from_column_slice(states, states, entries))
    }

    pub(super) fn room_for_covariances(problem: &Problem) -> Result<Vec<f64>> {
        let (states, nodes) = (problem.state_count(), problem.times().len());
        match states * states * nodes {
            entries @ ..=MAX_ENTRIES => Ok(vec![0.0; entries]),
            _ => Err(Error::input(format!(
                "the covariances of {states} states at {nodes} times exceed 4 GB"
            ))
            .with_help("use a longer step or a shorter window")),
        }
    }
}

/// What to do with the observations.
#[derive(Clone, Copy)]
pub(super) enum Updates<'a> {
    None,
    Optimal,
    Fixed(&'a Gain),
}

pub(super) struct Filtered {
    pub pass: Pass,
    pub ledger: Ledger,
    /// One for each of the problem's readings, if the updates are optimal.
    pub innovations: Vec<Innovation>,
    pub log_likelihood: f64,
}

pub(super) fn run(problem: &Problem, updates: Updates<'_>) -> Result<Filtered> {
    let (mut filter, [controls, states, _]) = (problem.filter()?, problem.augmented_sizes());
    let (times, mut covariances) = (problem.times(), Pass::room_for_covariances(problem)?);
    let mut curves = problem.empty_curves();
    let (mut ledger, mut innovations) =
        (Ledger::default(), Vec::with_capacity(problem.readings.len()));
    let mut first = 0;
    for ((node, &time), covariance) in
        times.iter().enumerate().zip(covariances.chunks_exact_mut(states * states))
    {
        if node > 0 {
            filter.step(None)?;
            ledger.prescribed.extend(&filter.forcing[0]);
            ledger.forcing.extend(&filter.forcing[1]);
        }
        let readings = &problem.readings[first..];
        let readings =
            &readings[..readings.iter().take_while(|reading| reading.node == node).count()];
        match updates {
            Updates::Optimal if !readings.is_empty() => {
                innovations.extend(filter.take_in(first..first + readings.len())?)
            }
            Updates::Fixed(gain) if !readings.is_empty() => {
                let rows = readings
                    .iter()
                    .map(|reading| filter.linearise(reading))
                    .collect::<Result<Vec<Row>>>()?;
                gain.apply(problem, &mut filter, readings, &rows);
            }
            _ => {}
        }
        first += readings.len();

        ledger.states.extend(filter.state());
        ledger.parameters.extend(filter.parameters());
        filter.errors.state_covariance(covariance);
        for (state, curve) in curves.states.iter_mut().enumerate() {
            let sd = if filter.errors.given() == 0 {
                Some(covariance[state * (states + 1)].sqrt())
            } else {
                filter.sd_of(controls + state)
            };
            set(curve, node, (filter.state()[state], sd));
        }
        let quantities = problem
            .series
            .iter()
            .map(|series| &series.quantity)
            .chain(problem.invariants.iter().map(|(_, quantity)| quantity));
        for (quantity, curve) in
            quantities.zip(curves.observed.iter_mut().chain(&mut curves.invariants))
        {
            let of_state =
                |state: usize| (curves.states[state].values[node], curves.states[state].sd[node]);
            set(
                curve,
                node,
                quantity.state.map_or_else(|| evaluate(&filter, quantity, time), of_state),
            );
        }
    }
    let pass = Pass { budgets: ledger.budgets(problem), curves, covariances };
    Ok(Filtered { pass, ledger, innovations, log_likelihood: filter.log_likelihood() })
}

fn set(curve: &mut Curve, node: usize, estimate: (f64, Option<f64>)) {
    (curve.values[node], curve.sd[node]) = estimate;
}

fn evaluate(
    filter: &Filter<'_>,
    quantity: &crate::problem::Quantity,
    time: f64,
) -> (f64, Option<f64>) {
    let (value, slopes) = filter.slopes_of(quantity, time);
    (value, filter.sd_along(&slopes))
}
