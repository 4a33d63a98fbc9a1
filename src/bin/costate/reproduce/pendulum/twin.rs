//! The paper's twin experiment. The truth makes the observations and scores the result, and no fit
//! sees it.

use costate::fitting::Fitter;
use costate::models::Pendulum;
use costate::output::internal::{evenly, median};
use costate::results::{Curves, Simulation};
use costate::{
    Fit, Forcing, Observations, Problem, ProblemBuilder, Result, Scalar, Scheme, Unknown,
};
use rayon::prelude::*;
use statrs::distribution::{ChiSquared, ContinuousCDF};

pub const STEP: f64 = 0.01;
/// The true ω and θ at t = 0, and the true amplitude of the forcing.
pub const TRUTH: [f64; 2] = [1.2959, -2.4667];
pub const AMPLITUDE: f64 = 1.5;
const INITIAL_SD: f64 = 5.0;
const FORCING_SD: f64 = 10.0;

/// The corrections to the forcing.
#[derive(Clone, Copy)]
pub enum Controls {
    None,
    Knots(usize),
    EveryStep,
}

#[derive(Clone, Copy)]
pub struct Setup {
    pub seconds: f64,
    pub observations: usize,
    /// The sd of an observation's error.
    pub noise: f64,
    /// The amplitude that the fit assumes for the forcing.
    pub amplitude: f64,
    pub controls: Controls,
    /// Whether the misfit is divided by the number of observations, as the paper prints it.
    pub is_literal: bool,
}

/// The main experiment.
pub const STANDARD: Setup = Setup {
    seconds: 50.0,
    observations: 21,
    noise: 0.5,
    amplitude: AMPLITUDE,
    controls: Controls::EveryStep,
    is_literal: false,
};

pub fn pendulum(model: Pendulum) -> ProblemBuilder {
    Problem::builder(model).scheme(Scheme::Midpoint).step(STEP).start(0.0)
}

pub fn drive(amplitude: f64) -> Forcing {
    Forcing::new(move |at| amplitude * (2.0 / 3.0 * at.time + 0.3412).cos())
}

/// The driven pendulum, whose only unknowns are its initial state.
pub fn free(start: [f64; 2]) -> ProblemBuilder {
    let [omega, theta] = start.map(Unknown::guess);
    pendulum(Pendulum::new())
        .forcing("f", drive(AMPLITUDE))
        .initial("omega", omega)
        .initial("theta", theta)
}

pub struct Twin {
    pub setup: Setup,
    run: Simulation,
    pub truth: Curves,
}

/// How well one fit did.
#[derive(Clone, Copy)]
pub struct Score {
    /// Σ (misfit / noise)², over the observations.
    pub misfit: f64,
    pub passes: bool,
    pub angle_error: f64,
    pub forcing_error: f64,
    pub iterations: f64,
}

pub struct Scores(pub Vec<Score>);

impl Scores {
    /// The percentage that pass.
    pub fn passed(&self) -> f64 {
        100.0 * self.0.iter().filter(|score| score.passes).count() as f64 / self.0.len() as f64
    }

    pub fn median(&self, of: fn(&Score) -> f64) -> f64 {
        median(self.0.iter().map(of))
    }
}

impl Twin {
    pub fn new(setup: Setup) -> Result<Self> {
        // Times are put on whole steps, so that every twin has the same truth.
        let times = evenly([0.0, setup.seconds], setup.observations)
            .into_iter()
            .map(|time| (time / STEP).round() * STEP);
        let planned = Observations::planned("theta", Vec::from_iter(times)).sd(setup.noise);
        let run = free(TRUTH).observe(planned).build()?.simulate(&TRUTH)?;
        Ok(Self { setup, truth: run.curves(), run })
    }

    pub fn data(&self, seed: u64) -> Result<Observations> {
        Ok(self.run.observe(seed)?.observations().remove(0))
    }

    /// The problem for one draw of the noise. The standard guess is at rest at the first observation.
    pub fn problem(&self, seed: u64) -> Result<Problem> {
        self.problem_from(seed, None)
    }

    /// The same problem, priors included, from another guess at the initial state.
    pub fn problem_from(&self, seed: u64, guess: Option<[f64; 2]>) -> Result<Problem> {
        let (data, Setup { observations, noise, amplitude, controls, is_literal, .. }) =
            (self.data(seed)?, self.setup);
        let standard = [0.0, data.values()[0]];
        let [omega, theta] = [0, 1]
            .map(|i| Unknown::guess(guess.unwrap_or(standard)[i]).prior(standard[i], INITIAL_SD));
        let forcing = match controls {
            Controls::None => drive(amplitude),
            Controls::Knots(count) => drive(amplitude).corrected(FORCING_SD).knots(count),
            Controls::EveryStep => drive(amplitude).corrected(FORCING_SD),
        };
        let sd = noise * if is_literal { (observations as f64).sqrt() } else { 1.0 };
        pendulum(Pendulum::new())
            .initial("omega", omega)
            .initial("theta", theta)
            .forcing("f", forcing)
            .observe(data.sd(sd))
            .build()
    }

    /// The paper's test: the misfit against the 95% point of chi-square, with a degree of freedom
    /// per observation.
    pub fn limit(&self) -> f64 {
        ChiSquared::new(self.setup.observations as f64)
            .map_or(f64::NAN, |law| law.inverse_cdf(0.95))
    }

    pub fn score(&self, fit: &Fit) -> Result<Score> {
        let (series, run) = (&fit.comparisons()[0], fit.problem().run(fit.unknowns())?);
        let angles = Vec::from_iter(run.states().row(1).iter().copied());
        let misfit: f64 = series
            .observed
            .iter()
            .zip(&series.predicted)
            .map(|(a, b)| ((a - b) / self.setup.noise).powi(2))
            .sum();
        let rms = |a: &[f64], b: &[f64]| {
            (a.iter().zip(b).map(|(a, b)| (a - b).powi(2)).sum::<f64>() / a.len() as f64).sqrt()
        };
        Ok(Score {
            misfit,
            passes: misfit < self.limit(),
            angle_error: rms(&angles, &self.truth.states[1].values),
            forcing_error: rms(&run.controls().forcing, &self.truth.forcing[0].values),
            iterations: fit.iterations() as f64,
        })
    }

    /// Fits that many draws of the noise.
    pub fn scores(&self, fitter: &Fitter, draws: usize) -> Result<Scores> {
        let score = |seed| self.score(&fitter.fit(&self.problem(seed as u64)?)?);
        (0..draws).into_par_iter().with_max_len(1).map(score).collect::<Result<_>>().map(Scores)
    }
}
