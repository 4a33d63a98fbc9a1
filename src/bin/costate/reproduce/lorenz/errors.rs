//! The rugged cost of a strong constraint, the model's error, and the error bars of the estimate.

use costate::output::internal::{
    Colour, Figures, Landscape, Plot, evenly, median, of_truncation, pairs,
};
use costate::sampling::{Method, Sampler};
use costate::{Observations, Result, Unknown};

use super::cases::{
    FIXED, MODEL_ERROR, SD, START, STATES, STEP, Twin, from_the_truth, problem, rows_of,
};
use crate::reproduce::twins::largest;
use crate::reproduce::{Claim, Difference, Effort, Reproduction};

/// The step at t = 10, halfway through case A.
const MIDDLE: usize = 600;

pub fn strong_constraint(_: Effort, found: &mut Reproduction) -> Result<()> {
    let (twin, values, mut scans) = (Twin::new(8.0, 1.0)?, evenly([-3.5, 6.5], 1001), Vec::new());
    for end in [2_u32, 4, 8] {
        let mut builder = from_the_truth()
            .step(STEP / 16.0)
            .initial("x", Unknown::guess(START[0]).prior(START[0], SD));
        for (state, name) in STATES.into_iter().enumerate() {
            let times = Vec::from_iter((1..=end).map(f64::from));
            let exact =
                Vec::from_iter((1..=end as usize).map(|time| twin.truth[(state, 60 * time)]));
            builder = builder.observe(Observations::new(name, times, exact).sd(SD));
        }
        let problem = builder.build()?;
        let costs = problem.scan(&START[..1], &[(0, values.clone())], || ())?;
        scans.push((end, Landscape { axes: vec![("x(0)".into(), values.clone())], costs }));
    }
    let counts = Vec::from_iter(scans.iter().map(|(_, scan)| scan.local_minima().len() as f64));
    found.claims.extend([(1, 2, 4), (2, 4, 8)].map(|(index, shorter, longer)| {
        let claim = format!("Under a strong constraint, a window of {longer} has at least three times the {} minima of one of {shorter}", counts[index - 1]);
        Claim::new(claim, "they multiply (figure 6.1)", counts[index], 3.0 * counts[index - 1]..)
    }));
    let plots =
        scans.iter().map(|(end, scan)| scan.plot(&format!("cost over a window of {end}")).short());
    found.figures.push(Figures::new(
        "Figure 6.1: a strong constraint",
        "The data are exact, and one unit of time apart.",
        plots,
    ));
    Ok(())
}

pub fn model_error(_: Effort, found: &mut Reproduction) -> Result<()> {
    let builder =
        STATES.into_iter().fold(from_the_truth(), |builder, state| builder.model_error(state, 1.0));
    let problem = builder.step(STEP).end(100_000.0 * STEP).substitution().build()?;
    let truncation = problem.truncation(&problem.guess())?;
    let covariance = truncation.covariance();
    let worst =
        largest(&[0, 1, 4, 8].map(|entry| 100.0 * (covariance[entry] / MODEL_ERROR[entry] - 1.0)));
    found.claims.push(Claim::new(
        "The large entries of the model error's covariance are within 6% of those printed",
        "equation 6.31",
        worst,
        ..=6.0,
    ));
    found.figures.push(Figures {
        heading: "Figures 6.2 and 6.3: the model error".into(),
        ..of_truncation(&truncation, &STATES.map(String::from))
    });
    Ok(())
}

pub fn error_bars(effort: Effort, found: &mut Reproduction) -> Result<()> {
    let (rows, twin) = (rows_of(FIXED[0]), Twin::new(20.0, 0.25)?);
    let sampler = Sampler::new().method(Method::Hmc).chains(2).warm_up(50);
    let right =
        sampler.clone().draws(effort.of([150, 600, 2400])).sample(&problem(&rows, 3, 1.0)?)?;
    let printed = sampler.draws(effort.of([20, 100, 400])).sample(&problem(&rows, 3, 0.5)?)?;
    let (times, estimate) = (&right.curves.times, &right.fit.curves().states[0]);
    let [linear, sampled, narrow] = [estimate, &right.curves.states[0], &printed.curves.states[0]]
        .map(|curve| Vec::from_iter(curve.sd.iter().map(|sd| sd.unwrap_or(f64::NAN))));
    let ratio = |sd: &[f64]| median(sd.iter().zip(&linear).map(|(sd, linear)| sd / linear));
    found.claims.extend([
        Claim::near(
            "The sd of x(10) for the fixed draw of case A",
            "in a figure",
            linear[MIDDLE],
            0.1614699,
        ),
        Claim::new(
            "Hybrid Monte Carlo gives that sd to within 10%, as a ratio",
            "not compared",
            sampled[MIDDLE] / linear[MIDDLE],
            0.9..=1.1,
        ),
        Claim::new(
            "So it does in the median over the window",
            "not compared",
            ratio(&sampled),
            0.9..=1.1,
        ),
    ]);
    found.differences.push(Difference {
        published: "the posterior is exp(−J), with no ½ in J",
        measured: format!("error bars {:.2} times the right ones", ratio(&narrow)),
        explanation: "For that J the posterior is exp(−J/2), so the printed density makes them too small by √2",
    });
    let against_truth = estimate.values.iter().zip(twin.truth.row(0));
    let errors = Vec::from_iter(against_truth.map(|(found, truth)| (found - truth).abs()));
    let plot =
        Plot::new("x", "t").line(Colour::Pale, pairs(times, &errors)).labelled("actual error");
    let plot = plot
        .line(Colour::Data, pairs(times, &sampled))
        .labelled("sampled sd")
        .line(Colour::Model, pairs(times, &linear))
        .labelled("Gauss-Newton sd");
    found.figures.push(Figures::new(
        "Figure 6.6: error bars",
        "Case A, for the fixed draw of the noise.",
        [plot],
    ));
    Ok(())
}
