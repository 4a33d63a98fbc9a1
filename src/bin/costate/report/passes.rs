//! The tables and plots of a prediction, a filter and a smoother, side by side.

use costate::results::{Curve, Curves};
use costate::smoothing::{Budget, Innovation, Pass};

use super::figures::with_curve;
use super::{Colour, Figures, Plot};
use crate::failure::Failure;
use crate::output::Folder;
use crate::tables;

fn colour(estimate: &str) -> Colour {
    match estimate {
        "prediction" => Colour::Pale,
        "fixed_gain" => Colour::Other,
        "filter" => Colour::Data,
        _ => Colour::Model,
    }
}

/// Writes a table of each estimate but the smoother's, and one of all the budgets, and plots them.
pub fn compare(folder: &mut Folder, all: &[(&str, &Pass)]) -> Result<Vec<Figures>, Failure> {
    let times = &all[0].1.curves.times;
    for (estimate, Pass { curves, .. }) in
        all.iter().filter(|(estimate, _)| *estimate != "smoother")
    {
        tables::write_curves(
            folder,
            &format!("{estimate}.csv"),
            times,
            curves.states.iter().chain(&curves.invariants),
        )?;
    }
    let together = |pick: fn(&Curves) -> &[Curve]| {
        pick(&all[0].1.curves).iter().enumerate().map(move |(index, first)| {
            all.iter()
                .fold(Plot::new(&first.name, "t"), |plot, (estimate, pass)| {
                    with_curve(plot, colour(estimate), times, &pick(&pass.curves)[index])
                        .labelled(&estimate.replace('_', " "))
                })
                .focused()
        })
    };
    let caption = "The filter uses the data up to each time, and the smoother all of them. Bands are 95% ranges.";
    Ok(vec![
        Figures::new("States", caption, together(|curves| &curves.states)),
        Figures::new("Invariants", caption, together(|curves| &curves.invariants)),
        budgets(folder, times, all.iter().map(|(estimate, pass)| (*estimate, &pass.budgets[..])))?,
    ])
}

/// Writes one table of the budgets of some estimates, and plots those that the data have a part in.
pub fn budgets<'a>(
    folder: &mut Folder,
    times: &[f64],
    all: impl Iterator<Item = (&'a str, &'a [Budget])>,
) -> Result<Figures, Failure> {
    let (mut columns, mut plots) = (Vec::new(), Vec::new());
    for (estimate, budget) in
        all.flat_map(|(estimate, own)| own.iter().map(move |budget| (estimate, budget)))
    {
        let Budget { name, dynamics, forcing, controls, jumps, .. } = budget;
        let parts = [
            ("dynamics", dynamics),
            ("forcing", forcing),
            ("controls", controls),
            ("jumps", jumps),
        ];
        columns.extend(
            parts.map(|(part, values)| (format!("{name}_{estimate}_{part}"), values.clone())),
        );
        let colours = [Colour::Truth, Colour::Other, Colour::Model, Colour::Data];
        let plot = parts.iter().zip(colours).fold(
            Plot::new(&format!("{name}: {estimate}"), "t").narrow(),
            |plot, ((part, values), colour)| {
                let sums = times[1..].iter().zip(*values).scan(0.0, |sum, (&time, value)| {
                    *sum += value;
                    Some((time, *sum))
                });
                plot.line(colour, sums.collect()).labelled(part)
            },
        );
        plots.extend((!["prediction", "fixed_gain"].contains(&estimate)).then_some((name, plot)));
    }
    if !columns.is_empty() {
        tables::write_columns(folder, "budget.csv", &times[1..], &columns)?;
    }
    plots.sort_by_key(|(name, _)| *name);
    let caption =
        "The change so far, by its cause. Jumps are made by the data, and obey no equation.";
    Ok(Figures::new("Budgets", caption, plots.into_iter().map(|(_, plot)| plot)))
}

/// The times of a series' innovations, and their values in standard deviations.
pub fn normalised(all: &[Innovation], series: usize) -> impl Iterator<Item = (f64, f64)> {
    let own = all.iter().filter(move |innovation| innovation.series == series);
    own.filter_map(|innovation| {
        Some((innovation.time, innovation.value / innovation.sd.filter(|sd| *sd > 0.0)?))
    })
}

/// Writes the table of the innovations, and plots them.
pub fn innovations(
    folder: &mut Folder,
    all: &[Innovation],
    series: &[String],
) -> Result<Figures, Failure> {
    tables::write_innovations(folder, all, series)?;
    let plots = series
        .iter()
        .enumerate()
        .filter(|(index, _)| normalised(all, *index).next().is_some())
        .map(|(index, name)| {
            Plot::new(name, "t")
                .short()
                .guides(&[-2.0, 0.0, 2.0])
                .points(Colour::Data, normalised(all, index).collect())
        });
    let caption = "Observation minus the filter's forecast, in standard deviations. They should show no pattern, and 95% should lie between −2 and 2.";
    Ok(Figures::new("Innovations", caption, plots))
}
