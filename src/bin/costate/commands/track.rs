//! `costate track`.

use std::time::Instant;

use clap::Args;
use costate::results::WarningKind;
use costate::tracking::{ControlLaw, MissingTerms, Pattern, Terms, Tracker, Tracking};
use costate::{DMatrix, Problem};
use serde_json::{Value, json};

use super::fit::failure;
use super::settings::Settings;
use super::{Finding, Job, StudyArguments, estimates, texts};
use crate::failure::Failure;
use crate::numbers::{counted, duration, significant};
use crate::output::Folder;
use crate::publish::Outcome;
use crate::report::{self, Block, Colour, Figures, Plot};
use crate::tables;

/// The gains are written if there are at most this many numbers in them.
const MOST_GAINS: usize = 5_000_000;

#[derive(Args)]
pub struct Arguments {
    #[command(flatten)]
    study: StudyArguments,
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
    settings: Settings,
}

pub fn job(arguments: &Arguments) -> Job<'_> {
    arguments.study.seeded(arguments.settings.search.seed).job(
        "track",
        json!({ "converged": false }),
        |study, activity| {
            let tracker = match (study.tracker().cloned(), arguments.weight) {
                (Some(tracker), None) => tracker,
                (Some(tracker), Some(weight)) => {
                    tracker.weight(DMatrix::from_element(1, 1, weight))
                }
                (None, Some(weight)) => Tracker::new(weight),
                (None, None) => {
                    return Err(Failure::input("the control has no weight".into())
                        .with_help("give --weight, or `weight` under [control]"));
                }
            };
            let band = arguments.band.or(arguments.diagonal.then_some(0));
            let start = Instant::now();
            let tracking =
                tracker.fitter(arguments.settings.fitter(activity)?).track(study.problem()?)?;
            let seconds = start.elapsed().as_secs_f64();
            let missing = tracking.missing_terms(
                band.map_or(Pattern::whole(), Pattern::banded).windows(arguments.windows),
            )?;
            let (summary, blocks) = describe(&tracking, &missing, seconds);
            let fit = tracking.fit();
            // A weight is a choice and no error statistic, so tests of the residuals say nothing here.
            let untested = [WarningKind::PoorFit, WarningKind::CorrelatedResiduals];
            let own = fit.warnings().iter().filter(|warning| !untested.contains(&warning.kind()));
            let (mut warnings, step, failure) =
                (texts(own.chain(&missing.warnings)), fit.step(), failure(fit));
            let laws = match tracking.controls().len() * fit.curves().states.len() {
                ..=MOST_GAINS => tracking.laws().map_err(|error| error.message().to_string()),
                _ => Err("there are too many".into()),
            };
            let laws = laws
                .inspect_err(|why| warnings.push(format!("the gains are left out: {why}")))
                .unwrap_or_default();
            let files =
                Box::new(move |folder: &mut Folder| files(folder, &tracking, &missing, &laws));
            Ok(Finding { outcome: Outcome { summary, blocks, files, failure }, warnings, step })
        },
    )
}

fn describe(tracking: &Tracking, missing: &MissingTerms, seconds: f64) -> (Value, Vec<Block>) {
    let (fit, [free, corrected]) = (tracking.fit(), missing.misfits);
    let (problem, residuals) =
        (fit.problem(), fit.comparisons().iter().flat_map(|series| &series.residuals));
    let controlled = (residuals.map(|residual| residual * residual).sum::<f64>()
        / problem.counts().used as f64)
        .sqrt();
    let states = problem.signature().states();
    let part = |Terms { times, matrix, radii, explained, .. }: &Terms| {
        let row = |i: usize| Value::from_iter(states.iter().zip(matrix.row(i).iter().copied()));
        json!({
            "start": times.start,
            "end": times.end,
            "matrix": Value::from_iter(states.iter().zip((0..states.len()).map(row))),
            "explained": Value::from_iter(states.iter().zip(explained.iter().copied())),
            "spectral_radius": { "free": radii[0], "corrected": radii[1] },
        })
    };
    let mut summary = json!({
        "converged": fit.converged(),
        "iterations": fit.iterations(),
        "cost": fit.cost(),
        "initial": {},
        "parameters": {},
        "misfit": { "free": free, "controlled": controlled, "corrected": corrected },
        "correction": Value::from_iter(missing.parts.iter().map(part)),
        "solve_seconds": seconds,
    });
    let verdict = format!(
        "{} after {} ({}), with {}. The cost is {}.",
        if fit.converged() { "Converged" } else { "Did not converge" },
        counted(fit.iterations(), "iteration"),
        duration(seconds),
        counted(tracking.controls().nrows(), "control"),
        significant(fit.cost(), 7),
    );
    let mut blocks = vec![Block::Verdict(fit.converged(), verdict)];
    blocks.extend(estimates::report(fit.estimates(), &mut summary));
    let runs = [
        ("the model as it stands", free),
        ("with the control", controlled),
        ("with the terms below", corrected),
    ];
    let shown =
        |misfit: f64| if misfit.is_finite() { significant(misfit, 3) } else { "blows up".into() };
    blocks.push(Block::table(
        ["Run", "RMS residual, in sd"],
        runs.map(|(run, misfit)| vec![run.into(), shown(misfit)]),
    ));
    let lines =
        missing.parts.iter().flat_map(|part| equations(problem, part, missing.parts.len() > 1));
    blocks.push(match Vec::from_iter(lines) {
        lines if lines.is_empty() => {
            Block::Text("The equations seem to lack no linear term.".into())
        }
        lines => Block::List("Terms that the equations seem to lack".into(), lines),
    });
    (summary, blocks)
}

