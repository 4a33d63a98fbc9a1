//! `costate check`.

use std::time::{Duration, Instant};

use clap::Args;
use costate::derivatives::{Check, Test};
use costate::results::Role;
use serde_json::{Value, json};

use super::{Finding, Job, StudyArguments, group, label, texts};
use crate::numbers::{duration, significant};
use crate::publish::{Files, Outcome};
use crate::report::{self, Block};

/// The gradient is timed for about this long.
const TIMING: Duration = Duration::from_millis(100);

#[derive(Args)]
pub struct Arguments {
    #[command(flatten)]
    study: StudyArguments,
}

pub fn job(arguments: &Arguments) -> Job<'_> {
    arguments.study.job("check", json!({ "passed": false }), |study, _| {
        if let Some(problem) = study.fields() {
            let (guess, mut objective) = (problem.guess(), problem.objective()?);
            let (check, cost, mut scratch) =
                (problem.check(&guess)?, objective.cost(&guess)?, guess.clone());
            let seconds = time(|| drop(objective.cost_and_gradient(&guess, &mut scratch)));
            drop(objective);
            let (gradient, run) = (problem.gradient_at_guess()?, problem.simulate(&guess)?);
            let gradient = gradient.into_iter().map(|(role, name, slopes)| Slopes {
                role,
                name,
                slopes,
                is_list: role == Role::Initial,
            });
            let warnings = texts(&run.warnings);
            return Ok(finding(
                &check,
                [cost, seconds, problem.step()],
                gradient.collect(),
                warnings,
                super::fields::files(problem, run, Vec::new()),
            ));
        }
        let (problem, guess) = (study.problem()?, study.problem()?.guess());
        let (check, mut objective, mut gradient) =
            (problem.check(&guess)?, problem.objective(), guess.clone());
        let cost = objective.cost(&guess)?;
        // A gradient that overflows is left as it is.
        let seconds = time(|| drop(objective.cost_and_gradient(&guess, &mut gradient)));
        let mut all: Vec<Slopes> = Vec::new();
        for ((role, name), slope) in problem.unknowns().zip(gradient) {
            match all.iter_mut().find(|own| own.role == role && own.name == name) {
                Some(own) => own.slopes.push(slope),
                None => all.push(Slopes {
                    role,
                    name: name.into(),
                    slopes: vec![slope],
                    is_list: matches!(role, Role::Forcing | Role::ModelError),
                }),
            }
        }
        let run = problem.simulate(&guess)?;
        let warnings = texts(run.warnings());
        let files = Box::new(move |folder: &mut _| {
            report::of_run(folder, &run.curves(), &run.comparisons())
        });
        Ok(finding(&check, [cost, seconds, problem.step()], all, warnings, files))
    })
}

/// The gradient in one unknown, field, forcing or model error.
struct Slopes {
    role: Role,
    name: String,
    slopes: Vec<f64>,
    is_list: bool,
}

fn finding(
    check: &Check,
    [cost, seconds, step]: [f64; 3],
    gradient: Vec<Slopes>,
    mut warnings: Vec<String>,
    files: Files,
) -> Finding {
    let verdict =
        if check.passed() { "The derivatives pass every test" } else { "The derivatives fail" };
    let mut blocks = vec![
        Block::Verdict(check.passed(), format!("{verdict} at the guess.")),
        tests_table(check),
    ];
    blocks.extend(check.failures().map(|test| Block::Verdict(false, format!("Here {test}."))));
    blocks.push(Block::Text(format!(
        "The cost is {}. With its gradient it takes {}.",
        significant(cost, 10),
        duration(seconds)
    )));
    blocks.extend(
        (!gradient.is_empty())
            .then(|| Block::table(["Unknown", "gradient"], gradient.iter().map(Slopes::row))),
    );
    let unfelt = gradient
        .iter()
        .filter(|own| cost != 0.0 && own.role == Role::Parameter && own.slopes[0] == 0.0);
    let unfelt = Vec::from_iter(unfelt.map(|own| format!("`{}`", own.name))).join(", ");
    blocks.extend((!unfelt.is_empty()).then(|| {
        Block::Text(format!(
            "The cost does not feel {unfelt} at the guess, so another guess may test more."
        ))
    }));
    let mut groups = json!({ "initial": {}, "parameters": {}, "forcing": {}, "model_error": {} });
    for Slopes { role, name, slopes, is_list } in gradient {
        groups[group(role)][name] = if is_list { slopes.into() } else { slopes[0].into() };
    }
    let mut summary = json!({
        "passed": check.passed(),
        "cost": cost,
        "gradient": null,
        "seconds_per_gradient": seconds,
        "tests": check.tests().iter().map(test_json).collect::<Vec<_>>(),
    });
    summary["gradient"] = groups;
    warnings.extend(texts(check.warnings()));
    Finding {
        outcome: Outcome {
            summary,
            blocks,
            files,
            failure: check.failures().next().map(Test::to_string),
        },
        warnings,
        step,
    }
}

impl Slopes {
    fn row(&self) -> Vec<String> {
        let name = match self.role {
            Role::Forcing => format!("corrections to {}", self.name),
            Role::ModelError => format!("model errors in {}", self.name),
            role => label(role, &self.name),
        };
        let slope = if self.is_list {
            self.slopes.iter().fold(0.0, |norm, slope| slope.hypot(norm))
        } else {
            self.slopes[0]
        };
        vec![
            name + if self.is_list { " (norm)" } else { "" },
            if slope.is_finite() { significant(slope, 10) } else { "not finite".into() },
        ]
    }
}

/// The shortest time of some calls. A slow one is made only once.
fn time(mut call: impl FnMut()) -> f64 {
    let (began, mut best, mut runs) = (Instant::now(), f64::INFINITY, 0);
    while (runs < 3 && began.elapsed() < 20 * TIMING) || (began.elapsed() < TIMING && runs < 1000) {
        let start = Instant::now();
        call();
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
