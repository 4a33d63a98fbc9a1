//! The files and plots of a cycle.

use crate::cycling::{Cycling, History};
use crate::fields::{Mesh, Snapshots};
use crate::output::commands::Details;
use crate::output::files::{self, Folder, netcdf, tables};
use crate::output::report::curves::with_curve;
use crate::output::report::{Colour, Figures, Plot, fields, pairs, passes};
use crate::results::{Curve, Curves};
use crate::smoothing::Budget;
use crate::{DMatrix, Result};

/// Of a record with more than this many windows, a state is drawn over only the last few.
const LONG_RECORD: usize = 300;
const LAST_WINDOWS: usize = 60;

/// Each estimate with its name.
pub fn histories(found: &Cycling) -> impl Iterator<Item = (&'static str, &History)> {
    [("forecast", &found.forecast), ("analysis", &found.analysis)]
        .into_iter()
        .chain(found.smoothed.iter().map(|history| ("smoothed", history)))
}

/// Each budget with the name of its estimate.
pub fn budgets(found: &Cycling) -> Vec<(&'static str, &Budget)> {
    found.budgets.iter().map(|budget| ("analysis", budget)).collect()
}

pub struct Cycled {
    pub found: Cycling,
    /// The names of the states, or of the fields if there is a mesh.
    pub states: Vec<String>,
    pub mesh: Option<Mesh>,
    pub budget_times: Vec<f64>,
}

impl Details for Cycled {
    fn write(&self, folder: &mut Folder) -> Result<()> {
        let found = &self.found;
        let times = &found.times;
        write_scores(folder, found)?;
        let analysis = self.curves_of(&found.analysis);
        if let Some(mesh) = &self.mesh {
            files::write_snapshots(folder, mesh, &self.states, &self.snapshots(mesh), &[])?;
            if !analysis.is_empty() {
                tables::write_curves(folder, "parameters.csv", times, &analysis)?;
            }
        } else {
            netcdf::write_curves(
                folder,
                &Curves { times: times.clone(), states: analysis, ..Curves::default() },
            )?;
            for (name, history) in histories(found) {
                let stem = if name == "analysis" { "estimate" } else { name };
                tables::write_curves(
                    folder,
                    &format!("{stem}.csv"),
                    times,
                    &self.curves_of(history),
                )?;
            }
        }
        let truth = self.truth();
        if !truth.is_empty() {
            let columns = truth.iter().map(|curve| (&curve.name, &curve.values));
            tables::write_columns(folder, "truth.csv", times, columns)?;
        }
        tables::write_innovations(folder, &found.innovations, &found.series)?;
        tables::write_budgets(folder, &self.budget_times, &budgets(found))
    }

    fn figures(&self) -> Vec<Figures> {
        let found = &self.found;
        let mut figures = vec![score_figures(found)];
        if let Some(mesh) = &self.mesh {
            figures.extend(fields::of_snapshots(mesh, &self.states, &self.snapshots(mesh)));
            if let Some(truth) = &found.truth {
                let errors = self.fields(&(&found.analysis.mean - truth), mesh);
                let heading = "Analysis minus truth";
                figures.push(fields::pictures(
                    heading,
                    mesh,
                    &self.states,
                    &found.times,
                    &errors,
                    fields::picture,
                ));
            }
        }
        figures.push(self.estimate_figures());
        figures.push(passes::innovations(&found.innovations, &found.series));
        figures.push(passes::budgets(&self.budget_times, &budgets(found)));
        figures
    }
}

impl Cycled {
    /// The states that are shown as curves. Fields are not.
    fn plain_states(&self) -> &[String] {
        if self.mesh.is_some() { &[] } else { &self.states }
    }

    /// Those states and the parameters, from the rows of a matrix.
    fn curves(&self, mean: &DMatrix<f64>, sd: Option<&DMatrix<f64>>) -> Vec<Curve> {
        let first_row = self.mesh.as_ref().map_or(0, |mesh| self.states.len() * mesh.cells());
        let parameters = self.found.parameters.iter().map(|parameter| &parameter.name);
        let names = self.plain_states().iter().chain(parameters);
        let curve = |(row, name): (usize, &String)| {
            let sd_at = |column| sd.map(|sd| sd[(row, column)]).filter(|sd| sd.is_finite());
            Curve {
                name: name.clone(),
                values: mean.row(row).iter().copied().collect(),
                sd: (0..mean.ncols()).map(sd_at).collect(),
            }
        };
        (first_row..).zip(names).map(curve).collect()
    }

