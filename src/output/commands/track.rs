//! `track`: steering the model through the data, and the terms that it seems to lack.

use std::time::Instant;

use serde::Serialize;

use super::optimiser::{self, OptimiserSettings};
use super::{Details, Finding, texts};
use crate::output::estimates::{self, EstimateSummary};
use crate::output::files::{self, Folder, tables};
use crate::output::monitor::Monitor;
use crate::output::named::Named;
use crate::output::numbers::{counted, duration, significant};
use crate::output::report::{Block, Colour, Figures, Plot, curves, pairs, row};
use crate::results::{Curves, Role, WarningKind};
use crate::tracking::{ControlLaw, MissingTerms, Pattern, Terms, Tracker, Tracking};
use crate::{DMatrix, Error, Fit, Problem, Result, Study};

/// The gains are written if there are at most this many numbers in them.
const MOST_GAINS: usize = 5_000_000;
/// A weight is a choice and no error statistic, so tests of the residuals say nothing here.
const UNTESTED: [WarningKind; 2] = [WarningKind::PoorFit, WarningKind::CorrelatedResiduals];

/// The settings of `track`.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct TrackSettings {
    /// The weight of every control, in place of the study's.
    pub weight: Option<f64>,
    /// Fit only the terms up to this many places from the diagonal.
    pub band: Option<usize>,
    /// Fit the terms anew in each of this many parts of the window.
    pub windows: usize,
    /// How to find the control.
    pub optimiser: OptimiserSettings,
}

impl Default for TrackSettings {
    fn default() -> Self {
        Self { weight: None, band: None, windows: 1, optimiser: OptimiserSettings::default() }
    }
}

/// The keys of `track`.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct TrackSummary {
    /// Whether the optimiser reached a minimum.
    pub converged: bool,
    /// Its accepted steps.
    pub iterations: usize,
    /// The final cost.
    pub cost: f64,
    /// The unknown initial states.
    pub initial: Named<EstimateSummary>,
    /// The unknown parameters.
    pub parameters: Named<EstimateSummary>,
    /// How near each run comes to the data.
    pub misfit: Misfits,
    /// The missing terms, in each part of the window.
    pub correction: Vec<CorrectionSummary>,
    /// The time that finding the control took.
    pub solve_seconds: f64,
}

/// The RMS residual of three runs, in standard deviations. It is not finite for one that blows up.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Misfits {
    /// Of the model as it stands.
    pub free: f64,
    /// With the control.
    pub controlled: f64,
    /// With the missing terms in its place.
    pub corrected: f64,
}

/// The linear terms that the equations seem to lack, over one part of the window.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct CorrectionSummary {
    /// The first time.
    pub start: f64,
    /// The last time.
    pub end: f64,
    /// In each state's equation, the coefficient of each state.
    pub matrix: Named<Named<f64>>,
    /// The share of each state's control that they account for.
    pub explained: Named<Option<f64>>,
    /// Whether they make the model unstable.
    pub spectral_radius: SpectralRadii,
}

/// The spectral radius of a step.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct SpectralRadii {
    /// Of the model as it stands.
    pub free: f64,
    /// With the missing terms.
    pub corrected: f64,
}

pub fn run(
    study: &Study,
    settings: &TrackSettings,
    monitor: &Monitor,
) -> Result<Finding<TrackSummary>> {
    let tracker = tracker(study, settings.weight)?.fitter(settings.optimiser.fitter(monitor)?);
    let began = Instant::now();
    let tracking = tracker.track(study.problem()?)?;
    let seconds = began.elapsed().as_secs_f64();
    let pattern = settings.band.map_or(Pattern::whole(), Pattern::banded).windows(settings.windows);
    let missing = tracking.missing_terms(pattern)?;

    let fit = tracking.fit();
    let tested = fit.warnings().iter().filter(|warning| !UNTESTED.contains(&warning.kind()));
    let mut warnings = texts(tested.chain(&missing.warnings));
    let laws = control_laws(&tracking).unwrap_or_else(|why| {
        warnings.push(format!("the gains are left out: {}", why.message()));
        Vec::new()
    });
    let summary = summary(fit, &missing, seconds);
    Ok(Finding {
        blocks: blocks(&tracking, &missing, &summary),
        summary,
        failure: optimiser::failure(fit.converged(), fit.stop()),
        warnings,
        steps: fit.problem().steps(),
        details: Box::new(Tracked { tracking, missing, laws }),
    })
}

