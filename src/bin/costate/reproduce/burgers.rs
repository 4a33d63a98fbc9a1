//! Lakshmivarahan, Lewis and Phan (2013): a control steers a truncated model onto the truth.

use costate::fitting::{Fitter, Start};
use costate::models::Burgers;
use costate::output::internal::{Colour, Figures, Plot};
use costate::tracking::{Pattern, Tracker, Tracking};
use costate::{DMatrix, Observations, Problem, Result, Scheme};

use super::{Claim, Difference, Reproduction};

pub const TITLE: &str =
    "Tracking with Pontryagin's principle: Lakshmivarahan, Lewis and Phan (2013)";

const MODEL: Burgers = Burgers::new(4);
const STEP: f64 = 0.2;
const STEPS: usize = 10;
const WEIGHTS: [(f64, Colour); 3] =
    [(1e5, Colour::Other), (1e3, Colour::Model), (1.0, Colour::Data)];
/// The cost and the RMS error for each weight, by a dense solve: with four controls, then with one.
const EXPECTED: [[[f64; 2]; 3]; 2] = [
    [[96.08148254, 0.073891], [12.02202543, 0.018059], [5.010091272, 0.010861]],
    [[118.3518211, 0.089234], [110.5523543, 0.084154], [109.2381376, 0.083734]],
];

/// A run of the model, as a plot shows it.
#[derive(Clone)]
struct Run {
    label: String,
    colour: Colour,
    /// A row for each mode.
    path: DMatrix<f64>,
}

fn exact() -> DMatrix<f64> {
    DMatrix::from_iterator(
        4,
        STEPS + 1,
        (0..=STEPS).flat_map(|step| MODEL.exact_state(step as f64 * STEP)),
    )
}

/// The paper's cost leaves the last observation out.
fn problem() -> Result<Problem> {
    let mut builder =
        Problem::builder(MODEL).scheme(Scheme::Euler).step(STEP).end(STEPS as f64 * STEP);
    let times = Vec::from_iter((0..STEPS).map(|step| step as f64 * STEP));
    for (mode, first) in [1.1, 0.0, 0.0, 0.0].into_iter().enumerate() {
        let name = format!("q{}", mode + 1);
        let values = Vec::from_iter(exact().row(mode).iter().copied().take(STEPS));
        builder = builder.initial(&name, first);
        builder =
            builder.observe(Observations::new(name, times.clone(), values).sd(0.001_f64.sqrt()));
    }
    builder.build()
}

fn steered(tracking: &Tracking) -> DMatrix<f64> {
    DMatrix::from_fn(4, STEPS + 1, |mode, node| tracking.fit().curves().states[mode].values[node])
}

fn rms_error(run: &DMatrix<f64>) -> f64 {
    (run - exact()).columns(1, STEPS).norm() / ((4 * STEPS) as f64).sqrt()
}

fn line(run: &DMatrix<f64>, row: usize) -> Vec<(f64, f64)> {
    run.row(row).iter().enumerate().map(|(node, &value)| (node as f64 * STEP, value)).collect()
}

/// A plot for each mode, of the exact solution and some runs.
fn modes(runs: &[Run]) -> impl Iterator<Item = Plot> {
    (0..4).map(move |mode| {
        let plot = Plot::new(&format!("q{}", mode + 1), "t").narrow();
        let plot = runs.iter().fold(plot, |plot, Run { label, colour, path }| {
            plot.line(*colour, line(path, mode)).labelled(label)
        });
        plot.points(Colour::Truth, line(&exact(), mode)).labelled("exact")
    })
}

pub(super) fn reproduce() -> Result<Reproduction> {
    let (problem, mut found) = (problem()?, Reproduction::default());
    let path = problem.run(&[])?.states().clone_owned();
    let free = Run { label: "no control".into(), colour: Colour::Pale, path };
    found.claims.push(Claim::near(
        "The RMS error without control",
        "not compared",
        rms_error(&free.path),
        0.090313,
    ));
    let experiments = [
        ("A control on each mode", DMatrix::identity(4, 4)),
        ("One control on all the modes", DMatrix::repeat(4, 1, 1.0)),
    ];
    let mut all = Vec::new();
    for ((name, matrix), expected) in experiments.into_iter().zip(EXPECTED) {
        let (mut runs, mut controls) =
            (vec![free.clone()], Plot::new("The first control", "t").short().guides(&[0.0]));
        for ((weight, colour), [cost, error]) in WEIGHTS.into_iter().zip(expected) {
            let tracking = Tracker::new(weight)
                .matrix(matrix.clone())
                .fitter(Fitter::new().start(Start::Guess))
                .track(&problem)?;
            let (label, run, found_cost) =
                (format!("c = {weight}"), steered(&tracking), tracking.fit().cost());
            found.claims.extend([
                Claim::against_reference(
                    format!("{name}, {label}: the cost (reference {cost})"),
                    "it falls with c",
                    found_cost,
                    cost,
                    1e-8 * cost,
                ),
                Claim::near(
                    format!("{name}, {label}: the RMS error"),
                    "it falls with c, and more with more controls",
                    rms_error(&run),
                    error,
                ),
            ]);
            controls = controls.line(colour, line(&tracking.controls(), 0)).labelled(&label);
            runs.push(Run { label, colour, path: run });
            all.push(tracking);
        }
        found.figures.push(Figures::new(
            name,
            "The weight of the control is c. The last step is never controlled.",
            modes(&runs).chain([controls]),
        ));
    }

    let [good, bad] =
        [all[1].missing_terms(Pattern::whole())?, all[2].missing_terms(Pattern::whole())?];
    let terms = &good.parts[0];
    found.claims.extend([
        Claim::near(
            "The correction matrix for c = 1000 has this as its last entry",
            "not compared",
            STEP * terms.matrix[(3, 3)],
            0.658410,
        ),
        Claim::near(
            "With that matrix and no control, the RMS error",
            "smaller than without",
            rms_error(&good.runs[1]),
            0.023017,
        ),
    ]);
    found.differences.extend([
        Difference {
            published: "the correction matrix improves the model",
            measured: format!(
                "for c = 1 the RMS error goes from {:.3} to {:.3}",
                rms_error(&free.path),
                rms_error(&bad.runs[1])
            ),
            explanation: "The matrix is fitted to the controls, not to the data",
        },
        Difference {
            published: "the corrected model can stand in for the original",
            measured: format!(
                "for c = 1000 its spectral radius is {:.2}, against {:.2}",
                terms.radii[1], terms.radii[0]
            ),
            explanation: "It is a fit within the window, and of no use for a forecast",
        },
    ]);

    let label = "with the correction matrix".into();
    let runs = [free, Run { label, colour: Colour::Model, path: good.runs[1].clone() }];
    let places = || (0..=200).map(|i| f64::from(i) * std::f64::consts::TAU / 200.0);
    let field = Plot::new("The field at t = 2", "x")
        .line(Colour::Truth, places().map(|x| (x, Burgers::exact(x, 2.0))).collect())
        .labelled("exact");
    let field = runs.iter().fold(field, |plot, Run { label, colour, path }| {
        let value = |x: f64| {
            path.column(STEPS).iter().zip(1..).map(|(q, k)| q * (f64::from(k) * x).sin()).sum()
        };
        plot.line(*colour, places().map(|x| (x, value(x))).collect()).labelled(label)
    });
    found.figures.push(Figures::new(
        "The correction matrix",
        "It is fitted to the four controls for c = 1000, and the run has no control.",
        modes(&runs).chain([field]),
    ));
    Ok(found)
}
