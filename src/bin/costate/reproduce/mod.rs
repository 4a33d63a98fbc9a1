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
use costate::Result;
use costate::output::internal::{Block, Figures, Standalone, significant};
use serde::Serialize;

use crate::progress::Activity;
use crate::publish::{self, Destination};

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

#[derive(Clone, Copy, Serialize, ValueEnum)]
#[serde(rename_all = "lowercase")]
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
#[derive(Serialize)]
struct Claim {
    claim: String,
    /// What the paper gives.
    published: &'static str,
    measured: f64,
    holds: bool,
    /// The figure of an independent calculation, if that is what it is tested against and not the paper.
    reference: Option<f64>,
}

impl Claim {
    fn new(
        claim: impl Into<String>,
        published: &'static str,
        measured: f64,
        allowed: impl std::ops::RangeBounds<f64>,
    ) -> Self {
        let holds = allowed.contains(&measured);
        Self { claim: claim.into(), published, measured, holds, reference: None }
    }

    /// That `measured` is the figure of an independent calculation, to within `slack`.
    fn against_reference(
        claim: impl Into<String>,
        published: &'static str,
        measured: f64,
        reference: f64,
        slack: f64,
    ) -> Self {
        let claim = Self::new(claim, published, measured, reference - slack..=reference + slack);
        Self { reference: Some(reference), ..claim }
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
        let claim = format!("{} (reference {reference})", claim.into());
        Self::against_reference(claim, published, measured, reference, slack)
    }

    fn cells(&self) -> Vec<String> {
        let Self { claim, published, measured, holds, reference } = self;
        let mut letters = claim.chars();
        vec![
            letters.next().into_iter().flat_map(char::to_uppercase).chain(letters).collect(),
            (*published).into(),
            match reference {
                Some(_) => "a reference",
                None if published.starts_with("not ") => "a set limit",
                None => "the paper",
            }
            .into(),
            significant(*measured, if reference.is_some() { 7 } else { 3 }),
            if *holds { "holds" } else { "FAILS" }.into(),
        ]
    }
}

/// Something in the paper that does not reproduce.
#[derive(Serialize)]
struct Difference {
    published: &'static str,
    measured: String,
    explanation: &'static str,
}

impl Difference {
    fn sentence(&self) -> String {
        let Self { published, measured, explanation } = self;
        format!("Published: {published}. Measured: {measured}. {explanation}.")
    }
}

/// All that comes of rerunning a paper.
#[derive(Default)]
struct Reproduction {
    claims: Vec<Claim>,
    differences: Vec<Difference>,
    figures: Vec<Figures>,
}

/// The keys of `reproduce`.
#[derive(Serialize)]
struct ReproduceSummary<'a> {
    name: Paper,
    title: &'a str,
    holds: bool,
    claims: &'a [Claim],
    differences: &'a [Difference],
}

/// One experiment of a paper.
struct Part {
    /// What the progress bar calls it.
    name: &'static str,
    run: fn(Effort, &mut Reproduction) -> Result<()>,
}

impl Paper {
    fn title(self) -> &'static str {
        match self {
            Self::Pendulum => pendulum::TITLE,
            Self::Oscillator => oscillator::TITLE,
            Self::Rossby => rossby::TITLE,
            Self::Burgers => burgers::TITLE,
            Self::Lorenz => lorenz::TITLE,
            Self::Regularised => regularised::TITLE,
            Self::Cycling => cycling::TITLE,
        }
    }

    fn reproduce(self, effort: Effort, activity: &Activity) -> Result<Reproduction> {
        match self {
            Self::Pendulum => in_parts(&pendulum::PARTS, effort, activity),
            Self::Oscillator => oscillator::reproduce(),
            Self::Rossby => rossby::reproduce(),
            Self::Burgers => burgers::reproduce(),
            Self::Lorenz => in_parts(&lorenz::PARTS, effort, activity),
            Self::Regularised => in_parts(&regularised::PARTS, effort, activity),
            Self::Cycling => in_parts(&cycling::PARTS, effort, activity),
        }
    }
}

fn in_parts(parts: &[Part], effort: Effort, activity: &Activity) -> Result<Reproduction> {
    let mut found = Reproduction::default();
    for (done, part) in parts.iter().enumerate() {
        activity.show(done, parts.len(), part.name);
        (part.run)(effort, &mut found)?;
    }
    Ok(found)
}

pub fn run(arguments: &Arguments) -> Result<()> {
    let effort = match (arguments.quick, arguments.full) {
        (true, _) => Effort::Quick,
        (_, true) => Effort::Full,
        _ => Effort::Usual,
    };
    arguments.destination.prepare()?;
    let activity = Activity::start("reproduce");
    let found = arguments.name.reproduce(effort, &activity)?;
    let outcome = results(arguments.name, found).outcome(&publish::runner(&activity));
    arguments.destination.publish(outcome, activity)
}

fn results(paper: Paper, found: Reproduction) -> Standalone {
    let Reproduction { claims, differences, figures } = found;
    let failed = claims.iter().filter(|claim| !claim.holds).count();
    let holds = failed == 0;
    let title = paper.title();
    let summary =
        ReproduceSummary { name: paper, title, holds, claims: &claims, differences: &differences };

    let text = format!("{} of {} claims hold.", claims.len() - failed, claims.len());
    let mut blocks = vec![Block::Verdict { is_good: holds, text }];
    if !claims.is_empty() {
        let header = ["Claim", "published", "compared with", "measured", "verdict"];
        blocks.push(Block::table(header, claims.iter().map(Claim::cells)));
    }
    if !differences.is_empty() {
        let items = differences.iter().map(Difference::sentence).collect();
        blocks.push(Block::List { heading: "Differences from the paper".into(), items });
    }
    Standalone {
        command: "reproduce",
        title: title.into(),
        keys: serde_json::to_value(summary).unwrap_or_default(),
        blocks,
        figures,
        failure: (!holds).then(|| format!("{failed} of the claims did not hold")),
    }
}
