//! `smooth`: the Kalman filter and the smoother, and the budgets.

use std::time::Instant;

use serde::Serialize;

use super::{Details, Finding, texts};
use crate::diagnosis::Resolution;
use crate::output::estimates::{
    self, BudgetSummary, ChiSquareSummary, DerivedSummary, EstimateSummary, NoiseLevels,
};
use crate::output::files::{self, Folder, tables};
use crate::output::named::Named;
use crate::output::numbers::{counted, duration, significant};
use crate::output::report::{Block, Figures, curves, passes, row};
use crate::results::{Role, WarningKind};
use crate::smoothing::{Budget, Gain, Pass, Smoothing};
use crate::{DMatrix, Error, Result, Study};

/// The settings of `smooth`.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct SmoothSettings {
    /// Also find the steady-state gain, and run a predictor-corrector with it.
    pub fixed_gain: bool,
    /// Also find which parts of the state the observations cannot see.
    pub resolution: bool,
    /// Also find the response to this innovation. It is in the saved files and the report.
    pub green: Option<Impulse>,
}

/// A unit innovation in one observation.
#[derive(Clone, Debug)]
pub struct Impulse {
    series: String,
    time: f64,
}

impl Impulse {
    /// In the observation of that series which is nearest to `time`.
    pub fn new(series: impl Into<String>, time: f64) -> Result<Self> {
        if !time.is_finite() {
            return Err(Error::input(format!("`{time}` is not a number")));
        }
        Ok(Self { series: series.into(), time })
    }
}

/// The keys of `smooth`.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct SmoothSummary {
    /// The logarithm of the density of the data.
    pub log_likelihood: f64,
    /// The unknown initial states.
    pub initial: Named<EstimateSummary>,
    /// The unknown parameters.
    pub parameters: Named<EstimateSummary>,
    /// The derived quantities.
    pub derived: Named<DerivedSummary>,
    /// The estimated noise of a series, or model error of a state.
    pub estimated_sd: Named<f64>,
    /// The test of the innovations.
    pub chi2: ChiSquareSummary,
    /// Those of each series.
    pub innovations: Named<SmoothInnovations>,
    /// The budget of each invariant, in the `prediction`, the `filter` and the `smoother`.
    pub invariants: Named<Named<BudgetSummary>>,
    /// The time that filtering and smoothing took.
    pub solve_seconds: f64,
    /// By state and then by series, if it was asked for.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub steady_gain: Option<Named<Named<f64>>>,
    /// What the observations see, if that was asked for.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub resolution: Option<Resolutions>,
}

/// The innovations of one series, in standard deviations.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct SmoothInnovations {
    /// How many there are.
    pub count: usize,
    /// Their mean.
    pub mean: f64,
    /// Their mean square.
    pub mean_square: f64,
}

/// What the observations see of the state.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Resolutions {
    /// By themselves.
    pub direct: ResolutionSummary,
    /// Over the window, with the model's help.
    pub window: ResolutionSummary,
}

/// A resolution matrix, in brief.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct ResolutionSummary {
    /// How many directions are seen.
    pub rank: usize,
    /// For each state, from 0 if it is unseen to 1 if it is wholly seen.
    pub diagonal: Named<f64>,
    /// Each direction that is not seen.
    pub null_space: Vec<Named<f64>>,
}

/// The filter and the smoother, and what they are compared with.
struct Smoothed {
    found: Smoothing,
    prediction: Option<Pass>,
    fixed_gain: Option<Pass>,
    green: Option<DMatrix<f64>>,
}

