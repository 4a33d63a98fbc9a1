//! Figures 2, 6, 7 and 9: the shape of the cost.

use std::f64::consts::PI;

use costate::fitting::{Fitter, Start};
use costate::models::Pendulum;
use costate::output::internal::{
    Colour, Figures, Landscape, Map, Plot, evenly, pairs, significant,
};
use costate::{Fit, Observations, Problem, Result, Unknown};
use rayon::prelude::*;

use super::tracking::SEED;
use super::twin::{Controls, STANDARD, STEP, Score, Scores, Setup, TRUTH, Twin, pendulum};
use crate::reproduce::twins::largest;
use crate::reproduce::{Claim, Difference, Effort, Reproduction};

const POINTS: [usize; 3] = [31, 101, 151];
/// As many knots as this are a correction in every step.
const EVERY_STEP: usize = 5000;

/// An unknown to scan along.
#[derive(Clone, Copy)]
struct Along {
    label: &'static str,
    /// Its position among the unknowns.
    position: usize,
}

const OMEGA: Along = Along { label: "ω(0), rad/s", position: 0 };
const THETA: Along = Along { label: "θ(0), rad", position: 1 };
const FIRST_KNOT: Along = Along { label: "δf at the first knot, rad/s²", position: 2 };

/// The cost within `reach` of `centre`, along some unknowns.
fn around(
    problem: &Problem,
    centre: &[f64],
    along: &[Along],
    reach: f64,
    points: usize,
) -> Result<Landscape> {
    let values =
        |position: usize| evenly([centre[position] - reach, centre[position] + reach], points);
    let by_position = Vec::from_iter(along.iter().map(|own| (own.position, values(own.position))));
    let costs = problem.scan(centre, &by_position, || ())?;
    let axes = along.iter().map(|own| (own.label.into(), values(own.position))).collect();
    Ok(Landscape { axes, costs })
}

pub fn rugged_cost(effort: Effort, found: &mut Reproduction) -> Result<()> {
    let problem = Twin::new(Setup { controls: Controls::None, ..STANDARD })?.problem(SEED)?;
    let landscape = around(&problem, &TRUTH, &[THETA, OMEGA], 0.5, effort.of(POINTS))?;
    let caption =
        "The cost over the initial state, within 0.5 of the truth (the dot). No slope leads there.";
    found.figures.push(Figures::new(
        "Figure 2: the rugged cost",
        caption,
        [landscape.plot_marking("cost", Some(vec![TRUTH[1], TRUTH[0]]))],
    ));
    let minima = landscape.local_minima().len() as f64;
    found.claims.push(Claim::new(
        "the cost has over 20 local minima near the true initial state",
        "many (figure 2)",
        minima,
        21.0..,
    ));
    Ok(())
}

/// A score for each number of observations and of knots.
struct Chart {
    counts: Vec<usize>,
    knots: Vec<usize>,
    scores: Vec<Score>,
}

impl Chart {
    fn new(effort: Effort, fitter: fn(usize) -> Fitter) -> Result<Self> {
        let every = effort.of([3, 1, 1]);
        let counts = Vec::from_iter([2, 3, 6, 11, 21, 51, 101].into_iter().step_by(every));
        let knots = Vec::from_iter(
            [0, 2, 5, 10, 20, 50, 100, 300, 1000, EVERY_STEP].into_iter().step_by(every),
        );
        let score = |index: usize| {
            let (observations, knots) = (counts[index / knots.len()], knots[index % knots.len()]);
            let controls = match knots {
                0 => Controls::None,
                EVERY_STEP => Controls::EveryStep,
                _ => Controls::Knots(knots),
            };
            let twin = Twin::new(Setup { observations, controls, ..STANDARD })?;
            twin.score(&fitter(knots).max_iterations(40).fit(&twin.problem(SEED)?)?)
        };
        let scores = (0..counts.len() * knots.len())
            .into_par_iter()
            .with_max_len(1)
            .map(score)
            .collect::<Result<_>>()?;
        Ok(Self { counts, knots, scores })
    }

