//! How far a method has come, and why it stopped.

use std::fmt;

/// Why an optimiser stopped.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Stop {
    /// No step can lower the cost by more than a negligible share.
    Converged,
    /// It used all the iterations that it was allowed.
    IterationLimit,
    /// The optimiser finds no step that lowers the cost, though its slope says that one should.
    Stalled,
    /// Even the shortest step downhill makes the cost or its derivatives infinite or NaN.
    NotFinite,
    /// The estimated noise levels were still changing after many refits.
    NoiseUnsettled,
    /// Under a coupling: no step from the coupled derivatives lowers the true cost.
    Settled,
    /// It was asked to stop.
    Interrupted,
}

impl Stop {
    pub(crate) fn is_success(self) -> bool {
        matches!(self, Self::Converged | Self::Settled)
    }
}

impl fmt::Display for Stop {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Converged => "no step can lower the cost further",
            Self::Settled => "no step from the coupled derivatives lowers the cost further",
            Self::Interrupted => "it was interrupted",
            Self::IterationLimit => "it reached the limit on iterations",
            Self::Stalled => {
                "no step lowers the cost, though its slope is not flat, as happens with chaos, a \
                 jump, a kink or a very narrow valley"
            }
            Self::NotFinite => "even the shortest step downhill makes the cost infinite or NaN",
            Self::NoiseUnsettled => "the estimated noise levels do not settle",
        })
    }
}

/// The state of a fit after an iteration.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Progress {
    /// The iterations so far, from the present start.
    pub iteration: usize,
    /// The most that there can be.
    pub limit: usize,
    /// The cost now.
    pub cost: f64,
}

type Callback = dyn Fn(&Progress) + Send + Sync;

/// What a method tells of its progress, if anything.
#[derive(Clone, Default)]
pub(crate) struct Observer(Option<std::sync::Arc<Callback>>);

impl Observer {
    pub(crate) fn new(callback: impl Fn(&Progress) + Send + Sync + 'static) -> Self {
        Self(Some(std::sync::Arc::new(callback)))
    }

    pub(crate) fn callback(&self) -> &Callback {
        self.0.as_deref().unwrap_or(&|_: &Progress| ())
    }
}

impl fmt::Debug for Observer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Observer")
    }
}
