//! `cycle`: assimilating a long record window after window.

mod details;

use std::time::Instant;

use serde::Serialize;

use super::{Finding, texts};
use crate::cycling::{Background, Cycler, Cycling, Method};
use crate::output::estimates::{self, BudgetSummary, DerivedSummary, EstimateSummary};
use crate::output::monitor::Monitor;
use crate::output::named::Named;
use crate::output::numbers::{counted, duration, significant, significant_or_dash};
use crate::output::overview::Overview;
use crate::output::report::{Block, row};
use crate::{Result, Study};
use details::{Cycled, budgets, histories};

/// The settings of `cycle`. Each that is given replaces its key under the study's `[cycle]`.
/// [`Cycler`] says more of each.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct CycleSettings {
    /// The method.
    pub method: Option<Method>,
    /// The size of an ensemble.
    pub members: Option<usize>,
    /// The factor on the anomalies after each analysis, or on an extended filter's covariance per unit of time.
    pub inflation: Option<f64>,
    /// Whether to mix the members by a random rotation after each analysis.
    pub rotate: Option<bool>,
    /// The radius of the local filter, in cells.
    pub radius: Option<f64>,
    /// How far back a smoother's window reaches.
    pub length: Option<f64>,
    /// The time from the end of one window to the next.
    pub shift: Option<f64>,
    /// The covariance of 3D-Var and 4D-Var.
    pub background: Option<Background>,
    /// The factor on that covariance.
    pub background_factor: Option<f64>,
    /// The most iterations in a window.
    pub max_iterations: Option<usize>,
    /// How much time at the start to leave out of the scores.
    pub burn_in: Option<f64>,
    /// Whether to observe a truth drawn from the priors, in place of the data.
    pub twin: Option<bool>,
    /// The seed of whatever is drawn at random.
    pub seed: u64,
}

/// The keys of `cycle`. Scores are over the times after the burn-in.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct CycleSummary {
    /// The method.
    pub method: String,
    /// The seed.
    pub seed: u64,
    /// Whether it was a twin experiment.
    pub twin: bool,
    /// The number of windows.
    pub windows: usize,
    /// The mean error of the `forecast`, the `analysis` and any `smoothed` estimate, if there is a truth.
    pub rmse: Named<Option<f64>>,
    /// The mean spread of each, if the method has one.
    pub spread: Named<Option<f64>>,
    /// The mean square of the innovations, in their expected sd.
    pub misfit: Option<f64>,
    /// The share of the windows in which it had lost track.
    pub lost: f64,
    /// The unknown parameters, after the last window.
    pub parameters: Named<EstimateSummary>,
    /// The derived quantities.
    pub derived: Named<DerivedSummary>,
    /// The innovations of each series.
    pub innovations: Named<CycleInnovations>,
    /// How often an observation had each rank among the members.
    pub ranks: Vec<usize>,
    /// The budget of each invariant, in the `analysis`.
    pub invariants: Named<Named<BudgetSummary>>,
    /// The whole time.
    pub solve_seconds: f64,
}

/// The innovations of one series. What is not finite is `None`.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct CycleInnovations {
    /// How many there are.
    pub count: usize,
    /// Their mean.
    pub bias: Option<f64>,
    /// Their root mean square.
    pub rms: Option<f64>,
    /// Their mean square, in their expected sd.
    pub mean_square: Option<f64>,
}

pub fn run(
    study: &Study,
    settings: &CycleSettings,
    monitor: &Monitor,
) -> Result<Finding<CycleSummary>> {
    let began = Instant::now();
    let monitor = monitor.clone();
    let cycler = cycler(study, settings)
        .on_progress(move |now| monitor.count(now.iteration, now.limit, "windows"));
    let found = match study.fields() {
        Some(problem) => cycler.cycle_fields(problem)?,
        None => cycler.cycle(study.problem()?)?,
    };
    let summary = summary(&found, settings.seed, began.elapsed().as_secs_f64());
    let blocks = blocks(&found, &summary);
    let warnings = texts(&found.warnings);

    let steps = found.steps;
    let overview = Overview::of(study)?;
    let budget_times = if found.budgets.is_empty() { &[] } else { study.problem()?.times() };
    let details = Box::new(Cycled {
        found,
        states: study
            .fields()
            .map_or(overview.states, |problem| &problem.field_names()[..problem.lasting_fields()])
            .to_vec(),
        mesh: study.fields().map(|problem| problem.mesh().clone()),
        budget_times: budget_times.to_vec(),
    });
    Ok(Finding { summary, blocks, details, failure: None, warnings, steps })
}