fn tracker(study: &Study, weight: Option<f64>) -> Result<Tracker> {
    match (study.tracker().cloned(), weight) {
        (Some(tracker), None) => Ok(tracker),
        (Some(tracker), Some(weight)) => Ok(tracker.weight(DMatrix::from_element(1, 1, weight))),
        (None, Some(weight)) => Ok(Tracker::new(weight)),
        (None, None) => Err(Error::input("the control has no weight")
            .with_help("give --weight, or `weight` under [control]")),
    }
}

fn control_laws(tracking: &Tracking) -> Result<Vec<ControlLaw>> {
    if tracking.controls().len() * tracking.fit().curves().states.len() > MOST_GAINS {
        return Err(Error::run("there are too many"));
    }
    tracking.laws()
}

fn summary(fit: &Fit, missing: &MissingTerms, seconds: f64) -> TrackSummary {
    let residuals = fit.comparisons().iter().flat_map(|series| &series.residuals);
    let squares: f64 = residuals.map(|residual| residual * residual).sum();
    let controlled = (squares / fit.problem().counts().used as f64).sqrt();
    let [free, corrected] = missing.misfits;
    let states = fit.problem().signature().states();
    TrackSummary {
        converged: fit.converged(),
        iterations: fit.iterations(),
        cost: fit.cost(),
        initial: estimates::with_role(fit.estimates(), Role::Initial),
        parameters: estimates::with_role(fit.estimates(), Role::Parameter),
        misfit: Misfits { free, controlled, corrected },
        correction: missing.parts.iter().map(|part| correction(part, states)).collect(),
        solve_seconds: seconds,
    }
}

fn correction(part: &Terms, states: &[String]) -> CorrectionSummary {
    let rows = part.matrix.row_iter().map(|row| Named::zip(states, row.iter().copied()));
    let [free, corrected] = part.radii;
    CorrectionSummary {
        start: part.times.start,
        end: part.times.end,
        matrix: Named::zip(states, rows),
        explained: Named::zip(states, part.explained.iter().copied()),
        spectral_radius: SpectralRadii { free, corrected },
    }
}

fn blocks(tracking: &Tracking, missing: &MissingTerms, summary: &TrackSummary) -> Vec<Block> {
    let fit = tracking.fit();
    let verdict = format!(
        "{} after {} ({}), with {}. The cost is {}.",
        optimiser::convergence(summary.converged),
        counted(summary.iterations, "iteration"),
        duration(summary.solve_seconds),
        counted(tracking.controls().nrows(), "control"),
        significant(summary.cost, 7),
    );
    let mut blocks = vec![Block::Verdict { is_good: summary.converged, text: verdict }];
    blocks.extend(estimates::table(fit.estimates()));

    let shown =
        |misfit: f64| if misfit.is_finite() { significant(misfit, 3) } else { "blows up".into() };
    let rows = [
        row("the model as it stands", [shown(summary.misfit.free)]),
        row("with the control", [shown(summary.misfit.controlled)]),
        row("with the terms below", [shown(summary.misfit.corrected)]),
    ];
    blocks.push(Block::table(["Run", "RMS residual, in sd"], rows));

    let with_times = missing.parts.len() > 1;
    let lines = missing.parts.iter().flat_map(|part| equations(fit.problem(), part, with_times));
    let items = Vec::from_iter(lines);
    blocks.push(if items.is_empty() {
        Block::Text("The equations seem to lack no linear term.".into())
    } else {
        Block::List { heading: "Terms that the equations seem to lack".into(), items }
    });
    blocks
}

