//! `scan`: the cost along one or two unknowns.

use std::sync::atomic::{AtomicUsize, Ordering};

use serde::Serialize;

use super::optimiser::OptimiserSettings;
use super::{About, Details, Finding, texts};
use crate::output::files::{Folder, tables};
use crate::output::monitor::Monitor;
use crate::output::named::Named;
use crate::output::numbers::{counted, evenly, significant};
use crate::output::report::{Block, Figures, Landscape, row};
use crate::results::Role;
use crate::{Error, Problem, Result, Study};

/// The points along the only axis, or along each of two, unless told.
const POINTS_ALONG_ONE: usize = 201;
const POINTS_ALONG_TWO: usize = 61;
const MOST_POINTS: usize = 100_000;
/// Progress is reported once in this many points.
const REPORT_EVERY: usize = 64;
/// The table lists this many local minima.
const MOST_MINIMA: usize = 5;

/// The settings of `scan`.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct ScanSettings {
    /// The unknowns to vary: one or two.
    pub vary: Vec<ScanAxis>,
    /// Fit first, and hold the other unknowns at the fit in place of the guess.
    pub fitted: bool,
    /// How to make that fit.
    pub optimiser: OptimiserSettings,
}

/// An unknown and its range.
#[derive(Clone, Debug)]
pub struct ScanAxis {
    name: String,
    range: [f64; 2],
    points: Option<usize>,
}

impl ScanAxis {
    /// The `name` is that of an unknown, or such as `f[3]` for the fourth correction to `f`.
    pub fn new(name: impl Into<String>, from: f64, to: f64) -> Result<Self> {
        if !(from < to && (to - from).is_finite()) {
            return Err(Error::input("the range must run from a lower number to a higher"));
        }
        Ok(Self { name: name.into(), range: [from, to], points: None })
    }

    /// Sets the number of points. The default is 201 for one axis, and 61 for each of two.
    pub fn points(self, count: usize) -> Result<Self> {
        if !(2..=MOST_POINTS).contains(&count) {
            return Err(Error::input(format!("the points must number from 2 to {MOST_POINTS}")));
        }
        Ok(Self { points: Some(count), ..self })
    }
}

/// The keys of `scan`.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct ScanSummary {
    /// Where the other unknowns were held.
    pub about: About,
    /// The number of points.
    pub points: usize,
    /// At how many the cost is not finite.
    pub not_finite: usize,
    /// How many inside the range lie below all their neighbours.
    pub local_minima: usize,
    /// The lowest, if any cost is finite.
    pub lowest: Option<ScanPoint>,
}

/// A point of a scan.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct ScanPoint {
    /// The cost there.
    pub cost: f64,
    /// The value of each varied unknown.
    pub at: Named<f64>,
}

pub fn run(
    study: &Study,
    settings: &ScanSettings,
    monitor: &Monitor,
) -> Result<Finding<ScanSummary>> {
    let default_points = match settings.vary.len() {
        1 => POINTS_ALONG_ONE,
        2 => POINTS_ALONG_TWO,
        _ => return Err(Error::input("a scan varies one unknown or two")),
    };
    let problem = study.problem()?;
    let mut axes = Vec::new();
    for ScanAxis { name, range, points } in &settings.vary {
        axes.push((position(problem, name)?, evenly(*range, points.unwrap_or(default_points))));
    }
    let centre = settings.optimiser.fit_or_guess(settings.fitted, problem, monitor)?;

    let count = axes.iter().map(|(_, values)| values.len()).product();
    let done = AtomicUsize::new(0);
    let costs = centre.problem().scan(&centre.unknowns(), &axes, || {
        let done = done.fetch_add(1, Ordering::Relaxed);
        if done.is_multiple_of(REPORT_EVERY) {
            monitor.count(done, count, "points");
        }
    })?;
    let named =
        settings.vary.iter().zip(axes).map(|(axis, (_, values))| (axis.name.clone(), values));
    let landscape = Landscape { axes: named.collect(), costs };

    let summary = summary(&landscape, centre.about());
    let failure = "the cost is not finite at any point of the scan";
    Ok(Finding {
        blocks: blocks(&landscape, &summary),
        failure: summary.lowest.is_none().then(|| failure.into()),
        summary,
        warnings: texts(&centre.warnings()),
        steps: centre.problem().steps(),
        details: Box::new(Scanned { landscape, about: centre.about() }),
    })
}

