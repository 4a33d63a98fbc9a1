//! `impact`: which readings moved a quantity.

use serde::Serialize;

use super::{AskedOfFit, Quantity, axis_names, in_coordinates};
use crate::fields::{Mesh, Share};
use crate::output::commands::optimiser::OptimiserSettings;
use crate::output::commands::{Details, Finding, texts};
use crate::output::files::{Folder, tables};
use crate::output::monitor::Monitor;
use crate::output::named::Named;
use crate::output::numbers::{significant, with_sd};
use crate::output::report::{Block, Figures, fields};
use crate::{Result, Study};

/// The readings that the summary lists, and how many of them are printed.
const LISTED: usize = 20;
const PRINTED: usize = 5;

/// The settings of `impact`.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct ImpactSettings {
    /// What the readings moved. It must be an expression.
    pub of: Quantity,
    /// How to fit.
    pub optimiser: OptimiserSettings,
}

/// The keys of `impact`.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct ImpactSummary {
    /// The quantity, in words.
    pub of: String,
    /// Its value at the fit.
    pub value: f64,
    /// Its standard deviation there.
    pub sd: f64,
    /// How far the data moved it from the prior's value.
    pub change: f64,
    /// The sum of the shares of each series.
    pub series: Named<f64>,
    /// The 20 largest shares, by size.
    pub largest: Vec<ShareSummary>,
}

/// One reading's part in the change.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct ShareSummary {
    /// Its time.
    pub t: f64,
    /// Its series.
    pub series: String,
    /// Its place, in each coordinate.
    pub at: Named<f64>,
    /// Its innovation times the gain.
    pub impact: f64,
}

pub fn run(
    study: &Study,
    settings: &ImpactSettings,
    monitor: &Monitor,
) -> Result<Finding<ImpactSummary>> {
    let AskedOfFit { quantity, what, fit, mut warnings, failure } =
        AskedOfFit::new("impact", study, &settings.of, &settings.optimiser, monitor)?;
    let found = fit.impact(&quantity, settings.of.when())?;
    warnings.extend(texts(&found.warnings));
    let mesh = fit.problem.mesh().clone();

    let mut series = Named::<f64>::default();
    for share in &found.shares {
        *series.get_or_default(&share.series) += share.impact;
    }
    let mut by_size = Vec::from_iter(&found.shares);
    by_size.sort_by(|a, b| b.impact.abs().total_cmp(&a.impact.abs()));
    let largest =
        by_size.into_iter().take(LISTED).map(|share| ShareSummary::of(share, &mesh)).collect();
    let change = found.value - found.prior_value;
    let summary =
        ImpactSummary { of: what, value: found.value, sd: found.sd, change, series, largest };
    let blocks = blocks(&summary, &mesh);
    let details = Box::new(Shares { mesh, shares: found.shares });
    Ok(Finding { summary, blocks, details, failure, warnings, steps: fit.steps })
}

impl ShareSummary {
    fn of(share: &Share, mesh: &Mesh) -> Self {
        let at = in_coordinates(mesh, share.position.iter().copied());
        Self { t: share.time, series: share.series.clone(), at, impact: share.impact }
    }

    /// Its time, its series, its place and its impact, with each number as `write` has it.
    fn row(&self, series: String, write: impl Fn(f64) -> String) -> Vec<String> {
        let numbers = self.at.iter().map(|(_, place)| *place).chain([self.impact]);
        [write(self.t), series].into_iter().chain(numbers.map(&write)).collect()
    }
}

fn header(mesh: &Mesh) -> impl Iterator<Item = &str> {
    ["t", "series"].into_iter().chain(axis_names(mesh)).chain(["impact"])
}

fn blocks(summary: &ImpactSummary, mesh: &Mesh) -> Vec<Block> {
    let text = format!(
        "At the fit, {} is {}. The data moved it by {}. These series and readings moved it most.",
        summary.of,
        with_sd(summary.value, Some(summary.sd)).join(" ± "),
        significant(summary.change, 4)
    );
    let totals =
        summary.series.iter().map(|(name, total)| vec![name.into(), significant(*total, 4)]);
    let row =
        |share: &ShareSummary| share.row(share.series.clone(), |number| significant(number, 6));
    vec![
        Block::Text(text),
        Block::table(["Series", "impact"], totals),
        Block::table(header(mesh), summary.largest.iter().take(PRINTED).map(row)),
    ]
}

struct Shares {
    mesh: Mesh,
    shares: Vec<Share>,
}

impl Details for Shares {
    fn write(&self, folder: &mut Folder) -> Result<()> {
        let row = |share: &Share| {
            ShareSummary::of(share, &self.mesh).row(tables::inert(&share.series), tables::cell)
        };
        tables::write_rows(folder, "impacts.csv", header(&self.mesh), self.shares.iter().map(row))
    }

    fn figures(&self) -> Vec<Figures> {
        vec![fields::of_shares(&self.mesh, &self.shares)]
    }
}
