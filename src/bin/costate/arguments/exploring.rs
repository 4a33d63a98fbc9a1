//! The options of the commands that explore a problem: `check`, `simulate`, `diagnose`, `stability`
//! and `scan`.

use clap::Args;
use costate::output::settings::{
    DiagnoseSettings, ScanAxis, ScanSettings, SimulateSettings, StabilitySettings,
};

use super::fitting::Fitting;
use super::study::StudyArguments;

#[derive(Args)]
pub struct Check {
    #[command(flatten)]
    pub study: StudyArguments,
}

#[derive(Args)]
pub struct Simulate {
    #[command(flatten)]
    pub study: StudyArguments,
    /// Draw synthetic observations at the data's times, and write them to the folder of --out
    #[arg(long, value_name = "N", requires = "out")]
    seed: Option<u64>,
    /// Estimate the covariance and autocorrelation of the time scheme's error, from an accurate run
    #[arg(long)]
    truncation: bool,
}

impl Simulate {
    pub fn settings(&self) -> SimulateSettings {
        let mut settings = SimulateSettings::default();
        settings.seed = self.seed;
        settings.truncation = self.truncation;
        settings
    }
}

#[derive(Args)]
pub struct Diagnose {
    #[command(flatten)]
    pub study: StudyArguments,
    #[command(flatten)]
    fitting: Fitting,
}

impl Diagnose {
    pub fn settings(&self) -> DiagnoseSettings {
        let mut settings = DiagnoseSettings::default();
        settings.optimiser = self.fitting.settings();
        settings
    }
}

#[derive(Args)]
pub struct Stability {
    #[command(flatten)]
    pub study: StudyArguments,
    /// How many of the leading vectors to find
    #[arg(long, value_name = "N", default_value = "3")]
    vectors: usize,
    /// Also find the singular vectors of the whole window
    #[arg(long)]
    singular: bool,
    /// Also find how the coupling deforms the increment, given the observations' sd over the background's
    #[arg(long, value_name = "RATIO")]
    deformation: Option<f64>,
    /// Also seek the weakest coupling that is stable, among strengths up to this
    #[arg(long, value_name = "STRENGTH")]
    search: Option<f64>,
}

impl Stability {
    pub fn settings(&self) -> StabilitySettings {
        let mut settings = StabilitySettings::default();
        settings.vectors = self.vectors;
        settings.singular = self.singular;
        settings.deformation = self.deformation;
        settings.search = self.search;
        settings
    }
}

#[derive(Args)]
pub struct Scan {
    #[command(flatten)]
    pub study: StudyArguments,
    /// An unknown and its range; give one or two. `f[3]` is the fourth correction to `f`
    #[arg(long, value_name = "NAME=FROM:TO[:POINTS]", required = true, value_parser = axis)]
    vary: Vec<ScanAxis>,
    /// Fit first, and hold the other unknowns at the fit in place of the guess
    #[arg(long)]
    fitted: bool,
    #[command(flatten)]
    fitting: Fitting,
}

fn axis(text: &str) -> Result<ScanAxis, String> {
    const FORM: &str = "write it as `k=0:2` or `k=0:2:101`";
    let (name, range) = text.split_once('=').ok_or(FORM)?;
    let parts: Vec<_> = range.split(':').map(str::trim).collect();
    let ([from, to] | [from, to, _]) = parts[..] else { return Err(FORM.into()) };
    let number = |text: &str| text.parse::<f64>().map_err(|_| format!("`{text}` is not a number"));
    let mut axis = ScanAxis::new(name.trim(), number(from)?, number(to)?);
    if let Some(points) = parts.get(2) {
        // What is no count is refused as too few.
        axis = axis.and_then(|axis| axis.points(points.parse().unwrap_or(0)));
    }
    axis.map_err(|error| error.message().into())
}

impl Scan {
    pub fn settings(&self) -> ScanSettings {
        let mut settings = ScanSettings::default();
        settings.vary.clone_from(&self.vary);
        settings.fitted = self.fitted;
        settings.optimiser = self.fitting.settings();
        settings
    }
}
