//! The runs of a sweep compared: statistics over the seeds, and warnings.

use std::collections::HashSet;

use statrs::statistics::Statistics;

use super::grid::Sweep;
use super::journal::Row;
use crate::output::numbers::median;
use crate::output::summary::{MeasureSummary, SettingSummary, SweepSummary};

/// Unless told, the first of these keys, or endings of keys, that the runs have is shown.
const MAIN: [&str; 7] =
    ["rmse.analysis", ".rms", "cost", "log_likelihood", "ess", "lowest.cost", "value"];
/// The warning about an unknown key suggests this many others.
const MOST_SUGGESTIONS: usize = 6;

pub fn failed(runs: &[Row]) -> usize {
    runs.iter().filter(|run| run.error.is_some()).count()
}

pub fn measure(runs: &[Row], key: &str) -> MeasureSummary {
    let sound = runs.iter().filter(|run| run.error.is_none());
    let values = Vec::from_iter(sound.filter_map(|run| run.get(key)));
    let sd = values.iter().std_dev();
    MeasureSummary {
        mean: values.iter().mean(),
        standard_error: sd / (values.len() as f64).sqrt(),
        median: median(values.iter().copied()),
        sd,
    }
}

/// A sweep with all its runs done.
pub struct Comparison {
    pub sweep: Sweep,
    pub rows: Vec<Row>,
    /// The path of every number that any run has.
    pub keys: Vec<String>,
    /// Those of them to show and plot.
    pub measures: Vec<String>,
}

impl Comparison {
    pub fn new(sweep: Sweep, rows: Vec<Row>) -> Self {
        let mut seen = HashSet::new();
        let all = rows.iter().flat_map(|row| &row.values).map(|(key, _)| key);
        let keys = Vec::from_iter(all.filter(|key| seen.insert(*key)).cloned());
        let mut measures = sweep.measures.clone();
        measures.retain(|key| seen.contains(key));
        if measures.is_empty() {
            measures.extend(main_key(&keys).cloned());
        }
        Self { sweep, rows, keys, measures }
    }

    /// The value of each axis, and the runs, for each setting.
    pub fn settings(&self) -> impl Iterator<Item = (Vec<&str>, &[Row])> {
        let runs = self.rows.chunks(self.sweep.seeds).enumerate();
        runs.map(|(setting, runs)| (self.sweep.values(setting), runs))
    }

    pub fn summary(&self, command: &str, resumed: usize, seconds: f64) -> SweepSummary {
        let table = self.settings().map(|(values, runs)| SettingSummary {
            setting: self.sweep.names().zip(values.into_iter().map(String::from)).collect(),
            failed: failed(runs),
            measures: self.measures.iter().map(|key| (key, measure(runs, key))).collect(),
        });
        SweepSummary {
            of: command.into(),
            runs: self.rows.len(),
            failed: failed(&self.rows),
            resumed,
            seeds: self.sweep.seeds,
            table: table.collect(),
            solve_seconds: seconds,
        }
    }

    fn first_error(&self) -> Option<&String> {
        self.rows.iter().find_map(|row| row.error.as_ref())
    }

    /// A sweep falls short only if all its runs do.
    pub fn failure(&self) -> Option<String> {
        let error = self.first_error().filter(|_| failed(&self.rows) == self.rows.len())?;
        Some(format!("every run failed. The first: {error}"))
    }

    pub fn warnings(&self) -> Vec<String> {
        let mut warnings = Vec::new();
        for key in self.sweep.measures.iter().filter(|key| !self.keys.contains(key)) {
            let alike = self.keys.iter().filter(|own| own.contains(key.as_str()));
            let suggested = alike.chain(&self.keys).take(MOST_SUGGESTIONS).map(String::as_str);
            let suggested = Vec::from_iter(suggested).join("`, `");
            warnings.push(format!("no run has `{key}`. Among the keys are `{suggested}`"));
        }
        for (axis, name) in self.sweep.names().enumerate() {
            if self.is_idle(axis) {
                warnings.push(format!(
                    "`{name}` changes nothing at all: the command has no use for it, or another option overrides it"
                ));
            }
        }
        if let Some(error) = self.first_error() {
            let count = failed(&self.rows);
            warnings.push(format!(
                "{count} of the runs failed, and are left out of the statistics. The first: {error}"
            ));
        }
        let warned = Vec::from_iter(self.rows.iter().filter_map(|row| row.warnings.first()));
        if let Some(first) = warned.first() {
            warnings
                .push(format!("{} of the runs gave warnings. The first: {first}", warned.len()));
        }
        warnings
    }

    /// Whether no result changes at all along an axis.
    fn is_idle(&self, axis: usize) -> bool {
        let Self { sweep, rows, .. } = self;
        let length = sweep.axes[axis].values.len();
        let later_settings: usize =
            sweep.axes[axis + 1..].iter().map(|own| own.values.len()).product();
        // Two runs that are neighbours along the axis are this far apart.
        let stride = later_settings * sweep.seeds;
        let mut after_the_first =
            (0..rows.len()).filter(|run| !(run / stride).is_multiple_of(length));
        let repeats = |run: usize| {
            !rows[run].values.is_empty() && rows[run].values == rows[run - stride].values
        };
        length > 1 && after_the_first.all(repeats)
    }
}

fn main_key(keys: &[String]) -> Option<&String> {
    let matches =
        |key: &str, main: &str| key == main || (main.starts_with('.') && key.ends_with(main));
    let main = MAIN.iter().find_map(|main| keys.iter().find(|key| matches(key, main)));
    main.or(keys.first())
}
