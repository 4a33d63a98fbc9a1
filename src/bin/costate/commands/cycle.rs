//! `costate cycle`.

use std::time::Instant;

use clap::Args;
use clap::builder::{PossibleValuesParser, TypedValueParser};
use costate::Study;
use costate::cycling::{Background, Cycler, Cycling, Method};
use serde_json::{Value, json};

use super::{Finding, Job, StudyArguments, estimates, texts};
use crate::numbers::{counted, duration, significant};
use crate::output::Folder;
use crate::publish::Outcome;
use crate::report::{self, Block};

#[derive(Args)]
pub struct Arguments {
    #[command(flatten)]
    study: StudyArguments,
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

impl Arguments {
    fn cycler(&self, study: &Study) -> Cycler {
        let mut cycler = study.cycler().seed(self.seed);
        macro_rules! replace {
            ($($option:ident),*) => { $(cycler = self.$option.into_iter().fold(cycler, Cycler::$option);)* };
        }
        replace!(
            method,
            members,
            inflation,
            rotate,
            radius,
            length,
            shift,
            background,
            background_factor,
            max_iterations,
            burn_in,
            twin
        );
        cycler
    }
}

pub fn job(arguments: &Arguments) -> Job<'_> {
    arguments.study.seeded(arguments.seed).job(
        "cycle",
        json!({ "misfit": null }),
        |study, activity| {
            let (report, start) = (activity.reporter(), Instant::now());
            let cycler = arguments
                .cycler(study)
                .on_progress(move |now| report(now.iteration, now.limit, &|| "windows".into()));
            let (found, names, step) = match study.fields() {
                Some(problem) => {
                    (cycler.cycle_fields(problem)?, problem.signature().states(), problem.step())
                }
                None => (
                    cycler.cycle(study.problem()?)?,
                    study.problem()?.signature().states(),
                    study.problem()?.step(),
                ),
            };
            let ((summary, blocks), warnings) = (
                describe(&found, arguments.seed, start.elapsed().as_secs_f64()),
                texts(&found.warnings),
            );
            let (names, mesh) =
                (names.to_vec(), study.fields().map(|problem| problem.mesh().clone()));
            let steps = if found.budgets.is_empty() {
                Vec::new()
            } else {
                study.problem()?.times().to_vec()
            };
            let files = Box::new(move |folder: &mut Folder| {
                report::cycles::of_cycle(folder, &found, &names, mesh.as_ref(), &steps)
            });
            Ok(Finding {
                outcome: Outcome { summary, blocks, files, failure: None },
                warnings,
                step,
            })
        },
    )
}

fn describe(found: &Cycling, seed: u64, seconds: f64) -> (Value, Vec<Block>) {
    let mut summary = json!({
        "method": found.method.name(), "seed": seed, "twin": found.truth.is_some(), "windows": found.windows,
        "rmse": {}, "spread": {}, "misfit": found.misfit, "lost": found.lost,
        "parameters": {}, "innovations": {}, "ranks": found.ranks, "invariants": {}, "solve_seconds": seconds,
    });
    let shown = |value: Option<f64>| value.map_or("–".into(), |value| significant(value, 3));
    let mut verdict = format!(
        "Assimilated {} by {} in {}.",
        counted(found.windows, "window"),
        found.method,
        duration(seconds)
    );
    verdict += &format!(
        " After t = {}, the innovations have {} times the variance that it expects.",
        significant(found.burn_in, 6),
        shown(found.misfit)
    );
    let mut blocks = vec![Block::Verdict(found.lost == 0.0, verdict)];
    blocks.extend(found.truth.is_some().then(|| {
        Block::Text(format!(
            "This is a twin experiment: seed {seed} drew a truth from the priors, and observations of it."
        ))
    }));
    let scores = report::cycles::histories(found).map(|(name, history)| {
        (summary["rmse"][name], summary["spread"][name]) =
            (history.mean_error.into(), history.mean_spread.into());
        vec![name.into(), shown(history.mean_error), shown(history.mean_spread)]
    });
    let scores = Block::table(["Estimate", "RMS error", "spread"], scores);
    blocks.extend(found.analysis.mean_error.or(found.analysis.mean_spread).map(|_| scores));
    let mut table = estimates::report(&found.parameters, &mut summary);
    if let Some((truth, Block::Table(rows))) = found.truth.as_ref().zip(table.as_mut()) {
        rows[0].push("truth".into());
        for ((own, &truth), row) in found
            .parameters
            .iter()
            .zip(&truth.as_slice()[truth.len() - found.parameters.len()..])
            .zip(&mut rows[1..])
        {
            summary["parameters"][&own.name]["truth"] = truth.into();
            row.push(significant(truth, 4));
        }
    }
    blocks.extend(table);
    let mut sums = vec![[0.0; 5]; found.series.len()];
    for own in found.innovations.iter().filter(|innovation| innovation.time > found.burn_in) {
        let size = own.sd.map(|sd| (own.value / sd).powi(2));
        sums[own.series]
            .iter_mut()
            .zip([
                1.0,
                own.value,
                own.value.powi(2),
                f64::from(size.is_some()),
                size.unwrap_or(0.0),
            ])
            .for_each(|(sum, term)| *sum += term);
    }
    let rows = found.series.iter().zip(sums).filter(|(_, sums)| sums[0] > 0.0).map(
        |(name, [count, sum, squares, sized, sizes])| {
            let [mean, rms, square] = [sum / count, (squares / count).sqrt(), sizes / sized]
                .map(|value| value.is_finite().then_some(value));
            summary["innovations"][name] =
                json!({ "count": count as usize, "bias": mean, "rms": rms, "mean_square": square });
            vec![name.clone(), count.to_string(), shown(mean), shown(rms), shown(square)]
        },
    );
    blocks.push(Block::table(
        ["Innovations", "count", "bias", "RMS", "mean square ÷ expected"],
        rows,
    ));
    blocks.extend(
        (!found.budgets.is_empty()).then(|| {
            estimates::budgets([("analysis", &found.budgets[..])].into_iter(), &mut summary)
        }),
    );
    (summary, blocks)
}
