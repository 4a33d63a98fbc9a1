//! Costate's side of the peer benchmark. It times a study, and prints JSON.
//!
//! `probe STUDY UNKNOWNS` times the gradient at the unknowns in that file, `probe STUDY` times a fit,
//! `probe likelihood STUDY` a fit with its likelihood, `probe smooth STUDY` times the filter and smoother,
//! `probe sample STUDY SEED` the sampler, `probe cycle STUDY METHOD MEMBERS` a twin experiment,
//! and `probe hand NAME INPUTS` a gradient by hand.

mod by_hand;

use std::error::Error;
use std::hint::black_box;
use std::time::{Duration, Instant};

use costate::Study;
use serde_json::{Value, json};

const TIMING: Duration = Duration::from_millis(250);

/// The shortest time of at least two calls.
fn best_time<T>(mut call: impl FnMut() -> costate::Result<T>) -> costate::Result<f64> {
    let (began, mut times) = (Instant::now(), Vec::new());
    while times.len() < 2 || began.elapsed() < TIMING {
        let start = Instant::now();
        black_box(call()?);
        times.push(start.elapsed().as_secs_f64());
    }
    Ok(times.into_iter().fold(f64::INFINITY, f64::min))
}

fn gradient(study: &str, unknowns: &str) -> Result<Value, Box<dyn Error>> {
    let unknowns: Vec<f64> = serde_json::from_str(&std::fs::read_to_string(unknowns)?)?;
    let mut gradient = vec![0.0; unknowns.len()];

    let start = Instant::now();
    let study = Study::read(study)?;
    let (mut of_fields, mut of_states);
    let evaluate: &mut dyn FnMut(&mut [f64]) -> costate::Result<f64> = match study.fields() {
        Some(problem) => {
            of_fields = problem.objective()?;
            &mut |gradient| of_fields.cost_and_gradient(black_box(&unknowns), gradient)
        }
        None => {
            of_states = study.problem()?.objective();
            &mut |gradient| of_states.cost_and_gradient(black_box(&unknowns), gradient)
        }
    };
    let cost = evaluate(&mut gradient)?;
    let (build, memory) = (start.elapsed().as_secs_f64(), peak_memory());

    let seconds = if build > 10.0 { build } else { best_time(|| evaluate(&mut gradient))? };
    Ok(
        json!({ "cost": cost, "gradient": gradient, "build": build, "seconds": seconds, "kilobytes": memory }),
    )
}

/// The most memory that the process has held, in kilobytes, where the system tells.
fn peak_memory() -> Option<f64> {
    let status = std::fs::read_to_string("/proc/self/status").ok()?;
    status.split("VmHWM:").nth(1)?.split_whitespace().next()?.parse().ok()
}

fn fit(study: &str) -> Result<Value, Box<dyn Error>> {
    let study = Study::read(study)?;
    let fit = study.problem()?.fit()?;
    black_box(fit.curves());
    let (memory, cost, iterations) = (peak_memory(), fit.cost(), fit.iterations());
    drop(fit);
    let seconds = best_time(|| study.problem()?.fit())?;
    let with_bands = best_time(|| Ok(study.problem()?.fit()?.curves().times.len()))?;
    Ok(
        json!({ "cost": cost, "iterations": iterations, "with_bands": with_bands, "seconds": seconds, "kilobytes": memory }),
    )
}

fn likelihood(study: &str) -> Result<Value, Box<dyn Error>> {
    let study = Study::read(study)?;
    let fit = study.problem()?.fit()?;
    let sd = Vec::from_iter(fit.estimates().iter().map(|estimate| estimate.sd));
    let seconds = best_time(|| Ok(study.problem()?.fit()?.log_likelihood()))?;
    Ok(json!({ "log_likelihood": fit.log_likelihood(), "sd": sd, "seconds": seconds }))
}

fn smooth(study: &str) -> Result<Value, Box<dyn Error>> {
    let study = Study::read(study)?;
    let (found, middle) = (study.problem()?.smooth()?, study.problem()?.times().len() / 2);
    let variance = found.smoother.covariance(middle).map(|covariance| covariance[0]);
    let results =
        json!([found.log_likelihood, found.smoother.curves.states[0].values[middle], variance]);
    Ok(json!({ "results": results, "seconds": best_time(|| study.problem()?.smooth())? }))
}

fn sample(study: &str, seed: &str) -> Result<Value, Box<dyn Error>> {
    let (study, start) = (Study::read(study)?, Instant::now());
    let posterior =
        costate::sampling::Sampler::new().seed(seed.parse()?).sample(study.problem()?)?;
    let seconds = start.elapsed().as_secs_f64();
    Ok(
        json!({ "seconds": seconds, "draws": Vec::from_iter(posterior.marginals.iter().map(|marginal| &marginal.draws)) }),
    )
}

/// The time includes drawing the truth and scoring against it.
fn cycle(study: &str, method: &str, members: &str) -> Result<Value, Box<dyn Error>> {
    let study = costate::StudyReader::new()
        .with("cycle.method", method)
        .with("cycle.members", members)
        .read(study)?;
    let problem = study.fields().ok_or("the study has no grid")?;
    let score = study.cycler().cycle_fields(problem)?.analysis.mean_error;
    Ok(json!({ "score": score, "seconds": best_time(|| study.cycler().cycle_fields(problem))? }))
}

fn hand(name: &str, inputs: &str) -> Result<Value, Box<dyn Error>> {
    let inputs = by_hand::Inputs::new(&serde_json::from_str(&std::fs::read_to_string(inputs)?)?);
    let (mut evaluate, mut gradient) =
        (by_hand::gradient(name, &inputs), vec![0.0; inputs.unknowns.len()]);
    let (cost, seconds) =
        (evaluate(&mut gradient), best_time(|| Ok(evaluate(black_box(&mut gradient))))?);
    Ok(json!({ "cost": cost, "gradient": gradient, "seconds": seconds }))
}

fn main() -> Result<(), Box<dyn Error>> {
    match &std::env::args().skip(1).collect::<Vec<_>>()[..] {
        [mode, study] if mode == "likelihood" => println!("{}", likelihood(study)?),
        [mode, study] if mode == "smooth" => println!("{}", smooth(study)?),
        [mode, study, seed] if mode == "sample" => println!("{}", sample(study, seed)?),
        [mode, study, method, members] if mode == "cycle" => {
            println!("{}", cycle(study, method, members)?)
        }
        [mode, name, inputs] if mode == "hand" => println!("{}", hand(name, inputs)?),
        [study, unknowns] => println!("{}", gradient(study, unknowns)?),
        [study] if !study.starts_with('-') => println!("{}", fit(study)?),
        _ => println!("benches/peers/run starts this program."),
    }
    Ok(())
}
