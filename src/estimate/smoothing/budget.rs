//! Where the changes in an invariant came from.

use crate::problem::{Invariant, Problem, Trajectory};
use crate::warning::{Warning, WarningKind};

/// Jumps can pass for a trend once they come to this share of a quantity's range.
const NOTABLE: f64 = 0.2;

/// The change in a declared quantity over each step, split by its cause. The four parts add up to
/// the whole change.
#[derive(Clone, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct Budget {
    /// The name of the quantity.
    pub name: String,
    /// What the model does with every forcing at zero.
    pub dynamics: Vec<f64>,
    /// What the known forcing adds to that.
    pub forcing: Vec<f64>,
    /// What the estimated corrections and model errors add to that.
    pub controls: Vec<f64>,
    /// The rest, which obeys no equation: the jumps made by the data.
    pub jumps: Vec<f64>,
}

/// What a budget is drawn from: a row of states and parameters per node, and of forcing per step.
#[derive(Default)]
pub(crate) struct Ledger {
    pub states: Vec<f64>,
    pub parameters: Vec<f64>,
    pub prescribed: Vec<f64>,
    pub forcing: Vec<f64>,
}

impl Ledger {
    pub(crate) fn of(problem: &Problem, path: &Trajectory<f64>) -> Self {
        let states = path.states.clone();
        let forcing = path.forcing.clone();
        let prescribed = path.prescribed(problem).to_vec();
        Self {
            parameters: path.parameters.repeat(path.last_node() + 1),
            states,
            prescribed,
            forcing,
        }
    }

    pub(crate) fn budgets(&self, problem: &Problem) -> Vec<Budget> {
        let mut budgets = Vec::from_iter(
            problem
                .invariants
                .iter()
                .map(|Invariant { name, .. }| Budget { name: name.clone(), ..Budget::default() }),
        );
        let states = problem.state_count();
        let width = problem.forcing.len();
        let nodes = self.states.len() / problem.state_count();
        let parameters = |node: usize| &self.parameters[node * (self.parameters.len() / nodes)..];
        let unforced = vec![0.0; width];
        let mut ends = [(); 3].map(|()| vec![0.0; states]);
        let mut scratch = Vec::new();
        for step in (0..nodes - 1).take_while(|_| !problem.invariants.is_empty()) {
            let state = &self.states[step * states..];
            let forcings =
                [&unforced, &self.prescribed[step * width..], &self.forcing[step * width..]];
            for (end, forcing) in ends.iter_mut().zip(forcings) {
                problem.propagator.separate_steps(
                    1,
                    parameters(step),
                    [problem.timeline.rows(step), forcing, state],
                    end,
                );
            }
            for (Invariant { quantity, .. }, budget) in problem.invariants.iter().zip(&mut budgets)
            {
                let mut value = |state: &[f64], own: usize, node: usize| {
                    quantity.value(state, parameters(own), problem.times()[node], &mut scratch)
                };
                let first = value(state, step, step);
                let last = value(&state[states..], step + 1, step + 1);
                let [free, forced, controlled] =
                    ends.each_ref().map(|end| value(end, step, step + 1));
                budget.dynamics.push(free - first);
                budget.forcing.push(forced - free);
                budget.controls.push(controlled - forced);
                budget.jumps.push(last - controlled);
            }
        }
        budgets
    }
}

impl Budget {
    /// Warnings for a filter's quantity that takes these `values`.
    pub(super) fn false_trends(&self, problem: &Problem, values: &[f64]) -> Vec<Warning> {
        let [low, high] =
            [f64::min, f64::max].map(|pick| values.iter().copied().fold(values[0], pick));
        let name = &self.name;
        let notable = NOTABLE * (high - low) + 1e-9 * high.abs().max(low.abs());
        let net = self.jumps.iter().sum::<f64>();
        let gross = self.jumps.iter().map(|jump| jump.abs()).sum::<f64>();
        let mut messages = Vec::new();
        if net.abs() > notable {
            let share = 100.0 * net.abs() / (high - low);
            messages.push(format!(
                "the filter's jumps in `{name}` add up to {share:.0}% of its range, and could pass for a trend. They obey no equation; \
                 the smoother has none"
            ));
        }
        let times = problem.times();
        let middle = f64::midpoint(times[0], times[problem.last_node()]);
        let early = problem.readings.partition_point(|reading| reading.time <= middle);
        let late = problem.readings.len() - early;
        if gross > notable && 2 * early.max(late) > 3 * (early.min(late) + 1) {
            messages.push(format!(
                "the density of the data changes ({early} observations in the first half, {late} in the second). Estimates of `{name}` \
                 stray further where data are sparse, which could pass for a trend"
            ));
        }
        messages.into_iter().map(|message| Warning::new(WarningKind::FalseTrend, message)).collect()
    }
}
