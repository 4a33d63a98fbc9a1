//! `sensitivity`: how the cost, or any quantity, depends on the state and forcing through time.

use serde::Serialize;

use super::optimiser::{self, OptimiserSettings};
use super::{About, Details, Finding, texts};
use crate::derivatives::Sensitivity;
use crate::output::files::{Folder, tables};
use crate::output::monitor::Monitor;
use crate::output::named::Named;
use crate::output::numbers::significant;
use crate::output::report::{Block, Figures, curves};
use crate::{Error, Problem, Result, Study};

/// A time is that of a step if it is within this share of a step from it.
const SAME_TIME: f64 = 1e-6;

/// The settings of `sensitivity`.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct SensitivitySettings {
    /// What to find the slopes of.
    pub of: Quantity,
    /// Fit first, and use the fit in place of the guess.
    pub fitted: bool,
    /// How to make that fit.
    pub optimiser: OptimiserSettings,
}

/// One number that depends on a run. An expression is of the states, forcing, parameters and `t`.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub enum Quantity {
    /// The cost.
    #[default]
    Cost,
    /// An expression at one time.
    At {
        /// The expression.
        expression: String,
        /// The time, or `None` for the end of the window.
        time: Option<f64>,
    },
    /// The mean of an expression over the window.
    Mean {
        /// The expression.
        expression: String,
    },
}

/// The keys of `sensitivity`.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct SensitivitySummary {
    /// The quantity, in words.
    pub of: String,
    /// Where it was taken.
    pub about: About,
    /// Its value.
    pub value: f64,
    /// Its slope in each initial state. That of the cost leaves out the priors.
    pub initial: Named<f64>,
}

pub fn run(
    study: &Study,
    settings: &SensitivitySettings,
    monitor: &Monitor,
) -> Result<Finding<SensitivitySummary>> {
    let formula = match &settings.of {
        Quantity::Cost => None,
        Quantity::At { expression, .. } | Quantity::Mean { expression } => {
            Some(study.quantity(expression)?)
        }
    };
    let time = time_of(&settings.of, study.problem()?)?;
    let centre = settings.optimiser.fit_or_guess(settings.fitted, study.problem()?, monitor)?;
    let problem = centre.problem();
    let mut warnings = texts(&centre.warnings());
    if let Some(between) = between_steps(problem, time) {
        if problem.signature().is_map() {
            return Err(Error::input(between + ", where a map has no state"));
        }
        warnings.push(between + ", so the expression is interpolated between them");
    }

    let unknowns = centre.unknowns();
    let is_mean = matches!(settings.of, Quantity::Mean { .. });
    let sensitivity = match (&formula, &centre.fit) {
        (Some(formula), _) if is_mean => problem.sensitivity(&unknowns, |path| path.mean(formula)),
        (Some(formula), _) => problem.sensitivity(&unknowns, |path| path.at(time, formula)),
        (None, Some(fit)) => fit.costates(),
        (None, None) => problem.costates(&unknowns),
    }?;

    let what = match &settings.of {
        Quantity::Cost => "the cost".into(),
        Quantity::At { expression, .. } => {
            format!("`{expression}` at t = {}", significant(time, 10))
        }
        Quantity::Mean { expression } => format!("the mean of `{expression}`"),
    };
    let about = centre.about();
    let initial = sensitivity.states.iter().map(|(name, costate)| (name, costate[0])).collect();
    let value = significant(sensitivity.value, 7);
    let heading = format!("At the {about}, {what} is {value}. These are its slopes.");
    Ok(Finding {
        summary: SensitivitySummary { of: what.clone(), about, value: sensitivity.value, initial },
        blocks: vec![Block::Text(heading), table(&sensitivity)],
        details: Box::new(Slopes { what, sensitivity }),
        failure: centre
            .fit
            .as_ref()
            .and_then(|fit| optimiser::failure(fit.converged(), fit.stop())),
        warnings,
        steps: problem.steps(),
    })
}

/// The end of the window, unless the quantity has a time of its own.
fn time_of(quantity: &Quantity, problem: &Problem) -> Result<f64> {
    let start = problem.times()[0];
    let end = problem.times()[problem.times().len() - 1];
    match *quantity {
        Quantity::At { time: Some(time), .. } if (start..=end).contains(&time) => Ok(time),
        Quantity::At { time: Some(time), .. } => Err(Error::input(format!(
            "--at {time} lies outside the window, which runs from {start} to {end}"
        ))),
        _ => Ok(end),
    }
}

/// Says between which steps a time lies, unless it is that of one.
fn between_steps(problem: &Problem, time: f64) -> Option<String> {
    let nodes = problem.times();
    if nodes.iter().any(|node| (node - time).abs() <= SAME_TIME * problem.step()) {
        return None;
    }
    let later = nodes.partition_point(|node| *node < time).clamp(1, nodes.len() - 1);
    let before = significant(nodes[later - 1], 10);
    let after = significant(nodes[later], 10);
    Some(format!("--at {time} lies between the steps at {before} and {after}"))
}

fn table(Sensitivity { times, states, forcing, .. }: &Sensitivity) -> Block {
    let rows = states.iter().chain(forcing).map(|(name, slopes)| {
        let peak = (0..slopes.len())
            .rev()
            .max_by(|&a, &b| slopes[a].abs().total_cmp(&slopes[b].abs()))
            .unwrap_or(0);
        vec![
            name.clone(),
            significant(slopes[0], 6),
            significant(slopes[peak], 6),
            significant(times[peak], 10),
        ]
    });
    Block::table(["In", "at the start", "largest", "at t"], rows)
}

struct Slopes {
    what: String,
    sensitivity: Sensitivity,
}

impl Details for Slopes {
    fn write(&self, folder: &mut Folder) -> Result<()> {
        tables::write_sensitivity(folder, &self.sensitivity)
    }

    fn figures(&self) -> Vec<Figures> {
        vec![curves::of_sensitivity(&self.what, &self.sensitivity)]
    }
}
