//! Can these controls fit these data, and if not, what should change?

use super::spectra::{MOST_OBSERVATIONS, Spectra, Spectrum};
use crate::error::{ErrorKind, Result, plain};
use crate::estimate::fitting::{Fit, Fitter};
use crate::problem::{Linearisation, Problem, Spacing, Trajectory};
use crate::warning::WarningKind;

/// The changes in the initial state that are tried, as shares of each state's spread.
const CHANGES: [f64; 3] = [1e-2, 1e-4, 1e-6];
/// A window counts as chaotic past this many Lyapunov times.
const CHAOTIC: f64 = 4.0;
/// A state's spread is taken over at most this many Lyapunov times, since a chaotic one can wander.
const STRETCH: f64 = 10.0;

/// What a problem's controls can do, and what its observations can see.
///
/// All of it holds about one trajectory: that of the fit or, if there is none, of the guess. An
/// unknown is measured against its prior sd or, without one, its own size. A state is measured
/// against its spread over the window or, if that is shorter, over ten Lyapunov times, and an observation against its sd.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Diagnosis {
    /// The best fit that was found.
    pub fit: Option<Fit>,
    /// From all the unknowns to the state at the last observation.
    pub controllability: Spectrum,
    /// From the initial state to the observations.
    pub observability: Spectrum,
    /// From all the unknowns to the observations. With forcing corrections or a model error, it
    /// covers the first 400 observations.
    pub product: Spectrum,
    /// The Lyapunov exponents over the window, largest first.
    pub lyapunov_exponents: Vec<f64>,
    /// For a change in the initial state of some share of its spread: that share, and how long the
    /// tangent-linear model stays right to within half. `None` means the whole window.
    pub linear_horizons: Vec<(f64, Option<f64>)>,
    /// Whether the controls can fit the data; `None` if the data cannot tell.
    pub can_fit: Option<bool>,
    /// The same in plain words, with what to change.
    pub verdict: String,
}

impl Problem {
    /// Fits the problem as [`fit`](Self::fit) does, and explains the outcome.
    pub fn diagnose(&self) -> Result<Diagnosis> {
        Fitter::new().diagnose(self)
    }
}

impl Fitter {
    /// Fits the problem, and explains the outcome.
    pub fn diagnose(&self, problem: &Problem) -> Result<Diagnosis> {
        let fit = match self.fit(problem) {
            Err(error) if error.kind() == ErrorKind::Input => return Err(error),
            fit => fit.ok(),
        };
        let (problem, unknowns) = fit
            .as_ref()
            .map_or((problem, problem.guess()), |fit| (fit.problem(), fit.unknowns().to_vec()));
        let trajectory = Trajectory::of(problem, &unknowns, problem.last_node())
            .map_err(|error| error.within("at the guess"))?;
        let linear = Linearisation::about(problem, &trajectory)?;
        let run = trajectory.as_run(problem)?;
        let lyapunov_exponents = run.lyapunov_exponents();
        let nodes = run.times().len();
        let span = run.times()[run.times().len() - 1] - run.times()[0];
        let stretches =
            lyapunov_exponents.first().map_or(1.0, |growth| (growth * span / STRETCH).max(1.0));
        let spreads = trajectory.spreads_within(((nodes as f64 / stretches) as usize).max(10));
        let spectra = Spectra::new(problem, &trajectory, &linear, &spreads);
        let [observability, product] = spectra.observability_and_product();
        let horizon = |share: f64| {
            (
                share,
                run.linear_horizon(&Vec::from_iter(spreads.iter().map(|spread| share * spread))),
            )
        };
        let mut diagnosis = Diagnosis {
            fit: fit.clone(),
            controllability: spectra.controllability(),
            observability,
            product,
            lyapunov_exponents,
            linear_horizons: CHANGES.map(horizon).into(),
            can_fit: None,
            verdict: String::new(),
        };
        (diagnosis.can_fit, diagnosis.verdict) = diagnosis.judge(problem);
        Ok(diagnosis)
    }
}

/// To two significant digits.
fn rough(value: f64) -> String {
    plain(format!("{value:.1e}").parse().unwrap_or(value))
}

impl Diagnosis {
    fn judge(&self, problem: &Problem) -> (Option<bool>, String) {
        let is_sound = |fit: &&Fit| {
            fit.chi_square().passed() && (fit.converged() || !fit.chi_square().noise_was_fitted)
        };
        let Some(fit) = self.fit.as_ref().filter(is_sound) else {
            return (
                Some(false),
                format!("No, these controls do not fit these data. {}", self.remedy(problem)),
            );
        };
        let has_pattern =
            fit.warnings().iter().any(|warning| warning.kind() == WarningKind::CorrelatedResiduals);
        let (can_fit, mut verdict) = match (fit.chi_square().noise_was_fitted, has_pattern) {
            (true, true) => (Some(false), format!("No: the fitted noise covers the misfit, but leaves a pattern in it. {}", self.remedy(problem))),
            (true, false) => (None, "Probably: the residuals show no pattern. But a fitted noise level covers any misfit, so state the sd for a firm answer.".into()),
            (false, _) => (Some(true), "Yes, these controls fit these data within their errors.".into()),
        };
        if fit.signal_dof() > 0.8 * problem.readings.len() as f64 {
            verdict +=
                " They could fit almost any data, though, so the fit is no test of the model.";
        }
        if self.observability.effective_rank() < self.observability.size {
            let seen = self.observability.effective_rank();
            let all = self.observability.size;
            verdict += &format!(
                " The observations see {seen} of the {all} directions of the initial state; observe more to see the rest."
            );
        }
        (can_fit, verdict)
    }

    fn remedy(&self, problem: &Problem) -> String {
        let span = problem.times()[problem.last_node()] - problem.times()[0];
        let growth = self.lyapunov_exponents.first().copied().unwrap_or(0.0);
        let rank = self.product.effective_rank();
        let covered = if problem.corrections.is_empty() {
            problem.readings.len()
        } else {
            problem.readings.len().min(MOST_OBSERVATIONS)
        };
        let reach = format!(
            "They can adjust {rank} combination{} of {covered} observations",
            if rank == 1 { "" } else { "s" }
        );
        let is_chaotic = growth * span > CHAOTIC && self.linear_horizons[0].1.is_some();
        let has_knots = problem
            .corrections
            .groups
            .iter()
            .any(|group| matches!(group.spacing, Spacing::Knots(_)));
        match problem.corrections.is_empty() {
            true if is_chaotic => format!(
                "The window spans {} Lyapunov times, and nothing acts after its start. Add forcing corrections or a model error, or shorten the window to about {}.",
                rough(growth * span),
                rough(CHAOTIC / growth),
            ),
            true => format!(
                "{reach}. The fit may be a local minimum, so try other guesses; check the equations and the sd of the data; make more parameters unknown; or add forcing corrections or a model error."
            ),
            _ if self.controllability.effective_rank() < self.controllability.size => format!(
                "They steer only {} of the state's {} directions. Add a model error, or a forcing with corrections, to the states that they miss.",
                self.controllability.effective_rank(),
                self.controllability.size,
            ),
            _ if rank < covered && has_knots => format!("{reach}. Add knots, or raise the sd of the corrections. The fit may also be a local minimum."),
            _ if rank < covered => format!("{reach} by more than the noise. Raise the sd of the corrections, or add a model error to more states."),
            _ => "They reach every observation, but only with corrections beyond their sd. Raise that, check the sd of the data, or try other guesses.".into(),
        }
    }
}
