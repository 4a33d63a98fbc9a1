//! The options of the commands that estimate: `fit`, `calibrate`, `sample`, `smooth`, `cycle` and `track`.

use std::path::PathBuf;

use clap::builder::{PossibleValuesParser, TypedValueParser};
use clap::{Args, ValueEnum};
use costate::cycling::{Background, Method};
use costate::output::settings::{
    CalibrateSettings, CycleSettings, FitSettings, Impulse, SampleSettings, SmoothSettings,
    TrackSettings,
};
use costate::sampling;

use super::fitting::{Fitting, Search};
use super::study::StudyArguments;

#[derive(Args)]
pub struct Fit {
    #[command(flatten)]
    pub study: StudyArguments,
    #[command(flatten)]
    fitting: Fitting,
    /// Start from the results in this folder
    #[arg(long, value_name = "DIR", help_heading = "Fitting")]
    from: Option<PathBuf>,
    /// Also find each unknown's 95% interval from the profile of the cost
    #[arg(long, help_heading = "Error bars")]
    profile: bool,
    /// For a large grid: the draws that give the fields' error bars, or 0 for none [default: 64 to 400]
    #[arg(long, value_name = "N", help_heading = "Error bars")]
    draws: Option<usize>,
}

impl Fit {
    pub fn settings(&self) -> FitSettings {
        let mut settings = FitSettings::default();
        settings.optimiser = self.fitting.settings();
        settings.from.clone_from(&self.from);
        settings.keep = self.study.names_that_are_set();
        settings.profile = self.profile;
        settings.draws = self.draws;
        settings
    }
}

#[derive(Args)]
pub struct Calibrate {
    #[command(flatten)]
    pub study: StudyArguments,
    /// The number of twins, which are fitted in parallel
    #[arg(long, value_name = "N", default_value = "100")]
    twins: usize,
    /// Test the intervals from profiles, in place of the estimate ± 1.96 sd
    #[arg(long)]
    profile: bool,
    #[command(flatten)]
    fitting: Fitting,
}

impl Calibrate {
    pub fn settings(&self) -> CalibrateSettings {
        let mut settings = CalibrateSettings::default();
        settings.optimiser = self.fitting.settings();
        settings.twins = self.twins;
        settings.profile = self.profile;
        settings
    }
}

#[derive(Args)]
pub struct Sample {
    #[command(flatten)]
    pub study: StudyArguments,
    /// How the chains move
    #[arg(long, value_enum, default_value = "nuts")]
    method: Move,
    /// The number of chains, which run in parallel
    #[arg(long, value_name = "N", default_value = "4")]
    chains: usize,
    /// The draws that each chain keeps
    #[arg(long, value_name = "N", default_value = "1000")]
    draws: usize,
    /// The draws that each chain first spends on tuning
    #[arg(long, alias = "warmup", value_name = "N", default_value = "150")]
    warm_up: usize,
    /// The starts, spread over the priors, from which other modes are sought
    #[arg(long, value_name = "N", default_value = "24")]
    starts: usize,
    #[command(flatten)]
    search: Search,
}

#[derive(Clone, Copy, ValueEnum)]
enum Move {
    /// The no-U-turn sampler
    Nuts,
    /// Hybrid Monte Carlo
    #[value(alias = "hybrid")]
    Hmc,
    /// A random walk, for a few unknowns
    Metropolis,
}

impl Sample {
    pub fn settings(&self) -> SampleSettings {
        let mut settings = SampleSettings::default();
        settings.method = match self.method {
            Move::Nuts => sampling::Method::Nuts,
            Move::Hmc => sampling::Method::Hmc,
            Move::Metropolis => sampling::Method::Metropolis,
        };
        settings.chains = self.chains;
        settings.draws = self.draws;
        settings.warm_up = self.warm_up;
        settings.starts = self.starts;
        settings.start = self.search.start();
        settings.max_iterations = self.search.max_iterations;
        settings.seed = self.search.seed;
        settings
    }
}

#[derive(Args)]
pub struct Smooth {
    #[command(flatten)]
    pub study: StudyArguments,
    /// Also find the steady-state gain, and run a predictor-corrector with it
    #[arg(long)]
    fixed_gain: bool,
    /// Also find which parts of the state the observations cannot see
    #[arg(long)]
    resolution: bool,
    /// Also write the response to a unit innovation in the observation nearest to TIME
    #[arg(long, value_name = "COLUMN@TIME", value_parser = impulse, requires = "out")]
    green: Option<Impulse>,
}

fn impulse(text: &str) -> Result<Impulse, String> {
    let (name, time) = text.rsplit_once('@').ok_or("write a column, `@` and a time")?;
    let impulse = time.trim().parse().ok().and_then(|time| Impulse::new(name.trim(), time).ok());
    impulse.ok_or_else(|| format!("`{time}` is not a number"))
}

