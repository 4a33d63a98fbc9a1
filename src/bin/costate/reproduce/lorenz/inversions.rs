//! Which minimum each method reaches, with dense and with sparse data.

use costate::fitting::{Annealing, Fitter, Method, Start};
use costate::output::internal::{Figures, convergence, median};
use costate::{Fit, Problem, Result};
use rayon::prelude::*;

use super::cases::{FIXED, STATES, Twin, from_analysis, problem, reaches, rows_of};
use crate::reproduce::{Claim, Difference, Effort, Reproduction};

const DRAWS: [usize; 3] = [3, 30, 120];

type Plan<'a> = &'a (dyn Fn(&Problem) -> Result<Fitter> + Sync);

/// What some fits of one problem reached.
struct Outcome {
    /// The percentage of the draws in which it reached the best minimum.
    reached: f64,
    /// The median cost, in the book's scaling.
    cost: f64,
    first: Fit,
}

/// The outcome of each plan over that many draws of the noise, after that of a start from the truth.
fn outcomes(
    twin: &Twin,
    observed: usize,
    draws: usize,
    plans: &[Plan<'_>],
) -> Result<Vec<Outcome>> {
    let of_draw = |seed: usize| {
        let problem = problem(&twin.rows(seed)?, observed, 1.0)?;
        let fits = [twin.best(&problem)]
            .into_iter()
            .chain(plans.iter().map(|plan| plan(&problem)?.fit(&problem)))
            .collect::<Result<Vec<_>>>()?;
        Ok((
            Vec::from_iter(fits.iter().map(|fit| (reaches(fit, &fits[0]), 2.0 * fit.cost()))),
            if seed == 0 { fits } else { Vec::new() },
        ))
    };
    let (scores, mut fits): (Vec<_>, Vec<_>) = (0..draws)
        .into_par_iter()
        .with_max_len(1)
        .map(of_draw)
        .collect::<Result<Vec<_>>>()?
        .into_iter()
        .unzip();
    let outcome = |(plan, first): (usize, Fit)| Outcome {
        reached: 100.0 * scores.iter().filter(|draw| draw[plan].0).count() as f64 / draws as f64,
        cost: median(scores.iter().map(|draw| draw[plan].1)),
        first,
    };
    Ok(fits.swap_remove(0).into_iter().enumerate().map(outcome).collect())
}

pub fn dense(effort: Effort, found: &mut Reproduction) -> Result<()> {
    let (draws, mut plots) = (effort.of(DRAWS), Vec::new());
    for (name, end, observed) in [
        ("case A", 20.0, 3),
        ("case B, three times as long,", 60.0, 3),
        ("case A with only x observed", 20.0, 1),
    ] {
        let twin = Twin::new(end, 0.25)?;
        let outcome = outcomes(&twin, observed, draws, &[&from_analysis])?.swap_remove(1);
        let claim = format!(
            "From an objective analysis, {name} reaches the best minimum in at least 95% of {draws} draws"
        );
        found.claims.push(Claim::new(
            claim,
            if observed == 3 { "the global minimum" } else { "not tried" },
            outcome.reached,
            95.0..,
        ));
        let shown = if plots.is_empty() {
            0..3
        } else {
            usize::from(observed == 1)..usize::from(observed == 1) + 1
        };
        plots.extend(shown.map(|state| {
            twin.plot(
                &format!("{} in {}", STATES[state], name.trim_end_matches(',')),
                state,
                &outcome.first,
            )
        }));
    }
    found.figures.push(Figures::new(
        "Figures 6.4, 6.5 and 6.7: dense data",
        "Observations come every 0.25.",
        plots,
    ));
    for (name, table, reference) in [("A", FIXED[0], 694.8147951), ("C", FIXED[1], 556.4325589)] {
        let cost = 2.0 * problem(&rows_of(table), 3, 1.0)?.fit()?.cost();
        let claim = format!(
            "The minimum for a fixed draw of case {name}, in the book's scaling (reference {reference})"
        );
        found.claims.push(Claim::new(
            claim,
            "in a figure",
            cost,
            reference - 1e-6..reference + 1e-6,
        ));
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
    let all = outcomes(
        &twin,
        3,
        draws,
        &[&from_analysis, &lbfgs, &|_| Ok(Fitter::new()), &continuation],
    )?;
    found.claims.extend([
        Claim::new(
            "On case C, Gauss-Newton from an objective analysis reaches it in at most 10%",
            "a local minimum",
            all[1].reached,
            ..=10.0,
        ),
        Claim::new("So does L-BFGS", "a local minimum", all[2].reached, ..=10.0),
        Claim::new(
            "The default fit reaches it in at least 90%",
            "only from the truth",
            all[3].reached,
            90.0..,
        ),
        Claim::new(
            "Continuation alone reaches it in at least half",
            "not tried",
            all[4].reached,
            50.0..,
        ),
    ]);
    let titles = [
        (1, "x, by descent from an objective analysis"),
        (0, "x, from the truth"),
        (3, "x, by the default fit"),
    ];
    let plots = titles.map(|(plan, title)| {
        twin.plot(&format!("{title}: J = {:.0}", 2.0 * all[plan].first.cost()), 0, &all[plan].first)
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
    let all = outcomes(&twin, 3, draws, &[&from_analysis, &anneal])?;
    found.differences.push(Difference {
        published: "annealing finds the solution of case C",
        measured: format!(
            "it reaches the best minimum in {:.0}% of {draws} draws, with a median J of {:.0}, against {:.0} by descent and {:.0} at best",
            all[2].reached, all[2].cost, all[1].cost, all[0].cost
        ),
        explanation: "The book states no schedule, and calls its own run quenching",
    });
    let mut figures =
        convergence(&Vec::from_iter(all[2].first.history().iter().map(|cost| 2.0 * cost)));
    figures.plots.insert(0, twin.plot("x, by annealing", 0, &all[2].first));
    found.figures.push(Figures::new(
        "Figure 6.10: annealing",
        "The cost rises with the heat, and Gauss-Newton ends the run.",
        figures.plots,
    ));
    Ok(())
}
