//! `costate scan`.

use std::sync::atomic::{AtomicUsize, Ordering};

use clap::Args;
use costate::results::Role;
use costate::{Fit, Problem};
use serde_json::{Value, json};

use super::settings::Settings;
use super::{Finding, Job, StudyArguments, texts};
use crate::failure::Failure;
use crate::landscape::{Landscape, evenly};
use crate::numbers::{counted, significant};
use crate::publish::Outcome;
use crate::report::{Block, Figures};
use crate::tables;

/// The points along an axis, by the number of axes.
const DEFAULT_POINTS: [usize; 2] = [201, 61];
const MOST_POINTS: usize = 100_000;
/// The summary lists this many local minima.
const MOST_MINIMA: usize = 5;

#[derive(Args)]
pub struct Arguments {
    #[command(flatten)]
    study: StudyArguments,
    /// An unknown and its range; give one or two. `f[3]` is the fourth correction to `f`
    #[arg(long, value_name = "NAME=FROM:TO[:POINTS]", required = true, value_parser = axis)]
    vary: Vec<Axis>,
    /// Fit first, and hold the other unknowns at the fit in place of the guess
    #[arg(long)]
    fitted: bool,
    #[command(flatten)]
    settings: Settings,
}

#[derive(Clone)]
struct Axis {
    name: String,
    range: [f64; 2],
    points: Option<usize>,
}

fn axis(text: &str) -> Result<Axis, String> {
    const FORM: &str = "write it as `k=0:2` or `k=0:2:101`";
    let (name, range) = text.split_once('=').ok_or(FORM)?;
    let parts: Vec<_> = range.split(':').map(str::trim).collect();
    let ([from, to] | [from, to, _]) = parts[..] else { return Err(FORM.into()) };
    let number = |text: &str| text.parse::<f64>().map_err(|_| format!("`{text}` is not a number"));
    let range = [number(from)?, number(to)?];
    if !(range[0] < range[1] && (range[1] - range[0]).is_finite()) {
        return Err("the range must run from a lower number to a higher".into());
    }
    let count = |text: &&str| text.parse().ok().filter(|count| (2..=MOST_POINTS).contains(count));
    let points = parts
        .get(2)
        .map(|text| count(text).ok_or(format!("the points must number from 2 to {MOST_POINTS}")));
    Ok(Axis { name: name.trim().into(), range, points: points.transpose()? })
}

/// The position among the unknowns of `k`, or of `f[3]`.
fn position(problem: &Problem, name: &str) -> Result<usize, Failure> {
    let indexed = name.strip_suffix(']').and_then(|rest| rest.split_once('['));
    let (base, index) = indexed
        .map_or((name, None), |(base, index)| (base, Some(index.parse().unwrap_or(usize::MAX))));
    let is_correction = |role| !matches!(role, Role::Initial | Role::Parameter);
    let mut found = problem
        .unknowns()
        .enumerate()
        .filter(|(_, (role, own))| *own == base && is_correction(*role) == index.is_some());
    found.nth(index.unwrap_or(0)).map(|(position, _)| position).ok_or_else(|| {
        let unknowns: Vec<_> = problem.unknowns().collect();
        let choices = unknowns.chunk_by(|a, b| a == b).map(|same| match same[0] {
            (role, name) if is_correction(role) => {
                format!("`{name}[0]` to `{name}[{}]`", same.len() - 1)
            }
            (_, name) => format!("`{name}`"),
        });
        let help = match unknowns.is_empty() {
            true => "give it a guess in the study".into(),
            false => format!("the unknowns are {}", Vec::from_iter(choices).join(", ")),
        };
        Failure::input(format!("`{name}` is not an unknown of this study")).with_help(&help)
    })
}

