//! Figures 1, 3, 4, 5 and 8: trajectories through time.

use costate::fitting::{Fitter, Start};
use costate::output::internal::{Colour, Figures, Map, Plot, evenly, pairs, significant};
use costate::results::{Curve, Curves};
use costate::{Fit, Result};
use rand::SeedableRng;
use rand::rngs::ChaCha8Rng;
use rand_distr::{Distribution, StandardNormal};
use rayon::prelude::*;

use super::statistics::DRAWS;
use super::twin::{AMPLITUDE, STANDARD, Setup, TRUTH, Twin, free};
use crate::reproduce::{Claim, Difference, Effort, Reproduction};

/// The draw of the noise that the figures show.
pub const SEED: u64 = 1;

/// Something that is plotted through time.
#[derive(Clone, Copy)]
struct Quantity {
    name: &'static str,
    pick: fn(&Curves) -> &Curve,
}

const ANGLE: Quantity = Quantity { name: "angle θ, rad", pick: |curves| &curves.states[1] };
const SPEED: Quantity =
    Quantity { name: "angular velocity ω, rad/s", pick: |curves| &curves.states[0] };
const FORCING: Quantity =
    Quantity { name: "forcing f, rad/s²", pick: |curves| &curves.forcing[0] };

pub fn divergence(effort: Effort, found: &mut Reproduction) -> Result<()> {
    const EVERY: usize = 40;
    let (problem, count) =
        (free(TRUTH).end(STANDARD.seconds).build()?, effort.of([500, 2000, 10_000]));
    let mut errors = StandardNormal.sample_iter(ChaCha8Rng::seed_from_u64(SEED));
    let mut error = || -> f64 { errors.next().unwrap_or_default() };
    let starts: Vec<_> =
        (0..count).map(|_| [TRUTH[0] + error(), TRUTH[1] + 0.5 * error()]).collect();
    let angles =
        |start: &[f64; 2]| Ok(Vec::from_iter(problem.run(start)?.states().row(1).iter().copied()));
    let paths = starts.par_iter().map(|start| {
        angles(start).map(|path: Vec<f64>| Vec::from_iter(path.into_iter().step_by(EVERY)))
    });
    let paths = paths.collect::<Result<Vec<_>>>()?;

    let (low, high) = paths
        .iter()
        .flatten()
        .fold((0.0, 0.0), |(low, high), &angle| (angle.min(low), angle.max(high)));
    let (times, bins) =
        (Vec::from_iter(problem.times().iter().copied().step_by(EVERY)), evenly([low, high], 100));
    let mut density = vec![f64::NAN; times.len() * bins.len()];
    for (column, angle) in paths.iter().flat_map(|path| path.iter().enumerate()) {
        let bin = ((angle - low) / (bins[1] - bins[0])).round() as usize;
        let cell = &mut density[column * bins.len() + bin];
        *cell = cell.max(0.0) + 1.0;
    }
    let mut plot = Plot::new("paths in each cell", "t, s")
        .y_label("θ, rad")
        .map(Map::new(&times, &bins, density).pale());
    let runs = [
        ("truth", TRUTH, Colour::Truth),
        ("ω(0) = 0", [0.0, TRUTH[1]], Colour::Other),
        ("θ(0) off by 0.5", [TRUTH[0], TRUTH[1] + 0.5], Colour::Data),
    ];
    for (label, start, colour) in runs {
        plot = plot.line(colour, pairs(problem.times(), &angles(&start)?)).labelled(label);
    }
    let caption =
        format!("{count} runs from the true initial state, plus errors of 1 rad/s and 0.5 rad.");
    found.figures.push(Figures::new("Figure 1: divergence", &caption, [plot]));
    found.claims.push(Claim::new(
        "nearby starts end between 100 and 400 rad apart",
        "roughly 200 rad",
        high - low,
        100.0..=400.0,
    ));
    found.differences.push(Difference {
        published: "the true angle is near 10 rad at 50 s",
        measured: format!("{} rad", significant(angles(&TRUTH)?[problem.times().len() - 1], 3)),
        explanation: "Under chaos it hangs on where within a step the forcing is sampled, which the paper does not say",
    });
    Ok(())
}

/// One draw, with its standard guess, its improved guess and its estimate.
struct Track {
    twin: Twin,
    standard: Curves,
    improved: Curves,
    fit: Fit,
}

impl Track {
    fn new(setup: Setup) -> Result<Self> {
        let twin = Twin::new(setup)?;
        let (problem, fitter) = (twin.problem(SEED)?, Fitter::new().start(Start::Improved));
        Ok(Self {
            standard: problem.simulate(&problem.guess())?.curves(),
            improved: fitter.max_iterations(0).fit(&problem)?.curves().clone(),
            fit: problem.fit()?,
            twin,
        })
    }

