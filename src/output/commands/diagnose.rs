//! `diagnose`: whether these controls can fit these data.

use serde::Serialize;

use super::optimiser::OptimiserSettings;
use super::optimiser::{of_steps, step_warnings};
use super::texts;
use super::{About, Details, Finding};
use crate::diagnosis::{Diagnosis, Spectrum};
use crate::output::estimates;
use crate::output::files::{self, Folder};
use crate::output::monitor::Monitor;
use crate::output::numbers::{power_of_ten, significant};
use crate::output::report::{Block, Colour, Figures, Plot, curves};
use crate::{Fit, Result, Study};

/// The text lists at most this many Lyapunov exponents.
const MOST_EXPONENTS: usize = 12;

/// The settings of `diagnose`.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct DiagnoseSettings {
    /// How to make the fit that is diagnosed.
    pub optimiser: OptimiserSettings,
}

/// The keys of `diagnose`.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct DiagnoseSummary {
    /// The best fit found, or the guess if none could be run.
    pub about: About,
    /// The cost of that fit.
    pub cost: Option<f64>,
    /// How many observations its unknowns use up.
    pub signal_dof: Option<f64>,
    /// Over the window, largest first.
    pub lyapunov_exponents: Vec<f64>,
    /// How long the tangent-linear model holds.
    pub linear_horizons: Vec<LinearHorizon>,
    /// Whether the controls can fit the data, unless a fitted noise level leaves that open.
    pub can_fit: Option<bool>,
    /// The same in words.
    pub verdict: String,
    /// From the unknowns to the last state.
    pub controllability: SpectrumSummary,
    /// From the first state to the data.
    pub observability: SpectrumSummary,
    /// From the unknowns to the data.
    pub product: SpectrumSummary,
}

/// How long the tangent-linear model holds for one size of change.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct LinearHorizon {
    /// The change in the first state, as a share of its spread.
    pub change: f64,
    /// The time, or `None` for the whole window.
    pub time: Option<f64>,
}

/// The singular values of a matrix. [`Spectrum`] says more.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct SpectrumSummary {
    /// How many lie above the threshold.
    pub effective_rank: usize,
    /// How many there could be.
    pub size: usize,
    /// The least that counts.
    pub threshold: f64,
    /// Their logarithms, largest first.
    pub log10_singular_values: Vec<f64>,
    /// How many are lost in round-off.
    pub unresolved: usize,
}

pub fn run(
    study: &Study,
    settings: &DiagnoseSettings,
    monitor: &Monitor,
) -> Result<Finding<DiagnoseSummary>> {
    let fitter = settings.optimiser.fitter(monitor)?;
    let problem = study.problem()?;
    let diagnosis = fitter.diagnose(problem)?;
    Ok(Finding {
        summary: summary(&diagnosis),
        blocks: blocks(&diagnosis),
        failure: None,
        warnings: texts(
            &diagnosis
                .fit
                .as_ref()
                .map_or_else(|| step_warnings(problem), |fit| of_steps(fit.warnings())),
        ),
        steps: diagnosis.fit.as_ref().map_or(problem, Fit::problem).steps(),
        details: Box::new(diagnosis),
    })
}

fn summary(diagnosis: &Diagnosis) -> DiagnoseSummary {
    let fit = diagnosis.fit.as_ref();
    let horizons = diagnosis.linear_horizons.iter();
    let spectrum = |spectrum: &Spectrum| SpectrumSummary {
        effective_rank: spectrum.effective_rank(),
        size: spectrum.size,
        threshold: spectrum.threshold,
        log10_singular_values: spectrum.log10.clone(),
        unresolved: spectrum.unresolved,
    };
    DiagnoseSummary {
        about: if fit.is_some() { About::Fit } else { About::Guess },
        cost: fit.map(Fit::cost),
        signal_dof: fit.map(Fit::signal_dof),
        lyapunov_exponents: diagnosis.lyapunov_exponents.clone(),
        linear_horizons: horizons.map(|&(change, time)| LinearHorizon { change, time }).collect(),
        can_fit: diagnosis.can_fit,
        verdict: diagnosis.verdict.clone(),
        controllability: spectrum(&diagnosis.controllability),
        observability: spectrum(&diagnosis.observability),
        product: spectrum(&diagnosis.product),
    }
}

/// Each spectrum with its title.
fn spectra(diagnosis: &Diagnosis) -> [(&'static str, &Spectrum); 3] {
    [
        ("controllability (unknowns to last state)", &diagnosis.controllability),
        ("observability (first state to data)", &diagnosis.observability),
        ("product (unknowns to data)", &diagnosis.product),
    ]
}

fn blocks(diagnosis: &Diagnosis) -> Vec<Block> {
    let about = match &diagnosis.fit {
        Some(fit) => format!(
            "All that follows is about the best fit found. {} Its unknowns use up {} of the observations.",
            estimates::chi_square(&fit.chi_square()),
            significant(fit.signal_dof(), 3),
        ),
        None => "No fit could be run, so all that follows is about the guess.".into(),
    };
    let rows = spectra(diagnosis).map(|(title, spectrum)| {
        let smallest = spectrum.log10.get(spectrum.size.saturating_sub(1));
        let [largest, smallest] = [spectrum.log10.first(), smallest]
            .map(|value| value.map_or("0".into(), |value| power_of_ten(*value)));
        vec![
            title.into(),
            format!("{} of {}", spectrum.effective_rank(), spectrum.size),
            largest,
            smallest,
        ]
    });
    let exponents = &diagnosis.lyapunov_exponents;
    let listed: Vec<_> =
        exponents.iter().take(MOST_EXPONENTS).map(|exponent| significant(*exponent, 3)).collect();
    let more = if exponents.len() > MOST_EXPONENTS { ", …" } else { "" };
    let horizons = diagnosis.linear_horizons.iter().map(|(change, time)| {
        vec![
            format!("{change:e} of its spread"),
            time.map_or("the whole window".into(), |time| significant(time, 3)),
        ]
    });
    vec![
        Block::Text(about),
        Block::Text(format!(
            "The Lyapunov exponents over this window, per unit of time, are {}{more}.",
            listed.join(", ")
        )),
        Block::table(["Matrix", "effective rank", "largest singular value", "smallest"], rows),
        Block::table(
            ["For a change in the first state of", "the tangent-linear model holds for"],
            horizons,
        ),
        Block::Verdict {
            is_good: diagnosis.can_fit != Some(false),
            text: diagnosis.verdict.clone(),
        },
    ]
}

impl Details for Diagnosis {
    fn write(&self, folder: &mut Folder) -> Result<()> {
        match &self.fit {
            Some(fit) => files::write_run(folder, fit.curves(), fit.comparisons()),
            None => Ok(()),
        }
    }

    fn figures(&self) -> Vec<Figures> {
        let plots = spectra(self).map(|(title, spectrum)| {
            let points = (1..).map(f64::from).zip(spectrum.log10.iter().copied());
            let plot = Plot::new(title, "number").y_label("log₁₀").short().whole_x();
            plot.guides(&[spectrum.threshold.log10()]).points(Colour::Model, points.collect())
        });
        let caption = "Unknowns are in prior standard deviations, states in their spread, and data in their \
                       standard deviations. Those above the rule count toward the effective rank.";
        let mut figures = vec![Figures::new("Singular values", caption, plots)];
        if let Some(fit) = &self.fit {
            figures.extend(curves::of_run(fit.curves(), fit.comparisons()));
        }
        figures
    }
}
