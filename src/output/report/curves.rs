//! The plots of a run through time.

use super::layer::Colour;
use super::plot::{Figures, Plot, pairs};
use crate::derivatives::Sensitivity;
use crate::diagnosis::Truncation;
use crate::results::{Comparison, Curve, Curves};

/// The 97.5% point of the normal distribution.
const BAND: f64 = 1.96;
/// The rules across a plot of residuals, in standard deviations.
pub const RESIDUAL_GUIDES: [f64; 3] = [-2.0, 0.0, 2.0];
/// An autocorrelation is shown up to this many steps.
pub const LAGS: usize = 30;
/// A truncation error is drawn over this many steps.
const MOST_STEPS: usize = 1200;
/// Up to this many iterations get a dot each.
const MOST_DOTS: usize = 100;

/// A low plot through time, with a rule at zero.
pub fn about_zero<'a>(
    name: &str,
    times: &[f64],
    values: impl IntoIterator<Item = &'a f64>,
) -> Plot {
    Plot::new(name, "t").short().guides(&[0.0]).line(Colour::Model, pairs(times, values))
}

/// The slopes of `what` in the states and the forcing.
pub fn of_sensitivity(what: &str, sensitivity: &Sensitivity) -> Figures {
    let all = sensitivity.states.iter().chain(&sensitivity.forcing);
    let plots = all.map(|(name, slopes)| about_zero(name, &sensitivity.times, slopes));
    let caption = format!(
        "The Lagrange multipliers: how much {what} changes per unit push to a state at each time, or to a forcing over one step."
    );
    Figures::new("Sensitivity", &caption, plots)
}

/// The model over the data, the residuals, and the rest.
pub fn of_run(curves: &Curves, comparisons: &[Comparison]) -> Vec<Figures> {
    let has_bands = curves.states.iter().any(|curve| curve.sd.iter().any(Option::is_some));
    let last =
        comparisons.iter().filter_map(|series| series.times.last().copied()).reduce(f64::max);
    let forecast =
        last.filter(|last| has_bands && curves.times.last().is_some_and(|end| end > last));
    let plot = |curve: &Curve| {
        with_curve(Plot::new(&curve.name, "t"), Colour::Model, &curves.times, curve)
            .shade_from(forecast)
    };
    let mut legend = String::from("The line is the model.");
    if has_bands {
        legend += " The band is its 95% range, without the noise of an observation.";
    }
    if forecast.is_some() {
        legend += " The grey part is a forecast.";
    }

    let observed = curves
        .observed
        .iter()
        .zip(comparisons)
        .map(|(curve, series)| with_data(plot(curve), series));
    let residuals = comparisons.iter().filter(|series| !series.times.is_empty()).map(|series| {
        let points = pairs(&series.times, &series.residuals);
        Plot::new(&series.name, "t").short().guides(&RESIDUAL_GUIDES).points(Colour::Data, points)
    });
    vec![
        Figures::new(
            "Model and data",
            &format!("Points are observations, with bars of one standard deviation. {legend}"),
            observed,
        ),
        Figures::new(
            "Residuals",
            "Observation minus model, in standard deviations. In a good fit they show no pattern, and 95% lie between −2 and 2.",
            residuals,
        ),
        Figures::new("States", &legend, curves.states.iter().map(plot)),
        Figures::new("Invariants", &legend, curves.invariants.iter().map(plot)),
        Figures::new("Forcing", &legend, curves.forcing.iter().map(plot)),
        Figures::new(
            "Model error",
            "What is added to a state in each step, with its 95% range.",
            curves.model_errors.iter().filter(|_| has_bands).map(plot),
        ),
    ]
}

/// The error in each state, and its autocorrelation.
pub fn of_truncation(found: &Truncation, states: &[String]) -> Figures {
    let lags = Vec::from_iter((0..=LAGS).map(|lag| found.autocorrelation(lag)));
    let plots = states.iter().zip(found.errors.row_iter()).enumerate().flat_map(
        |(state, (name, errors))| {
            let errors = found.times.iter().copied().zip(errors.iter().copied()).take(MOST_STEPS);
            let correlations = lags.iter().enumerate().map(|(lag, all)| (lag as f64, all[state]));
            [
                Plot::new(&format!("error in {name}′"), "t")
                    .narrow()
                    .line(Colour::Model, errors.collect()),
                Plot::new("its autocorrelation", "lag, in steps")
                    .narrow()
                    .guides(&[0.0])
                    .line(Colour::Model, correlations.collect()),
            ]
        },
    );
    Figures::new(
        "Truncation error",
        "What an accurate run leaves over in the discrete equations.",
        plots,
    )
}

/// Adds a curve and its 95% band.
pub fn with_curve(plot: Plot, colour: Colour, times: &[f64], curve: &Curve) -> Plot {
    let line = times.iter().copied().zip(curve.values.iter().copied());
    let band = line.clone().zip(&curve.sd).map(|((time, value), sd)| {
        let reach = sd.map_or(f64::NAN, |sd| BAND * sd);
        (time, value - reach, value + reach)
    });
    plot.band(colour, band.collect()).line(colour, line.collect())
}

fn with_data(plot: Plot, series: &Comparison) -> Plot {
    // An angle is drawn on the turn that the model is on.
    let value = |row: usize| match series.period {
        Some(_) => series.predicted[row] + series.residuals[row] * series.sd[row],
        None => series.observed[row],
    };
    let bar = |row: usize| match (series.times[row], value(row), series.sd[row]) {
        (time, value, sd) if series.is_lognormal => (time, value / sd.exp(), value * sd.exp()),
        (time, value, sd) => (time, value - sd, value + sd),
    };
    let rows = 0..series.times.len();
    plot.bars(Colour::Data, rows.clone().map(bar).collect())
        .points(Colour::Data, rows.map(|row| (series.times[row], value(row))).collect())
}

/// The cost at each iteration.
pub fn convergence(history: &[f64]) -> Figures {
    let points: Vec<_> =
        history.iter().enumerate().map(|(iteration, &cost)| (iteration as f64, cost)).collect();
    let dots = if points.len() <= MOST_DOTS { points.clone() } else { Vec::new() };
    let plot = Plot::new("cost", "iteration")
        .short()
        .whole_x()
        .logarithmic_if_wide()
        .line(Colour::Model, points)
        .points(Colour::Model, dots);
    let caption = "The cost at the start and after each iteration. It can rise while gaps in a path through the data are closed, and where an estimated noise level is updated.";
    Figures::new("Convergence", caption, std::iter::once(plot))
}