pub fn run(study: &Study, settings: &SmoothSettings) -> Result<Finding<SmoothSummary>> {
    let began = Instant::now();
    let found = study.problem()?.smooth()?;
    let seconds = began.elapsed().as_secs_f64();
    let mut warnings = texts(&found.warnings);
    let mut smoothed = Smoothed { found, prediction: None, fixed_gain: None, green: None };
    let found = &smoothed.found;
    let problem = &found.problem;
    let states = problem.signature().states();

    // A prediction serves only to compare budgets with.
    if !found.filter.budgets.is_empty() {
        match problem.predict() {
            Ok(pass) => smoothed.prediction = Some(pass),
            Err(error) => warnings.push(format!("there is no prediction: {error}")),
        }
    }
    let (mut summary, mut blocks) = describe(found, &smoothed.budgets(), seconds);

    if settings.fixed_gain {
        let gain = problem.steady_gain()?;
        let series = smoothed.series();
        let rows = gain.matrix.row_iter().map(|row| Named::zip(&series, row.iter().copied()));
        summary.steady_gain = Some(Named::zip(states, rows));
        blocks.push(gain_table(&gain, states, &series));
        smoothed.fixed_gain = Some(problem.predict_and_correct(&gain)?);
    }
    if settings.resolution {
        let guess = problem.guess();
        let direct = resolution_summary(&problem.direct_resolution(&guess)?, states);
        let window = resolution_summary(&problem.resolution(&guess)?, states);
        blocks.extend(resolution_blocks(&direct, &window, states));
        summary.resolution = Some(Resolutions { direct, window });
    }
    if let Some(Impulse { series, time }) = &settings.green {
        smoothed.green = Some(found.green_function(series, *time)?);
    }
    let steps = problem.steps();
    let has_failed = found.warnings.iter().any(|own| own.kind() == WarningKind::NotConverged);
    let failure = has_failed.then(|| "the fit of the parameters did not converge".into());
    Ok(Finding { summary, blocks, details: Box::new(smoothed), failure, warnings, steps })
}

/// What is reported whatever the settings.
fn describe(
    found: &Smoothing,
    budgets: &[(&str, &Budget)],
    seconds: f64,
) -> (SmoothSummary, Vec<Block>) {
    let noise = NoiseLevels::of(&found.problem, &found.comparisons);
    let series = found.comparisons.iter().enumerate();
    let innovations =
        Vec::from_iter(series.map(|(index, own)| (&own.name, innovations(found, index))));

    let verdict = format!(
        "Filtered and smoothed in {}. The log-likelihood is {}.",
        duration(seconds),
        significant(found.log_likelihood, 8)
    );
    let mut blocks = vec![
        Block::Verdict { is_good: true, text: verdict },
        Block::Text(estimates::chi_square(&found.chi_square)),
    ];
    blocks.extend(estimates::table(&found.estimates));
    blocks.extend(estimates::derived_table(&found.derived));
    blocks.extend(noise.table());
    blocks.push(innovation_table(&innovations));
    blocks.extend(estimates::budget_table(budgets));

    let summary = SmoothSummary {
        log_likelihood: found.log_likelihood,
        initial: estimates::with_role(&found.estimates, Role::Initial),
        parameters: estimates::with_role(&found.estimates, Role::Parameter),
        derived: estimates::derived_summary(&found.derived),
        estimated_sd: noise.summary(),
        chi2: ChiSquareSummary::of(&found.chi_square),
        innovations: innovations.into_iter().collect(),
        invariants: estimates::budget_summary(budgets),
        solve_seconds: seconds,
        steady_gain: None,
        resolution: None,
    };
    (summary, blocks)
}

fn innovations(found: &Smoothing, series: usize) -> SmoothInnovations {
    let values =
        Vec::from_iter(passes::normalised(&found.innovations, series).map(|(_, value)| value));
    let count = values.len();
    SmoothInnovations {
        count,
        mean: values.iter().sum::<f64>() / count as f64,
        mean_square: values.iter().map(|value| value * value).sum::<f64>() / count as f64,
    }
}

fn innovation_table(all: &[(&String, SmoothInnovations)]) -> Block {
    let rows = all.iter().filter(|(_, own)| own.count > 0).map(|(name, own)| {
        let SmoothInnovations { count, mean, mean_square } = *own;
        let mean = if mean.abs() < 1e3 { format!("{mean:.3}") } else { significant(mean, 3) };
        row(*name, [count.to_string(), mean, significant(mean_square, 3)])
    });
    Block::table(["Innovations ÷ their sd", "count", "mean", "mean square"], rows)
}

