//! The result of a fit.

use std::fmt;
use std::sync::OnceLock;

use super::attempt::{Attempt, Reached};
use super::error_bars::ErrorBars;
use super::fitter::{Estimator, Fitter, Method};
use super::marginal::Conditional;
use super::profile;
use super::starts::Start;
use crate::error::{Error, Result, plain};
use crate::estimate::linearised::{BackwardSweep, Bands, COARSE, Direction, Iterate};
use crate::estimate::results::{ChiSquare, Derived, Estimate, Stop, warnings};
use crate::linalg::long_dot;
use crate::problem::{
    Comparison, Counts, Curves, Problem, Role, Sensitivity, Trajectory, coarse_noise,
    skipped_event, unknowns_following,
};
use crate::warning::{Warning, WarningKind};

/// The estimate, its uncertainty, and what to beware of.
#[derive(Clone, Debug)]
pub struct Fit {
    pub(crate) problem: Problem,
    /// After a fit in the substitution form.
    forward: Option<ForwardForm>,
    method: Method,
    start: Start,
    attempts: Vec<Attempt>,
    stop: Stop,
    pub(crate) iterate: Iterate,
    history: Vec<f64>,
    estimates: Vec<Estimate>,
    derived: Vec<Derived>,
    is_marginal: bool,
    pub(crate) error_bars: ErrorBars,
    /// The curves and the leverage, which take as long as an iteration or two and are often not needed.
    bands: OnceLock<Bands>,
    comparisons: Vec<Comparison>,
    chi_square: ChiSquare,
    warnings: Vec<Warning>,
}

/// A problem and its unknowns as users know them.
#[derive(Clone, Debug)]
struct ForwardForm {
    problem: Problem,
    unknowns: Vec<f64>,
}

impl Fit {
    pub(crate) fn new(mut reached: Reached, fitter: &Fitter, attempts: Vec<Attempt>) -> Self {
        let responses = reached.responses.take();
        let Reached { problem, iterate, .. } = &reached;
        let error_bars = ErrorBars::new(problem, iterate, responses);
        let estimate =
            |(i, named)| Estimate::of(named, iterate.unknowns()[i], error_bars.sd_along(i, &[1.0]));
        let mut estimates = Vec::from_iter(problem.unknowns.named.iter().enumerate().map(estimate));
        let derived = Derived::all(&problem.unknowns, &iterate.trajectory.parameters, |slopes| {
            error_bars.sd_along(problem.unknowns.first_parameter(), slopes)
        });
        let is_marginal = fitter.estimator(problem) == Estimator::Marginal
            && reached.warnings.iter().all(|warning| warning.kind() != WarningKind::JointBias);
        let mut of_profiles = Vec::new();
        if fitter.profiles && reached.stop.is_success() {
            let has_levels = !problem.corrections.is_empty() && problem.estimates_noise();
            let integrates = is_marginal || (has_levels && problem.unknowns.varied.is_empty());
            of_profiles = profile::add_intervals(
                &reached,
                integrates,
                &|| fitter.is_interrupted(),
                &mut estimates,
            );
        }

        let Reached {
            problem,
            iterate,
            start,
            stop,
            history,
            step_error,
            warnings: of_parameters,
            ..
        } = reached;
        let (iterate, forecast_error) = with_forecast(&problem, iterate);
        let forward = problem.is_substituted().then(|| {
            let problem = problem.form.forward(&problem).into_owned();
            ForwardForm { unknowns: unknowns_following(&problem, &iterate.trajectory), problem }
        });
        let mut fit = Self {
            forward,
            method: fitter.method,
            start,
            attempts,
            stop,
            history,
            estimates,
            derived,
            is_marginal,
            bands: OnceLock::new(),
            comparisons: iterate.trajectory.comparisons(&problem),
            chi_square: ChiSquare::of(&problem, &iterate),
            error_bars,
            warnings: Vec::new(),
            problem,
            iterate,
        };
        fit.warnings = warnings_about(&fit, &fit.problem, step_error, forecast_error.as_ref());
        fit.warnings.extend(skipped_event(&fit.problem, false));
        fit.warnings.extend(coarse_noise(&fit.problem, &fit.iterate.trajectory));
        fit.warnings.extend(of_parameters.into_iter().chain(of_profiles));
        fit.warnings.extend(warnings::of_derived(&fit.derived));
        fit
    }

    /// The problem, with the noise levels and the step that the fit settled on.
    pub fn problem(&self) -> &Problem {
        self.forward.as_ref().map_or(&self.problem, |forward| &forward.problem)
    }

