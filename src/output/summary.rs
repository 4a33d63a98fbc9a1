//! The summary of a run, as types. Its JSON is what `--json` prints and `summary.json` holds.
//!
//! A field has the name of its key. A number that is not finite is `null` in JSON.

use serde::{Serialize, Serializer};

pub use super::commands::About;
pub use super::commands::Numbers;
pub use super::commands::calibrate::{CalibrateSummary, CoverageSummary};
pub use super::commands::check::{CheckSummary, GradientSummary, TestSummary};
pub use super::commands::cycle::{CycleInnovations, CycleSummary};
pub use super::commands::diagnose::{DiagnoseSummary, LinearHorizon, SpectrumSummary};
pub use super::commands::fit::fields::{FieldEstimate, FieldFitSummary};
pub use super::commands::fit::states::{AttemptSummary, FitSummary};
pub use super::commands::questions::impact::{ImpactSummary, ShareSummary};
pub use super::commands::questions::maps::FieldSensitivitySummary;
pub use super::commands::questions::place::{PlaceSummary, SiteSummary};
pub use super::commands::questions::sensitivity::SensitivitySummary;
pub use super::commands::sample::{MarginalSummary, ModeSummary, SampleSummary};
pub use super::commands::scan::{ScanPoint, ScanSummary};
pub use super::commands::simulate::{SimulateSummary, TruncationSummary};
pub use super::commands::smooth::{
    ResolutionSummary, Resolutions, SmoothInnovations, SmoothSummary,
};
pub use super::commands::stability::{SearchSummary, StabilitySummary};
pub use super::commands::track::{CorrectionSummary, Misfits, SpectralRadii, TrackSummary};
pub use super::estimates::{BudgetSummary, ChiSquareSummary, DerivedSummary, EstimateSummary};
pub use super::named::Named;
pub use super::overview::{ClockSummary, ObservationCounts, StepCounts, StudySummary};
pub use super::provenance::{InputFile, Provenance};

use super::files::stored::FORMAT;
use super::overview::Overview;
use crate::Study;

/// All that a run found, but for its tables and plots.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Summary {
    /// The version of the summary and of the files beside it.
    pub format: u32,
    /// The name of the command.
    pub command: String,
    /// The command's own keys. In JSON they stand beside the others.
    pub results: Results,
    /// The keys that describe the study, which do so too. A sweep has none.
    pub study: Option<StudySummary>,
    /// What to beware of.
    pub warnings: Vec<String>,
    /// What the results were made from.
    pub provenance: Provenance,
    /// The other files of the run, once it has been saved.
    pub files: Option<Vec<String>>,
}

/// The keys of a summary that depend on the command.
#[derive(Clone, Debug, Serialize)]
#[serde(untagged)]
#[non_exhaustive]
#[allow(clippy::large_enum_variant, reason = "a run has only one, and a box would hinder matching")]
pub enum Results {
    /// Of `fit`, for a model without a grid.
    Fit(FitSummary),
    /// Of `fit`, for a model with one.
    FieldFit(FieldFitSummary),
    /// Of `calibrate`.
    Calibrate(CalibrateSummary),
    /// Of `sample`.
    Sample(SampleSummary),
    /// Of `smooth`.
    Smooth(SmoothSummary),
    /// Of `cycle`.
    Cycle(CycleSummary),
    /// Of `track`.
    Track(TrackSummary),
    /// Of `check`.
    Check(CheckSummary),
    /// Of `simulate`.
    Simulate(SimulateSummary),
    /// Of `diagnose`.
    Diagnose(DiagnoseSummary),
    /// Of `stability`.
    Stability(StabilitySummary),
    /// Of `scan`.
    Scan(ScanSummary),
    /// Of `sensitivity`.
    Sensitivity(SensitivitySummary),
    /// Of a sweep.
    Sweep(SweepSummary),
    /// Of `sensitivity`, as maps.
    FieldSensitivity(FieldSensitivitySummary),
    /// Of `impact`.
    Impact(ImpactSummary),
    /// Of `place`.
    Place(PlaceSummary),
    /// Not part of the public interface.
    #[doc(hidden)]
    Other(serde_json::Value),
}

impl Results {
    /// Whether a fit could start from them.
    pub(super) fn has_estimates(&self) -> bool {
        matches!(
            self,
            Self::Fit(_) | Self::FieldFit(_) | Self::Smooth(_) | Self::Sample(_) | Self::Cycle(_)
        )
    }