    /// One quantity from each source; or, `from_truth`, its error, without the standard guess.
    fn plot(&self, Quantity { name, pick }: Quantity, from_truth: bool) -> Plot {
        let (truth, series) = (&self.twin.truth, &self.fit.comparisons()[0]);
        let offset = |node: usize| if from_truth { pick(truth).values[node] } else { 0.0 };
        let of = |curves: &Curves| {
            let readings = truth.times.iter().zip(&pick(curves).values).enumerate();
            readings.map(|(node, (&time, value))| (time, value - offset(node))).collect()
        };
        let title = if from_truth { format!("error in the {name}") } else { name.into() };
        let mut plot = Plot::new(&title, "t, s").short();
        if !from_truth && name != FORCING.name {
            plot = plot.line(Colour::Other, of(&self.standard)).labelled("standard guess");
        }
        plot = plot
            .line(Colour::Pale, of(&self.improved))
            .labelled("improved guess")
            .line(Colour::Truth, of(truth))
            .labelled("truth");
        plot = plot.line(Colour::Model, of(self.fit.curves())).labelled("estimate");
        if name != ANGLE.name {
            return plot;
        }
        let node = |time: f64| truth.times.partition_point(|node| *node < time);
        let points: Vec<_> = series
            .times
            .iter()
            .zip(&series.observed)
            .map(|(&time, value)| (time, value - offset(node(time))))
            .collect();
        let bars = points.iter().map(|&(time, value)| {
            (time, value - self.twin.setup.noise, value + self.twin.setup.noise)
        });
        plot.bars(Colour::Data, bars.collect())
            .points(Colour::Data, points)
            .labelled("observations")
    }
}

pub fn tracking(_: Effort, found: &mut Reproduction) -> Result<()> {
    let track = Track::new(STANDARD)?;
    let [plain, errors] = [false, true]
        .map(|from_truth| [ANGLE, SPEED, FORCING].map(|quantity| track.plot(quantity, from_truth)));
    let caption = "The angle is observed every 2.5 s with errors of 0.5 rad. The estimate is the minimum of the cost.";
    found.figures.push(Figures::new("Figure 3: tracking", caption, plain));
    found.figures.push(Figures::new(
        "Figure 4: errors",
        "The same, less the truth. The estimate smooths the improved guess's abrupt forcing.",
        errors,
    ));
    Ok(())
}

pub fn few_and_poor(effort: Effort, found: &mut Reproduction) -> Result<()> {
    let [few, poor] =
        [Setup { observations: 2, ..STANDARD }, Setup { noise: 5.0, ..STANDARD }].map(Track::new);
    let (few, poor) = (few?, poor?);
    let plots = [false, true]
        .map(|from_truth| [&few, &poor].map(|track| track.plot(ANGLE, from_truth).narrow()));
    let caption = "Left: two observations are met, but the path between them is wrong. Right: 21 observations with errors of 5 rad.";
    found.figures.push(Figures::new(
        "Figure 5: few observations, and poor ones",
        caption,
        plots.into_iter().flatten(),
    ));

    let (draws, improved) =
        (effort.of([4, 20, 200]), Fitter::new().start(Start::Improved).max_iterations(50));
    let (few, poor) = (
        few.twin.scores(&improved, draws)?,
        poor.twin.scores(&Fitter::new().max_iterations(50), draws)?,
    );
    found.claims.extend([
        Claim::new(
            format!("two observations 50 s apart pass in at least 90% of {draws} draws"),
            "they are fitted (figure 5)",
            few.passed(),
            90.0..,
        ),
        Claim::new(
            "between them the median error is over 2 rad",
            "over 10 rad at worst",
            few.median(|score| score.angle_error),
            2.0..,
        ),
        Claim::new(
            "observations with errors of 5 rad pass in at least 80%",
            "they are fitted (figure 5)",
            poor.passed(),
            80.0..,
        ),
        Claim::new(
            "their median error in the angle is below that noise",
            "3.3 rad",
            poor.median(|score| score.angle_error),
            ..5.0,
        ),
    ]);
    Ok(())
}

pub fn halved_forcing(effort: Effort, found: &mut Reproduction) -> Result<()> {
    let track = Track::new(Setup { amplitude: 0.5 * AMPLITUDE, ..STANDARD })?;
    let caption = "The fit assumes half the true amplitude, and its corrections make up the rest.";
    found.figures.push(Figures::new(
        "Figure 8: the halved forcing",
        caption,
        [ANGLE, SPEED, FORCING].map(|quantity| track.plot(quantity, false)),
    ));
    let passed = track.twin.scores(&Fitter::new(), effort.of(DRAWS))?.passed();
    found.claims.push(Claim::new(
        "with half the true forcing, at least 90% pass",
        "it is tracked (figure 8)",
        passed,
        90.0..,
    ));
    Ok(())
}