fn cycler(study: &Study, settings: &CycleSettings) -> Cycler {
    let mut cycler = study.cycler().seed(settings.seed);
    macro_rules! replace_if_given {
        ($($setting:ident),*) => {$(
            if let Some(value) = settings.$setting {
                cycler = cycler.$setting(value);
            }
        )*};
    }
    replace_if_given!(method, members, inflation, rotate, radius, length, shift);
    replace_if_given!(background, background_factor, max_iterations, burn_in, twin);
    cycler
}

fn summary(found: &Cycling, seed: u64, seconds: f64) -> CycleSummary {
    let parameters = found.parameters.iter().enumerate().map(|(index, estimate)| {
        let truth = true_parameter(found, index);
        (&estimate.name, EstimateSummary { truth, ..EstimateSummary::of(estimate) })
    });
    CycleSummary {
        method: found.method.name().into(),
        seed,
        twin: found.truth.is_some(),
        windows: found.windows,
        rmse: histories(found).map(|(name, history)| (name, history.mean_error)).collect(),
        spread: histories(found).map(|(name, history)| (name, history.mean_spread)).collect(),
        misfit: found.misfit,
        lost: found.lost,
        parameters: parameters.collect(),
        derived: estimates::derived_summary(&found.derived),
        innovations: innovations(found).collect(),
        ranks: found.ranks.clone(),
        invariants: estimates::budget_summary(&budgets(found)),
        solve_seconds: seconds,
    }
}

/// The parameters end the last column of a twin's truth.
fn true_parameter(found: &Cycling, index: usize) -> Option<f64> {
    let truth = found.truth.as_ref()?.as_slice();
    Some(truth[truth.len() - found.parameters.len() + index])
}

/// Sums over the innovations of one series.
#[derive(Clone, Default)]
struct Sums {
    count: usize,
    values: f64,
    squares: f64,
    /// The same for those that have an sd, in units of it.
    normalised_count: usize,
    normalised_squares: f64,
}

/// Each series that has any after the burn-in, by name.
fn innovations(found: &Cycling) -> impl Iterator<Item = (&String, CycleInnovations)> {
    let mut all = vec![Sums::default(); found.series.len()];
    for innovation in found.innovations.iter().filter(|own| own.time > found.burn_in) {
        let sums = &mut all[innovation.series];
        sums.count += 1;
        sums.values += innovation.value;
        sums.squares += innovation.value.powi(2);
        if let Some(sd) = innovation.sd {
            sums.normalised_count += 1;
            sums.normalised_squares += (innovation.value / sd).powi(2);
        }
    }
    let mean = |sum: f64, count: usize| Some(sum / count as f64).filter(|mean| mean.is_finite());
    found.series.iter().zip(all).filter(|(_, sums)| sums.count > 0).map(move |(name, sums)| {
        let statistics = CycleInnovations {
            count: sums.count,
            bias: mean(sums.values, sums.count),
            rms: mean(sums.squares, sums.count).map(f64::sqrt),
            mean_square: mean(sums.normalised_squares, sums.normalised_count),
        };
        (name, statistics)
    })
}

fn blocks(found: &Cycling, summary: &CycleSummary) -> Vec<Block> {
    let shown = |value: Option<f64>| significant_or_dash(value, 3);
    let verdict = format!(
        "Assimilated {} by {} in {}. After t = {}, the innovations have {} times the variance that it expects.",
        counted(found.windows, "window"),
        found.method,
        duration(summary.solve_seconds),
        significant(found.burn_in, 6),
        shown(found.misfit)
    );
    let mut blocks = vec![Block::Verdict { is_good: found.lost == 0.0, text: verdict }];
    if summary.twin {
        blocks.push(Block::Text(format!(
            "This is a twin experiment: seed {} drew a truth from the priors, and observations of it.",
            summary.seed
        )));
    }
    if found.analysis.mean_error.is_some() || found.analysis.mean_spread.is_some() {
        let rows = histories(found)
            .map(|(name, history)| row(name, [history.mean_error, history.mean_spread].map(shown)));
        blocks.push(Block::table(["Estimate", "RMS error", "spread"], rows));
    }
    if !found.parameters.is_empty() {
        let header = estimates::HEADER.into_iter().chain(summary.twin.then_some("truth"));
        let rows = found.parameters.iter().enumerate().map(|(index, estimate)| {
            let mut cells = estimates::table_row(estimate);
            cells.extend(true_parameter(found, index).map(|truth| significant(truth, 4)));
            cells
        });
        blocks.push(Block::table(header, rows));
    }
    blocks.extend(estimates::derived_table(&found.derived));
    let rows = innovations(found).map(|(name, own)| {
        row(name, [own.count.to_string(), shown(own.bias), shown(own.rms), shown(own.mean_square)])
    });
    blocks.push(Block::table(
        ["Innovations", "count", "bias", "RMS", "mean square ÷ expected"],
        rows,
    ));
    blocks.extend(estimates::budget_table(&budgets(found)));
    blocks
}