fn is_correction(role: Role) -> bool {
    !matches!(role, Role::Initial | Role::Parameter)
}

/// The position among the unknowns of `k`, or of `f[3]`.
fn position(problem: &Problem, name: &str) -> Result<usize> {
    let (base, index) = match name.strip_suffix(']').and_then(|rest| rest.split_once('[')) {
        Some((base, index)) => (base, Some(index.parse().unwrap_or(usize::MAX))),
        None => (name, None),
    };
    let mut positions = problem.unknowns().enumerate().filter_map(|(position, (role, own))| {
        (own == base && is_correction(role) == index.is_some()).then_some(position)
    });
    positions.nth(index.unwrap_or(0)).ok_or_else(|| {
        Error::input(format!("`{name}` is not an unknown of this study"))
            .with_help(choices(problem))
    })
}

/// What can be scanned, in words.
fn choices(problem: &Problem) -> String {
    let unknowns: Vec<_> = problem.unknowns().collect();
    if unknowns.is_empty() {
        return "give it a guess in the study".into();
    }
    let choices = unknowns.chunk_by(|a, b| a == b).map(|same| match same[0] {
        (role, name) if is_correction(role) => {
            format!("`{name}[0]` to `{name}[{}]`", same.len() - 1)
        }
        (_, name) => format!("`{name}`"),
    });
    format!("the unknowns are {}", Vec::from_iter(choices).join(", "))
}

fn summary(landscape: &Landscape, about: About) -> ScanSummary {
    let point = |index: usize| {
        let names = landscape.axes.iter().map(|(name, _)| name);
        Some(ScanPoint {
            cost: landscape.costs[index]?,
            at: names.zip(landscape.place(index)).collect(),
        })
    };
    ScanSummary {
        about,
        points: landscape.costs.len(),
        not_finite: landscape.costs.iter().filter(|cost| cost.is_none()).count(),
        local_minima: landscape.local_minima().len(),
        lowest: landscape.lowest().and_then(point),
    }
}

fn blocks(landscape: &Landscape, summary: &ScanSummary) -> Vec<Block> {
    let points = counted(summary.points, "point");
    let mut text =
        format!("The cost at {points}, with the other unknowns at the {}.", summary.about);
    text += &match summary.local_minima {
        1 => " It has 1 local minimum inside the range.".into(),
        count => format!(" It has {count} local minima inside the range."),
    };
    if summary.not_finite > 0 {
        text += &format!(" It is not finite at {}.", summary.not_finite);
    }

    let cells =
        |index| landscape.place_and_cost(index).into_iter().map(|value| significant(value, 7));
    let minima = landscape.local_minima();
    let mut rows = Vec::new();
    if let Some(lowest) = landscape.lowest().filter(|lowest| minima.first() != Some(lowest)) {
        rows.push(row("lowest, not a strict minimum", cells(lowest)));
    }
    for (rank, &index) in (1..=MOST_MINIMA).zip(&minima) {
        rows.push(row(format!("minimum {rank}"), cells(index)));
    }
    let header = std::iter::once("Point").chain(columns(landscape));
    vec![Block::Text(text), Block::table(header, rows)]
}

fn columns(landscape: &Landscape) -> impl Iterator<Item = &str> {
    landscape.axes.iter().map(|(name, _)| &**name).chain(["cost"])
}

struct Scanned {
    landscape: Landscape,
    about: About,
}

impl Details for Scanned {
    fn write(&self, folder: &mut Folder) -> Result<()> {
        let landscape = &self.landscape;
        let row = |(index, &cost)| landscape.place(index).into_iter().map(Some).chain([cost]);
        let rows = landscape.costs.iter().enumerate().map(row);
        tables::write_numbers(folder, "scan.csv", columns(landscape), rows)
    }

    fn figures(&self) -> Vec<Figures> {
        let about = self.about;
        let caption =
            format!("The other unknowns are held at the {about}. The dot is the lowest point.");
        vec![Figures::new("Scan", &caption, [self.landscape.plot("cost")])]
    }
}