    fn columns(&self) -> impl Iterator<Item = (usize, &[Score])> {
        self.counts.iter().copied().zip(self.scores.chunks(self.knots.len()))
    }

    /// The percentage that pass in one row, from some number of observations up.
    fn passed(&self, row: usize, fewest: usize) -> f64 {
        let columns = self.columns().filter(|(count, _)| *count >= fewest);
        Scores(columns.map(|(_, column)| column[row]).collect()).passed()
    }

    fn plot(&self, title: &str) -> Plot {
        let xs = Vec::from_iter(self.counts.iter().map(|&count| (count as f64).log10()));
        let ys = Vec::from_iter(self.knots.iter().map(|&knots| (knots as f64 + 2.0).log10()));
        let means = self.columns().flat_map(|(count, column)| {
            column.iter().map(move |score| (score.misfit / count as f64).clamp(0.01, 100.0))
        });
        let map = Map::new(&xs, &ys, means.collect());
        let line = map.steps_below(self.columns().map(|(_, column)| {
            column.iter().rposition(|score| !score.passes).map_or(0, |last| last + 1)
        }));
        Plot::new(title, "log₁₀ observations")
            .y_label("log₁₀ controls")
            .narrow()
            .map(map)
            .line(Colour::Data, line)
    }
}

pub fn controls_against_observations(effort: Effort, found: &mut Reproduction) -> Result<()> {
    let paper = Chart::new(effort, |knots| {
        Fitter::new().start(if knots == 0 { Start::Guess } else { Start::Improved })
    })?;
    let default = Chart::new(effort, |_| Fitter::new())?;
    let caption = "The mean squared misfit, in units of the noise, for each number of controls (two initial values, plus knots) and of observations. Every fit above the line passes the chi-square test.";
    let plots = [paper.plot("the paper's first guess"), default.plot("the default fit")];
    found.figures.push(Figures::new("Figure 6: controls against observations", caption, plots));
    found.claims.extend([
        Claim::new(
            "from the paper's first guess, 5,002 controls fit 100% of the numbers of observations",
            "all (figure 6)",
            paper.passed(paper.knots.len() - 1, 0),
            100.0..,
        ),
        Claim::new(
            "2 controls fit 0% of those from 11 up",
            "none (figure 6)",
            paper.passed(0, 11),
            ..=0.0,
        ),
    ]);
    found.differences.push(Difference {
        published: "the initial state alone cannot fit the observations, and the less so the more there are",
        measured: format!("the default fit passes for {}% of the numbers of observations from 11 up", significant(default.passed(0, 11), 2)),
        explanation: "That limit belongs to descent. The true initial state does fit, and multiple shooting finds it, the more easily the more observations there are",
    });
    Ok(())
}

