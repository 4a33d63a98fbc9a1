//! `sample`: draws from the posterior.

use std::time::Instant;

use serde::Serialize;

use super::optimiser::OptimiserSettings;
use super::{Details, Finding, texts};
use crate::fitting::Start;
use crate::output::dealing::{Dealer, Queue};
use crate::output::estimates::label;
use crate::output::files::tables::{self, cell};
use crate::output::files::{self, Folder, netcdf};
use crate::output::monitor::Monitor;
use crate::output::named::Named;
use crate::output::numbers::{counted, duration, significant, with_sd};
use crate::output::report::{Block, Figures, chains, curves, row};
use crate::results::{Curves, Role, WarningKind};
use crate::sampling::{Marginal, Method, Mode, Posterior, Sampler};
use crate::{Problem, Result, Study};

/// The settings of `sample`. [`Sampler`] says more of each.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct SampleSettings {
    /// How the chains move.
    pub method: Method,
    /// The number of chains, which run in parallel.
    pub chains: usize,
    /// The draws that each chain keeps.
    pub draws: usize,
    /// The draws that each chain first spends on tuning.
    pub warm_up: usize,
    /// The number of starts from which other modes are sought.
    pub starts: usize,
    /// For the fit that the chains start around: try this start and no other.
    pub start: Option<Start>,
    /// For that fit: give up a start after this many iterations.
    pub max_iterations: Option<usize>,
    /// The seed of whatever is drawn at random.
    pub seed: u64,
}

impl Default for SampleSettings {
    fn default() -> Self {
        Self {
            method: Method::Nuts,
            chains: 4,
            draws: 1000,
            warm_up: 150,
            starts: 24,
            start: None,
            max_iterations: None,
            seed: 0,
        }
    }
}

/// The keys of `sample`.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct SampleSummary {
    /// How the chains moved.
    pub method: String,
    /// The number of chains.
    pub chains: usize,
    /// The draws that each kept.
    pub draws: usize,
    /// The draws that each spent on tuning.
    pub warm_up: usize,
    /// The seed.
    pub seed: u64,
    /// The worst R-hat.
    pub r_hat: f64,
    /// The least effective sample size.
    pub ess: f64,
    /// The least of the tails.
    pub tail_ess: f64,
    /// How many trajectories diverged.
    pub divergences: usize,
    /// How often the cost was evaluated.
    pub evaluations: usize,
    /// The unknown initial states.
    pub initial: Named<MarginalSummary>,
    /// The unknown parameters.
    pub parameters: Named<MarginalSummary>,
    /// The derived quantities.
    pub derived: Named<MarginalSummary>,
    /// The modes that were found, by falling weight.
    pub modes: Vec<ModeSummary>,
    /// The unknown noise levels.
    pub noise: Named<MarginalSummary>,
    /// The mean of each noise level.
    pub estimated_sd: Named<f64>,
    /// The whole time.
    pub solve_seconds: f64,
}

/// The draws of one unknown.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct MarginalSummary {
    /// Their mean.
    pub value: f64,
    /// Their standard deviation.
    pub sd: f64,
    /// The 2.5% point.
    pub low: f64,
    /// The 50% point.
    pub median: f64,
    /// The 97.5% point.
    pub high: f64,
    /// How far the chains disagree; 1 if they do not.
    pub r_hat: f64,
    /// The effective sample size.
    pub ess: f64,
    /// That of the tails.
    pub tail_ess: f64,
}

/// One mode of the posterior.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct ModeSummary {
    /// Its share of the mass, and of the draws.
    pub weight: f64,
    /// The cost there.
    pub cost: f64,
    /// The unknown initial states there.
    pub initial: Named<f64>,
    /// The unknown parameters there.
    pub parameters: Named<f64>,
}

pub fn run(
    study: &Study,
    settings: &SampleSettings,
    monitor: &Monitor,
) -> Result<Finding<SampleSummary>> {
    let began = Instant::now();
    let sampler = sampler(settings, monitor)?;
    let posterior = match monitor.dealer {
        Some(dealer) => sample_among_processes(&sampler, study.problem()?, dealer)?,
        None => sampler.sample(study.problem()?)?,
    };
    let summary = summary(&posterior, settings, began.elapsed().as_secs_f64());
    Ok(Finding {
        blocks: blocks(&posterior, &summary),
        summary,
        failure: None,
        warnings: texts(&posterior.warnings),
        steps: posterior.fit.problem().steps(),
        details: Box::new(posterior),
    })
}

