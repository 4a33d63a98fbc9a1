//! The tables and plots of a sweep.

use super::statistics::{Comparison, failed, measure};
use crate::Result;
use crate::output::commands::Details;
use crate::output::files::Folder;
use crate::output::files::tables::{self, cell, inert};
use crate::output::numbers::{counted, duration, significant_or_dash};
use crate::output::report::{Block, Colour, Figures, Plot};
use crate::output::summary::{MeasureSummary, SweepSummary};

const COLOURS: [Colour; 5] =
    [Colour::Model, Colour::Data, Colour::Other, Colour::Truth, Colour::Pale];

/// The verdict, and a table for each measure.
pub fn blocks(comparison: &Comparison, summary: &SweepSummary) -> Vec<Block> {
    let mut text = format!(
        "{} with {} each took {}.",
        counted(summary.table.len(), "setting"),
        counted(summary.seeds, "seed"),
        duration(summary.solve_seconds)
    );
    if summary.resumed > 0 {
        text += &format!(" {} had been done before.", summary.resumed);
    }
    let mut blocks = vec![Block::Verdict { is_good: summary.failed == 0, text }];
    let shown =
        |value: f64, digits| significant_or_dash(value.is_finite().then_some(value), digits);
    for key in &comparison.measures {
        let header =
            [""].into_iter().chain(comparison.sweep.names()).chain([key, "±", "median", "failed"]);
        let rows = summary.table.iter().enumerate().map(|(index, own)| {
            let MeasureSummary { mean, standard_error, median, .. } = own.measures[key];
            let mut row = vec![(index + 1).to_string()];
            row.extend(own.setting.iter().map(|(_, value)| value.clone()));
            row.extend([shown(mean, 4), shown(standard_error, 2), shown(median, 4)]);
            row.push(own.failed.to_string());
            row
        });
        blocks.push(Block::table(header, rows));
    }
    blocks
}

impl Details for Comparison {
    fn write(&self, folder: &mut Folder) -> Result<()> {
        write_runs(folder, self)?;
        write_statistics(folder, self)
    }

    fn figures(&self) -> Vec<Figures> {
        let caption = "The mean over the seeds, with bars of one standard error. Settings are numbered as in the table.";
        let plots = self.measures.iter().flat_map(|key| plots(self, key));
        vec![Figures::new("Comparison", caption, plots)]
    }
}

fn is_number(value: &str) -> bool {
    value.parse::<f64>().is_ok()
}

/// The cells that give a setting. Only a number may start as a formula does.
fn setting_cells(values: &[&str]) -> Vec<String> {
    values.iter().map(|&value| if is_number(value) { value.into() } else { inert(value) }).collect()
}

/// A row for each run.
fn write_runs(folder: &mut Folder, comparison: &Comparison) -> Result<()> {
    let Comparison { sweep, rows, keys, .. } = comparison;
    let mut header = Vec::from_iter(sweep.names());
    header.extend(["seed", "status", "error", "warnings"]);
    header.extend(keys.iter().map(String::as_str));
    let rows = rows.iter().enumerate().map(|(number, run)| {
        let mut row = setting_cells(&sweep.values(number / sweep.seeds));
        row.push((number % sweep.seeds).to_string());
        row.push(if run.error.is_some() { "failed" } else { "done" }.into());
        row.push(inert(run.error.as_deref().unwrap_or_default()));
        row.push(inert(&run.warnings.join(". ")));
        row.extend(keys.iter().map(|key| cell(run.get(key))));
        row
    });
    tables::write_rows(folder, "runs.csv", header, rows)
}

/// A row for each setting and key.
fn write_statistics(folder: &mut Folder, comparison: &Comparison) -> Result<()> {
    let mut header = Vec::from_iter(comparison.sweep.names());
    header.extend(["quantity", "runs", "failed", "mean", "standard_error", "median", "sd"]);
    let rows = comparison.settings().flat_map(|(values, runs)| {
        comparison.keys.iter().map(move |key| {
            let MeasureSummary { mean, standard_error, median, sd } = measure(runs, key);
            let mut row = setting_cells(&values);
            row.extend([inert(key), runs.len().to_string(), failed(runs).to_string()]);
            row.extend([mean, standard_error, median, sd].map(cell));
            row
        })
    });
    tables::write_rows(folder, "sweep.csv", header, rows)
}

/// The settings that differ only along the plotted axis.
struct Line {
    label: String,
    means: Vec<Mean>,
}

struct Mean {
    x: f64,
    value: f64,
    error: f64,
}

/// Along the last axis whose values are numbers, with a line for each setting of the others. With no
/// such axis, the settings stand side by side.
fn plots(comparison: &Comparison, key: &str) -> Vec<Plot> {
    let axes = &comparison.sweep.axes;
    let along = axes.iter().rposition(|axis| {
        axis.values.len() > 1 && axis.values.iter().all(|value| is_number(value))
    });
    let lines = lines(comparison, key, along);
    let Some(along) = along else {
        let empty = Plot::new(key, "setting").whole_x();
        return vec![lines.iter().fold(empty, |plot, line| with_line(plot, line, Colour::Model))];
    };
    let plot = |lines: &[Line]| {
        let mut plot = Plot::new(key, &axes[along].name);
        for (line, colour) in lines.iter().zip(COLOURS) {
            plot = with_line(plot, line, colour);
            if !line.label.is_empty() {
                plot = plot.labelled(&line.label);
            }
        }
        plot
    };
    lines.chunks(COLOURS.len()).map(plot).collect()
}

fn lines(comparison: &Comparison, key: &str, along: Option<usize>) -> Vec<Line> {
    let mut lines: Vec<Line> = Vec::new();
    for (index, (values, runs)) in comparison.settings().enumerate() {
        let mut others = Vec::new();
        for (axis, (name, &value)) in comparison.sweep.names().zip(&values).enumerate() {
            if Some(axis) != along {
                others.push(if is_number(value) {
                    format!("{name} = {value}")
                } else {
                    value.into()
                });
            }
        }
        let label = others.join(", ");
        let x = along.and_then(|axis| values[axis].parse().ok()).unwrap_or(index as f64 + 1.0);
        let measured = measure(runs, key);
        let mean = Mean { x, value: measured.mean, error: measured.standard_error };
        match lines.iter_mut().find(|line| line.label == label) {
            Some(line) => line.means.push(mean),
            None => lines.push(Line { label, means: vec![mean] }),
        }
    }
    for line in &mut lines {
        line.means.sort_by(|a, b| a.x.total_cmp(&b.x));
    }
    lines
}

fn with_line(plot: Plot, line: &Line, colour: Colour) -> Plot {
    let points = Vec::from_iter(line.means.iter().map(|mean| (mean.x, mean.value)));
    let bars = line.means.iter().map(|&Mean { x, value, error }| (x, value - error, value + error));
    plot.bars(colour, bars.collect()).line(colour, points.clone()).points(colour, points)
}
