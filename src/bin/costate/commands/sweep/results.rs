//! The tables and plots of a sweep.

use serde_json::{Value, json};
use statrs::statistics::Statistics;

use super::grid::Grid;
use super::journal::Row;
use crate::numbers::{counted, duration, median, significant};
use crate::output::Folder;
use crate::publish::{FORMAT, Outcome};
use crate::report::{Block, Colour, Figures, Plot};
use crate::tables::{self, cell, inert};

/// Unless told, the first of these keys, or endings of keys, that the runs have is shown.
const MAIN: [&str; 7] =
    ["rmse.analysis", ".rms", "cost", "log_likelihood", "ess", "lowest.cost", "value"];
const COLOURS: [Colour; 5] =
    [Colour::Model, Colour::Data, Colour::Other, Colour::Truth, Colour::Pale];
const STATISTICS: [&str; 4] = ["mean", "standard_error", "median", "sd"];

/// One setting's runs.
struct Setting<'a>(&'a [Row]);

impl Setting<'_> {
    fn failed(&self) -> usize {
        self.0.iter().filter(|row| row.error.is_some()).count()
    }

    /// Over the runs that did not fail. What cannot be had is NaN.
    fn statistics(&self, key: &str) -> [f64; 4] {
        let values = Vec::from_iter(
            self.0.iter().filter(|row| row.error.is_none()).filter_map(|row| row.get(key)),
        );
        let sd = values.iter().std_dev();
        [
            values.iter().mean(),
            sd / (values.len() as f64).sqrt(),
            median(values.iter().copied()),
            sd,
        ]
    }
}

/// A value of an axis. Only a number may start as a formula does.
fn text(value: &str) -> String {
    if value.parse::<f64>().is_ok() { value.into() } else { inert(value) }
}

/// A warning for each axis along which no result changes at all.
fn idle_axes<'a>(grid: &'a Grid<'_>, rows: &'a [Row]) -> impl Iterator<Item = String> + 'a {
    grid.axes.iter().enumerate().filter_map(move |(index, axis)| {
let stride = grid.axes[index + 1..].iter().map(|later| later.values.len()).product::<usize>() * grid.seeds();
let mut later = (0..rows.len()).filter(|run| !(run / stride).is_multiple_of(axis.values.len())).peekable();
let is_idle = later.peek().is_some() && later.all(|run| !rows[run].values.is_empty() && rows[run].values == rows[run - stride].values);
is_idle.then(|| format!("`{}` changes nothing at all: the command has no use for it, or another option overrides it", axis.name))
})
}

