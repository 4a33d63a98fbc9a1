//! `check`: tests of the derivatives at the guess.

use std::time::{Duration, Instant};

use serde::Serialize;

use super::runs::GridRun;
use super::{Details, Finding, Numbers, texts};
use crate::derivatives::{Check, Test};
use crate::fields::FieldProblem;
use crate::output::estimates::label;
use crate::output::named::Named;
use crate::output::numbers::{duration, significant};
use crate::output::report::Block;
use crate::results::Role;
use crate::results::Steps;
use crate::{Problem, Result, Study};

/// The gradient is timed for about this long, unless that takes too many calls.
const TIMING: Duration = Duration::from_millis(100);
const MOST_CALLS: usize = 1000;
/// A slow gradient is still timed this often, unless that takes too long.
const FEWEST_CALLS: usize = 3;
const LONGEST_TIMING: Duration = Duration::from_secs(2);

/// The settings of `check`, which has none of its own.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct CheckSettings {}

/// The keys of `check`.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct CheckSummary {
    /// Whether every test passed.
    pub passed: bool,
    /// The cost at the guess.
    pub cost: f64,
    /// Its gradient.
    pub gradient: GradientSummary,
    /// The best time of a cost and gradient.
    pub seconds_per_gradient: f64,
    /// Each test.
    pub tests: Vec<TestSummary>,
}

/// The slope of the cost in each unknown.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct GradientSummary {
    /// In the initial states or fields.
    pub initial: Named<Numbers>,
    /// In the parameters.
    pub parameters: Named<Numbers>,
    /// In the corrections to each forcing.
    pub forcing: Named<Numbers>,
    /// In the model errors of each state.
    pub model_error: Named<Numbers>,
}

/// One test of a derivative.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct TestSummary {
    /// The kind of test.
    pub test: String,
    /// What the derivative is with respect to.
    pub input: Option<String>,
    /// Whether it passed.
    pub passed: bool,
    /// The error that it found.
    pub error: f64,
    /// The error that it allows.
    pub tolerance: f64,
    /// The time at which it was made.
    pub t: Option<f64>,
}

/// What is measured at the guess, with a grid or without.
struct Checked {
    check: Check,
    cost: f64,
    seconds: f64,
    gradient: Vec<Slopes>,
    steps: Steps,
    /// The run from the guess, and its warnings.
    details: Box<dyn Details>,
    warnings: Vec<String>,
}

/// The gradient in one unknown, field, forcing or model error.
struct Slopes {
    role: Role,
    name: String,
    slopes: Vec<f64>,
    is_list: bool,
}

pub fn run(study: &Study) -> Result<Finding<CheckSummary>> {
    let checked = match study.fields() {
        Some(problem) => check_fields(problem)?,
        None => check_states(study.problem()?)?,
    };
    let summary = summary(&checked);
    let blocks = blocks(&checked);
    let Checked { check, details, mut warnings, steps, .. } = checked;
    warnings.extend(texts(check.warnings()));
    let failure = check.failures().next().map(Test::to_string);
    Ok(Finding { summary, blocks, details, failure, warnings, steps })
}

fn check_states(problem: &Problem) -> Result<Checked> {
    let guess = problem.guess();
    let check = problem.check(&guess)?;
    let mut objective = problem.objective();
    let cost = objective.cost(&guess)?;
    let mut slopes = guess.clone();
    // A gradient that overflows is left as it is.
    let seconds = shortest_time(|| drop(objective.cost_and_gradient(&guess, &mut slopes)));

    let mut gradient: Vec<Slopes> = Vec::new();
    for ((role, name), slope) in problem.unknowns().zip(slopes) {
        let is_list = matches!(role, Role::Forcing | Role::ModelError);
        match gradient.iter_mut().find(|own| own.role == role && own.name == name) {
            Some(own) => own.slopes.push(slope),
            None => gradient.push(Slopes { role, name: name.into(), slopes: vec![slope], is_list }),
        }
    }
    let run = problem.simulate(&guess)?;
    let warnings = texts(run.warnings());
    Ok(Checked {
        check,
        cost,
        seconds,
        gradient,
        steps: problem.steps(),
        details: Box::new(run),
        warnings,
    })
}

