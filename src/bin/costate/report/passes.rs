//! The tables and plots of a prediction, a filter and a smoother, side by side.

use costate::{Budget, Curve, Curves, Pass, Smoothing};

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
    let (mut columns, mut budgets) = (Vec::new(), Vec::new());
    for (estimate, Pass { curves, budgets: own, .. }) in all {
        if *estimate != "smoother" {
            tables::write_curves(
                folder,
                &format!("{estimate}.csv"),
                times,
                curves.states.iter().chain(&curves.invariants),
            )?;
        }
        for Budget { name, dynamics, forcing, controls, jumps, .. } in own {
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
            let plot = Plot::new(&format!("{name}: {estimate}"), "t").narrow();
            let plot = parts.iter().zip(colours).fold(plot, |plot, ((part, values), colour)| {
                let sums = times[1..].iter().zip(*values).scan(0.0, |sum, (&time, value)| {
                    *sum += value;
                    Some((time, *sum))
                });
                plot.line(colour, sums.collect()).labelled(part)
            });
            budgets.extend(["filter", "smoother"].contains(estimate).then_some((name, plot)));
        }
    }
    if !columns.is_empty() {
        tables::write_columns(folder, "budget.csv", &times[1..], &columns)?;
    }
    budgets.sort_by_key(|(name, _)| *name);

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
        Figures::new(
            "Budgets",
            "The change so far, by its cause. Jumps are made by the data, and obey no equation.",
            budgets.into_iter().map(|(_, plot)| plot),
        ),
    ])
}

/// The times of a series' innovations, and their values in standard deviations.
pub fn normalised(found: &Smoothing, series: usize) -> impl Iterator<Item = (f64, f64)> {
    let own = found.innovations.iter().filter(move |innovation| innovation.series == series);
    own.filter_map(|innovation| {
        Some((innovation.time, innovation.value / innovation.sd.filter(|sd| *sd > 0.0)?))
    })
}

/// Writes the table of the innovations, and plots them.
pub fn innovations(folder: &mut Folder, found: &Smoothing) -> Result<Figures, Failure> {
    tables::write_innovations(folder, found)?;
    let plots = found.comparisons.iter().enumerate().map(|(index, series)| {
        Plot::new(&series.name, "t")
            .short()
            .guides(&[-2.0, 0.0, 2.0])
            .points(Colour::Data, normalised(found, index).collect())
    });
    let caption = "Observation minus the filter's forecast, in standard deviations. They should show no pattern, and 95% should lie between −2 and 2.";
    Ok(Figures::new("Innovations", caption, plots))
}