fn gain_table(gain: &Gain, states: &[String], series: &[String]) -> Block {
    let rows = states
        .iter()
        .zip(gain.matrix.row_iter())
        .map(|(state, entries)| row(state, entries.iter().map(|entry| significant(*entry, 4))));
    Block::table(std::iter::once("Steady gain").chain(series.iter().map(String::as_str)), rows)
}

fn resolution_summary(found: &Resolution, states: &[String]) -> ResolutionSummary {
    let unseen = found.null_space.column_iter();
    ResolutionSummary {
        rank: found.rank,
        diagonal: Named::zip(states, found.matrix.diagonal().iter().copied()),
        null_space: unseen.map(|direction| Named::zip(states, direction.iter().copied())).collect(),
    }
}

fn resolution_blocks(
    direct: &ResolutionSummary,
    window: &ResolutionSummary,
    states: &[String],
) -> [Block; 2] {
    let text = format!(
        "Of {} in the state, the observations see {} directly, and {} with the model's help. A resolution of 0 means unseen, and 1 wholly seen.",
        counted(states.len(), "direction"),
        direct.rank,
        window.rank
    );
    let rows = states.iter().map(|state| {
        row(state, [direct, window].map(|found| format!("{:.3}", found.diagonal[state].abs())))
    });
    [Block::Text(text), Block::table(["Resolution", "direct", "over the window"], rows)]
}

impl Smoothed {
    /// Each estimate with its name.
    fn passes(&self) -> Vec<(&'static str, &Pass)> {
        let all = [
            ("prediction", self.prediction.as_ref()),
            ("fixed_gain", self.fixed_gain.as_ref()),
            ("filter", Some(&self.found.filter)),
            ("smoother", Some(&self.found.smoother)),
        ];
        all.into_iter().filter_map(|(name, pass)| Some((name, pass?))).collect()
    }

    /// Each budget with the name of its estimate.
    fn budgets(&self) -> Vec<(&'static str, &Budget)> {
        let mut budgets = Vec::new();
        for (name, pass) in self.passes() {
            budgets.extend(pass.budgets.iter().map(|budget| (name, budget)));
        }
        budgets
    }

    fn series(&self) -> Vec<String> {
        self.found.comparisons.iter().map(|series| series.name.clone()).collect()
    }

    /// The times at which the estimates are compared.
    fn times(&self) -> &[f64] {
        let (_, first) = self.passes()[0];
        &first.curves.times
    }
}

impl Details for Smoothed {
    fn write(&self, folder: &mut Folder) -> Result<()> {
        let Smoothing { smoother, comparisons, innovations, problem, .. } = &self.found;
        files::write_run(folder, &smoother.curves, comparisons)?;
        for (name, Pass { curves, .. }) in self.passes() {
            if name != "smoother" {
                let columns = curves.states.iter().chain(&curves.invariants);
                tables::write_curves(folder, &format!("{name}.csv"), self.times(), columns)?;
            }
        }
        tables::write_budgets(folder, self.times(), &self.budgets())?;
        tables::write_innovations(folder, innovations, &self.series())?;
        if let Some(green) = &self.green {
            let states = problem.signature().states();
            tables::write_path(folder, "green.csv", problem.times(), states, green)?;
        }
        Ok(())
    }

    fn figures(&self) -> Vec<Figures> {
        let Smoothing { smoother, comparisons, innovations, problem, .. } = &self.found;
        let mut figures = curves::of_run(&smoother.curves, comparisons);
        // The comparison takes the place of the smoother's own plots.
        let compared = passes::compare(&self.passes());
        figures.retain(|section| compared.iter().all(|other| other.heading != section.heading));
        figures.extend(compared);
        figures.push(passes::budgets(self.times(), &self.budgets()));
        figures.push(passes::innovations(innovations, &self.series()));
        if let Some(green) = &self.green {
            let responses = problem.signature().states().iter().zip(green.row_iter());
            let plots = responses.map(|(name, row)| curves::about_zero(name, problem.times(), row));
            let caption = "The response to a unit innovation. The model carries it forward, and the smoother back.";
            figures.push(Figures::new("Green function", caption, plots));
        }
        figures
    }
}
