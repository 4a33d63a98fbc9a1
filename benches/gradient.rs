//! Cost and gradient, the time to the first gradient, and whole fits.

use std::hint::black_box;

use costate::models::{Lorenz63, Pendulum};
use costate::{
    Forcing, Observations, Problem, ProblemBuilder, Scalar, Scheme, StudyReader, Unknown,
};
use criterion::{Criterion, criterion_group, criterion_main};

const PENDULUM: &str = r#"
[model]
equations = """
omega' = -omega/q - g_over_l*sin(theta) + f
theta' = omega
"""
step = 0.01
scheme = "midpoint"
[initial]
omega = { guess = 1.2959, sd = 5 }
theta = { guess = -2.4667, sd = 5 }
[parameters]
q = 100
g_over_l = 1
[forcing]
f = { guess = "1.5*cos(2/3*t + 0.3412)", sd = 10 }
"#;

const LORENZ: &str = r#"
[model]
equations = """
x' = sigma*(y - x)
y' = rho*x - y - x*z
z' = x*y - beta*z
"""
step = 0.01
[initial]
x = { guess = 1.5 }
y = { guess = -1.5 }
z = { guess = 25 }
[parameters]
sigma = 10
rho = 28
beta = "8/3"
"#;

fn pendulum() -> ProblemBuilder {
    Problem::builder(Pendulum::new())
        .scheme(Scheme::Midpoint)
        .step(0.01)
        .initial("omega", Unknown::guess(1.2959).prior(1.2959, 5.0))
        .initial("theta", Unknown::guess(-2.4667).prior(-2.4667, 5.0))
        .forcing("f", Forcing::new(|at| 1.5 * (2.0 / 3.0 * at.time + 0.3412).cos()).corrected(10.0))
}

fn lorenz() -> ProblemBuilder {
    Problem::builder(Lorenz63::new())
        .step(0.01)
        .initial("x", Unknown::guess(1.5))
        .initial("y", Unknown::guess(-1.5))
        .initial("z", Unknown::guess(25.0))
}

/// Twenty-one noisy observations of `state`, from a run at the guess.
fn twin(builder: &ProblemBuilder, state: &str, end: f64) -> costate::Result<Observations> {
    let times: Vec<_> = (0..=20).map(|k| end * f64::from(k) / 20.0).collect();
    let planned = builder.clone().observe(Observations::planned(state, times).sd(0.5)).build()?;
    Ok(planned.simulate(&planned.guess())?.observe(1)?.observations().remove(0))
}

/// The same problem, typed as a study.
fn typed(study: &str, data: &Observations) -> String {
    let rows: String =
        data.times().iter().zip(data.values()).map(|(t, y)| format!("{t},{y}\n")).collect();
    let name = data.name();
    format!(
        "{study}[[data]]\ninline = '''\nt,{name}\n{rows}'''\ntime = 't'\nobserve.{name}.sd = 0.5\n"
    )
}

fn first_gradient(problem: &Problem) -> f64 {
    let guess = problem.guess();
    problem.objective().cost_and_gradient(&guess, &mut guess.clone()).expect("a finite gradient")
}

fn benchmarks(criterion: &mut Criterion) {
    for (name, builder, study, state, end) in [
        ("pendulum", pendulum(), PENDULUM, "theta", 50.0),
        ("lorenz63", lorenz(), LORENZ, "x", 20.0),
    ] {
        let data = twin(&builder, state, end).expect("a finite run");
        let study = typed(study, &data);
        let builder = builder.observe(data);
        let from_rust = || builder.build().expect("a valid problem");
        let from_text = || {
            StudyReader::new().parse(&study, ".").expect("a valid study").problem().unwrap().clone()
        };

        let mut group = criterion.benchmark_group(name);
        for (source, build) in [("rust", &from_rust as &dyn Fn() -> Problem), ("text", &from_text)]
        {
            let problem = build();
            let (guess, mut gradient, mut objective) =
                (problem.guess(), problem.guess(), problem.objective());
            group.bench_function(format!("cost/{source}"), |bencher| {
                bencher.iter(|| objective.cost(black_box(&guess)))
            });
            group.bench_function(format!("gradient/{source}"), |bencher| {
                bencher.iter(|| objective.cost_and_gradient(black_box(&guess), &mut gradient));
            });
            group.bench_function(format!("first gradient/{source}"), |bencher| {
                bencher.iter(|| first_gradient(&build()))
            });
        }
        let problem = from_rust();
        group.sample_size(10).bench_function("fit", |bencher| bencher.iter(|| problem.fit()));
        group.finish();
    }
}

criterion_group!(benches, benchmarks);
criterion_main!(benches);