/// A line for each equation that lacks something.
fn equations(problem: &Problem, part: &Terms, with_times: bool) -> Vec<String> {
    let states = problem.signature().states();
    let [start, end] = [part.times.start, part.times.end].map(|time| significant(time, 6));
    let when = if with_times { format!("From t = {start} to {end}: ") } else { String::new() };
    let line = |entries: &[(usize, usize)]| {
        let term = |&(i, j): &(usize, usize)| {
            let entry = part.matrix[(i, j)];
            format!(
                " {} {}*{}",
                if entry < 0.0 { '-' } else { '+' },
                significant(entry.abs(), 3),
                states[j]
            )
        };
        let (name, share) = (&states[entries[0].0], part.explained[entries[0].0].unwrap_or(0.0));
        let left =
            if problem.signature().is_map() { format!("next({name})") } else { format!("{name}'") };
        format!(
            "{when}`{left} = …{}` accounts for {:.0}% of its control.",
            String::from_iter(entries.iter().map(term)),
            100.0 * share
        )
    };
    part.notable.chunk_by(|a, b| a.0 == b.0).map(line).collect()
}

fn files(
    folder: &mut Folder,
    tracking: &Tracking,
    missing: &MissingTerms,
    laws: &[ControlLaw],
) -> Result<Vec<Figures>, Failure> {
    let (fit, mut curves) = (tracking.fit(), tracking.fit().curves().clone());
    let (controls, states, times) = (
        std::mem::take(&mut curves.model_errors),
        fit.problem().signature().states(),
        &curves.times,
    );
    let mut figures = report::of_run(folder, &curves, fit.comparisons())?;
    tables::write_curves(folder, "control.csv", times, &controls)?;
    let against_time = |values: &mut dyn Iterator<Item = &f64>| {
        Vec::from_iter(times.iter().copied().zip(values.copied()))
    };
    let plots = controls.iter().map(|control| {
        Plot::new(&control.name, "t")
            .short()
            .guides(&[0.0])
            .line(Colour::Model, against_time(&mut control.values.iter()))
    });
    figures.push(Figures::new("Control", "The optimal control of each step.", plots));

    let plots = curves.states.iter().enumerate().map(|(state, curve)| {
        let run = |which: usize| against_time(&mut missing.runs[which].row(state).into_iter());
        let plot = Plot::new(&curve.name, "t").line(Colour::Pale, run(0)).labelled("as it stands");
        plot.line(Colour::Model, against_time(&mut curve.values.iter()))
            .labelled("with the control")
            .line(Colour::Other, run(1))
            .labelled("with the terms")
    });
    figures.push(Figures::new(
        "Corrected model",
        "The run with the missing terms has no control.",
        plots,
    ));
    let rows = states.iter().zip(missing.runs[1].row_iter());
    let columns =
        Vec::from_iter(rows.map(|(name, row)| (name.clone(), Vec::from_iter(row.iter().copied()))));
    tables::write_columns(folder, "corrected.csv", fit.problem().times(), &columns)?;

    let mut columns = Vec::new();
    for (j, state) in states.iter().enumerate() {
        for (i, control) in controls.iter().enumerate() {
            columns.push((
                format!("K_{}_{state}", control.name),
                laws.iter().map(|law| law.feedback[(i, j)]).collect(),
            ));
            columns.push((
                format!("G_{}_{state}", control.name),
                laws.iter().map(|law| law.feed_forward[(i, j)]).collect(),
            ));
        }
        columns.push((format!("g_{state}"), laws.iter().map(|law| law.pull[j]).collect()));
    }
    if !laws.is_empty() {
        tables::write_columns(folder, "gains.csv", &times[..laws.len()], &columns)?;
    }
    if let Ok(costates) = fit.costates() {
        figures.push(report::of_sensitivity(folder, "the cost", &costates)?);
    }
    Ok(figures)
}