fn check_fields(problem: &FieldProblem) -> Result<Checked> {
    let guess = problem.guess();
    let mut objective = problem.objective()?;
    let check = problem.check(&guess)?;
    let cost = objective.cost(&guess)?;
    let mut scratch = guess.clone();
    let seconds = shortest_time(|| drop(objective.cost_and_gradient(&guess, &mut scratch)));
    drop(objective);

    let slopes = |(role, name, slopes): (Role, String, Vec<f64>)| Slopes {
        is_list: problem.field_names().contains(&name),
        role,
        name,
        slopes,
    };
    let gradient = problem.gradient_at_guess()?.into_iter().map(slopes).collect();
    let run = problem.simulate(&guess)?;
    let warnings = texts(&run.warnings);
    let details = Box::new(GridRun::new(problem, run));
    Ok(Checked { check, cost, seconds, gradient, steps: problem.steps(), details, warnings })
}

/// The shortest time of some calls. A very slow one is made only once.
fn shortest_time(mut call: impl FnMut()) -> f64 {
    let began = Instant::now();
    let mut best = f64::INFINITY;
    for calls in 1..=MOST_CALLS {
        let start = Instant::now();
        call();
        best = best.min(start.elapsed().as_secs_f64());
        let allowed = if calls < FEWEST_CALLS { LONGEST_TIMING } else { TIMING };
        if began.elapsed() >= allowed {
            break;
        }
    }
    best
}

fn summary(Checked { check, cost, seconds, gradient, .. }: &Checked) -> CheckSummary {
    let with_role = |role: Role| {
        let own = gradient.iter().filter(|own| own.role == role);
        own.map(|own| (&own.name, own.numbers())).collect()
    };
    let test = |test: &Test| TestSummary {
        test: test.kind.to_string(),
        input: test.input.clone(),
        passed: test.passed(),
        error: test.error,
        tolerance: test.tolerance,
        t: test.time,
    };
    CheckSummary {
        passed: check.passed(),
        cost: *cost,
        gradient: GradientSummary {
            initial: with_role(Role::Initial),
            parameters: with_role(Role::Parameter),
            forcing: with_role(Role::Forcing),
            model_error: with_role(Role::ModelError),
        },
        seconds_per_gradient: *seconds,
        tests: check.tests().iter().map(test).collect(),
    }
}

fn blocks(Checked { check, cost, seconds, gradient, .. }: &Checked) -> Vec<Block> {
    let verdict =
        if check.passed() { "The derivatives pass every test" } else { "The derivatives fail" };
    let mut blocks = vec![
        Block::Verdict { is_good: check.passed(), text: format!("{verdict} at the guess.") },
        tests_table(check),
    ];
    for test in check.failures() {
        blocks.push(Block::Verdict { is_good: false, text: format!("Here {test}.") });
    }
    blocks.push(Block::Text(format!(
        "The cost is {}. With its gradient it takes {}.",
        significant(*cost, 10),
        duration(*seconds)
    )));
    if !gradient.is_empty() {
        blocks.push(Block::table(["Unknown", "gradient"], gradient.iter().map(Slopes::row)));
    }
    let unfelt = gradient
        .iter()
        .filter(|own| own.role == Role::Parameter && own.slopes.iter().all(|slope| *slope == 0.0));
    let unfelt = Vec::from_iter(unfelt.map(|own| format!("`{}`", own.name))).join(", ");
    if *cost != 0.0 && !unfelt.is_empty() {
        blocks.push(Block::Text(format!(
            "The cost does not feel {unfelt} at the guess, so another guess may test more."
        )));
    }
    blocks
}

impl Slopes {
    fn numbers(&self) -> Numbers {
        if self.is_list { Numbers::List(self.slopes.clone()) } else { Numbers::One(self.slopes[0]) }
    }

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