pub fn escape(effort: Effort, found: &mut Reproduction) -> Result<()> {
    let setup = Setup { seconds: 10.0, observations: 11, controls: Controls::None, ..STANDARD };
    let (twin, descend) = (Twin::new(setup)?, Fitter::new().start(Start::Guess));
    let mut trapped = descend.fit(&twin.problem(SEED)?)?;
    // The search for a local minimum knows only the first observed angle.
    let angle = trapped.comparisons()[0].observed[0];
    let is_trapped = |fit: &Fit| fit.converged() && !fit.chi_square().passed();
    for omega in [-1.0, -2.0, -3.0, 1.0, 2.0, 3.0] {
        if !is_trapped(&trapped) {
            trapped = descend.fit(&twin.problem_from(SEED, Some([omega, angle]))?)?;
        }
    }
    let (place, points) = ([trapped.unknowns()[0], trapped.unknowns()[1]], effort.of(POINTS));
    let [knotted, stepped] = [Controls::Knots(6), Controls::EveryStep]
        .map(|controls| Twin::new(Setup { controls, ..setup })?.problem_from(SEED, Some(place)));
    let (knotted, stepped) = (knotted?, stepped?);
    let [omega, theta] = place;
    let in_state = around(trapped.problem(), &place, &[THETA, OMEGA], 0.3, points)?;
    let in_forcing = around(&knotted, &knotted.guess(), &[FIRST_KNOT, OMEGA], 1.0, points)?;
    let plots = [
        in_state.plot_marking("cost", Some(vec![theta, omega])).narrow(),
        in_forcing.plot_marking("cost", Some(vec![0.0, omega])).narrow(),
    ];
    let caption = "Over 10 s. The dot is a minimum in the initial state (left). With six knots of forcing it is no minimum, and there are deeper valleys (right).";
    found.figures.push(Figures::new("Figure 7: escape from a local minimum", caption, plots));

    let share = 100.0 * descend.fit(&knotted)?.cost() / trapped.cost();
    let share = if is_trapped(&trapped) { share } else { f64::NAN };
    found.claims.push(Claim::new(
        "with forcing controls, descent from a local minimum ends below 10% of its cost",
        "it escapes (figure 7)",
        share,
        ..10.0,
    ));
    let slopes = stepped.costates(&stepped.guess())?.forcing.remove(0).1;
    found.differences.push(Difference {
        published: "the correction of the first step, δf(0), leads out of the local minimum",
        measured: format!("its slope there is {}% of the largest", significant(100.0 * slopes[0].abs() / largest(&slopes), 1)),
        explanation: "One step's correction acts as a change of initial state, in which the cost is flat there. Later ones lead out",
    });
    Ok(())
}

pub fn regimes(effort: Effort, found: &mut Reproduction) -> Result<()> {
    // Each has the angle about which it is scanned, and how far.
    let regimes = [
        ("linear, stable", Pendulum::at_rest(), 0.0, PI / 2.0),
        ("linear, unstable", Pendulum::at_apex(), PI, PI / 2.0),
        ("nonlinear, stable", Pendulum::new(), 0.0, PI / 2.0),
        ("nonlinear, unstable", Pendulum::new(), 0.0, PI),
    ];
    let (mut plots, mut minima) = (Vec::new(), Vec::new());
    for (name, model, centre, reach) in regimes {
        let unforced = pendulum(model)
            .initial("omega", 0.0)
            .initial("theta", Unknown::guess(centre - PI / 6.0));
        let (mut plot, mut count) = (Plot::new(name, THETA.label).narrow(), 0);
        for (seconds, colour) in [(0.5, Colour::Other), (5.0, Colour::Data), (50.0, Colour::Model)]
        {
            let truth = unforced.clone().end(seconds).build()?;
            let last = truth.run(&truth.guess())?.states()[(1, (seconds / STEP).round() as usize)];
            let problem = unforced
                .clone()
                .observe(Observations::new("theta", [seconds], [last]).sd(1.0))
                .build()?;
            let only_unknown = Along { position: 0, ..THETA };
            let landscape =
                around(&problem, &[centre], &[only_unknown], reach, 4 * effort.of(POINTS))?;
            let costs = || landscape.costs.iter().map(|cost| cost.unwrap_or(f64::NAN));
            let highest = costs().fold(0.0, f64::max);
            let shares = Vec::from_iter(costs().map(|cost| cost / highest));
            let (_, angles) = &landscape.axes[0];
            plot = plot.line(colour, pairs(angles, &shares)).labelled(&format!("{seconds} s"));
            count = landscape.local_minima().len();
        }
        plots.push(plot);
        minima.push(count as f64);
    }
    let caption = "The cost of one exact observation of the unforced pendulum, as a share of its highest value. The linear curves coincide.";
    found.figures.push(Figures::new("Figure 9: the four regimes", caption, plots));
    found.claims.extend([
        Claim::new(
            "over 50 s, each linear pendulum has 1 minimum, stable or not",
            "a parabola (figure 9)",
            minima[0].max(minima[1]),
            1.0..=1.0,
        ),
        Claim::new(
            "each nonlinear one has at least 2, stable or not",
            "many (figure 9)",
            minima[2].min(minima[3]),
            2.0..,
        ),
    ]);
    Ok(())
}
