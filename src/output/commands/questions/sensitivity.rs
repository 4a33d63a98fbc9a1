//! `sensitivity`: how the cost, or any quantity, depends on the state and forcing through time.

use serde::Serialize;

use super::Quantity;
use crate::derivatives::Sensitivity;
use crate::output::commands::optimiser::{self, OptimiserSettings};
use crate::output::commands::{About, Details, Finding, texts};
use crate::output::files::{Folder, tables};
use crate::output::monitor::Monitor;
use crate::output::named::Named;
use crate::output::numbers::significant;
use crate::output::report::{Block, Figures, curves};
use crate::{Result, Study};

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
    /// Its slope in each unknown parameter. That of the cost takes in the priors.
    pub parameters: Named<f64>,
    /// Its slope in a steady change of each forcing.
    pub forcing: Named<f64>,
}

pub fn run(
    study: &Study,
    settings: &SensitivitySettings,
    monitor: &Monitor,
) -> Result<Finding<SensitivitySummary>> {
    let formula = settings.of.expression().map(|own| study.quantity(own)).transpose()?;
    let time = settings.of.time(study.problem()?.times())?;
    let centre = settings.optimiser.fit_or_guess(settings.fitted, study.problem()?, monitor)?;
    let problem = centre.problem();
    let mut warnings = texts(&centre.warnings());
    warnings.extend(super::between_steps(problem.times(), time, problem.signature())?);

    let unknowns = centre.unknowns();
    let is_mean = matches!(settings.of, Quantity::Mean { .. });
    let sensitivity = match (&formula, &centre.fit) {
        (Some(formula), _) if is_mean => problem.sensitivity(&unknowns, |path| path.mean(formula)),
        (Some(formula), _) => problem.sensitivity(&unknowns, |path| path.at(time, formula)),
        (None, Some(fit)) => fit.costates(),
        (None, None) => problem.costates(&unknowns),
    }?;

    let of_mean =
        formula.filter(|_| is_mean).and_then(|formula| problem.coarse_mean(&unknowns, formula));
    warnings.extend(texts(&of_mean));

    let what = settings.of.in_words(time);
    let about = centre.about();
    let initial = sensitivity.states.iter().map(|(name, costate)| (name, costate[0])).collect();
    let summary = SensitivitySummary {
        of: what.clone(),
        about,
        value: sensitivity.value,
        initial,
        parameters: sensitivity.parameters.iter().cloned().collect(),
        forcing: sensitivity.steady_forcing.iter().cloned().collect(),
    };
    let mut blocks = vec![super::heading(about, &what, sensitivity.value), table(&sensitivity)];
    blocks.extend(super::lasting_slopes(summary.parameters.iter(), summary.forcing.iter()));
    Ok(Finding {
        summary,
        blocks,
        details: Box::new(Slopes { what, sensitivity }),
        failure: centre
            .fit
            .as_ref()
            .and_then(|fit| optimiser::failure(fit.converged(), fit.stop())),
        warnings,
        steps: problem.steps(),
    })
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