pub fn job(arguments: &Arguments) -> Job<'_> {
    arguments.study.seeded(arguments.settings.search.seed).job(
        "scan",
        json!({}),
        |study, activity| {
            let Some(&default_points) = DEFAULT_POINTS.get(arguments.vary.len() - 1) else {
                return Err(Failure::input("a scan varies one unknown or two".into()));
            };
            let axis = |Axis { name, range, points }: &Axis| {
                Ok((
                    position(study.problem()?, name)?,
                    evenly(*range, points.unwrap_or(default_points)),
                ))
            };
            let axes = arguments.vary.iter().map(axis).collect::<Result<Vec<_>, Failure>>()?;
            let fit = arguments.settings.fit_if(arguments.fitted, study.problem()?, activity)?;
            let (problem, unknowns) = super::about(study, fit.as_ref())?;

            let (report, done) = (activity.reporter(), AtomicUsize::new(0));
            let count = axes.iter().map(|(_, values)| values.len()).product();
            let costs = problem.scan(&unknowns, &axes, || {
                let done = done.fetch_add(1, Ordering::Relaxed);
                if done % 64 == 0 {
                    report(done, count, &|| "points".into());
                }
            })?;
            let names = arguments.vary.iter().map(|axis| axis.name.clone());
            let landscape = Landscape {
                axes: names.zip(axes.into_iter().map(|(_, values)| values)).collect(),
                costs,
            };

            let about = if fit.is_some() { "fit" } else { "guess" };
            let (summary, blocks) = (summary(&landscape, about), blocks(&landscape, about));
            let failure = landscape
                .lowest()
                .is_none()
                .then(|| "the cost is not finite at any point of the scan".into());
            let files = Box::new(move |folder: &mut _| {
                tables::write_landscape(folder, &landscape)?;
                let caption = format!(
                    "The other unknowns are held at the {about}. The dot is the lowest point."
                );
                Ok(vec![Figures::new("Scan", &caption, [landscape.plot("cost")])])
            });
            let warnings = texts(fit.iter().flat_map(Fit::warnings));
            Ok(Finding {
                outcome: Outcome { summary, blocks, files, failure },
                warnings,
                step: problem.step(),
            })
        },
    )
}

fn summary(landscape: &Landscape, about: &str) -> Value {
    let point = |index: usize| {
        let names = landscape.axes.iter().map(|(name, _)| name.clone());
        json!({ "cost": landscape.costs[index], "at": Value::from_iter(names.zip(landscape.place(index))) })
    };
    json!({
        "about": about,
        "points": landscape.costs.len(),
        "not_finite": landscape.costs.iter().filter(|cost| cost.is_none()).count(),
        "local_minima": landscape.local_minima().len(),
        "lowest": landscape.lowest().map(point),
    })
}

fn blocks(landscape: &Landscape, about: &str) -> Vec<Block> {
    let (minima, failed) =
        (landscape.local_minima(), landscape.costs.iter().filter(|cost| cost.is_none()).count());
    let mut text = format!(
        "The cost at {}, with the other unknowns at the {about}.",
        counted(landscape.costs.len(), "point")
    );
    text += &match minima.len() {
        1 => " It has 1 local minimum inside the range.".into(),
        count => format!(" It has {count} local minima inside the range."),
    };
    text += &if failed > 0 { format!(" It is not finite at {failed}.") } else { String::new() };
    let on_edge = landscape.lowest().filter(|lowest| minima.first() != Some(lowest));
    let labelled = on_edge.iter().map(|&index| ("lowest, not a strict minimum".into(), index));
    let labelled = labelled.chain(
        minima
            .iter()
            .take(MOST_MINIMA)
            .enumerate()
            .map(|(rank, &index)| (format!("minimum {}", rank + 1), index)),
    );
    let rows = labelled.map(|(label, index): (String, usize)| {
        let numbers = landscape.place(index).into_iter().chain(landscape.costs[index]);
        std::iter::once(label).chain(numbers.map(|value| significant(value, 7))).collect()
    });
    let header = std::iter::once("Point")
        .chain(landscape.axes.iter().map(|(name, _)| &**name))
        .chain(["cost"]);
    vec![Block::Text(text), Block::table(header, rows)]
}
