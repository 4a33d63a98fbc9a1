//! The standard twin experiments of Sakov and Oke (2008) and of Sakov, Oliver and Bertino (2012), against the
//! scores that DAPPER (Raanes, Chen and Grudzien 2024) publishes.

use costate::cycling::{Background, Cycler, Cycling, Method};
use costate::fields::{Edge, Field, FieldProblem, Mesh};
use costate::models::{Lorenz63, Lorenz96};
use costate::output::internal::{Colour, Figures, Plot, median};
use costate::{Observations, Problem, Result, Unknown};
use rayon::prelude::*;

use super::{Claim, Effort, Part, Reproduction};

pub const TITLE: &str = "The standard cycling benchmarks";
pub(super) const PARTS: [Part; 3] = [
    Part { name: "Lorenz-63", run: lorenz63 },
    Part { name: "Lorenz-96", run: filters },
    Part { name: "4D-Var", run: variational },
];

/// The sites of Lorenz-96.
const SITES: usize = 40;

/// A row of the published table.
struct Benchmark {
    /// The method, in words.
    method: &'static str,
    cycler: Cycler,
    published: &'static str,
}

fn times(interval: f64) -> Vec<f64> {
    (1..=1001).map(|k| interval * f64::from(k)).collect()
}

fn ensemble(method: Method, members: usize, inflation: f64) -> Cycler {
    Cycler::new()
        .method(method)
        .members(members)
        .inflation(inflation)
        .rotate(method != Method::Enkf)
}

fn compare(
    model: &str,
    rows: &[Benchmark],
    seeds: usize,
    found: &mut Reproduction,
    cycle: impl Fn(Cycler) -> Result<Cycling> + Sync,
) -> Result<()> {
    let score = |run: usize| {
        let cycler = rows[run / seeds].cycler.clone().seed((run % seeds) as u64);
        Ok(cycle(cycler)?.analysis.mean_error.unwrap_or(f64::NAN))
    };
    let scores: Vec<f64> = (0..rows.len() * seeds)
        .into_par_iter()
        .with_max_len(1)
        .map(score)
        .collect::<Result<_>>()?;
    let mut plots = Vec::new();
    for (Benchmark { method, published, .. }, scores) in rows.iter().zip(scores.chunks(seeds)) {
        let bar = published.parse().unwrap_or(f64::NAN);
        let error = match seeds {
            1 => "error".into(),
            _ => format!("median error over {seeds} seeds"),
        };
        let claim =
            format!("On {model}, {method}: the {error} is at most 10% above the published one");
        found.claims.push(Claim::new(
            claim,
            published,
            median(scores.iter().copied()),
            ..=1.1 * bar,
        ));
        let points = scores.iter().enumerate().map(|(seed, &score)| (seed as f64, score));
        plots.push(
            Plot::new(method, "seed")
                .narrow()
                .whole_x()
                .guides(&[0.0, bar])
                .points(Colour::Model, points.collect()),
        );
    }
    found.figures.push(Figures::new(model, "The RMS error of the analysis, as a mean over time. The upper rule is the published score.", plots));
    Ok(())
}

fn lorenz63(effort: Effort, found: &mut Reproduction) -> Result<()> {
    let (sd, mut builder) = (2_f64.sqrt(), Problem::builder(Lorenz63::new()).step(0.01).start(0.0));
    for (name, centre) in [("x", 1.509), ("y", -1.531), ("z", 25.46)] {
        builder = builder
            .initial(name, Unknown::guess(centre).prior(centre, sd))
            .observe(Observations::planned(name, times(0.25)).sd(sd));
    }
    let rows = [
        Benchmark {
            method: "3D-Var with 0.1 of the climate's covariance",
            cycler: Cycler::new()
                .method(Method::Var3d)
                .background(Background::Climate)
                .background_factor(0.1),
            published: "1.04",
        },
        Benchmark {
            method: "the extended filter with inflation 180",
            cycler: Cycler::new().method(Method::Ekf).inflation(180.0),
            published: "0.92",
        },
        Benchmark {
            method: "the stochastic filter with 100 members",
            cycler: ensemble(Method::Enkf, 100, 1.01),
            published: "0.56",
        },
        Benchmark {
            method: "the ETKF with 10 members",
            cycler: ensemble(Method::Etkf, 10, 1.02),
            published: "0.60",
        },
        Benchmark {
            method: "the iterative smoother with 10 members",
            cycler: ensemble(Method::Ienks, 10, 1.02),
            published: "0.31",
        },
    ];
    let problem = builder.build()?;
    compare("Lorenz-63", &rows, effort.of([9, 15, 60]), found, |cycler| {
        cycler.burn_in(16.0).cycle(&problem)
    })
}

fn ring(times: &[f64]) -> Result<FieldProblem> {
    let sites = || (0..SITES).map(|site| [site as f64]);
    let data =
        Observations::planned("x", Vec::from_iter(times.iter().flat_map(|&time| [time; SITES])))
            .at(times.iter().flat_map(|_| sites()))
            .sd(1.0);
    let first = Vec::from_iter((0..SITES).map(|site| f64::from(site == 0)));
    FieldProblem::builder(Lorenz96::new(), Mesh::new([("i", SITES, Edge::Periodic)])?)
        .step(0.05)
        .start(0.0)
        .initial("x", Field::values(first).prior(0.001_f64.sqrt()))
        .observe(data)
        .build()
}

fn filters(effort: Effort, found: &mut Reproduction) -> Result<()> {
    let rows = [
        Benchmark {
            method: "the extended filter with inflation 10",
            cycler: Cycler::new().method(Method::Ekf).inflation(10.0),
            published: "0.24",
        },
        Benchmark {
            method: "the stochastic filter with 40 members",
            cycler: ensemble(Method::Enkf, 40, 1.06),
            published: "0.22",
        },
        Benchmark {
            method: "the ETKF with 20 members",
            cycler: ensemble(Method::Etkf, 20, 1.04),
            published: "0.20",
        },
        Benchmark {
            method: "the LETKF with 7 members and a radius of 4",
            cycler: ensemble(Method::Letkf, 7, 1.04).radius(4.0),
            published: "0.22",
        },
    ];
    let problem = ring(&times(0.05))?;
    compare("Lorenz-96", &rows, effort.of([3, 7, 28]), found, |cycler| {
        cycler.burn_in(20.0).cycle_fields(&problem)
    })
}

fn variational(effort: Effort, found: &mut Reproduction) -> Result<()> {
    let sliding = |length: f64, factor: f64| {
        Cycler::new()
            .method(Method::Var4d)
            .length(length)
            .background(Background::Identity)
            .background_factor(factor)
    };
    let rows = [
        Benchmark {
            method: "4D-Var over one interval",
            cycler: sliding(0.2, 0.2),
            published: "0.46",
        },
        Benchmark {
            method: "4D-Var over four intervals",
            cycler: sliding(0.8, 0.02),
            published: "0.37",
        },
    ];
    let problem = ring(&times(0.2))?;
    compare("Lorenz-96 observed every four steps", &rows, effort.of([1, 5, 20]), found, |cycler| {
        cycler.burn_in(20.0).cycle_fields(&problem)
    })
}
