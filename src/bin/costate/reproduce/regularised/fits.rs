//! Regularised 4D-Var against exact Gauss-Newton, with the same line search and limits.

use costate::fields::Field;
use costate::fitting::{Coupling, Fitter};
use costate::models::{Lorenz96, SlowOcean};
use costate::output::internal::{Colour, Figures, Plot, median};
use costate::results::Curves;
use costate::{Model, Observations, Problem, Result, Unknown};
use rayon::prelude::*;

use super::exponents::ring;
use crate::reproduce::twins::mean;
use crate::reproduce::{Claim, Difference, Effort, Reproduction};

const SPIN_UP: f64 = 50.0;
/// The strength of the coupling, in every contest.
const STRENGTH: f64 = 2.0;

/// How one fit did.
struct Score {
    cost: f64,
    /// The RMS error in the states that are scored.
    error: f64,
}

/// The two fits of one draw.
struct Draw {
    coupled: Score,
    exact: Score,
}

struct Contest(Vec<Draw>);

impl Contest {
    /// `twin` gives a draw's truth, and its problem at a strength.
    fn new(
        draws: usize,
        scored: std::ops::Range<usize>,
        twin: impl Fn(u64, f64) -> Result<(Curves, Problem)> + Sync,
    ) -> Result<Self> {
        let score = |seed: usize, strength: f64| {
            let (truth, problem) = twin(seed as u64, strength)?;
            let fit = Fitter::new().max_iterations(20).fit(&problem)?;
            let run = problem.run(fit.unknowns())?;
            let mut squares = Vec::new();
            for state in scored.clone() {
                for (node, value) in truth.states[state].values.iter().enumerate() {
                    squares.push((run.states()[(state, node)] - value).powi(2));
                }
            }
            Ok(Score { cost: fit.cost(), error: mean(squares).sqrt() })
        };
        let draw = |seed| Ok(Draw { coupled: score(seed, STRENGTH)?, exact: score(seed, 0.0)? });
        let seeds = (0..draws).into_par_iter().with_max_len(1);
        seeds.map(draw).collect::<Result<_>>().map(Self)
    }

    /// In how many draws the coupled fit has the lower cost.
    fn wins(&self) -> usize {
        self.0.iter().filter(|draw| draw.coupled.cost < draw.exact.cost).count()
    }

    fn scores(&self) -> String {
        format!(
            "{} of {} draws, with an error of {:.2} against {:.2}",
            self.wins(),
            self.0.len(),
            self.coupled_error(),
            self.exact_error()
        )
    }

    fn coupled_error(&self) -> f64 {
        median(self.0.iter().map(|draw| draw.coupled.error))
    }

    fn exact_error(&self) -> f64 {
        median(self.0.iter().map(|draw| draw.exact.error))
    }

    fn plot(&self, title: &str) -> Plot {
        let errors =
            |pick: fn(&Draw) -> f64| (0..).map(f64::from).zip(self.0.iter().map(pick)).collect();
        Plot::new(title, "draw")
            .narrow()
            .whole_x()
            .guides(&[0.0])
            .points(Colour::Data, errors(|draw| draw.exact.error))
            .labelled("exact")
            .points(Colour::Model, errors(|draw| draw.coupled.error))
            .labelled("coupled")
    }

    fn claims(&self, name: &str, percent: usize, ratio: f64) -> [Claim; 2] {
        let draws = self.0.len();
        let wins = (percent * draws).div_ceil(100);
        [
            Claim::new(
                format!(
                    "On {name}, the coupled fit has the lower cost in at least {wins} of {draws} draws"
                ),
                "it works where 4D-Var fails",
                self.wins() as f64,
                wins as f64..,
            ),
            Claim::new(
                format!("Its median error is under {ratio} of that of exact Gauss-Newton"),
                "not compared",
                self.coupled_error() / self.exact_error(),
                ..ratio,
            ),
        ]
    }
}

fn times(spacing: f64, end: f64) -> Vec<f64> {
    (0..=(end / spacing).round() as u32).map(|k| f64::from(k) * spacing).collect()
}

