//! `calibrate`: the bias and coverage of each unknown, over twins of the fit.

use std::sync::Arc;
use std::time::Instant;

use serde::Serialize;

use super::optimiser::OptimiserSettings;
use super::{Details, Finding, texts};
use crate::calibration::{Calibration, Calibrator, Coverage};
use crate::output::estimates::label;
use crate::output::files::Folder;
use crate::output::files::tables::{self, cell};
use crate::output::monitor::Monitor;
use crate::output::named::Named;
use crate::output::numbers::{duration, significant, significant_or_dash};
use crate::output::report::{Block, Colour, Figures, Plot, row};
use crate::results::Role;
use crate::{Result, Study};

/// The settings of `calibrate`. [`Calibrator`] says more.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct CalibrateSettings {
    /// How to fit the study and its twins. Its seed also draws the twins.
    pub optimiser: OptimiserSettings,
    /// The number of twins.
    pub twins: usize,
    /// Test the intervals from profiles, in place of the estimate ± 1.96 sd.
    pub profile: bool,
}

impl Default for CalibrateSettings {
    fn default() -> Self {
        Self { optimiser: OptimiserSettings::default(), twins: 100, profile: false }
    }
}

/// The keys of `calibrate`.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct CalibrateSummary {
    /// Whether no unknown has a fault, and few twins failed.
    pub sound: bool,
    /// The number of twins.
    pub twins: usize,
    /// How many could not be drawn or fitted.
    pub failed: usize,
    /// The seed.
    pub seed: u64,
    /// The unknown initial states or fields.
    pub initial: Named<CoverageSummary>,
    /// The unknown parameters.
    pub parameters: Named<CoverageSummary>,
    /// The derived quantities.
    pub derived: Named<CoverageSummary>,
    /// The estimated noise levels.
    pub noise: Named<CoverageSummary>,
    /// The whole time.
    pub solve_seconds: f64,
}

/// How one unknown fared.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct CoverageSummary {
    /// Its value in the fit, which the twins take as true.
    pub truth: Option<f64>,
    /// The mean of the errors.
    pub bias: f64,
    /// The standard error of that mean.
    pub bias_error: f64,
    /// The standard deviation of the errors.
    pub spread: f64,
    /// The median of the sd that the twins gave.
    pub sd: Option<f64>,
    /// The share of the twins whose 95% interval held the truth.
    pub coverage: Option<f64>,
    /// Whether it has no fault.
    pub sound: bool,
}

pub fn run(
    study: &Study,
    settings: &CalibrateSettings,
    monitor: &Monitor,
) -> Result<Finding<CalibrateSummary>> {
    let began = Instant::now();
    let mut fitter = settings.optimiser.fitter(monitor)?;
    if let Some(flag) = &monitor.interrupt {
        fitter = fitter.interrupt(Arc::clone(flag));
    }
    let monitor = monitor.clone();
    let calibrator = Calibrator::new()
        .twins(settings.twins)
        .seed(settings.optimiser.seed)
        .fitter(if settings.profile { fitter.profile() } else { fitter })
        .on_progress(move |now| monitor.count(now.iteration, now.limit, "twins"));
    let found = match study.fields() {
        Some(problem) => calibrator.calibrate_fields(problem)?,
        None => calibrator.calibrate(study.problem()?)?,
    };
    let summary = summary(&found, settings.optimiser.seed, began.elapsed().as_secs_f64());
    Ok(Finding {
        blocks: blocks(&found, summary.solve_seconds),
        summary,
        failure: None,
        warnings: texts(&found.warnings),
        steps: found.steps,
        details: Box::new(found),
    })
}

fn summary(found: &Calibration, seed: u64, seconds: f64) -> CalibrateSummary {
    let scores = |own: &Coverage| {
        let Coverage { truth, bias, bias_error, spread, sd, coverage, .. } = *own;
        CoverageSummary {
            truth,
            bias,
            bias_error,
            spread,
            sd,
            coverage,
            sound: own.fault.is_none(),
        }
    };
    let with_role = |role: Role| {
        let own = found.unknowns.iter().filter(|own| own.role == role);
        own.map(|own| (&own.name, scores(own))).collect()
    };
    CalibrateSummary {
        sound: found.is_sound,
        twins: found.twins,
        failed: found.failed,
        seed,
        initial: with_role(Role::Initial),
        parameters: with_role(Role::Parameter),
        derived: with_role(Role::Derived),
        noise: with_role(Role::Noise),
        solve_seconds: seconds,
    }
}

