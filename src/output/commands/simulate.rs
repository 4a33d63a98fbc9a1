//! `simulate`: a run from the guess, and synthetic observations of it.

use serde::Serialize;

use super::runs::GridRun;
use super::{Details, Finding, Numbers, texts};
use crate::diagnosis::Truncation;
use crate::fields::FieldProblem;
use crate::output::files::Folder;
use crate::output::named::Named;
use crate::output::numbers::{counted, significant};
use crate::output::report::{Block, Figures, curves, fields, row};
use crate::results::Curve;
use crate::{Result, Study};

/// The settings of `simulate`.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct SimulateSettings {
    /// Draw synthetic observations at the data's times, with this seed. They are among the saved files.
    pub seed: Option<u64>,
    /// Estimate the covariance and autocorrelation of the time scheme's error, from an accurate run.
    pub truncation: bool,
}

/// The keys of `simulate`.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct SimulateSummary {
    /// The seed of the synthetic observations.
    pub seed: Option<u64>,
    /// Each state or field at the end of the run. Its key is `final`.
    #[serde(rename = "final")]
    pub final_state: Named<Numbers>,
    /// The time scheme's error, if it was asked for.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub truncation: Option<TruncationSummary>,
}

/// What an accurate run leaves over in the discrete equations, as a rate.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct TruncationSummary {
    /// Between two states.
    pub covariance: Named<Named<f64>>,
    /// Of each state, for lags of 0 to 30 steps.
    pub autocorrelation: Named<Vec<f64>>,
}

pub fn run(study: &Study, settings: &SimulateSettings) -> Result<Finding<SimulateSummary>> {
    match study.fields() {
        Some(problem) if !settings.truncation => simulate_fields(study, problem, settings.seed),
        _ => simulate_states(study, settings),
    }
}

fn simulate_states(study: &Study, settings: &SimulateSettings) -> Result<Finding<SimulateSummary>> {
    let problem = study.problem()?;
    let mut run = problem.simulate(&problem.guess())?;
    let mut synthetic = Vec::new();
    if let Some(seed) = settings.seed {
        run = run.observe(seed)?;
        synthetic = study.tables(&run.observations())?;
    }
    let states = run.curves().states;
    let last = |curve: &Curve| Numbers::One(curve.values[curve.values.len() - 1]);
    let final_state = states.iter().map(|curve| (&curve.name, last(curve))).collect();
    let mut summary = SimulateSummary { seed: settings.seed, final_state, truncation: None };
    let mut blocks = opening(settings.seed, problem.counts().used);
    let header = ["State", "first", "last", "lowest", "highest"];
    blocks.push(Block::table(header, states.iter().map(range_row)));

    let mut truncation = None;
    if settings.truncation {
        let names = problem.signature().states();
        let errors = problem.truncation(&problem.guess())?;
        let statistics = summary.truncation.insert(truncation_summary(&errors, names));
        blocks.extend(truncation_blocks(statistics));
        truncation = Some(curves::of_truncation(&errors, names));
    }
    let warnings = texts(run.warnings());
    let details = Box::new(Simulated { run, synthetic, truncation });
    Ok(Finding { summary, blocks, details, failure: None, warnings, steps: problem.steps() })
}

fn simulate_fields(
    study: &Study,
    problem: &FieldProblem,
    seed: Option<u64>,
) -> Result<Finding<SimulateSummary>> {
    let run = problem.simulate(&problem.guess())?;
    let synthetic = match seed {
        Some(seed) => study.tables(&problem.observe(&run, seed)?)?,
        None => Vec::new(),
    };
    let names = problem.signature().states();
    let last = run.snapshots.values.last().into_iter().flatten().cloned().map(Numbers::List);
    let mut blocks = opening(seed, problem.counts().used);
    blocks.push(fields::ranges(problem.mesh(), problem.field_names(), &run.snapshots));
    Ok(Finding {
        summary: SimulateSummary { seed, final_state: Named::zip(names, last), truncation: None },
        blocks,
        failure: None,
        warnings: texts(&run.warnings),
        steps: problem.steps(),
        details: Box::new(Simulated {
            run: GridRun::new(problem, run),
            synthetic,
            truncation: None,
        }),
    })
}

/// What was run, and what was drawn.
fn opening(seed: Option<u64>, observations: usize) -> Vec<Block> {
    let text = "A free run from the known values and the guesses.".into();
    let mut blocks = vec![Block::Verdict { is_good: true, text }];
    if let Some(seed) = seed {
        let drawn = counted(observations, "synthetic observation");
        let text = format!("Drew {drawn} with seed {seed}. `costate fit` reads them with --data.");
        blocks.push(Block::Text(text));
    }
    blocks
}

fn range_row(Curve { name, values, .. }: &Curve) -> Vec<String> {
    let first = values[0];
    let last = values[values.len() - 1];
    let lowest = values.iter().copied().fold(first, f64::min);
    let highest = values.iter().copied().fold(first, f64::max);
    row(name, [first, last, lowest, highest].map(|value| significant(value, 6)))
}

fn truncation_summary(errors: &Truncation, states: &[String]) -> TruncationSummary {
    let covariance = errors.covariance();
    let rows = covariance.row_iter().map(|row| Named::zip(states, row.iter().copied()));
    let lags = Vec::from_iter((0..=curves::LAGS).map(|lag| errors.autocorrelation(lag)));
    let of_state = |state: usize| lags.iter().map(|lag| lag[state]).collect();
    TruncationSummary {
        covariance: Named::zip(states, rows),
        autocorrelation: Named::zip(states, (0..states.len()).map(of_state)),
    }
}

fn truncation_blocks(
    TruncationSummary { covariance, autocorrelation }: &TruncationSummary,
) -> [Block; 2] {
    let rows = covariance.iter().map(|(name, entries)| {
        let numbers = entries.iter().map(|(_, entry)| *entry).chain([autocorrelation[name][1]]);
        row(name, numbers.map(|number| significant(number, 4)))
    });
    let states = covariance.iter().map(|(name, _)| name);
    let header = std::iter::once("Covariance").chain(states).chain(["correlation a step later"]);
    let text = "An accurate run leaves this error in the discrete equations, as a rate.";
    [Block::Text(text.into()), Block::table(header, rows)]
}

struct Simulated<R> {
    run: R,
    /// The synthetic observations as CSV, a text for each of the study's tables.
    synthetic: Vec<String>,
    truncation: Option<Figures>,
}

impl<R: Details> Details for Simulated<R> {
    fn write(&self, folder: &mut Folder) -> Result<()> {
        for (number, text) in (1..).zip(&self.synthetic) {
            let suffix = if number == 1 { String::new() } else { format!("-{number}") };
            folder.write_text(&format!("observations{suffix}.csv"), text)?;
        }
        self.run.write(folder)
    }

    fn figures(&self) -> Vec<Figures> {
        let mut figures = self.run.figures();
        figures.extend(self.truncation.clone());
        figures
    }
}