fn ring_contest(draws: usize, end: f64) -> Result<Contest> {
    let orbit = ring(Lorenz96::new())?.step(0.05).end(SPIN_UP + 5.0 * draws as f64).build()?;
    let orbit = orbit.simulate(&[])?.snapshots.values;
    let cells = || (0..40).map(|cell| [f64::from(cell)]);
    let all = times(0.2, end);
    let series = |times: &[f64]| Vec::from_iter(times.iter().flat_map(|&time| [time; 40]));
    Contest::new(draws, 0..40, |seed, strength| {
        let start = Field::values(&*orbit[1000 + 100 * seed as usize][0]);
        let truth = ring(Lorenz96::new())?
            .initial("x", start)
            .observe(
                Observations::planned("x", series(&all))
                    .at(all.iter().flat_map(|_| cells()))
                    .sd(1.0),
            )
            .build()?;
        let drawn = truth.observe(&truth.simulate(&[])?, seed)?.remove(0);
        let (background, later) = drawn.values().split_at(40);
        let data = Observations::new("x", series(&all[1..]), later)
            .at(all[1..].iter().flat_map(|_| cells()))
            .sd(1.0);
        let problem = ring(Lorenz96::new())?
            .initial("x", Field::values(background).prior(1.0))
            .observe(data)
            .coupling(Coupling::new(strength).restoring("x"));
        Ok((truth.dense()?.simulate(&[])?.curves(), problem.build()?.dense()?.clone()))
    })
}

pub fn ring_fits(effort: Effort, found: &mut Reproduction) -> Result<()> {
    let (long, short) =
        (ring_contest(effort.of([4, 20, 80]), 3.0)?, ring_contest(effort.of([2, 10, 40]), 0.6)?);
    found.claims.extend(long.claims("Lorenz-96 over five Lyapunov times", 70, 0.7));
    found.differences.push(Difference {
        published: "the coupling improves the estimate",
        measured: format!("over one Lyapunov time it wins {}", short.scores()),
        explanation: "It does not help on a window short enough for exact derivatives",
    });
    found.figures.push(Figures::new(
        "Lorenz-96",
        "The RMS error of the fitted run. Every site is restored, at ε = 2.",
        [long.plot("a window of 3"), short.plot("a window of 0.6")],
    ));
    Ok(())
}

fn ocean_contest(draws: usize, end: f64) -> Result<Contest> {
    let (names, builder) = (
        SlowOcean::new().signature().states().to_vec(),
        Problem::builder(SlowOcean::new()).step(0.01).start(0.0),
    );
    let from = |state: &[f64]| {
        names
            .iter()
            .zip(state)
            .fold(builder.clone(), |builder, (name, value)| builder.initial(name, *value))
    };
    let orbit =
        from(&[1.0, 1.0, 25.0, 0.0, 0.0]).end(SPIN_UP + 5.0 * draws as f64).build()?.run(&[])?;
    Contest::new(draws, 3..5, |seed, strength| {
        let background = names.iter().zip([1.0, 1.0, 1.0, 2.0, 2.0]);
        let mut truth = from(orbit.states().column(5000 + 500 * seed as usize).as_slice());
        for (name, sd) in background.clone() {
            let first = Observations::planned(format!("first {name}"), [0.0]).of_state(name);
            truth = truth.observe(first.sd(sd));
        }
        for name in ["p", "q"] {
            truth = truth.observe(Observations::planned(name, &times(0.25, end)[1..]).sd(0.1));
        }
        let truth = truth.build()?.simulate(&[])?;
        let drawn = truth.observe(seed)?.observations();
        let (backgrounds, data) = drawn.split_at(names.len());

        let mut problem = builder.clone();
        for ((name, sd), first) in background.zip(backgrounds) {
            let value = first.values()[0];
            problem = problem.initial(name, Unknown::guess(value).prior(value, sd));
        }
        for series in data {
            problem = problem.observe(series.clone());
        }
        let coupling =
            ["x", "y", "z"].into_iter().fold(Coupling::new(strength), Coupling::restoring);
        Ok((truth.curves(), problem.coupling(coupling).build()?))
    })
}

pub fn ocean(effort: Effort, found: &mut Reproduction) -> Result<()> {
    let draws = effort.of([4, 20, 80]);
    let (long, short) = (ocean_contest(draws, 80.0)?, ocean_contest(draws, 20.0)?);
    found.differences.push(Difference {
        published: "exact derivatives fail for a slow ocean under a chaotic atmosphere",
        measured: format!("over a window of 80 the coupling wins {}; over one of 20, {}", long.scores(), short.scores()),
        explanation: "It does not help there. The data feel the chaos only weakly, and exact Gauss-Newton in square-root form keeps the slow directions",
    });
    found.figures.push(Figures::new(
        "A slow ocean",
        "The RMS error in the ocean. The atmosphere is restored, at ε = 2.",
        [long.plot("a window of 80"), short.plot("a window of 20")],
    ));
    Ok(())
}
