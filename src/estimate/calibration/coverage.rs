//! How one unknown fared over the twins.

use statrs::distribution::{Binomial, DiscreteCDF};
use statrs::statistics::{Data, Median, Statistics};

use crate::estimate::results::Interval;
use crate::problem::Role;

/// The half-width of a 95% interval, in sd.
const HALF_WIDTH: f64 = 1.96;
/// The chance, over all the unknowns, of blaming intervals that do hold 95% of the time.
const FALSE_ALARM: f64 = 0.005;
/// A bias matters once it is surely above this many sd, which takes the coverage down to 92%.
const TOLERATED_BIAS: f64 = 0.5;
/// Error bars are too wide at this many times the errors.
const TOO_WIDE: f64 = 3.0;

/// A number that a fit gives.
#[derive(Clone)]
pub(super) struct Target {
    pub role: Role,
    pub name: String,
    pub value: f64,
    pub sd: Option<f64>,
    pub interval: Option<Interval>,
}

/// What one twin made of it.
#[derive(Clone, Copy)]
pub(super) struct Outcome {
    error: f64,
    sd: Option<f64>,
    /// Whether its 95% interval holds the truth, if it has one.
    is_covered: Option<bool>,
}

impl Target {
    /// A noise level, which has no error bar.
    pub(super) fn level(name: String, value: f64) -> Self {
        Self { role: Role::Noise, name, value, sd: None, interval: None }
    }

    pub(super) fn against(&self, truth: f64) -> Outcome {
        let error = self.value - truth;
        let by_profile = self.interval.map(|Interval { low, high }| (low..=high).contains(&truth));
        let by_sd = self.sd.map(|sd| error.abs() <= HALF_WIDTH * sd);
        Outcome { error, sd: self.sd, is_covered: by_profile.or(by_sd) }
    }
}

/// The estimates of one unknown, over the twins that were fitted.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Coverage {
    /// Whether it is an initial value, a parameter, a derived quantity or a noise level.
    pub role: Role,
    /// Its name.
    pub name: String,
    /// Its value in the fit, and so in the truth of every twin. A field has none.
    pub truth: Option<f64>,
    /// The mean of the errors.
    pub bias: f64,
    /// The standard error of that mean.
    pub bias_error: f64,
    /// The standard deviation of the errors.
    pub spread: f64,
    /// The median of the sd that the twins gave, which should be near the spread. A noise level has none.
    pub sd: Option<f64>,
    /// The share of the twins with a 95% interval in which that held the truth.
    pub coverage: Option<f64>,
    /// Each twin's estimate minus its truth.
    pub errors: Vec<f64>,
    /// The sd that each twin gave.
    pub sds: Vec<Option<f64>>,
    /// What is wrong, if anything is.
    pub fault: Option<String>,
}

impl Coverage {
    /// It is one of that many `unknowns`.
    pub(super) fn new(truth: &Target, outcomes: &[Outcome], unknowns: usize) -> Self {
        let errors = Vec::from_iter(outcomes.iter().map(|outcome| outcome.error));
        let sds = Vec::from_iter(outcomes.iter().map(|outcome| outcome.sd));
        let given = Vec::from_iter(sds.iter().flatten().copied());
        let tested = Vec::from_iter(outcomes.iter().filter_map(|outcome| outcome.is_covered));
        let covered = tested.iter().filter(|is| **is).count();
        let spread = errors.iter().std_dev();
        let mut own = Self {
            role: truth.role,
            name: truth.name.clone(),
            truth: Some(truth.value).filter(|value| value.is_finite()),
            bias: errors.iter().mean(),
            bias_error: spread / (errors.len() as f64).sqrt(),
            spread,
            sd: (!given.is_empty()).then(|| Data::new(given).median()),
            coverage: (!tested.is_empty()).then(|| covered as f64 / tested.len() as f64),
            errors,
            sds,
            fault: None,
        };
        let chance =
            Binomial::new(0.95, tested.len() as u64).map_or(1.0, |law| law.cdf(covered as u64));
        own.fault = own.fault(chance < FALSE_ALARM / unknowns as f64);
        own
    }

    /// It is judged by the errors in their own sd, since a field's differ from cell to cell.
    fn fault(&self, covers_too_seldom: bool) -> Option<String> {
        let pairs = self.errors.iter().zip(&self.sds);
        let sizes = pairs.filter_map(|(error, sd)| Some(error / sd.filter(|sd| *sd > 0.0)?));
        let sizes = Vec::from_iter(sizes);
        let shift = sizes.iter().mean();
        let doubt = 3.0 * sizes.iter().std_dev() / (sizes.len() as f64).sqrt();
        let size = sizes.iter().quadratic_mean();
        let article = if self.role == Role::Initial { "the initial " } else { "" };
        let name = format!("{article}`{}`", self.name);
        let held = format!(
            "its 95% interval holds the truth in {:.0}% of the twins",
            100.0 * self.coverage?
        );
        if shift.abs() - doubt > TOLERATED_BIAS
            || (covers_too_seldom && shift.abs() > TOLERATED_BIAS)
        {
            Some(format!("{name} has a bias of {shift:+.1} times its error bar, and {held}"))
        } else if covers_too_seldom {
            Some(format!(
                "the error bar of {name} is too narrow: {held}. Try intervals from profiles, or `sample`"
            ))
        } else if size * TOO_WIDE < 1.0 {
            Some(format!(
                "the error bar of {name} is too wide: its errors are only {size:.2} of it"
            ))
        } else {
            None
        }
    }
}
