//! `costate reproduce`: rerunning a paper through the library's public interface.

mod burgers;
mod cycling;
mod lorenz;
mod oscillator;
mod pendulum;
mod regularised;
mod rossby;
mod twins;

use clap::{Args, ValueEnum};
use serde_json::{Value, json};

use crate::failure::Failure;
use crate::numbers::{median, significant};
use crate::progress::Activity;
use crate::publish::{Destination, FORMAT, Outcome};
use crate::report::{Block, Figures};

#[derive(Args)]
pub struct Arguments {
    /// The paper
    name: Paper,
    /// Use four times as many noise draws
    #[arg(long)]
    full: bool,
    /// Use only a few draws and coarse grids, for a first look
    #[arg(long, conflicts_with = "full")]
    quick: bool,
    #[command(flatten)]
    destination: Destination,
}

#[derive(Clone, Copy, ValueEnum)]
enum Paper {
    /// Gebbie and Hsieh (2017): controllability, not chaos
    Pendulum,
    /// Wunsch (2021): the energy of a chain of masses, filtered and smoothed
    Oscillator,
    /// Wunsch (2021): the energy and transport of Rossby waves and a gyre
    Rossby,
    /// Lakshmivarahan, Lewis and Phan (2013): Pontryagin tracking
    Burgers,
    /// Evensen (2009): weak-constraint inversion, sampling and annealing
    Lorenz,
    /// Sugiura and others (2014): 4D-Var with coupled derivatives, on small models
    Regularised,
    /// Sakov and Oke (2008) and others: the standard scores of filters and smoothers
    Cycling,
}

/// How much work to do.
#[derive(Clone, Copy)]
enum Effort {
    Quick,
    Usual,
    Full,
}

impl Effort {
    /// Picks the number for a quick, a usual or a full run.
    fn of(self, numbers: [usize; 3]) -> usize {
        numbers[self as usize]
    }
}

/// A statement, tested on a measured number.
struct Claim {
    claim: String,
    /// What the paper gives.
    published: &'static str,
    measured: f64,
    holds: bool,
}

impl Claim {
    fn new(
        claim: impl Into<String>,
        published: &'static str,
        measured: f64,
        allowed: impl std::ops::RangeBounds<f64>,
    ) -> Self {
        Self { claim: claim.into(), published, measured, holds: allowed.contains(&measured) }
    }

    /// That `measured` is the figure of an independent calculation, to 1e-5 or its last printed digit.
    fn near(
        claim: impl Into<String>,
        published: &'static str,
        measured: f64,
        reference: f64,
    ) -> Self {
        let decimals = reference.to_string().split_once('.').map_or(0, |(_, digits)| digits.len());
        let slack = (1e-5 * reference.abs()).max(10_f64.powi(-(decimals.max(5) as i32)));
        Self::new(
            format!("{} (reference {reference})", claim.into()),
            published,
            measured,
            reference - slack..=reference + slack,
        )
    }
}

/// Something in the paper that does not reproduce.
struct Difference {
    published: &'static str,
    measured: String,
    explanation: &'static str,
}

/// All that comes of rerunning a paper.
#[derive(Default)]
struct Reproduction {
    claims: Vec<Claim>,
    differences: Vec<Difference>,
    figures: Vec<Figures>,
}

/// An experiment, and what the progress bar calls it.
type Part = (&'static str, fn(Effort, &mut Reproduction) -> costate::Result<()>);

fn in_parts(parts: &[Part], effort: Effort, activity: &Activity) -> costate::Result<Reproduction> {
    let (mut found, report) = (Reproduction::default(), activity.reporter());
    for (done, (name, part)) in parts.iter().enumerate() {
        report(done, parts.len(), &|| (*name).into());
        part(effort, &mut found)?;
    }
    Ok(found)
}

pub fn run(arguments: &Arguments) -> Result<(), Failure> {
    let effort = match (arguments.quick, arguments.full) {
        (true, _) => Effort::Quick,
        (_, true) => Effort::Full,
        _ => Effort::Usual,
    };
    let (folder, activity) = (arguments.destination.open(&[])?, Activity::start("reproduce"));
    let (name, title, found) = match arguments.name {
        Paper::Pendulum => {
            ("pendulum", pendulum::TITLE, in_parts(&pendulum::PARTS, effort, &activity)?)
        }
        Paper::Oscillator => ("oscillator", oscillator::TITLE, oscillator::reproduce()?),
        Paper::Rossby => ("rossby", rossby::TITLE, rossby::reproduce()?),
        Paper::Lorenz => ("lorenz", lorenz::TITLE, in_parts(&lorenz::PARTS, effort, &activity)?),
        Paper::Regularised => {
            ("regularised", regularised::TITLE, in_parts(&regularised::PARTS, effort, &activity)?)
        }
        Paper::Cycling => {
            ("cycling", cycling::TITLE, in_parts(&cycling::PARTS, effort, &activity)?)
        }
        Paper::Burgers => ("burgers", burgers::TITLE, burgers::reproduce()?),
    };
    let Reproduction { claims, differences, figures } = found;

    let failed = claims.iter().filter(|claim| !claim.holds).count();
    let claim = |Claim { claim, published, measured, holds }: &Claim| json!({ "claim": claim, "published": published, "measured": measured, "holds": holds });
    let difference = |Difference { published, measured, explanation }: &Difference| json!({ "published": published, "measured": measured, "explanation": explanation });
    let summary = json!({
        "format": FORMAT,
        "command": "reproduce",
        "name": name,
        "title": title,
        "holds": failed == 0,
        "claims": Value::from_iter(claims.iter().map(claim)),
        "differences": Value::from_iter(differences.iter().map(difference)),
        "observations": { "used": 0, "missing": 0, "outside": 0 },
        "warnings": [],
        "provenance": crate::provenance::of(&[], None),
    });

    let mut blocks = vec![Block::Verdict(
        failed == 0,
        format!("{} of {} claims hold.", claims.len() - failed, claims.len()),
    )];
    blocks.push(Block::List(
        "Claims".into(),
        Vec::from_iter(claims.iter().map(|Claim { claim, published, measured, holds }| {
            let verdict = if *holds { "Holds" } else { "FAILS" };
            format!(
                "{verdict}: {claim}. Measured: {}. Published: {published}.",
                significant(*measured, if claim.contains("reference") { 7 } else { 3 })
            )
        })),
    ));
    blocks.push(Block::List(
        "Differences from the paper".into(),
        Vec::from_iter(differences.iter().map(|difference| {
            format!(
                "Published: {}. Measured: {}. {}.",
                difference.published, difference.measured, difference.explanation
            )
        })),
    ));
    blocks.retain(|block| !matches!(block, Block::List(_, items) if items.is_empty()));
    let failure = (failed > 0).then(|| format!("{failed} of the claims did not hold"));
    let outcome = Outcome { summary, blocks, files: Box::new(|_| Ok(figures)), failure };
    arguments.destination.publish(title, outcome, folder, activity)
}
