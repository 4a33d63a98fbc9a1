//! What to beware of in a result.

use std::fmt;

use crate::error::Error;

/// What a [`Warning`] is about.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum WarningKind {
    /// The optimiser did not reach a minimum.
    NotConverged,
    /// The chi-square test rejects the fit.
    PoorFit,
    /// An unknown lies on a bound.
    ActiveBound,
    /// The data cannot determine some unknowns.
    Undetermined,
    /// Successive residuals resemble each other.
    CorrelatedResiduals,
    /// The time scheme's error matters.
    CoarseStep,
    /// A switch or an event may be passed without being located.
    Switch,
    /// An artefact of the estimate could pass for a trend in an invariant.
    FalseTrend,
    /// The model is unstable with the terms that it seems to lack, or fits worse.
    PoorCorrection,
    /// A sampler's chains have not explored the posterior well.
    PoorMixing,
    /// A cycle has lost track of the state.
    LostTrack,
    /// A method leaves out a setting or a part of the problem, or fills one in.
    Approximation,
    /// A coupling makes the derivatives differ from the true ones, or fails to make them stable.
    Coupled,
    /// The forecast does not reach the end of the window.
    ForecastCutShort,
    /// A file may not mean what was read from it.
    SuspectData,
    /// Some observations were left out.
    UnusedData,
    /// Small changes grow so much over the window that the gradient is of little use.
    Chaos,
    /// The parameters are those of the joint minimum of the cost, which is biased.
    JointBias,
    /// The error bars are rough, or twins show that they do not hold.
    ErrorBars,
    /// Inflation has blown up the spread of something that no observation holds.
    Inflation,
    /// The posterior has several modes, or a lower minimum was found.
    SeveralModes,
}

/// A reason to distrust a result, with what to do about it.
#[derive(Clone, Debug, PartialEq)]
pub struct Warning {
    kind: WarningKind,
    message: String,
}

impl Warning {
    pub(crate) fn new(kind: WarningKind, message: String) -> Self {
        Self { kind, message }
    }

    pub(crate) fn forecast_cut_short(cause: &Error) -> Self {
        Self::new(
            WarningKind::ForecastCutShort,
            format!("the forecast is cut short: {}", cause.message()),
        )
    }

    /// What it is about.
    pub fn kind(&self) -> WarningKind {
        self.kind
    }
}

impl fmt::Display for Warning {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.message)
    }
}
