//! The options of the commands that ask about one number: `sensitivity`, `impact` and `place`.

use clap::Args;
use costate::output::settings::{ImpactSettings, PlaceSettings, Quantity, SensitivitySettings};

use super::fitting::Fitting;
use super::study::StudyArguments;

#[derive(Args)]
struct Timing {
    /// When to take the expression [default: the end of the window]
    #[arg(long, value_name = "TIME", requires = "of", allow_negative_numbers = true)]
    at: Option<f64>,
    /// Take the expression's mean over the window
    #[arg(long, requires = "of", conflicts_with = "at")]
    mean: bool,
}

impl Timing {
    fn quantity(&self, expression: &str) -> Quantity {
        let expression = expression.into();
        if self.mean {
            Quantity::Mean { expression }
        } else {
            Quantity::At { expression, time: self.at }
        }
    }
}

#[derive(Args)]
pub struct Sensitivity {
    #[command(flatten)]
    pub study: StudyArguments,
    /// An expression of the states, forcing, parameters and t [default: the cost]
    #[arg(long, value_name = "EXPRESSION", allow_hyphen_values = true)]
    of: Option<String>,
    #[command(flatten)]
    timing: Timing,
    /// Fit first, and use the fit in place of the guess
    #[arg(long)]
    fitted: bool,
    #[command(flatten)]
    fitting: Fitting,
}

impl Sensitivity {
    pub fn settings(&self) -> SensitivitySettings {
        let mut settings = SensitivitySettings::default();
        settings.of = self.of.as_ref().map_or(Quantity::Cost, |of| self.timing.quantity(of));
        settings.fitted = self.fitted;
        settings.optimiser = self.fitting.settings();
        settings
    }
}

#[derive(Args)]
pub struct Impact {
    #[command(flatten)]
    pub study: StudyArguments,
    /// One number of the fields, such as "mean(T)" or "T[3,7]"
    #[arg(long, value_name = "EXPRESSION", allow_hyphen_values = true)]
    of: String,
    #[command(flatten)]
    timing: Timing,
    #[command(flatten)]
    fitting: Fitting,
}

impl Impact {
    pub fn settings(&self) -> ImpactSettings {
        let mut settings = ImpactSettings::default();
        settings.of = self.timing.quantity(&self.of);
        settings.optimiser = self.fitting.settings();
        settings
    }
}

#[derive(Args)]
pub struct Place {
    #[command(flatten)]
    pub question: Impact,
    /// The series that the new readings are like [default: the only one]
    #[arg(long, value_name = "NAME")]
    series: Option<String>,
    /// How many to place
    #[arg(long, value_name = "N", default_value_t = 1)]
    count: usize,
}

impl Place {
    pub fn settings(&self) -> PlaceSettings {
        let question = self.question.settings();
        let mut settings = PlaceSettings::default();
        settings.of = question.of;
        settings.optimiser = question.optimiser;
        settings.series = self.series.clone();
        settings.count = self.count;
        settings
    }
}