impl Smooth {
    pub fn settings(&self) -> SmoothSettings {
        let mut settings = SmoothSettings::default();
        settings.fixed_gain = self.fixed_gain;
        settings.resolution = self.resolution;
        settings.green.clone_from(&self.green);
        settings
    }
}

#[derive(Args)]
pub struct Cycle {
    #[command(flatten)]
    pub study: StudyArguments,
    /// The method [default: etkf]. This and each option below replaces its key under [cycle]
    #[arg(long, help_heading = "Cycling", value_parser = one_of(Method::ALL, Method::name))]
    method: Option<Method>,
    /// The size of an ensemble [default: 40]
    #[arg(long, help_heading = "Cycling", value_name = "N")]
    members: Option<usize>,
    /// Multiply the anomalies by this after each analysis, or the covariance of ekf per unit of time
    #[arg(long, help_heading = "Cycling", value_name = "FACTOR")]
    inflation: Option<f64>,
    /// Mix the members by a random rotation after each analysis
    #[arg(long, help_heading = "Cycling", num_args = 0..=1, require_equals = true, default_missing_value = "true")]
    rotate: Option<bool>,
    /// The radius of letkf [default: 4]
    #[arg(long, help_heading = "Cycling", value_name = "CELLS")]
    radius: Option<f64>,
    /// How far back a smoother's window reaches [default: to the end of the last]
    #[arg(long, help_heading = "Cycling", value_name = "TIME")]
    length: Option<f64>,
    /// From the end of one window to the next [default: to the next observation]
    #[arg(long, help_heading = "Cycling", value_name = "TIME")]
    shift: Option<f64>,
    /// The covariance of 3d-var and 4d-var [default: prior]
    #[arg(long, help_heading = "Cycling", value_parser = one_of(Background::ALL, Background::name))]
    background: Option<Background>,
    /// Multiply that covariance
    #[arg(long, help_heading = "Cycling", value_name = "FACTOR")]
    background_factor: Option<f64>,
    /// The most iterations in a window [default: 10]
    #[arg(long, help_heading = "Cycling", value_name = "N")]
    max_iterations: Option<usize>,
    /// Leave this much of the start out of the scores [default: a tenth]
    #[arg(long, help_heading = "Cycling", value_name = "TIME")]
    burn_in: Option<f64>,
    /// Observe a truth drawn from the priors in place of the data, as is done if the study only lists times
    #[arg(long, help_heading = "Cycling", num_args = 0..=1, require_equals = true, default_missing_value = "true")]
    twin: Option<bool>,
    /// The seed of whatever is drawn at random
    #[arg(long, value_name = "N", default_value = "0")]
    seed: u64,
}

fn one_of<T: Copy + Default + Send + Sync>(
    all: &'static [T],
    name: fn(T) -> &'static str,
) -> impl TypedValueParser<Value = T> {
    PossibleValuesParser::new(all.iter().copied().map(name))
        .map(move |given| all.iter().copied().find(|&own| name(own) == given).unwrap_or_default())
}

impl Cycle {
    pub fn settings(&self) -> CycleSettings {
        let mut settings = CycleSettings::default();
        settings.method = self.method;
        settings.members = self.members;
        settings.inflation = self.inflation;
        settings.rotate = self.rotate;
        settings.radius = self.radius;
        settings.length = self.length;
        settings.shift = self.shift;
        settings.background = self.background;
        settings.background_factor = self.background_factor;
        settings.max_iterations = self.max_iterations;
        settings.burn_in = self.burn_in;
        settings.twin = self.twin;
        settings.seed = self.seed;
        settings
    }
}

#[derive(Args)]
pub struct Track {
    #[command(flatten)]
    pub study: StudyArguments,
    /// The weight of every control, in place of the study's
    #[arg(long, value_name = "C")]
    weight: Option<f64>,
    /// Fit only the terms up to N places from the diagonal
    #[arg(long, value_name = "N")]
    band: Option<usize>,
    /// Fit only each state's term in its own equation
    #[arg(long, conflicts_with = "band")]
    diagonal: bool,
    /// Fit the terms anew in each of N parts of the window
    #[arg(long, value_name = "N", default_value = "1")]
    windows: usize,
    #[command(flatten)]
    fitting: Fitting,
}

impl Track {
    pub fn settings(&self) -> TrackSettings {
        let mut settings = TrackSettings::default();
        settings.weight = self.weight;
        settings.band = if self.diagonal { Some(0) } else { self.band };
        settings.windows = self.windows;
        settings.optimiser = self.fitting.settings();
        settings
    }
}