/// A line for each equation that lacks something.
fn equations(problem: &Problem, part: &Terms, with_times: bool) -> Vec<String> {
    let states = problem.signature().states();
    let [start, end] = [part.times.start, part.times.end].map(|time| significant(time, 6));
    let when = if with_times { format!("From t = {start} to {end}: ") } else { String::new() };
    let term = |&(equation, state): &(usize, usize)| {
        let entry = part.matrix[(equation, state)];
        let sign = if entry < 0.0 { '-' } else { '+' };
        format!(" {sign} {}*{}", significant(entry.abs(), 3), states[state])
    };
    let line = |entries: &[(usize, usize)]| {
        let (equation, _) = entries[0];
        let name = &states[equation];
        let left =
            if problem.signature().is_map() { format!("next({name})") } else { format!("{name}'") };
        let terms = String::from_iter(entries.iter().map(term));
        let percent = 100.0 * part.explained[equation].unwrap_or(0.0);
        format!("{when}`{left} = …{terms}` accounts for {percent:.0}% of its control.")
    };
    part.notable.chunk_by(|(first, _), (second, _)| first == second).map(line).collect()
}

struct Tracked {
    tracking: Tracking,
    missing: MissingTerms,
    laws: Vec<ControlLaw>,
}

impl Tracked {
    /// The fit holds the controls as its model errors, and they are shown apart.
    fn curves_without_controls(&self) -> Curves {
        let mut curves = self.tracking.fit().curves().clone();
        curves.model_errors.clear();
        curves
    }

    fn write_gains(&self, folder: &mut Folder) -> Result<()> {
        let fit = self.tracking.fit();
        let Curves { times, model_errors: controls, .. } = fit.curves();
        let through_time =
            |pick: &dyn Fn(&ControlLaw) -> f64| Vec::from_iter(self.laws.iter().map(pick));
        let mut columns = Vec::new();
        for (j, state) in fit.problem().signature().states().iter().enumerate() {
            for (i, control) in controls.iter().enumerate() {
                let pair = format!("{}_{state}", control.name);
                columns.push((format!("K_{pair}"), through_time(&|law| law.feedback[(i, j)])));
                columns.push((format!("G_{pair}"), through_time(&|law| law.feed_forward[(i, j)])));
            }
            columns.push((format!("g_{state}"), through_time(&|law| law.pull[j])));
        }
        tables::write_columns(folder, "gains.csv", &times[..self.laws.len()], columns)
    }
}

impl Details for Tracked {
    fn write(&self, folder: &mut Folder) -> Result<()> {
        let fit = self.tracking.fit();
        let Curves { times, model_errors: controls, .. } = fit.curves();
        files::write_run(folder, &self.curves_without_controls(), fit.comparisons())?;
        tables::write_curves(folder, "control.csv", times, controls)?;
        let [_, corrected] = &self.missing.runs;
        let states = fit.problem().signature().states();
        tables::write_path(folder, "corrected.csv", fit.problem().times(), states, corrected)?;
        if !self.laws.is_empty() {
            self.write_gains(folder)?;
        }
        if let Ok(costates) = fit.costates() {
            tables::write_sensitivity(folder, &costates)?;
        }
        Ok(())
    }

    fn figures(&self) -> Vec<Figures> {
        let fit = self.tracking.fit();
        let Curves { times, states, model_errors: controls, .. } = fit.curves();
        let mut figures = curves::of_run(&self.curves_without_controls(), fit.comparisons());
        let plots = controls.iter().map(|own| curves::about_zero(&own.name, times, &own.values));
        figures.push(Figures::new("Control", "The optimal control of each step.", plots));

        let [free, corrected] = &self.missing.runs;
        let plots = states.iter().enumerate().map(|(state, controlled)| {
            Plot::new(&controlled.name, "t")
                .line(Colour::Pale, pairs(times, free.row(state)))
                .labelled("as it stands")
                .line(Colour::Model, pairs(times, &controlled.values))
                .labelled("with the control")
                .line(Colour::Other, pairs(times, corrected.row(state)))
                .labelled("with the terms")
        });
        let caption = "The run with the missing terms has no control.";
        figures.push(Figures::new("Corrected model", caption, plots));
        if let Ok(costates) = fit.costates() {
            figures.push(curves::of_sensitivity("the cost", &costates));
        }
        figures
    }
}
