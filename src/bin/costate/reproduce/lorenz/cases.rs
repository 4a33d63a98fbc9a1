//! The chapter's twin experiments. The truth makes the observations and scores the results.

use costate::fitting::Fitter;
use costate::models::Lorenz63;
use costate::output::internal::{Colour, Plot, pairs};
use costate::results::Simulation;
use costate::{Covariance, DMatrix, Fit, Observations, Problem, ProblemBuilder, Result, Unknown};

pub const STATES: [&str; 3] = ["x", "y", "z"];
pub const STEP: f64 = 1.0 / 60.0;
pub const SD: f64 = std::f64::consts::FRAC_1_SQRT_2;
pub const START: [f64; 3] = [1.508870, -1.531271, 25.46091];
/// Equation 6.31.
pub const MODEL_ERROR: [f64; 9] =
    [0.1491, 0.1505, 0.0007, 0.1505, 0.9048, 0.0014, 0.0007, 0.0014, 0.9180];
const SUBSTEPS: usize = 16;

/// One draw of the noise in cases A and C, for which an independent implementation gives figures.
pub const FIXED: [&str; 2] = [include_str!("case_a.csv"), include_str!("case_c.csv")];

/// A time and the three noisy states. The first row is the prior.
pub type Rows = Vec<[f64; 4]>;

pub fn rows_of(table: &str) -> Rows {
    let row = |line: &str| {
        let mut cells = line.split(',').map(|cell| cell.parse().unwrap_or(f64::NAN));
        [(); 4].map(|()| cells.next().unwrap_or(f64::NAN))
    };
    table.lines().skip(1).map(row).collect()
}

pub fn from_the_truth() -> ProblemBuilder {
    let mut builder = Problem::builder(Lorenz63::new()).start(0.0);
    for (name, value) in STATES.into_iter().zip(START) {
        builder = builder.initial(name, value);
    }
    builder
}

/// The problem that observes the first `observed` states. Every variance is multiplied by `scale`.
pub fn problem(rows: &Rows, observed: usize, scale: f64) -> Result<Problem> {
    let covariance = Covariance::new(STATES, DMatrix::from_row_slice(3, 3, &MODEL_ERROR) * scale)?;
    let mut builder =
        Problem::builder(Lorenz63::new()).start(0.0).step(STEP).model_error_covariance(covariance);
    let (column, sd) =
        (|index: usize| Vec::from_iter(rows[1..].iter().map(|row| row[index])), SD * scale.sqrt());
    for (state, name) in STATES.into_iter().enumerate() {
        let first = rows[0][state + 1];
        builder = builder
            .initial(name, Unknown::guess(first).prior(first, sd))
            .smoothing(name, 1e-5 / scale);
        if state < observed {
            builder = builder.observe(Observations::new(name, column(0), column(state + 1)).sd(sd));
        }
    }
    builder.build()
}

/// A fitter that starts from the chapter's objective analysis.
pub fn from_analysis(problem: &Problem) -> Result<Fitter> {
    Ok(Fitter::new().path(problem.objective_analysis(&[0.0, 0.0, 23.0], 0.01)?))
}

pub struct Twin {
    run: Simulation,
    pub truth: DMatrix<f64>,
}

impl Twin {
    pub fn new(end: f64, spacing: f64) -> Result<Self> {
        let times = Vec::from_iter((0..=(end / spacing) as u32).map(|k| f64::from(k) * spacing));
        let builder = STATES.into_iter().fold(from_the_truth(), |builder, name| {
            builder.observe(Observations::planned(name, &*times).sd(SD))
        });
        let run = builder.step(STEP / SUBSTEPS as f64).build()?.simulate(&[])?;
        let states = run.curves().states;
        let truth =
            DMatrix::from_fn(3, states[0].values.len().div_ceil(SUBSTEPS), |state, node| {
                states[state].values[node * SUBSTEPS]
            });
        Ok(Self { run, truth })
    }

    pub fn rows(&self, seed: usize) -> Result<Rows> {
        let series = self.run.observe(seed as u64)?.observations();
        let row = |(k, &time): (usize, &f64)| {
            [time, series[0].values()[k], series[1].values()[k], series[2].values()[k]]
        };
        Ok(series[0].times().iter().enumerate().map(row).collect())
    }

    /// The minimum that lies next to the truth, against which the others are scored.
    pub fn best(&self, problem: &Problem) -> Result<Fit> {
        Fitter::new().path(self.truth.clone()).fit(problem)
    }

    pub fn plot(&self, title: &str, state: usize, fit: &Fit) -> Plot {
        let times = &fit.curves().times;
        let series = fit.comparisons().get(state);
        let data = series.map_or(Vec::new(), |series| pairs(&series.times, &series.observed));
        Plot::new(title, "t")
            .short()
            .line(Colour::Truth, pairs(times, self.truth.row(state)))
            .labelled("truth")
            .line(Colour::Model, pairs(times, &fit.curves().states[state].values))
            .labelled("estimate")
            .points(Colour::Data, data)
    }
}

pub fn reaches(fit: &Fit, best: &Fit) -> bool {
    fit.cost() < best.cost() * (1.0 + 1e-4)
}
