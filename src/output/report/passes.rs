//! The plots of a prediction, a filter and a smoother, side by side.
//!
//! Each pass or budget goes with the name of its estimate, such as `filter`.

use super::curves::{RESIDUAL_GUIDES, with_curve};
use super::layer::Colour;
use super::plot::{Figures, Plot};
use crate::results::{Curve, Curves};
use crate::smoothing::{Budget, Innovation, Pass};

/// The colour of each of the [`budget_parts`].
const PART_COLOURS: [Colour; 4] = [Colour::Truth, Colour::Other, Colour::Model, Colour::Data];

fn colour(estimate: &str) -> Colour {
    match estimate {
        "prediction" => Colour::Pale,
        "fixed_gain" => Colour::Other,
        "filter" => Colour::Data,
        _ => Colour::Model,
    }
}

/// A plot of each state and each invariant, with a curve for each pass.
pub fn compare(passes: &[(&str, &Pass)]) -> [Figures; 2] {
    let (_, first) = passes[0];
    let together = |pick: fn(&Curves) -> &[Curve]| {
        pick(&first.curves).iter().enumerate().map(move |(index, Curve { name, .. })| {
            let mut plot = Plot::new(name, "t");
            for (estimate, pass) in passes {
                let curve = &pick(&pass.curves)[index];
                plot = with_curve(plot, colour(estimate), &first.curves.times, curve);
                plot = plot.labelled(&estimate.replace('_', " "));
            }
            plot.focused()
        })
    };
    let caption = "The filter uses the data up to each time, and the smoother all of them. Bands are 95% ranges.";
    [
        Figures::new("States", caption, together(|curves| &curves.states)),
        Figures::new("Invariants", caption, together(|curves| &curves.invariants)),
    ]
}

/// Each cause of change, by its name, with its change in each step.
pub fn budget_parts(budget: &Budget) -> [(&'static str, &[f64]); 4] {
    [
        ("dynamics", &budget.dynamics),
        ("forcing", &budget.forcing),
        ("controls", &budget.controls),
        ("jumps", &budget.jumps),
    ]
}

/// Plots those of the budgets that the data have a part in.
pub fn budgets(times: &[f64], budgets: &[(&str, &Budget)]) -> Figures {
    let mut shown = budgets.to_vec();
    shown.retain(|(estimate, _)| !["prediction", "fixed_gain"].contains(estimate));
    shown.sort_by_key(|(_, budget)| &budget.name);
    let plots = shown.into_iter().map(|(estimate, budget)| {
        let mut plot = Plot::new(&format!("{}: {estimate}", budget.name), "t").narrow();
        for ((part, changes), colour) in budget_parts(budget).into_iter().zip(PART_COLOURS) {
            let sums = times[1..].iter().zip(changes).scan(0.0, |sum, (&time, change)| {
                *sum += change;
                Some((time, *sum))
            });
            plot = plot.line(colour, sums.collect()).labelled(part);
        }
        plot
    });
    let caption =
        "The change so far, by its cause. Jumps are made by the data, and obey no equation.";
    Figures::new("Budgets", caption, plots)
}

/// The times of a series' innovations, and their values in standard deviations.
pub fn normalised(all: &[Innovation], series: usize) -> impl Iterator<Item = (f64, f64)> {
    let own = all.iter().filter(move |innovation| innovation.series == series);
    own.filter_map(|innovation| {
        let sd = innovation.sd.filter(|sd| *sd > 0.0)?;
        Some((innovation.time, innovation.value / sd))
    })
}

/// A plot for each series that has any.
pub fn innovations(all: &[Innovation], series: &[String]) -> Figures {
    let plots = series.iter().enumerate().filter_map(|(index, name)| {
        let points = Vec::from_iter(normalised(all, index));
        let plot = Plot::new(name, "t").short().guides(&RESIDUAL_GUIDES);
        (!points.is_empty()).then(|| plot.points(Colour::Data, points))
    });
    let caption = "Observation minus the filter's forecast, in standard deviations. They should show no pattern, and 95% should lie between −2 and 2.";
    Figures::new("Innovations", caption, plots)
}