fn sampler(settings: &SampleSettings, monitor: &Monitor) -> Result<Sampler> {
    let SampleSettings { method, chains, draws, warm_up, starts, start, max_iterations, seed } =
        *settings;
    let optimiser = OptimiserSettings { start, max_iterations, seed, ..Default::default() };
    let fitter = optimiser.fitter(monitor)?;
    let monitor = monitor.clone();
    Ok(Sampler::new()
        .method(method)
        .chains(chains)
        .draws(draws)
        .warm_up(warm_up)
        .starts(starts)
        .seed(seed)
        .fitter(fitter)
        .on_progress(move |now| monitor.count(now.iteration, now.limit, "draws")))
}

/// Every process makes the same fit, and then runs the chains that it is dealt.
fn sample_among_processes(
    sampler: &Sampler,
    problem: &Problem,
    dealer: Dealer,
) -> Result<Posterior> {
    let mut dealt = Ok(());
    let posterior = sampler.sample_with(problem, |count, run_chain| {
        let mut chains = vec![Vec::new(); count];
        let work = |chain: usize| run_chain(chain).into_iter().flat_map(f64::to_le_bytes).collect();
        let mut done = |chain: usize, bytes: Vec<u8>| {
            let (numbers, _) = bytes.as_chunks();
            chains[chain] = numbers.iter().copied().map(f64::from_le_bytes).collect();
            Ok(())
        };
        dealt = dealer(&Queue::new(&Vec::from_iter(0..count)), &work, &mut done);
        chains
    });
    dealt.and(posterior)
}

fn summary(posterior: &Posterior, settings: &SampleSettings, seconds: f64) -> SampleSummary {
    let with_role = |role: Role| -> Named<MarginalSummary> {
        let own = every_marginal(posterior).filter(|marginal| marginal.role == role);
        own.map(|marginal| (&marginal.name, marginal_summary(marginal))).collect()
    };
    let noise = with_role(Role::Noise);
    let mode = |mode: &Mode| {
        let values = |role: Role| {
            let each = posterior.marginals.iter().zip(&mode.values);
            each.filter(|(own, _)| own.role == role)
                .map(|(own, &value)| (&own.name, value))
                .collect()
        };
        let Mode { weight, cost, .. } = *mode;
        ModeSummary {
            weight,
            cost,
            initial: values(Role::Initial),
            parameters: values(Role::Parameter),
        }
    };
    SampleSummary {
        method: settings.method.to_string(),
        chains: settings.chains,
        draws: settings.draws,
        warm_up: settings.warm_up,
        seed: settings.seed,
        r_hat: posterior.r_hat,
        ess: posterior.ess,
        tail_ess: posterior.tail_ess,
        derived: with_role(Role::Derived),
        modes: posterior.modes.iter().map(mode).collect(),
        divergences: posterior.divergences.iter().flatten().filter(|has| **has).count(),
        evaluations: posterior.evaluations,
        initial: with_role(Role::Initial),
        parameters: with_role(Role::Parameter),
        estimated_sd: noise.iter().map(|(name, level)| (name, level.value)).collect(),
        noise,
        solve_seconds: seconds,
    }
}

fn marginal_summary(marginal: &Marginal) -> MarginalSummary {
    let Marginal { mean, sd, quantiles: [low, median, high], r_hat, ess, tail_ess, .. } = *marginal;
    MarginalSummary { value: mean, sd, low, median, high, r_hat, ess, tail_ess }
}

fn every_marginal(posterior: &Posterior) -> impl Iterator<Item = &Marginal> {
    posterior.marginals.iter().chain(&posterior.derived)
}

