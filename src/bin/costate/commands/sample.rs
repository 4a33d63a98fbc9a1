//! `costate sample`.

use std::time::Instant;

use clap::{Args, ValueEnum};
use costate::Problem;
use costate::results::Role;
use costate::sampling::{Marginal, Method, Posterior, Sampler};
use serde_json::{Value, json};

use super::settings::Search;
use super::{Finding, Job, StudyArguments, group, label, texts};
use crate::cluster;
use crate::failure::Failure;
use crate::numbers::{counted, duration, significant, with_sd};
use crate::output::Folder;
use crate::publish::Outcome;
use crate::report::{self, Block, chains};
use crate::tables;

#[derive(Args)]
pub struct Arguments {
    #[command(flatten)]
    study: StudyArguments,
    /// How the chains move
    #[arg(long, value_enum, default_value = "nuts")]
    method: Choice,
    /// The number of chains, which run in parallel
    #[arg(long, value_name = "N", default_value = "4")]
    chains: usize,
    /// The draws that each chain keeps
    #[arg(long, value_name = "N", default_value = "1000")]
    draws: usize,
    /// The draws that each chain first spends on tuning
    #[arg(long, alias = "warmup", value_name = "N", default_value = "150")]
    warm_up: usize,
    #[command(flatten)]
    search: Search,
}

#[derive(Clone, Copy, ValueEnum)]
enum Choice {
    /// The no-U-turn sampler
    Nuts,
    /// Hybrid Monte Carlo
    #[value(alias = "hybrid")]
    Hmc,
    /// A random walk, for a few unknowns
    Metropolis,
}

pub fn job(arguments: &Arguments) -> Job<'_> {
    arguments.study.seeded(arguments.search.seed).job(
        "sample",
        json!({ "r_hat": null }),
        |study, activity| {
            let algorithm = match arguments.method {
                Choice::Nuts => Method::Nuts,
                Choice::Hmc => Method::Hmc,
                Choice::Metropolis => Method::Metropolis,
            };
            let (report, start) = (activity.reporter(), Instant::now());
            let sampler = Sampler::new()
                .method(algorithm)
                .chains(arguments.chains)
                .draws(arguments.draws)
                .warm_up(arguments.warm_up)
                .seed(arguments.search.seed)
                .fitter(arguments.search.fitter(activity))
                .on_progress(move |now| report(now.iteration, now.limit, &|| "draws".into()));
            let posterior = if cluster::has_ranks() {
                among_ranks(&sampler, study.problem()?)?
            } else {
                sampler.sample(study.problem()?)?
            };
            let (summary, blocks) =
                describe(&posterior, arguments, algorithm, start.elapsed().as_secs_f64());
            let (warnings, step) = (texts(&posterior.warnings), posterior.fit.step());
            let files = Box::new(move |folder: &mut Folder| {
                let names = Vec::from_iter(
                    posterior.marginals.iter().map(|marginal| label(marginal.role, &marginal.name)),
                );
                let keys = posterior
                    .marginals
                    .iter()
                    .map(|marginal| format!("{}.{}", group(marginal.role), marginal.name));
                tables::write_draws(folder, &posterior, keys)?;
                crate::netcdf::write_draws(folder, &posterior)?;
                let mut figures = chains::figures(&posterior, &names);
                figures.extend(report::of_run(
                    folder,
                    &posterior.curves,
                    posterior.fit.comparisons(),
                )?);
                Ok(figures)
            });
            Ok(Finding {
                outcome: Outcome { summary, blocks, files, failure: None },
                warnings,
                step,
            })
        },
    )
}

/// Every rank makes the same fit, and then runs the chains that it is dealt.
fn among_ranks(sampler: &Sampler, problem: &Problem) -> Result<Posterior, Failure> {
    let mut dealt = Ok(());
    let posterior = sampler.sample_with(problem, |count, chain| {
        let mut all = vec![Vec::new(); count];
        dealt = cluster::deal(
            &Vec::from_iter(0..count),
            &|index| chain(index).into_iter().flat_map(f64::to_le_bytes).collect(),
            &mut |index, bytes| {
                all[index] = bytes.as_chunks().0.iter().copied().map(f64::from_le_bytes).collect();
                Ok(())
            },
        );
        all
    });
    dealt.and(posterior.map_err(Failure::from))
}

fn describe(
    posterior: &Posterior,
    arguments: &Arguments,
    algorithm: Method,
    seconds: f64,
) -> (Value, Vec<Block>) {
    let divergences = posterior.divergences.iter().flatten().filter(|has| **has).count();
    let mut summary = json!({
        "method": algorithm.to_string(),
        "chains": arguments.chains,
        "draws": arguments.draws,
        "warm_up": arguments.warm_up,
        "seed": arguments.search.seed,
        "r_hat": posterior.r_hat,
        "ess": posterior.ess,
        "divergences": divergences,
        "evaluations": posterior.evaluations,
        "initial": {},
        "parameters": {},
        "noise": {},
        "estimated_sd": {},
        "solve_seconds": seconds,
    });
    let mut rows = Vec::new();
    for Marginal { role, name, mean, sd, quantiles: [low, median, high], r_hat, ess, .. } in
        &posterior.marginals
    {
        summary[group(*role)][name] = json!({ "value": mean, "sd": sd, "low": low, "median": median, "high": high, "r_hat": r_hat, "ess": ess });
        if *role == Role::Noise {
            summary["estimated_sd"][name] = (*mean).into();
        }
        let ([mean, shown], [[low, _], [high, _]]) =
            (with_sd(*mean, Some(*sd)), [low, high].map(|end| with_sd(*end, Some(*sd))));
        rows.push(vec![
            label(*role, name),
            mean,
            shown,
            low,
            high,
            format!("{r_hat:.3}"),
            format!("{ess:.0}"),
        ]);
    }
    let verdict = format!(
        "{} of {algorithm}, each of {}, took {}. R-hat is at most {:.3}, the effective sample size at least {:.0}, and {} diverged.",
        counted(arguments.chains, "chain"),
        counted(arguments.draws, "draw"),
        duration(seconds),
        posterior.r_hat,
        posterior.ess,
        if divergences == 0 { "none".into() } else { divergences.to_string() },
    );
    let has_mixed = !posterior
        .warnings
        .iter()
        .any(|warning| warning.kind() == costate::results::WarningKind::PoorMixing);
    let start = format!(
        "They started around a fit whose cost is {}.",
        significant(posterior.fit.cost(), 7)
    );
    let table = (!rows.is_empty())
        .then(|| Block::table(["Unknown", "mean", "sd", "2.5%", "97.5%", "R-hat", "ESS"], rows));
    (
        summary,
        [Block::Verdict(has_mixed, verdict), Block::Text(start)].into_iter().chain(table).collect(),
    )
}