    pub(super) fn is_unfinished(&self) -> bool {
        match self {
            Self::Fit(fit) => fit.unfinished,
            Self::FieldFit(fit) => fit.unfinished,
            _ => false,
        }
    }
}

/// The keys of a sweep.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct SweepSummary {
    /// The command that was run.
    pub of: String,
    /// The number of runs.
    pub runs: usize,
    /// How many failed.
    pub failed: usize,
    /// How many came from the journal.
    pub resumed: usize,
    /// The number of seeds for each setting.
    pub seeds: usize,
    /// Each setting.
    pub table: Vec<SettingSummary>,
    /// The whole time.
    pub solve_seconds: f64,
}

/// The runs of one setting.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct SettingSummary {
    /// The value of each axis.
    pub setting: Named<String>,
    /// How many of the runs failed.
    pub failed: usize,
    /// Each key that is measured.
    pub measures: Named<MeasureSummary>,
}

/// One key of a summary, over the runs that did not fail. What cannot be had is NaN.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct MeasureSummary {
    /// The mean.
    pub mean: f64,
    /// Its standard error.
    pub standard_error: f64,
    /// The median.
    pub median: f64,
    /// The standard deviation.
    pub sd: f64,
}

impl Summary {
    pub(super) fn new(
        command: &str,
        results: Results,
        warnings: Vec<String>,
        provenance: Provenance,
    ) -> Self {
        let command = command.into();
        Self { format: FORMAT, command, results, study: None, warnings, provenance, files: None }
    }

    /// The text of `summary.json`.
    pub fn to_json(&self) -> String {
        pretty(self)
    }
}

impl Serialize for Summary {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let keys = Keys {
            format: self.format,
            provenance: Some(&self.provenance),
            files: self.files.as_deref(),
            ..Keys::new(&self.command, self.study.as_ref(), &self.results, &self.warnings)
        };
        keys.serialize(serializer)
    }
}

/// The keys of a summary in their order, around the command's own.
#[derive(Serialize)]
pub(super) struct Keys<'a, Own> {
    format: u32,
    command: &'a str,
    #[serde(skip_serializing_if = "Option::is_none")]
    title: Option<&'a Option<String>>,
    #[serde(flatten)]
    own: &'a Own,
    #[serde(flatten)]
    study: Option<&'a StudySummary>,
    /// Every summary has this key, even one with no study.
    #[serde(skip_serializing_if = "Option::is_none")]
    observations: Option<NoObservations>,
    warnings: &'a [String],
    #[serde(skip_serializing_if = "Option::is_none")]
    error: Option<&'a str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    provenance: Option<&'a Provenance>,
    #[serde(skip_serializing_if = "Option::is_none")]
    files: Option<&'a [String]>,
}

#[derive(Default, Serialize)]
struct NoObservations {
    used: usize,
    missing: usize,
    outside: usize,
}

impl<'a, Own> Keys<'a, Own> {
    pub(super) fn new(
        command: &'a str,
        study: Option<&'a StudySummary>,
        own: &'a Own,
        warnings: &'a [String],
    ) -> Self {
        Self {
            format: FORMAT,
            command,
            title: study.map(|study| &study.title),
            own,
            study,
            observations: study.is_none().then(NoObservations::default),
            warnings,
            error: None,
            provenance: None,
            files: None,
        }
    }
}

/// The main key of a command whose run failed outright, so that a script that reads only that key
/// still sees the failure. `()` is `null` in JSON.
#[derive(Serialize)]
#[serde(untagged)]
pub(super) enum Unreached {
    Fit { converged: bool },
    Calibrate { sound: bool },
    Sample { r_hat: () },
    Smooth { log_likelihood: () },
    Cycle { misfit: () },
    Check { passed: bool },
    Diagnose { can_fit: () },
    NoKey {},
}

/// The JSON for a run that failed outright.
pub(super) fn of_failure(command: &str, study: &Study, own: Unreached, error: &str) -> String {
    let study = Overview::of(study).ok().map(|overview| overview.summary(overview.steps));
    pretty(&Keys { error: Some(error), ..Keys::new(command, study.as_ref(), &own, &[]) })
}

fn pretty(summary: &impl Serialize) -> String {
    // Only a key that is not text could make this fail, and a summary has none.
    serde_json::to_string_pretty(summary).unwrap_or_default() + "\n"
}
