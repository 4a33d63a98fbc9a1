//! Reasons to distrust a fit.

use super::chi_square::ChiSquare;
use super::estimate::{Derived, Estimate};
use super::progress::Stop;
use crate::error::plain;
use crate::problem::{Comparison, Unknowns};
use crate::warning::{Warning, WarningKind};

/// The upper 0.5% point of the normal distribution.
const SIGNIFICANT: f64 = 2.576;

/// What any fit should warn of, given where it stopped.
pub(crate) fn of_minimum(
    unknowns: &Unknowns,
    stop: Stop,
    test: &ChiSquare,
    estimates: &[Estimate],
) -> Vec<Warning> {
    let mut warnings = Vec::new();
    let mut warn = |kind, message| warnings.push(Warning::new(kind, message));
    if !stop.is_success() {
        let message = format!("the fit did not converge: {stop}. The values are the best so far");
        warn(WarningKind::NotConverged, message);
    }

    if !test.passed() {
        warn(
            WarningKind::PoorFit,
            format!(
                "a poor fit: the chi-square test rejects it ({:.1} on {} degrees of freedom). The model \
             may lack something, the errors may be larger than stated, or this may be a local minimum",
                test.statistic, test.dof
            ),
        );
    }
    let named_unknowns = || unknowns.named.iter().zip(estimates);
    for (named, Estimate { value, .. }) in
        named_unknowns().filter(|(_, estimate)| estimate.is_at_bound)
    {
        let side = if *value <= named.unknown.min { "lower" } else { "upper" };
        let value = plain(*value);
        let message = format!(
            "{named} is at its {side} bound, {value}. The error bars take no account of the bound"
        );
        warn(WarningKind::ActiveBound, message);
    }
    warnings.extend(undetermined(unknowns, estimates));
    if stop == Stop::Settled {
        let message = "the coupled derivatives differ from the true ones on purpose. So the estimate is near a minimum but not on it, and its error bars are those of the coupled model";
        warnings.push(Warning::new(WarningKind::Coupled, message.into()));
    }
    warnings
}

/// That the parameters come from the joint minimum, for this `reason`.
pub(crate) fn joint_bias(reason: &str) -> Warning {
    let message = format!(
        "the parameters are the joint estimate, {reason}. Under a model error or forcing corrections that has a \
         bias, which can be many times the error bars. `calibrate` measures it"
    );
    Warning::new(WarningKind::JointBias, message)
}

/// One for each derived quantity that is not finite.
pub(crate) fn of_derived(derived: &[Derived]) -> impl Iterator<Item = Warning> {
    derived.iter().filter(|own| !own.value.is_finite()).map(|Derived { name, value, .. }| {
        let message = format!("the derived quantity `{name}` is {value} at the estimate");
        Warning::new(WarningKind::Undetermined, message)
    })
}

/// The unknowns that have no sd, in words.
pub(crate) fn loose(unknowns: &Unknowns, estimates: &[Estimate]) -> Option<String> {
    let loose = unknowns.named.iter().zip(estimates).filter(|(_, estimate)| estimate.sd.is_none());
    Some(match Vec::from_iter(loose.map(|(named, _)| named.to_string())).split_last()? {
        (last, []) => last.clone(),
        (_, others) if others.len() > 12 => {
            format!("{} and {} more separately", others[..6].join(", "), others.len() - 5)
        }
        (last, others) => format!("{} and {last} separately", others.join(", ")),
    })
}

pub(crate) fn undetermined(unknowns: &Unknowns, estimates: &[Estimate]) -> Option<Warning> {
    let names = loose(unknowns, estimates)?;
    let which = if names.ends_with("separately") { "one" } else { "it" };
    let message = format!(
        "the data cannot determine {names}. Fix {which}, give it a prior or try another guess"
    );
    Some(Warning::new(WarningKind::Undetermined, message))
}

/// The [`autocorrelation`] of a series' residuals. Those that are tiny beside the `magnitude` of the values are
/// smooth numerical error, and are passed over.
pub(crate) fn significant_autocorrelation(comparison: &Comparison, magnitude: f64) -> Option<f64> {
    let mut sizes =
        comparison.residuals.iter().zip(&comparison.sd).map(|(residual, sd)| (residual * sd).abs());
    autocorrelation(&comparison.residuals).filter(|_| sizes.any(|size| size > 1e-6 * magnitude))
}

/// The lag-one autocorrelation, if it is too high to be chance.
///
/// For n independent values it is close to Gaussian, with mean −1/n and variance
/// (n − 2)² / (n² (n − 1)).
pub(crate) fn autocorrelation(values: &[f64]) -> Option<f64> {
    let n = values.len() as f64;
    let mean = values.iter().sum::<f64>() / n;
    let variance: f64 = values.iter().map(|value| (value - mean).powi(2)).sum();
    let covariance: f64 = values.windows(2).map(|pair| (pair[0] - mean) * (pair[1] - mean)).sum();
    let correlation = covariance / variance;
    (n >= 6.0 && correlation + 1.0 / n > SIGNIFICANT * (n - 2.0) / (n * (n - 1.0).sqrt()))
        .then_some(correlation)
}