pub fn outcome(grid: &Grid<'_>, rows: Vec<Row>, resumed: usize, seconds: f64) -> Outcome {
    let (settings, mut keys, mut seen) = (
        Vec::from_iter(rows.chunks(grid.seeds()).map(Setting)),
        Vec::new(),
        std::collections::HashSet::new(),
    );
    keys.extend(
        rows.iter()
            .flat_map(|row| &row.values)
            .map(|(key, _)| key)
            .filter(|key| seen.insert(*key))
            .cloned(),
    );
    let is_main =
        |key: &str, main: &str| key == main || (main.starts_with('.') && key.ends_with(main));
    let main = MAIN
        .iter()
        .find_map(|main| keys.iter().find(|key| is_main(key, main)))
        .or(keys.first())
        .cloned();
    let (mut measures, strangers): (Vec<_>, Vec<_>) =
        grid.arguments.measure.iter().cloned().partition(|key| seen.contains(key));
    measures.extend(main.filter(|_| measures.is_empty()));
    let (failed, warned) = (
        Setting(&rows).failed(),
        Vec::from_iter(rows.iter().filter_map(|row| row.warnings.first())),
    );
    let unknown = |key: &String| {
        let near = Vec::from_iter(
            keys.iter()
                .filter(|own| own.contains(key.as_str()))
                .chain(&keys)
                .take(6)
                .map(String::as_str),
        );
        format!("no run has `{key}`. Among the keys are `{}`", near.join("`, `"))
    };
    let mut warnings = Vec::from_iter(strangers.iter().map(unknown).chain(idle_axes(grid, &rows)));
    let first_error = rows.iter().find_map(|row| row.error.as_ref());
    warnings.extend(first_error.map(|error| {
        format!(
            "{failed} of the runs failed, and are left out of the statistics. The first: {error}"
        )
    }));
    warnings.extend(
        warned
            .first()
            .map(|first| format!("{} of the runs gave warnings. The first: {first}", warned.len())),
    );

    let names = Vec::from_iter(grid.axes.iter().map(|axis| axis.name.clone()));
    let table = settings.iter().enumerate().map(|(index, setting)| {
        let statistics = measures.iter().map(|key| (key, Value::from_iter(STATISTICS.into_iter().zip(setting.statistics(key)))));
        json!({ "setting": Value::from_iter(names.iter().zip(grid.values(index))), "failed": setting.failed(), "measures": Value::from_iter(statistics) })
    });
    let summary = json!({
        "format": FORMAT, "command": "sweep", "of": grid.arguments.command, "runs": rows.len(), "failed": failed, "resumed": resumed, "seeds": grid.seeds(),
        "table": Value::from_iter(table), "solve_seconds": seconds, "observations": { "used": 0, "missing": 0, "outside": 0 }, "warnings": warnings,
    });
    let earlier =
        if resumed > 0 { format!(" {resumed} had been done before.") } else { String::new() };
    let verdict = format!(
        "{} with {} each took {}.{earlier}",
        counted(grid.settings, "setting"),
        counted(grid.seeds(), "seed"),
        duration(seconds)
    );
    let mut blocks = vec![Block::Verdict(failed == 0, verdict)];
    for key in &measures {
        let row = |(index, setting): (usize, &Setting<'_>)| {
            let numbers =
                setting.statistics(key).into_iter().zip([4, 2, 4]).map(|(value, digits)| {
                    if value.is_finite() { significant(value, digits) } else { "–".into() }
                });
            [(index + 1).to_string()]
                .into_iter()
                .chain(grid.values(index).into_iter().map(String::from))
                .chain(numbers)
                .chain([setting.failed().to_string()])
                .collect()
        };
        blocks.push(Block::table(
            [""].into_iter()
                .chain(names.iter().map(String::as_str))
                .chain([key, "±", "median", "failed"]),
            settings.iter().enumerate().map(row),
        ));
    }
    blocks.extend(warnings.into_iter().map(Block::Warning));

    let caption = "The mean over the seeds, with bars of one standard error. Settings are numbered as in the table.";
    let figures = Figures::new(
        "Comparison",
        caption,
        measures.iter().flat_map(|key| plots(grid, &settings, key)),
    );
    let failure = first_error
        .filter(|_| failed == rows.len())
        .map(|error| format!("every run failed. The first: {error}"));
    let (values, seeds) = (
        Vec::from_iter(
            (0..grid.settings)
                .map(|index| Vec::from_iter(grid.values(index).into_iter().map(text))),
        ),
        grid.seeds(),
    );
    let files = Box::new(move |folder: &mut Folder| {
        let header = |own: &[&str], last: &[String]| {
            Vec::from_iter(
                names
                    .iter()
                    .cloned()
                    .chain(own.iter().map(ToString::to_string))
                    .chain(last.iter().cloned()),
            )
        };
        let runs = rows.iter().enumerate().map(|(run, row)| {
            let status = if row.error.is_some() { "failed" } else { "done" };
            let own = [
                (run % seeds).to_string(),
                status.into(),
                inert(row.error.as_deref().unwrap_or_default()),
                inert(&row.warnings.join(". ")),
            ];
            values[run / seeds]
                .iter()
                .cloned()
                .chain(own)
                .chain(keys.iter().map(|key| cell(row.get(key))))
                .collect()
        });
        tables::write_rows(
            folder,
            "runs.csv",
            &header(&["seed", "status", "error", "warnings"], &keys),
            runs,
        )?;
        let tidy = rows.chunks(seeds).map(Setting).zip(&values).flat_map(|(setting, values)| {
            keys.iter().map(move |key| {
                values
                    .iter()
                    .cloned()
                    .chain([inert(key), seeds.to_string(), setting.failed().to_string()])
                    .chain(setting.statistics(key).map(cell))
                    .collect()
            })
        });
        tables::write_rows(
            folder,
            "sweep.csv",
            &header(&["quantity", "runs", "failed"], &STATISTICS.map(String::from)),
            tidy,
        )?;
        Ok(vec![figures])
    });
    Outcome { summary, blocks, files, failure }
}

/// Along the last axis whose values are numbers, with a line for each setting of the others.
fn plots(grid: &Grid<'_>, settings: &[Setting<'_>], key: &str) -> Vec<Plot> {
    let along = grid.axes.iter().rposition(|axis| {
        axis.values.len() > 1 && axis.values.iter().all(|value| value.parse::<f64>().is_ok())
    });
    let mut lines = Vec::<(String, Vec<[f64; 3]>)>::new();
    for (index, setting) in settings.iter().enumerate() {
        let (values, [mean, error, ..]) = (grid.values(index), setting.statistics(key));
        let others =
            grid.axes.iter().zip(&values).enumerate().filter(|(axis, _)| Some(*axis) != along);
        let label = Vec::from_iter(others.map(|(_, (axis, value))| {
            if value.parse::<f64>().is_ok() {
                format!("{} = {value}", axis.name)
            } else {
                value.to_string()
            }
        }))
        .join(", ");
        let point = [
            along.and_then(|axis| values[axis].parse().ok()).unwrap_or(index as f64 + 1.0),
            mean,
            error,
        ];
        match lines.iter_mut().find(|(own, _)| *own == label) {
            Some((_, points)) => points.push(point),
            None => lines.push((label, vec![point])),
        }
    }
    lines.iter_mut().for_each(|(_, points)| points.sort_by(|a, b| a[0].total_cmp(&b[0])));
    let plot = |lines: &[(String, Vec<[f64; 3]>)]| {
        let empty = along.map_or(Plot::new(key, "setting").whole_x(), |axis| {
            Plot::new(key, &grid.axes[axis].name)
        });
        lines.iter().zip(COLOURS.into_iter().cycle()).fold(
            empty,
            |plot, ((label, points), colour)| {
                let (means, colour) = (
                    Vec::from_iter(points.iter().map(|&[x, mean, _]| (x, mean))),
                    if along.is_some() { colour } else { Colour::Model },
                );
                let plot = plot
                    .bars(
                        colour,
                        points
                            .iter()
                            .map(|&[x, mean, error]| (x, mean - error, mean + error))
                            .collect(),
                    )
                    .line(colour, means.clone())
                    .points(colour, means);
                if label.is_empty() || along.is_none() { plot } else { plot.labelled(label) }
            },
        )
    };
    lines.chunks(if along.is_some() { COLOURS.len() } else { lines.len() }).map(plot).collect()
}
