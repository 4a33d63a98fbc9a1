//! What several commands report alike: estimates, noise levels, the chi-square test and budgets.
//! Each has a type for the summary, and a sentence or a table.

use serde::Serialize;

use super::named::Named;
use super::numbers::{counted, significant, with_sd};
use super::report::{Block, row};
use crate::Problem;
use crate::results::{ChiSquare, Comparison, Derived, Estimate, Interval, Role};
use crate::smoothing::Budget;

/// A misfit with a p-value above this is suspiciously small.
const TOO_GOOD: f64 = 0.999;
/// A part of a budget that is less than this share of all the parts is shown as 0.
const ROUND_OFF: f64 = 1e-9;

/// An unknown initial state or parameter, as estimated.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct EstimateSummary {
    /// The estimate.
    pub value: f64,
    /// Its standard deviation, unless the data leave it undetermined.
    pub sd: Option<f64>,
    /// The first guess.
    pub guess: f64,
    /// Whether it lies on a bound.
    pub at_bound: bool,
    /// The lower end of the 95% interval from the cost's profile, if that was asked for. It is infinite if the
    /// data set no limit.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub low: Option<f64>,
    /// Its upper end.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub high: Option<f64>,
    /// The true value, in a twin experiment.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub truth: Option<f64>,
}

impl EstimateSummary {
    pub(super) fn of(estimate: &Estimate) -> Self {
        let Estimate { value, sd, guess, is_at_bound, interval, .. } = *estimate;
        let low = interval.map(|interval| interval.low);
        let high = interval.map(|interval| interval.high);
        Self { value, sd, guess, at_bound: is_at_bound, low, high, truth: None }
    }
}

/// A function of the parameters, at their estimates.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct DerivedSummary {
    /// Its value.
    pub value: f64,
    /// Its standard deviation, unless the data leave it undetermined.
    pub sd: Option<f64>,
}

pub fn derived_summary(derived: &[Derived]) -> Named<DerivedSummary> {
    derived.iter().map(|own| (&own.name, DerivedSummary { value: own.value, sd: own.sd })).collect()
}

pub fn derived_table(derived: &[Derived]) -> Option<Block> {
    let rows = derived.iter().map(|own| row(&own.name, with_sd(own.value, own.sd)));
    (!derived.is_empty()).then(|| Block::table(["Derived", "value", "sd"], rows))
}

/// What a fit maximised, and the likelihood there.
pub fn likelihood(is_marginal: bool, log_likelihood: f64) -> Block {
    let value = significant(log_likelihood, 8);
    Block::Text(if is_marginal {
        format!("The parameters maximise the marginal likelihood, whose logarithm is {value}.")
    } else {
        format!("The log-likelihood is {value}.")
    })
}

/// Those of the estimates that have this role.
pub fn with_role(estimates: &[Estimate], role: Role) -> Named<EstimateSummary> {
    let own = estimates.iter().filter(|estimate| estimate.role == role);
    own.map(|estimate| (&estimate.name, EstimateSummary::of(estimate))).collect()
}

/// How a table names an unknown.
pub fn label(role: Role, name: &str) -> String {
    match role {
        Role::Initial => format!("initial {name}"),
        Role::Noise => format!("sd of {name}"),
        _ => name.into(),
    }
}

pub const HEADER: [&str; 4] = ["Unknown", "value", "sd", "guess"];

/// An estimate under the [`HEADER`].
pub fn table_row(estimate: &Estimate) -> Vec<String> {
    let [mut value, sd] = with_sd(estimate.value, estimate.sd);
    if estimate.is_at_bound {
        value += " (at bound)";
    }
    vec![label(estimate.role, &estimate.name), value, sd, significant(estimate.guess, 6)]
}

pub fn table(estimates: &[Estimate]) -> Option<Block> {
    let has_intervals = estimates.iter().any(|estimate| estimate.interval.is_some());
    let header = HEADER.into_iter().chain(["2.5%", "97.5%"].into_iter().filter(|_| has_intervals));
    let with_interval = |estimate: &Estimate| {
        let ends = estimate.interval.into_iter().flat_map(|Interval { low, high }| [low, high]);
        let shown = |end: f64| {
            let [end_with_digits, _] = with_sd(end, estimate.sd);
            if end.is_finite() { end_with_digits } else { "open".into() }
        };
        table_row(estimate).into_iter().chain(ends.map(shown)).collect()
    };
    (!estimates.is_empty()).then(|| Block::table(header, estimates.iter().map(with_interval)))
}

/// The estimated noise of each series, and each estimated model error.
pub struct NoiseLevels(Vec<NoiseLevel>);

struct NoiseLevel {
    name: String,
    /// What the noise is in.
    source: &'static str,
    sd: f64,
}