fn blocks(posterior: &Posterior, summary: &SampleSummary) -> Vec<Block> {
    let verdict = format!(
        "{} of {}, each of {}, took {}. R-hat is at most {:.3}, the effective sample size at least {:.0} ({:.0} in the tails), and {} diverged.",
        counted(summary.chains, "chain"),
        summary.method,
        counted(summary.draws, "draw"),
        duration(summary.solve_seconds),
        summary.r_hat,
        summary.ess,
        summary.tail_ess,
        if summary.divergences == 0 { "none".into() } else { summary.divergences.to_string() },
    );
    let has_mixed =
        posterior.warnings.iter().all(|warning| warning.kind() != WarningKind::PoorMixing);
    let cost = significant(posterior.fit.cost(), 7);
    let mut blocks = vec![
        Block::Verdict { is_good: has_mixed, text: verdict },
        Block::Text(format!("They started around a fit whose cost is {cost}.")),
    ];
    if !posterior.marginals.is_empty() {
        let header = ["Unknown", "mean", "sd", "2.5%", "97.5%", "R-hat", "ESS", "tail ESS"];
        blocks.push(Block::table(header, every_marginal(posterior).map(table_row)));
    }
    if posterior.modes.len() > 1 {
        blocks.push(mode_table(posterior));
    }
    blocks
}

/// A column for each mode.
fn mode_table(Posterior { modes, marginals, .. }: &Posterior) -> Block {
    let mut rows = vec![
        row("Mode", (1..=modes.len()).map(|number| number.to_string())),
        row("weight", modes.iter().map(|mode| format!("{:.3}", mode.weight))),
        row("cost", modes.iter().map(|mode| significant(mode.cost, 6))),
    ];
    for (index, own) in marginals.iter().enumerate().take(modes[0].values.len()) {
        let values = modes.iter().map(|mode| significant(mode.values[index], 4));
        rows.push(row(label(own.role, &own.name), values));
    }
    Block::Table(rows)
}

fn table_row(marginal: &Marginal) -> Vec<String> {
    let Marginal { role, mean, sd, quantiles: [low, _, high], r_hat, ess, tail_ess, .. } =
        *marginal;
    let [low, _] = with_sd(low, Some(sd));
    let [high, _] = with_sd(high, Some(sd));
    let [mean, sd] = with_sd(mean, Some(sd));
    vec![
        label(role, &marginal.name),
        mean,
        sd,
        low,
        high,
        format!("{r_hat:.3}"),
        format!("{ess:.0}"),
        format!("{tail_ess:.0}"),
    ]
}

impl Details for Posterior {
    fn write(&self, folder: &mut Folder) -> Result<()> {
        write_draws(folder, self)?;
        write_paths(folder, self)?;
        netcdf::write_draws(folder, self)?;
        files::write_run(folder, &self.curves, self.fit.comparisons())
    }

    fn figures(&self) -> Vec<Figures> {
        let names = every_marginal(self).map(|marginal| label(marginal.role, &marginal.name));
        let mut figures = chains::figures(self, &Vec::from_iter(names));
        figures.extend(curves::of_run(&self.curves, self.fit.comparisons()));
        figures
    }
}

/// A marginal's column is named as its key in the summary.
fn write_draws(folder: &mut Folder, posterior: &Posterior) -> Result<()> {
    let mut header = Vec::from(["chain", "draw", "diverged", "cost"].map(String::from));
    for Marginal { role, name, .. } in every_marginal(posterior) {
        header.push(match role {
            Role::Initial => format!("initial.{name}"),
            Role::Noise => format!("noise.{name}"),
            Role::Derived => format!("derived.{name}"),
            _ => format!("parameters.{name}"),
        });
    }
    let rows = posterior.costs.iter().enumerate().flat_map(|(chain, costs)| {
        costs.iter().enumerate().map(move |(draw, &cost)| {
            let diverged = u8::from(posterior.divergences[chain][draw]);
            let mut row =
                vec![chain.to_string(), draw.to_string(), diverged.to_string(), cell(cost)];
            row.extend(every_marginal(posterior).map(|marginal| cell(marginal.draws[chain][draw])));
            row
        })
    });
    tables::write_rows(folder, "draws.csv", header, rows)
}

fn write_paths(folder: &mut Folder, posterior: &Posterior) -> Result<()> {
    let Curves { times, states, .. } = &posterior.curves;
    let header = ["path", "t"].into_iter().chain(states.iter().map(|curve| &*curve.name));
    let rows = posterior.paths.iter().enumerate().flat_map(|(index, path)| {
        times.iter().zip(path.as_slice().chunks(states.len())).map(move |(&time, state)| {
            [index as f64, time].into_iter().chain(state.iter().copied()).map(Some)
        })
    });
    tables::write_numbers(folder, "paths.csv", header, rows)
}