    /// The start that led here.
    pub fn start(&self) -> Start {
        self.start
    }

    /// Every start that was tried, in order.
    pub fn attempts(&self) -> &[Attempt] {
        &self.attempts
    }

    /// The Lagrange multipliers: the sensitivity of the cost to the state and the forcing through
    /// time. They are found without overflow on a window of any length.
    pub fn costates(&self) -> Result<Sensitivity> {
        let Self { problem, iterate, .. } = self;
        if problem.is_substituted() {
            return Err(Error::input("a fit in the substitution form has no costates"));
        }
        let costates = BackwardSweep::costates(problem, &iterate.linear, iterate.unknowns())?;
        let found = Sensitivity::carried_back(
            problem,
            &iterate.trajectory,
            self.cost(),
            costates,
            &[],
            false,
        )?;
        Ok(found.of_cost(problem, iterate.unknowns()))
    }

    fn bands(&self) -> &Bands {
        self.bands.get_or_init(|| self.error_bars.bands(&self.problem, &self.iterate, &mut []))
    }

    /// The degrees of freedom for signal: how many of the observations the unknowns use up.
    pub fn signal_dof(&self) -> f64 {
        self.bands().leverage
    }

    /// The sd of a state's model error, if the fit estimated it.
    pub fn estimated_model_error(&self, state: &str) -> Option<f64> {
        self.problem.estimated_model_error(state)
    }

    /// Whether the optimiser reached a minimum or, under a coupling, settled. A poor fit can converge too: see
    /// [`chi_square`](Self::chi_square) and [`warnings`](Self::warnings).
    pub fn converged(&self) -> bool {
        self.stop.is_success()
    }

    /// Why the optimiser stopped.
    pub fn stop(&self) -> Stop {
        self.stop
    }

    /// The optimiser.
    pub fn method(&self) -> Method {
        self.method
    }

    /// The iterations over the whole window, from all the starts together.
    pub fn iterations(&self) -> usize {
        self.attempts.iter().map(|attempt| attempt.iterations).sum()
    }

    /// Whether the parameters maximise the marginal likelihood, with the corrections and the initial values
    /// integrated out. Otherwise they minimise the [cost](Self::cost).
    pub fn is_marginal(&self) -> bool {
        self.is_marginal
    }

    /// The logarithm of the density of the data at the estimate, with its constants and without the priors of
    /// the parameters. Any corrections are integrated out, and the unknown initial values with them.
    ///
    /// It is NaN if the path of a fit in the substitution form cannot be run.
    pub fn log_likelihood(&self) -> f64 {
        if !self.problem.is_substituted() {
            return log_likelihood(&self.problem, &self.iterate);
        }
        Conditional::in_forward_form(&self.problem, &self.iterate).map_or(f64::NAN, |mut path| {
            path.settle();
            log_likelihood(&path.problem, &path.iterate)
        })
    }

    /// The cost J at the estimate.
    pub fn cost(&self) -> f64 {
        self.iterate.cost.total()
    }

    /// The cost at the start that led here, and after each iteration. It can rise while gaps are
    /// being closed, where a noise level was updated, and on the way to a marginal estimate.
    pub fn history(&self) -> &[f64] {
        &self.history
    }

    /// The length of a time step, which the fit may have shortened if it was automatic.
    pub fn step(&self) -> f64 {
        self.problem.step()
    }

    /// All the unknowns, in the order of [`Problem::unknowns`]. After a fit in the substitution form,
    /// the model errors among them are those that make a run follow the fitted path.
    pub fn unknowns(&self) -> &[f64] {
        self.forward.as_ref().map_or(self.iterate.unknowns(), |forward| &forward.unknowns)
    }

    /// The unknown initial values, then the unknown parameters.
    pub fn estimates(&self) -> &[Estimate] {
        &self.estimates
    }

    /// The unknown parameter, or the unknown initial value of the state, of this name.
    pub fn estimate(&self, name: &str) -> Option<&Estimate> {
        self.estimates.iter().find(|estimate| estimate.name == name)
    }

    /// The [derived quantities](crate::ProblemBuilder::derived).
    pub fn derived(&self) -> &[Derived] {
        &self.derived
    }

    /// The correlation between the errors of two [estimates](Self::estimate), if both are determined.
    pub fn correlation(&self, first: &str, second: &str) -> Option<f64> {
        let position =
            |name: &str| self.estimates.iter().position(|estimate| estimate.name == name);
        let i = position(first)?;
        let j = position(second)?;
        let sd_i = self.estimates[i].sd?;
        let sd_j = self.estimates[j].sd?;
        let terms = self.error_bars.directions().iter().filter_map(|Direction { vector, sd }| {
            sd.map(|sd| (vector[i] * sd / sd_i) * (vector[j] * sd / sd_j))
        });
        Some(if i == j { 1.0 } else { terms.sum::<f64>().clamp(-1.0, 1.0) })
    }