impl NoiseLevels {
    /// Where a state has the name of such a series, its model error goes by `NAME_model_error`.
    pub fn of(problem: &Problem, series: &[Comparison]) -> Self {
        let mut levels = Vec::new();
        for Comparison { name, .. } in series {
            if let Some(sd) = problem.estimated_sd(name) {
                levels.push(NoiseLevel { name: name.clone(), source: "observations", sd });
            }
        }
        for state in problem.signature().states() {
            if let Some(sd) = problem.estimated_model_error(state) {
                let suffix =
                    if problem.estimated_sd(state).is_some() { "_model_error" } else { "" };
                levels.push(NoiseLevel {
                    name: format!("{state}{suffix}"),
                    source: "the model",
                    sd,
                });
            }
        }
        Self(levels)
    }

    pub fn summary(&self) -> Named<f64> {
        self.0.iter().map(|level| (&level.name, level.sd)).collect()
    }

    pub fn table(&self) -> Option<Block> {
        let cells =
            |level: &NoiseLevel| row(&level.name, [level.source.into(), significant(level.sd, 4)]);
        let rows = self.0.iter().map(cells);
        (!self.0.is_empty()).then(|| Block::table(["Noise", "in", "estimated sd"], rows))
    }
}

/// The test of whether the misfit agrees with the stated errors.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct ChiSquareSummary {
    /// The chi-square.
    pub statistic: f64,
    /// Its degrees of freedom.
    pub dof: usize,
    /// The chance of a larger one, if there are any degrees of freedom.
    pub p_value: Option<f64>,
    /// Whether the misfit is no larger than the errors allow.
    pub passed: bool,
    /// Whether a noise level was estimated too, so that passing says little.
    pub noise_was_fitted: bool,
}

impl ChiSquareSummary {
    pub(super) fn of(test: &ChiSquare) -> Self {
        let ChiSquare { statistic, dof, p_value, noise_was_fitted, .. } = *test;
        Self { statistic, dof, p_value, passed: test.passed(), noise_was_fitted }
    }
}

/// The test in a sentence.
pub fn chi_square(test: &ChiSquare) -> String {
    let Some(p) = test.p_value else {
        return "The unknowns use up every observation, so the misfit cannot be tested.".into();
    };
    let verdict = if !test.passed() {
        "the misfit is larger than the errors allow"
    } else if test.noise_was_fitted {
        "it passes, which says little when the noise is fitted too"
    } else if p > TOO_GOOD {
        "the misfit is far below the stated errors, so the error bars may be too wide"
    } else {
        "the misfit agrees with the stated errors"
    };
    let p = match p {
        ..1e-6 => "< 1e-6".into(),
        0.99.. => "> 0.99".into(),
        _ => format!("= {}", significant(p, 2)),
    };
    format!(
        "Chi-square is {} on {} of freedom (p {p}): {verdict}.",
        significant(test.statistic, 4),
        counted(test.dof, "degree")
    )
}

/// The change in an invariant over the window, by its cause.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct BudgetSummary {
    /// By the model's own dynamics.
    pub dynamics: f64,
    /// By the known forcing.
    pub forcing: f64,
    /// By the estimated corrections.
    pub controls: f64,
    /// By the data, with no equation behind it.
    pub jumps: f64,
}

impl BudgetSummary {
    fn of(budget: &Budget) -> Self {
        Self {
            dynamics: budget.dynamics.iter().sum(),
            forcing: budget.forcing.iter().sum(),
            controls: budget.controls.iter().sum(),
            jumps: budget.jumps.iter().sum(),
        }
    }
}

/// By invariant, and then by the name of the estimate that each budget goes with.
pub fn budget_summary(budgets: &[(&str, &Budget)]) -> Named<Named<BudgetSummary>> {
    let mut invariants = Named::<Named<_>>::default();
    for (estimate, budget) in budgets {
        invariants.get_or_default(&budget.name).insert(estimate, BudgetSummary::of(budget));
    }
    invariants
}

pub fn budget_table(budgets: &[(&str, &Budget)]) -> Option<Block> {
    let mut rows = Vec::new();
    for &(estimate, budget) in budgets {
        let BudgetSummary { dynamics, forcing, controls, jumps } = BudgetSummary::of(budget);
        let parts = [dynamics, forcing, controls, jumps];
        let noise = ROUND_OFF * parts.iter().map(|part| part.abs()).sum::<f64>();
        let mut cells = vec![budget.name.clone(), estimate.into()];
        cells.extend(parts.map(|part| significant(if part.abs() > noise { part } else { 0.0 }, 4)));
        rows.push(cells);
    }
    rows.sort_by(|a, b| a[0].cmp(&b[0]));
    let header = ["Change in", "estimate", "dynamics", "known forcing", "controls", "jumps"];
    (!rows.is_empty()).then(|| Block::table(header, rows))
}
