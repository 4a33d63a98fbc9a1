//! `place`: where more readings would narrow a quantity most.

use serde::Serialize;

use super::{AskedOfFit, Quantity, axis_names, in_coordinates};
use crate::fields::{Mesh, Site};
use crate::output::commands::optimiser::OptimiserSettings;
use crate::output::commands::{Finding, texts};
use crate::output::monitor::Monitor;
use crate::output::named::Named;
use crate::output::numbers::{significant, with_sd};
use crate::output::report::{Block, fields};
use crate::{Error, Result, Study};

/// The settings of `place`.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct PlaceSettings {
    /// What to narrow. It must be an expression.
    pub of: Quantity,
    /// The series that the new readings are like. A study with only one need not name it.
    pub series: Option<String>,
    /// How many to place.
    pub count: usize,
    /// How to fit.
    pub optimiser: OptimiserSettings,
}

impl Default for PlaceSettings {
    fn default() -> Self {
        Self {
            of: Quantity::default(),
            series: None,
            count: 1,
            optimiser: OptimiserSettings::default(),
        }
    }
}

/// The keys of `place`.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct PlaceSummary {
    /// The quantity, in words.
    pub of: String,
    /// The series.
    pub series: String,
    /// The quantity at the fit.
    pub value: f64,
    /// Its standard deviation there.
    pub sd: f64,
    /// The places, in the order in which they were picked.
    pub sites: Vec<SiteSummary>,
}

/// One place for a reading.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct SiteSummary {
    /// Where it is, in each coordinate.
    pub at: Named<f64>,
    /// The standard deviation that is left after it and the earlier ones.
    pub sd: f64,
}

/// The series that was `asked` for, or else the only one. It is checked here to spare a fit.
fn series_of(study: &Study, asked: Option<&str>) -> Result<String> {
    let all = study.fields().map_or(&[][..], |problem| &problem.readings.series);
    let names = Vec::from_iter(all.iter().map(|series| series.name.clone()));
    match (asked, &names[..]) {
        // The fit says what is missing.
        (_, []) => Ok(String::new()),
        (None, [only]) => Ok(only.clone()),
        (None, _) => Err(Error::input(format!(
            "`place` needs --series, which is one of {}",
            names.join(", ")
        ))),
        (Some(name), _) if names.iter().any(|own| own == name) => Ok(name.into()),
        (Some(name), _) => Err(Error::unknown("series", name, &names)),
    }
}

pub fn run(
    study: &Study,
    settings: &PlaceSettings,
    monitor: &Monitor,
) -> Result<Finding<PlaceSummary>> {
    let series = series_of(study, settings.series.as_deref())?;
    let AskedOfFit { quantity, what, fit, mut warnings, failure } =
        AskedOfFit::new("place", study, &settings.of, &settings.optimiser, monitor)?;
    let found =
        fit.place(&quantity, settings.of.when(), &series, settings.count, settings.optimiser.seed)?;
    warnings.extend(texts(&found.warnings));
    let mesh = fit.problem.mesh().clone();
    let site = |site: &Site| SiteSummary {
        at: in_coordinates(&mesh, site.position.iter().map(|&cell| cell as f64)),
        sd: site.sd,
    };
    let sites = found.sites.iter().map(site).collect();
    let summary = PlaceSummary { of: what, series, value: found.value, sd: found.sd, sites };
    let blocks = blocks(&summary, &mesh);
    Ok(Finding {
        summary,
        blocks,
        details: Box::new(vec![fields::of_placement(&mesh, &found)]),
        failure,
        warnings,
        steps: fit.steps,
    })
}

fn blocks(PlaceSummary { of, series, value, sd, sites }: &PlaceSummary, mesh: &Mesh) -> Vec<Block> {
    let text = format!(
        "At the fit, {of} is {}. More readings of `{series}` at the window's end would narrow it most here.",
        with_sd(*value, Some(*sd)).join(" ± ")
    );
    let row = |(number, site): (usize, &SiteSummary)| {
        let places = site.at.iter().map(|(_, place)| significant(*place, 6));
        [number.to_string()].into_iter().chain(places).chain([significant(site.sd, 4)]).collect()
    };
    let header = ["Site"].into_iter().chain(axis_names(mesh)).chain(["sd that is left"]);
    vec![Block::Text(text), Block::table(header, (1..).zip(sites).map(row))]
}