    /// The states, forcings and observed quantities through the window, forecast included.
    pub fn curves(&self) -> &Curves {
        &self.bands().curves
    }

    /// Each series beside the fitted model.
    pub fn comparisons(&self) -> &[Comparison] {
        &self.comparisons
    }

    /// The noise level of the series of this name, if the fit estimated it.
    pub fn estimated_sd(&self, series: &str) -> Option<f64> {
        let comparison = self.comparisons.iter().find(|comparison| comparison.name == series)?;
        comparison.sd.first().copied().filter(|_| comparison.sd_is_estimated)
    }

    /// The test of the misfit against the stated errors.
    pub fn chi_square(&self) -> ChiSquare {
        self.chi_square
    }

    /// How many observed values were used, and how many were not.
    pub fn counts(&self) -> Counts {
        self.problem.counts()
    }

    /// Reasons to distrust the fit.
    pub fn warnings(&self) -> &[Warning] {
        &self.warnings
    }
}

/// A short summary: why the fit stopped, the estimates and the warnings.
impl fmt::Display for Fit {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let short = |value: f64, digits: usize| {
            plain(format!("{value:.digits$e}").parse().unwrap_or(value))
        };
        let error_bar = |sd: Option<f64>| {
            sd.map_or("(undetermined)".into(), |sd| format!("± {}", short(sd, 1)))
        };
        write!(
            f,
            "cost {} after {} iterations: {}",
            short(self.cost(), 6),
            self.iterations(),
            self.stop
        )?;
        for Estimate { role, name, value, sd, .. } in &self.estimates {
            let prefix = if *role == Role::Initial { "initial " } else { "" };
            write!(f, "\n{prefix}{name} = {} {}", short(*value, 5), error_bar(*sd))?;
        }
        for Derived { name, value, sd } in &self.derived {
            write!(f, "\n{name} = {} {}", short(*value, 5), error_bar(*sd))?;
        }
        self.warnings.iter().try_for_each(|warning| write!(f, "\nwarning: {warning}"))
    }
}

/// Of an iterate of the forward form.
fn log_likelihood(problem: &Problem, iterate: &Iterate) -> f64 {
    let Trajectory { unknowns, parameters, residuals, .. } = &iterate.trajectory;
    let given_path = problem.readings.log_density(long_dot(residuals, residuals), parameters);
    if problem.corrections.is_empty() {
        return given_path;
    }
    let priors = 0.5 * problem.corrections.squares(unknowns, &problem.timeline)
        + problem.unknowns.initial_prior_cost(unknowns);
    given_path - priors - iterate.path_log_determinant(problem)
}

/// The iterate carried on past the last observation for as long as it stays finite, and if that is
/// not to the window's end, why.
fn with_forecast(problem: &Problem, iterate: Iterate) -> (Iterate, Option<Error>) {
    if iterate.trajectory.last_node() == problem.timeline.len() {
        return (iterate, None);
    }
    let mut trajectory = iterate.trajectory.clone();
    let failure = trajectory.forecast(problem).err();
    match Iterate::along(problem, trajectory) {
        Ok(longer) => (longer, failure),
        Err(error) => (iterate, failure.or(Some(error))),
    }
}

fn warnings_about(
    fit: &Fit,
    problem: &Problem,
    step_error: f64,
    forecast: Option<&Error>,
) -> Vec<Warning> {
    let mut warnings = problem.readings.warnings();
    warnings.extend(warnings::of_minimum(
        &problem.unknowns,
        fit.stop(),
        &fit.chi_square(),
        fit.estimates(),
    ));
    let mut warn = |kind, message| warnings.push(Warning::new(kind, message));
    for (series, comparison) in problem.readings.series.iter().zip(fit.comparisons()) {
        if let Some(correlation) =
            warnings::significant_autocorrelation(comparison, series.magnitude)
        {
            warn(
                WarningKind::CorrelatedResiduals,
                format!(
                    "successive residuals of `{}` are correlated ({correlation:.2}). The model misses \
                 something or the errors are not independent, so the error bars are too small",
                    series.name
                ),
            );
        }
    }
    warnings.extend((step_error > COARSE).then(|| problem.timeline.coarse_fit(step_error)));
    warnings.extend(forecast.map(Warning::forecast_cut_short));
    warnings
}