fn blocks(found: &Calibration, seconds: f64) -> Vec<Block> {
    let faulty = found.unknowns.iter().filter(|own| own.fault.is_some());
    let faulty = Vec::from_iter(faulty.map(|own| label(own.role, &own.name)));
    let verdict = if found.is_sound {
        "The fit is sound: its twins show no bias that matters, and the error bars hold.".into()
    } else if faulty.is_empty() {
        "Do not trust this fit: too many of its twins failed.".into()
    } else {
        format!("Do not trust the estimate or the error bar of {}.", faulty.join(", "))
    };
    let work = format!(
        "{} of {} twins were fitted, in {}. They take the model to be right, and so test only the method.",
        found.twins - found.failed,
        found.twins,
        duration(seconds)
    );
    let cells = |own: &Coverage| {
        let cells = [
            significant_or_dash(own.truth, 4),
            format!("{} ± {}", significant(own.bias, 2), significant(own.bias_error, 2)),
            significant(own.spread, 2),
            significant_or_dash(own.sd, 2),
            own.coverage.map_or("–".into(), |share| format!("{:.0}%", 100.0 * share)),
        ];
        row(label(own.role, &own.name), cells)
    };
    let header = ["Unknown", "truth", "bias", "spread", "stated sd", "95% coverage"];
    vec![
        Block::Verdict { is_good: found.is_sound, text: verdict },
        Block::Text(work),
        Block::table(header, found.unknowns.iter().map(cells)),
    ]
}

/// Each twin's error with its error bar, from the lowest to the highest.
fn ranked(own: &Coverage) -> Plot {
    let mut order = Vec::from_iter(0..own.errors.len());
    order.sort_by(|&a, &b| own.errors[a].total_cmp(&own.errors[b]));
    let mut plot = Plot::new(&label(own.role, &own.name), "twin, by rank").y_label("error");
    for (colour, misses) in [(Colour::Model, false), (Colour::Data, true)] {
        let reach = |twin: usize| own.sds[twin].map(|sd| 1.96 * sd);
        let is_missed =
            |twin: usize| reach(twin).is_some_and(|reach| own.errors[twin].abs() > reach);
        let twins =
            || (1..).map(f64::from).zip(&order).filter(|(_, twin)| is_missed(**twin) == misses);
        let bars = twins().filter_map(|(rank, &twin)| {
            reach(twin).map(|reach| (rank, own.errors[twin] - reach, own.errors[twin] + reach))
        });
        let points = twins().map(|(rank, &twin)| (rank, own.errors[twin]));
        plot = plot.bars(colour, bars.collect()).points(colour, points.collect());
        if misses && twins().next().is_some() {
            plot = plot.labelled("misses the truth");
        }
    }
    plot.narrow().whole_x().guides(&[0.0])
}

impl Details for Calibration {
    fn write(&self, folder: &mut Folder) -> Result<()> {
        let header = ["unknown", "twin", "error", "sd"].map(String::from).to_vec();
        let rows = self.unknowns.iter().flat_map(|own| {
            own.errors.iter().zip(&own.sds).enumerate().map(|(twin, (&error, sd))| {
                row(
                    label(own.role, &own.name),
                    [twin.to_string(), cell(error), sd.map_or(String::new(), cell)],
                )
            })
        });
        tables::write_rows(folder, "twins.csv", header, rows)
    }

    fn figures(&self) -> Vec<Figures> {
        let caption = "Each twin's estimate minus its truth, ± 1.96 sd. In a sound fit the dots cross zero halfway, and about one bar in twenty misses it.";
        vec![Figures::new("Twins", caption, self.unknowns.iter().map(ranked))]
    }
}
