//! The files and plots of a cycle.

use costate::DMatrix;
use costate::cycling::{Cycling, History};
use costate::fields::{Mesh, Snapshots};
use costate::results::{Curve, Curves};

use super::{Colour, Figures, Plot, fields, passes, with_curve};
use crate::failure::Failure;
use crate::output::Folder;
use crate::{netcdf, tables};

/// Beside the whole record, a state is drawn over this many last windows.
const LAST: usize = 60;

pub fn histories(found: &Cycling) -> impl Iterator<Item = (&'static str, &History)> {
    [("forecast", &found.forecast), ("analysis", &found.analysis)]
        .into_iter()
        .chain(found.smoothed.iter().map(|history| ("smoothed", history)))
}

/// The rows of a matrix from `first` on, as curves with these names.
fn curves(
    names: &[String],
    first: usize,
    mean: &DMatrix<f64>,
    sd: Option<&DMatrix<f64>>,
) -> Vec<Curve> {
    let curve = |(row, name): (usize, &String)| {
        let mut curve = Curve::default();
        (curve.name, curve.values) = (name.clone(), mean.row(row).iter().copied().collect());
        curve.sd = (0..mean.ncols())
            .map(|column| sd.map(|sd| sd[(row, column)]).filter(|sd| sd.is_finite()))
            .collect();
        curve
    };
    (first..).zip(names).map(curve).collect()
}

/// `steps` are the times of the budgets.
pub fn of_cycle(
    folder: &mut Folder,
    found: &Cycling,
    states: &[String],
    mesh: Option<&Mesh>,
    steps: &[f64],
) -> Result<Vec<Figures>, Failure> {
    let mut figures = vec![scores(folder, found)?];
    // The fields have files of their own, which leaves the parameters.
    let (first, own) = mesh.map_or((0, states), |mesh| (states.len() * mesh.cells(), &[]));
    let (names, times) = (
        Vec::from_iter(
            own.iter().chain(found.parameters.iter().map(|parameter| &parameter.name)).cloned(),
        ),
        &found.times,
    );
    let truth = found.truth.as_ref().map_or(Vec::new(), |truth| curves(&names, first, truth, None));
    let mut analysis = Curves::default();
    (analysis.times, analysis.states) =
        (times.clone(), curves(&names, first, &found.analysis.mean, Some(&found.analysis.sd)));
    if let Some(mesh) = mesh {
        figures.extend(of_fields(folder, found, states, mesh)?);
    } else {
        netcdf::write_curves(folder, &analysis)?;
        for (name, history) in histories(found) {
            let file =
                if name == "analysis" { "estimate.csv".into() } else { format!("{name}.csv") };
            tables::write_curves(
                folder,
                &file,
                times,
                &curves(&names, 0, &history.mean, Some(&history.sd)),
            )?;
        }
    }
    if mesh.is_some() && !names.is_empty() {
        tables::write_curves(folder, "parameters.csv", times, &analysis.states)?;
    }
    if !truth.is_empty() {
        tables::write_columns(
            folder,
            "truth.csv",
            times,
            &Vec::from_iter(truth.iter().map(|curve| (curve.name.clone(), curve.values.clone()))),
        )?;
    }
    let plots = analysis.states.iter().enumerate().map(|(index, curve)| {
        let from = if index < own.len() && times.len() > 5 * LAST { times.len() - LAST } else { 0 };
        let mut shown = curve.clone();
        (shown.values, shown.sd) = (curve.values[from..].to_vec(), curve.sd[from..].to_vec());
        let plot =
            with_curve(Plot::new(&curve.name, "t").short(), Colour::Model, &times[from..], &shown)
                .labelled("analysis");
        truth.get(index).into_iter().fold(plot, |plot, truth| {
            plot.points(
                Colour::Truth,
                times.iter().copied().zip(truth.values.iter().copied()).skip(from).collect(),
            )
            .labelled("truth")
        })
    });
    figures.push(Figures::new("Estimates", "The analysis at the end of each window, with its 95% range. Of a long record, the states show only the last part.", plots));
    figures.push(passes::innovations(folder, &found.innovations, &found.series)?);
    figures.push(passes::budgets(folder, steps, [("analysis", &found.budgets[..])].into_iter())?);
    Ok(figures)
}

fn of_fields(
    folder: &mut Folder,
    found: &Cycling,
    names: &[String],
    mesh: &Mesh,
) -> Result<Vec<Figures>, Failure> {
    let fields_of = |matrix: &DMatrix<f64>| -> Vec<Vec<Vec<f64>>> {
        matrix
            .as_slice()
            .chunks(matrix.nrows())
            .map(|column| column.chunks(mesh.cells()).take(names.len()).map(Vec::from).collect())
            .collect()
    };
    let mut snapshots = Snapshots::default();
    (snapshots.times, snapshots.values) = (found.times.clone(), fields_of(&found.analysis.mean));
    if found.analysis.spread.iter().any(|spread| spread.is_finite()) {
        snapshots.sd = fields_of(&found.analysis.sd);
    }
    let mut figures = fields::of_snapshots(folder, mesh, names, &snapshots, &[])?;
    figures.extend(found.truth.iter().map(|truth| {
        fields::pictures(
            "Analysis minus truth",
            mesh,
            names,
            &found.times,
            &fields_of(&(&found.analysis.mean - truth)),
        )
    }));
    Ok(figures)
}

/// Writes the error and the spread through time, and plots them with the ranks.
fn scores(folder: &mut Folder, found: &Cycling) -> Result<Figures, Failure> {
    let both = histories(found).flat_map(|(name, history)| {
        [
            (format!("{name}_rmse"), history.error.clone()),
            (format!("{name}_spread"), history.spread.clone()),
        ]
    });
    tables::write_columns(
        folder,
        "scores.csv",
        &found.times,
        &Vec::from_iter(both.filter(|(_, values)| !values.is_empty())),
    )?;
    let lines = [
        ("error", Colour::Data, &found.analysis.error),
        ("spread", Colour::Model, &found.analysis.spread),
    ]
    .into_iter();
    let lines =
        Vec::from_iter(lines.filter(|(.., values)| values.iter().any(|value| value.is_finite())));
    let through_time = lines.iter().fold(
        Plot::new("analysis", "t").guides(&[0.0]),
        |plot, (label, colour, values)| {
            plot.line(*colour, found.times.iter().copied().zip(values.iter().copied()).collect())
                .labelled(label)
        },
    );
    let outline =
        Vec::from_iter(
            found.ranks.iter().enumerate().flat_map(|(rank, &count)| {
                [-0.5, 0.5].map(|side| (rank as f64 + side, count as f64))
            }),
        );
    let even = found.ranks.iter().sum::<usize>() as f64 / found.ranks.len().max(1) as f64;
    let ranks = Plot::new("rank of each observation among the forecasts", "rank")
        .short()
        .whole_x()
        .guides(&[0.0, even]);
    let ranks = ranks
        .band(Colour::Model, outline.iter().map(|&(rank, count)| (rank, 0.0, count)).collect())
        .line(Colour::Model, outline);
    let caption = "Root mean squares over the state. The spread should match the error, and the ranks should be even: high ends mean too little spread.";
    Ok(Figures::new(
        "Error and spread",
        caption,
        [(lines.len(), through_time), (found.ranks.len(), ranks)]
            .into_iter()
            .filter(|(count, _)| *count > 0)
            .map(|(_, plot)| plot),
    ))
}
