//! `costate check`.

use std::time::{Duration, Instant};

use clap::Args;
use costate::{Check, Objective, Problem, Role, Test};
use serde_json::{Value, json};

use super::{Finding, StudyArguments, group, label, texts};
use crate::failure::Failure;
use crate::numbers::{duration, significant};
use crate::publish::Outcome;
use crate::report::{self, Block};

/// The gradient is timed for about this long.
const TIMING: Duration = Duration::from_millis(100);

#[derive(Args)]
pub struct Arguments {
    #[command(flatten)]
    study: StudyArguments,
}

pub fn run(arguments: &Arguments) -> Result<(), Failure> {
    arguments.study.run("check", json!({ "passed": false }), |study, _| {
        let (problem, guess) = (study.problem(), study.problem().guess());
        let check = problem.check(&guess)?;
        let (mut objective, mut gradient) = (problem.objective(), vec![0.0; guess.len()]);
        let cost = objective.cost(&guess)?;
        let seconds = time(&mut objective, &guess, &mut gradient);

        let verdict =
            if check.passed() { "The derivatives pass every test" } else { "The derivatives fail" };
        let mut blocks = vec![
            Block::Verdict(check.passed(), format!("{verdict} at the guess.")),
            tests_table(&check),
        ];
        blocks.extend(check.failures().map(|test| Block::Verdict(false, format!("Here {test}."))));
        blocks.push(Block::Text(format!(
            "The cost is {}. With its gradient it takes {}.",
            significant(cost, 10),
            duration(seconds)
        )));
        blocks.extend(gradient_table(problem, &gradient));

        let run = problem.simulate(&guess)?;
        let failure = check.failures().next().map(Test::to_string);
        let warnings = texts(run.warnings().iter().chain(check.warnings()));
        let summary = json!({
            "passed": check.passed(),
            "cost": cost,
            "gradient": gradient_json(problem, &gradient),
            "seconds_per_gradient": seconds,
            "tests": check.tests().iter().map(test_json).collect::<Vec<_>>(),
        });
        let files = Box::new(move |folder: &mut _| {
            report::of_run(folder, &run.curves(), &run.comparisons())
        });
        Ok(Finding {
            outcome: Outcome { summary, blocks, files, failure },
            warnings,
            step: problem.step(),
        })
    })
}

/// The shortest time of a cost and gradient. A gradient that overflows is left as it is.
fn time(objective: &mut Objective<'_>, unknowns: &[f64], gradient: &mut [f64]) -> f64 {
    let (began, mut best, mut runs) = (Instant::now(), f64::INFINITY, 0);
    while runs < 2 || (began.elapsed() < TIMING && runs < 1000) {
        let start = Instant::now();
        let _ = objective.cost_and_gradient(unknowns, gradient);
        (best, runs) = (best.min(start.elapsed().as_secs_f64()), runs + 1);
    }
    best
}

fn test_json(test: &Test) -> Value {
    json!({
        "test": test.kind.to_string(),
        "input": test.input,
        "passed": test.passed(),
        "error": test.error,
        "tolerance": test.tolerance,
        "t": test.time,
    })
}

/// The worst input of each kind of test.
fn tests_table(check: &Check) -> Block {
    let mut sorted = check.tests().to_vec();
    sorted.sort_by_key(|test| test.kind as usize);
    let kinds = sorted.chunk_by(|a, b| a.kind == b.kind);
    let worst =
        kinds.filter_map(|tests| tests.iter().rev().max_by(|a, b| a.error.total_cmp(&b.error)));
    let rows = worst.map(|test| {
        let input = test.input.clone().filter(|_| test.error > 0.0).unwrap_or("all".into());
        let verdict = if test.passed() { "passes" } else { "FAILS" };
        vec![
            test.kind.to_string(),
            significant(test.error, 1),
            input,
            format!("{:e}", test.tolerance),
            verdict.into(),
        ]
    });
    Block::table(["Test", "largest error", "in", "allowed", "result"], rows)
}

fn gradient_json(problem: &Problem, gradient: &[f64]) -> Value {
    let mut groups = json!({ "initial": {}, "parameters": {}, "forcing": {}, "model_error": {} });
    for ((role, name), &slope) in problem.unknowns().zip(gradient) {
        match &mut groups[group(role)][name] {
            Value::Array(slopes) => slopes.push(slope.into()),
            entry if matches!(role, Role::Forcing | Role::ModelError) => *entry = json!([slope]),
            entry => *entry = slope.into(),
        }
    }
    groups
}

fn gradient_table(problem: &Problem, gradient: &[f64]) -> Option<Block> {
    let shown =
        |slope: f64| if slope.is_finite() { significant(slope, 10) } else { "not finite".into() };
    let slopes: Vec<_> = problem.unknowns().zip(gradient).collect();
    let row = |same: &[((Role, &str), &f64)]| {
        let (((role, name), first), norm) =
            (same[0], same.iter().fold(0.0, |norm, (_, slope)| slope.hypot(norm)));
        match role {
            Role::Forcing => vec![format!("corrections to {name} (norm)"), shown(norm)],
            Role::ModelError => vec![format!("model errors in {name} (norm)"), shown(norm)],
            _ => vec![label(role, name), shown(*first)],
        }
    };
    let rows: Vec<_> = slopes.chunk_by(|a, b| a.0 == b.0).map(row).collect();
    (!rows.is_empty()).then(|| Block::table(["Unknown", "gradient"], rows))
}