    fn curves_of(&self, history: &History) -> Vec<Curve> {
        self.curves(&history.mean, Some(&history.sd))
    }

    fn truth(&self) -> Vec<Curve> {
        self.found.truth.as_ref().map_or(Vec::new(), |truth| self.curves(truth, None))
    }

    /// The rows of a matrix that are fields: by time, by field and by cell.
    fn fields(&self, matrix: &DMatrix<f64>, mesh: &Mesh) -> Vec<Vec<Vec<f64>>> {
        let split = |column: &[f64]| {
            column.chunks(mesh.cells()).take(self.states.len()).map(Vec::from).collect()
        };
        matrix.as_slice().chunks(matrix.nrows()).map(split).collect()
    }

    fn snapshots(&self, mesh: &Mesh) -> Snapshots {
        let analysis = &self.found.analysis;
        let has_sd = analysis.spread.iter().any(|spread| spread.is_finite());
        Snapshots {
            times: self.found.times.clone(),
            values: self.fields(&analysis.mean, mesh),
            sd: if has_sd { self.fields(&analysis.sd, mesh) } else { Vec::new() },
        }
    }

    fn estimate_figures(&self) -> Figures {
        let all_times = &self.found.times;
        let truth = self.truth();
        let analysis = self.curves_of(&self.found.analysis);
        let plots = analysis.into_iter().enumerate().map(|(index, mut curve)| {
            let is_cut = index < self.plain_states().len() && all_times.len() > LONG_RECORD;
            let first = if is_cut { all_times.len() - LAST_WINDOWS } else { 0 };
            let times = &all_times[first..];
            curve.values.drain(..first);
            curve.sd.drain(..first);
            let mut plot = Plot::new(&curve.name, "t").short();
            plot = with_curve(plot, Colour::Model, times, &curve).labelled("analysis");
            if let Some(truth) = truth.get(index) {
                plot = plot
                    .points(Colour::Truth, pairs(times, &truth.values[first..]))
                    .labelled("truth");
            }
            plot
        });
        let caption = "The analysis at the end of each window, with its 95% range. Of a long record, the states show only the last part.";
        Figures::new("Estimates", caption, plots)
    }
}

/// Writes the error and the spread through time.
fn write_scores(folder: &mut Folder, found: &Cycling) -> Result<()> {
    let mut columns = Vec::new();
    for (name, history) in histories(found) {
        columns.push((format!("{name}_rmse"), &history.error));
        columns.push((format!("{name}_spread"), &history.spread));
    }
    columns.retain(|(_, values)| !values.is_empty());
    tables::write_columns(folder, "scores.csv", &found.times, columns)
}

fn score_figures(found: &Cycling) -> Figures {
    let plots = [error_and_spread(found), rank_histogram(&found.ranks)];
    let caption = "Root mean squares over the state. The spread should match the error, and the ranks should be even: high ends mean too little spread.";
    Figures::new("Error and spread", caption, plots.into_iter().flatten())
}

/// Those of the analysis, if it has either.
fn error_and_spread(found: &Cycling) -> Option<Plot> {
    let History { error, spread, .. } = &found.analysis;
    let is_known = |values: &[f64]| values.iter().any(|value| value.is_finite());
    let mut plot = Plot::new("analysis", "t").guides(&[0.0]);
    if is_known(error) {
        plot = plot.line(Colour::Data, pairs(&found.times, error)).labelled("error");
    }
    if is_known(spread) {
        plot = plot.line(Colour::Model, pairs(&found.times, spread)).labelled("spread");
    }
    (is_known(error) || is_known(spread)).then_some(plot)
}

fn rank_histogram(counts: &[usize]) -> Option<Plot> {
    if counts.is_empty() {
        return None;
    }
    let mut outline = Vec::new();
    for (rank, &count) in counts.iter().enumerate() {
        outline.extend([-0.5, 0.5].map(|side| (rank as f64 + side, count as f64)));
    }
    let even = counts.iter().sum::<usize>() as f64 / counts.len() as f64;
    let plot = Plot::new("rank of each observation among the forecasts", "rank")
        .short()
        .whole_x()
        .guides(&[0.0, even])
        .band(Colour::Model, outline.iter().map(|&(rank, count)| (rank, 0.0, count)).collect())
        .line(Colour::Model, outline);
    Some(plot)
}
