//! What filtering and smoothing give, and the tests of the innovations.

use super::budget::Ledger;
use super::filter::Innovation;
use super::pass::{Filtered, Pass, Smoothed};
use crate::estimate::results::{ChiSquare, Derived, Estimate, warnings};
use crate::problem::{Comparison, Problem, StateBounds, skipped_event};
use crate::warning::{Warning, WarningKind};

/// The outcome of filtering and smoothing.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Smoothing {
    /// The estimate from the data up to each time. It has no curves of the forcing. If a fit found the
    /// parameters, they are held at its estimates here.
    pub filter: Pass,
    /// The estimate from all the data, with the estimated forcing and model errors.
    pub smoother: Pass,
    /// The smoothed unknown initial values and parameters.
    pub estimates: Vec<Estimate>,
    /// The derived quantities.
    pub derived: Vec<Derived>,
    /// Each observation against the filter's forecast, in order of time.
    pub innovations: Vec<Innovation>,
    /// Each series beside the smoother.
    pub comparisons: Vec<Comparison>,
    /// The logarithm of the density of the data.
    pub log_likelihood: f64,
    /// The test of the innovations against their predicted sizes.
    pub chi_square: ChiSquare,
    /// Reasons to distrust the result.
    pub warnings: Vec<Warning>,
    /// The problem, with the noise levels that were estimated.
    pub problem: Problem,
    /// The same as the filter saw it, if that was with the parameters held.
    pub(super) held: Option<Problem>,
}

impl Smoothing {
    pub(super) fn new(
        problem: Problem,
        filtered: Filtered,
        smoothed: Smoothed,
        derived: Vec<Derived>,
    ) -> Self {
        let Filtered { pass: filter, innovations, log_likelihood, .. } = filtered;
        let Smoothed { path, curves, covariances, sd } = smoothed;
        let budgets = if problem.invariants.is_empty() {
            Vec::new()
        } else {
            Ledger::of(&problem, &path).budgets(&problem)
        };
        let estimate = |(i, named)| Estimate::of(named, path.unknowns[i], sd[i]);

        let normalised = || {
            innovations.iter().filter_map(|innovation| {
                Some((innovation.series, innovation.value / innovation.sd.filter(|sd| *sd > 0.0)?))
            })
        };
        let chi_square = ChiSquare::new(
            normalised().map(|(_, value)| value * value).sum(),
            normalised().count(),
            problem.estimates_noise(),
        );
        let mut warnings = problem.readings.warnings();
        if !chi_square.passed() {
            let square = chi_square.statistic / chi_square.dof as f64;
            let square =
                if square < 1e6 { format!("{square:.2}") } else { format!("{square:.0e}") };
            warnings.push(Warning::new(WarningKind::PoorFit, format!(
                "the innovations are larger than the filter expects (their mean square is {square}, not 1). The errors may be understated, \
                 or the filter may have lost track"
            )));
        }
        let mut by_series = vec![Vec::new(); problem.readings.series.len()];
        for (series, value) in normalised() {
            by_series[series].push(value);
        }
        for (series, own) in problem.readings.series.iter().zip(by_series) {
            if let Some(correlation) = warnings::autocorrelation(&own)
                .filter(|_| own.iter().any(|value| value.abs() > 1e-6))
            {
                let message = format!(
                    "successive innovations of `{}` are correlated ({correlation:.2}), so the model or its errors are not right",
                    series.name
                );
                warnings.push(Warning::new(WarningKind::CorrelatedResiduals, message));
            }
        }
        let estimates: Vec<Estimate> =
            problem.unknowns.named.iter().enumerate().map(estimate).collect();
        warnings.extend(warnings::undetermined(&problem.unknowns, &estimates));
        warnings.extend(warnings::of_derived(&derived));
        let is_updated = !problem.corrections.is_empty() || problem.unknowns.first_parameter() > 0;
        warnings.extend(skipped_event(&problem, is_updated));
        warnings.extend(StateBounds::of(&problem).warnings);
        for (budget, curve) in filter.budgets.iter().zip(&filter.curves.invariants) {
            warnings.extend(budget.false_trends(&problem, &curve.values));
        }
        let comparisons = path.comparisons(&problem);
        Self {
            filter,
            smoother: Pass { curves, budgets, covariances },
            estimates,
            innovations,
            comparisons,
            log_likelihood,
            chi_square,
            warnings,
            derived,
            held: None,
            problem,
        }
    }
}
