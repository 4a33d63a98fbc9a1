//! The derivative check and its report.

use std::fmt;

use crate::error::plain;
use crate::warning::{Warning, WarningKind};

/// What a [`Test`] compares.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum TestKind {
    /// The model's own function against its recording, in single steps.
    Values,
    /// Slopes from dual numbers against the tape's adjoint and Jacobian, in single steps.
    DualsAgainstTape,
    /// The tape's slopes against finite differences, in single steps.
    Taylor,
    /// ⟨M δ, w⟩ against ⟨δ, Mᵀ w⟩ for the tangent-linear run M, over the whole window in pieces.
    DotProduct,
    /// The cost's slope from dual numbers against the adjoint's gradient, over the whole window.
    CostDualsAgainstTape,
    /// The gradient against finite differences of the cost, over as much of the window as they
    /// can resolve.
    CostTaylor,
}

impl TestKind {
    pub(crate) fn tolerance(self) -> f64 {
        match self {
            Self::Values => 1e-12,
            Self::DualsAgainstTape | Self::DotProduct => 1e-9,
            Self::CostDualsAgainstTape => 1e-7,
            Self::Taylor | Self::CostTaylor => 1e-4,
        }
    }
}

impl fmt::Display for TestKind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Values => "function against tape",
            Self::DualsAgainstTape => "duals against tape",
            Self::Taylor => "Taylor",
            Self::DotProduct => "dot product",
            Self::CostDualsAgainstTape => "duals against tape, cost",
            Self::CostTaylor => "Taylor, cost",
        })
    }
}

/// One test of one input.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Test {
    /// What was compared.
    pub kind: TestKind,
    /// The state, forcing or parameter; `None` if all were tested at once.
    pub input: Option<String>,
    /// The largest relative disagreement. It is infinite if a slope was not finite.
    pub error: f64,
    /// The largest error that passes.
    pub tolerance: f64,
    /// When the largest error arose, for a test that has a time.
    pub time: Option<f64>,
}

impl Test {
    pub(crate) fn new(kind: TestKind, input: Option<&str>) -> Self {
        Self {
            kind,
            input: input.map(String::from),
            error: 0.0,
            tolerance: kind.tolerance(),
            time: None,
        }
    }

    /// Takes in one more comparison.
    pub(crate) fn note(&mut self, error: f64, time: Option<f64>) {
        let error = if error.is_nan() { f64::INFINITY } else { error };
        if error > self.error {
            self.error = error;
            self.time = time;
        }
    }

    /// Whether the error is within the tolerance.
    pub fn passed(&self) -> bool {
        self.error <= self.tolerance
    }
}

impl fmt::Display for Test {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let verdict = if self.passed() { "passes" } else { "fails" };
        let input = self.input.as_ref().map_or("all inputs".into(), |name| format!("`{name}`"));
        write!(f, "the {} test {verdict} for {input}", self.kind)?;
        if let Some(time) = self.time {
            write!(f, " at t = {}", plain(time))?;
        }
        if self.error.is_infinite() {
            return f.write_str(": a slope is not finite there");
        }
        write!(f, ": the error is {:.1e}, and {:.0e} is allowed", self.error, self.tolerance)
    }
}

/// The outcome of [`check_model`](crate::derivatives::check_model) or
/// [`Problem::check`](crate::Problem::check).
#[derive(Clone, Debug, PartialEq)]
pub struct Check {
    pub(crate) tests: Vec<Test>,
    pub(crate) warnings: Vec<Warning>,
}

impl Check {
    /// Whether every test passed.
    pub fn passed(&self) -> bool {
        self.failures().next().is_none()
    }

    /// Every test.
    pub fn tests(&self) -> &[Test] {
        &self.tests
    }

    /// The tests that failed.
    pub fn failures(&self) -> impl Iterator<Item = &Test> {
        self.tests.iter().filter(|test| !test.passed())
    }

    /// What limits the use of the derivatives, though they may be right.
    pub fn warnings(&self) -> &[Warning] {
        &self.warnings
    }
}

/// A line per failure, or one line if there is none.
impl fmt::Display for Check {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.passed() {
            return write!(f, "all {} tests pass", self.tests.len());
        }
        let lines: Vec<_> = self.failures().map(Test::to_string).collect();
        f.write_str(&lines.join("\n"))
    }
}

pub(super) fn coupled_on_purpose(strength: f64) -> Warning {
    let message = format!(
        "these are the true derivatives. A fit uses those of the coupling, at a strength of {}, which differ from them on purpose",
        plain(strength)
    );
    Warning::new(WarningKind::Coupled, message)
}

/// |a − b| as a share of their size plus `floor`.
pub(super) fn disagreement(a: f64, b: f64, floor: f64) -> f64 {
    if a == b && a.is_finite() { 0.0 } else { (a - b).abs() / (a.abs().max(b.abs()) + floor) }
}
