//! A filter run through a problem's whole window, with all that it passed through.

use super::budget::Ledger;
use super::filter::{Filter, Row};
use super::gain::Gain;
use super::pass::{Filtered, Pass};
use crate::error::{Result, expect_length};
use crate::problem::{Augmented, Curve, Curves, Problem, Quantity};

/// What to do with the observations.
#[derive(Clone, Copy)]
pub(crate) enum Updates<'a> {
    None,
    Optimal,
    Fixed(&'a Gain),
}

pub(crate) fn run(problem: &Problem, updates: Updates<'_>) -> Result<Filtered> {
    let mut filter = problem.filter()?;
    let Augmented { controls, states, .. } = problem.augmented();
    let times = problem.times();
    let mut covariances = Pass::room_for_covariances(problem)?;
    let mut curves = Curves::empty(problem);
    let mut ledger = Ledger::default();
    let mut innovations = Vec::with_capacity(problem.readings.len());
    let mut first = 0;
    for ((node, &time), covariance) in
        times.iter().enumerate().zip(covariances.chunks_exact_mut(states * states))
    {
        if node > 0 {
            filter.step(None)?;
            ledger.prescribed.extend(&filter.prescribed);
            ledger.forcing.extend(&filter.forcing);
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
        let quantities = problem.quantities();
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

fn evaluate(filter: &Filter<'_>, quantity: &Quantity, time: f64) -> (f64, Option<f64>) {
    let (value, slopes) = filter.slopes_of(quantity, time);
    (value, filter.sd_along(&slopes))
}

impl Problem {
    /// A predictor-corrector: a filter whose `gain` is fixed. Its covariances are the true errors
    /// of that gain, if the observations' errors are independent.
    pub fn predict_and_correct(&self, gain: &Gain) -> Result<Pass> {
        self.readings.require_observed()?;
        expect_length("a column of the gain", gain.matrix.nrows(), self.state_count())?;
        expect_length("a row of the gain", gain.matrix.ncols(), self.readings.series.len())?;
        Ok(run(self, Updates::Fixed(gain))?.pass)
    }

    /// The model run from its priors without the data, with the uncertainty that it gathers.
    pub fn predict(&self) -> Result<Pass> {
        Ok(run(self, Updates::None)?.pass)
    }
}
