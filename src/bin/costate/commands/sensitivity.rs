//! `costate sensitivity`.

use clap::Args;
use costate::Fit;
use costate::derivatives::Sensitivity;
use serde_json::json;

use super::settings::Settings;
use super::{Finding, Job, StudyArguments, texts};
use crate::failure::Failure;
use crate::numbers::significant;
use crate::publish::Outcome;
use crate::report::{self, Block};

#[derive(Args)]
pub struct Arguments {
    #[command(flatten)]
    study: StudyArguments,
    /// An expression of the states, forcing, parameters and t [default: the cost]
    #[arg(long, value_name = "EXPRESSION", allow_hyphen_values = true)]
    of: Option<String>,
    /// When to take the expression [default: the end of the window]
    #[arg(long, value_name = "TIME", requires = "of", allow_negative_numbers = true)]
    at: Option<f64>,
    /// Take the expression's mean over the window
    #[arg(long, requires = "of", conflicts_with = "at")]
    mean: bool,
    /// Fit first, and use the fit in place of the guess
    #[arg(long)]
    fitted: bool,
    #[command(flatten)]
    settings: Settings,
}

pub fn job(arguments: &Arguments) -> Job<'_> {
    arguments.study.seeded(arguments.settings.search.seed).job(
        "sensitivity",
        json!({}),
        |study, activity| {
            let quantity =
                arguments.of.as_deref().map(|expression| study.quantity(expression)).transpose()?;
            let times = study.problem()?.times();
            let (start, end) = (times[0], times[times.len() - 1]);
            let time = arguments.at.unwrap_or(end);
            if !(start..=end).contains(&time) {
                return Err(Failure::input(format!(
                    "--at {time} lies outside the window, which runs from {start} to {end}"
                )));
            }
            let fit = arguments.settings.fit_if(arguments.fitted, study.problem()?, activity)?;
            let (problem, unknowns) = super::about(study, fit.as_ref())?;
            let nodes = problem.times();
            let is_between = !nodes.iter().any(|node| (node - time).abs() <= 1e-6 * problem.step());
            let between = is_between.then(|| {
                let after = nodes.partition_point(|node| *node < time).clamp(1, nodes.len() - 1);
                let [before, after] = [after - 1, after].map(|node| significant(nodes[node], 10));
                format!("--at {time} lies between the steps at {before} and {after}")
            });
            if let Some(between) = between.clone().filter(|_| problem.signature().is_map()) {
                return Err(Failure::input(between + ", where a map has no state"));
            }
            let sensitivity = match (&quantity, &fit) {
                (Some(quantity), _) if arguments.mean => {
                    problem.sensitivity(&unknowns, |path| path.mean(quantity))
                }
                (Some(quantity), _) => {
                    problem.sensitivity(&unknowns, |path| path.at(time, quantity))
                }
                (None, Some(fit)) => fit.costates(),
                (None, None) => problem.costates(&unknowns),
            }?;

            let what = match &arguments.of {
                Some(expression) if arguments.mean => format!("the mean of `{expression}`"),
                Some(expression) => format!("`{expression}` at t = {}", significant(time, 10)),
                None => "the cost".into(),
            };
            let about = if fit.is_some() { "fit" } else { "guess" };
            let mut summary =
                json!({ "of": what, "about": about, "value": sensitivity.value, "initial": {} });
            for (name, costate) in &sensitivity.states {
                summary["initial"][name] = costate[0].into();
            }
            let heading = format!(
                "At the {about}, {what} is {}. These are its slopes.",
                significant(sensitivity.value, 7)
            );
            let blocks = vec![Block::Text(heading), table(&sensitivity)];
            let files = Box::new(move |folder: &mut _| {
                Ok(vec![report::of_sensitivity(folder, &what, &sensitivity)?])
            });
            let failure = fit.as_ref().and_then(super::fit::failure);
            Ok(Finding {
                outcome: Outcome { summary, blocks, files, failure },
                warnings: texts(fit.iter().flat_map(Fit::warnings))
                    .into_iter()
                    .chain(between.map(|between| {
                        between + ", so the expression is interpolated between them"
                    }))
                    .collect(),
                step: problem.step(),
            })
        },
    )
}

fn table(Sensitivity { times, states, forcing, .. }: &Sensitivity) -> Block {
    let rows = states.iter().chain(forcing).map(|(name, slopes)| {
        let peak = (0..slopes.len())
            .rev()
            .max_by(|&a, &b| slopes[a].abs().total_cmp(&slopes[b].abs()))
            .unwrap_or(0);
        vec![
            name.clone(),
            significant(slopes[0], 6),
            significant(slopes[peak], 6),
            significant(times[peak], 10),
        ]
    });
    Block::table(["In", "at the start", "largest", "at t"], rows)
}
