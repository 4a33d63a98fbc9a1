//! Which minimum each method reaches, with dense and with sparse data.

use costate::fitting::{Annealing, Fitter, Method, Start};
use costate::output::internal::{Figures, convergence, median};
use costate::{Fit, Problem, Result};
use rayon::prelude::*;

use super::cases::{FIXED, STATES, Twin, from_analysis, problem, reaches, rows_of};
use crate::reproduce::{Claim, Difference, Effort, Reproduction};

const DRAWS: [usize; 3] = [3, 30, 120];

type Plan<'a> = &'a (dyn Fn(&Problem) -> Result<Fitter> + Sync);

/// The book's J has no ½ in it.
const BOOK_SCALING: f64 = 2.0;

/// How one way of fitting fared, over some draws of the noise.
struct Record {
    /// The percentage of the draws in which it reached the best minimum.
    reached: f64,
    /// The median cost, in the book's scaling.
    cost: f64,
    /// Its fit of the first draw.
    first: Fit,
}

/// The fits of one draw, with the one from the truth first.
struct Draw {
    costs: Vec<f64>,
    has_reached: Vec<bool>,
    /// Kept only for the first draw.
    fits: Vec<Fit>,
}

/// The record of a start from the truth, and then that of each plan.
fn records(twin: &Twin, observed: usize, draws: usize, plans: &[Plan<'_>]) -> Result<Vec<Record>> {
    let fit_draw = |seed: usize| {
        let problem = problem(&twin.rows(seed)?, observed, 1.0)?;
        let mut fits = vec![twin.best(&problem)?];
        for plan in plans {
            fits.push(plan(&problem)?.fit(&problem)?);
        }
        Ok(Draw {
            costs: fits.iter().map(|fit| BOOK_SCALING * fit.cost()).collect(),
            has_reached: fits.iter().map(|fit| reaches(fit, &fits[0])).collect(),
            fits: if seed == 0 { fits } else { Vec::new() },
        })
    };
    let seeds = (0..draws).into_par_iter().with_max_len(1);
    let mut all: Vec<Draw> = seeds.map(fit_draw).collect::<Result<_>>()?;
    let first_fits = std::mem::take(&mut all[0].fits);
    let record = |(plan, first): (usize, Fit)| Record {
        reached: 100.0 * all.iter().filter(|draw| draw.has_reached[plan]).count() as f64
            / draws as f64,
        cost: median(all.iter().map(|draw| draw.costs[plan])),
        first,
    };
    Ok(first_fits.into_iter().enumerate().map(record).collect())
}

pub fn dense(effort: Effort, found: &mut Reproduction) -> Result<()> {
    let (draws, mut plots) = (effort.of(DRAWS), Vec::new());
    for (name, end, observed) in [
        ("case A", 20.0, 3),
        ("case B, three times as long,", 60.0, 3),
        ("case A with only x observed", 20.0, 1),
    ] {
        let twin = Twin::new(end, 0.25)?;
        let record = records(&twin, observed, draws, &[&from_analysis])?.swap_remove(1);
        let claim = format!(
            "From an objective analysis, {name} reaches the best minimum in at least 95% of {draws} draws"
        );
        found.claims.push(Claim::new(
            claim,
            if observed == 3 { "the global minimum" } else { "not tried" },
            record.reached,
            95.0..,
        ));
        // The first case shows every state, and the others one: y, where only x is observed.
        let shown = match observed {
            _ if plots.is_empty() => 0..3,
            1 => 1..2,
            _ => 0..1,
        };
        for state in shown {
            let title = format!("{} in {}", STATES[state], name.trim_end_matches(','));
            plots.push(twin.plot(&title, state, &record.first));
        }
    }
    found.figures.push(Figures::new(
        "Figures 6.4, 6.5 and 6.7: dense data",
        "Observations come every 0.25.",
        plots,
    ));
    for (name, table, reference) in [("A", FIXED[0], 694.8147951), ("C", FIXED[1], 556.4325589)] {
        let cost = BOOK_SCALING * problem(&rows_of(table), 3, 1.0)?.fit()?.cost();
        let claim = format!(
            "The minimum for a fixed draw of case {name}, in the book's scaling (reference {reference})"
        );
        found.claims.push(Claim::against_reference(claim, "in a figure", cost, reference, 1e-6));
    }
    Ok(())
}

pub fn sparse(effort: Effort, found: &mut Reproduction) -> Result<()> {
    let (draws, twin) = (effort.of(DRAWS), Twin::new(20.0, 0.5)?);
    let lbfgs = |problem: &Problem| {
        Ok(from_analysis(problem)?
            .method(Method::Lbfgs)
            .max_iterations(effort.of([300, 1000, 10_000])))
    };
    let continuation = |_: &Problem| Ok(Fitter::new().start(Start::Continuation));
    let all =
        records(&twin, 3, draws, &[&from_analysis, &lbfgs, &|_| Ok(Fitter::new()), &continuation])?;
    let [best, descent, by_lbfgs, default, continued] = [0, 1, 2, 3, 4].map(|plan| &all[plan]);
    found.claims.extend([
        Claim::new(
            "On case C, Gauss-Newton from an objective analysis reaches it in at most 10%",
            "a local minimum",
            descent.reached,
            ..=10.0,
        ),
        Claim::new("So does L-BFGS", "a local minimum", by_lbfgs.reached, ..=10.0),
        Claim::new(
            "The default fit reaches it in at least 90%",
            "only from the truth",
            default.reached,
            90.0..,
        ),
        Claim::new(
            "Continuation alone reaches it in at least half",
            "not tried",
            continued.reached,
            50.0..,
        ),
    ]);
    let titles = [
        (descent, "x, by descent from an objective analysis"),
        (best, "x, from the truth"),
        (default, "x, by the default fit"),
    ];
    let plots = titles.map(|(record, title)| {
        let cost = BOOK_SCALING * record.first.cost();
        twin.plot(&format!("{title}: J = {cost:.0}"), 0, &record.first)
    });
    found.figures.push(Figures::new(
        "Figures 6.8 and 6.9: sparse data",
        "Observations come every 0.5. J is in the book's scaling.",
        plots,
    ));
    Ok(())
}

pub fn annealing(effort: Effort, found: &mut Reproduction) -> Result<()> {
    let (draws, twin) = (effort.of([1, 4, 16]), Twin::new(20.0, 0.5)?);
    let anneal = |problem: &Problem| {
        Ok(from_analysis(problem)?.annealing(Annealing::new().moves(effort.of([50, 300, 1000]))))
    };
    let all = records(&twin, 3, draws, &[&from_analysis, &anneal])?;
    let [best, descent, annealed] = [0, 1, 2].map(|plan| &all[plan]);
    found.differences.push(Difference {
        published: "annealing finds the solution of case C",
        measured: format!(
            "it reaches the best minimum in {:.0}% of {draws} draws, with a median J of {:.0}, against {:.0} by descent and {:.0} at best",
            annealed.reached, annealed.cost, descent.cost, best.cost
        ),
        explanation: "The book states no schedule, and calls its own run quenching",
    });
    let mut figures = convergence(&Vec::from_iter(
        annealed.first.history().iter().map(|cost| BOOK_SCALING * cost),
    ));
    figures.plots.insert(0, twin.plot("x, by annealing", 0, &annealed.first));
    found.figures.push(Figures::new(
        "Figure 6.10: annealing",
        "The cost rises with the heat, and Gauss-Newton ends the run.",
        figures.plots,
    ));
    Ok(())
}
