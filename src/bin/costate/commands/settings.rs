//! The options that say how to fit.

use clap::{Args, ValueEnum};
use costate::fitting::{Annealing, Fitter, Method, Start};

use crate::failure::Failure;
use crate::numbers::significant;
use crate::progress::Activity;

#[derive(Args)]
#[command(next_help_heading = "Fitting")]
pub struct Settings {
    /// The optimiser
    #[arg(long, value_enum, default_value = "gauss-newton")]
    method: Choice,
    /// Fit by nudging toward the data, with penalised gains that start at this rate
    #[arg(long, value_name = "GAIN")]
    nudge: Option<f64>,
    #[command(flatten)]
    pub search: Search,
    #[command(flatten)]
    cooling: Cooling,
}

/// What every optimiser takes.
#[derive(Args)]
#[command(next_help_heading = "Fitting")]
pub struct Search {
    /// Try this start and no other [default: one after another, until a fit is accepted]
    #[arg(long, value_enum)]
    start: Option<Origin>,
    /// Give up a start after this many iterations [default: 500, 10000 or 100000, by method]
    #[arg(long, value_name = "N")]
    max_iterations: Option<usize>,
    /// The seed of whatever is drawn at random
    #[arg(long, value_name = "N", default_value = "0")]
    pub seed: u64,
}

#[derive(Args, Default, PartialEq)]
#[command(next_help_heading = "Annealing")]
struct Cooling {
    /// Move by a random walk in place of hybrid Monte Carlo
    #[arg(long)]
    random_walk: bool,
    /// The first temperature [default: from the cost and the number of unknowns]
    #[arg(long, value_name = "T")]
    temperature: Option<f64>,
    /// Cool by Bohachevsky's rule toward this estimate of the least cost, in place of geometrically
    #[arg(
        long,
        value_name = "COST",
        conflicts_with = "temperature",
        allow_negative_numbers = true
    )]
    bohachevsky: Option<f64>,
    /// The number of moves [default: 1000, or 20000 for a random walk]
    #[arg(long, value_name = "N")]
    moves: Option<usize>,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Choice {
    /// Gauss-Newton with damping
    #[value(alias = "gn")]
    GaussNewton,
    /// Limited-memory BFGS
    #[value(alias = "l-bfgs")]
    Lbfgs,
    /// Steepest descent, for comparison
    #[value(aliases = ["gradient", "descent", "gd"])]
    GradientDescent,
    /// Simulated annealing, then Gauss-Newton
    #[value(alias = "annealing")]
    Anneal,
    /// Incremental 4D-Var, for a model with a grid; the default if that is large
    Incremental,
}

#[derive(Clone, Copy, ValueEnum)]
enum Origin {
    /// A run from the guess
    Guess,
    /// A path through the data, closed by multiple shooting
    Data,
    /// Gebbie and Hsieh's improved guess, one observation at a time
    Improved,
    /// A window that doubles from a short one
    Growing,
    /// A smooth path near the data, by objective analysis
    Analysis,
    /// The mean path of an ensemble smoother
    Ensemble,
    /// Fits with ever smaller corrections, down to their stated size
    Continuation,
}

impl Search {
    pub fn fitter(&self, activity: &Activity) -> Fitter {
        let report = activity.reporter();
        let fitter = Fitter::new().seed(self.seed).on_progress(move |now| {
            report(now.iteration, now.limit, &|| {
                format!("iterations, cost {}", significant(now.cost, 8))
            });
        });
        let start = self.start.map(|origin| match origin {
            Origin::Guess => Start::Guess,
            Origin::Data => Start::Data,
            Origin::Improved => Start::Improved,
            Origin::Growing => Start::Growing,
            Origin::Analysis => Start::Analysis,
            Origin::Ensemble => Start::Ensemble,
            Origin::Continuation => Start::Continuation,
        });
        self.max_iterations
            .into_iter()
            .fold(start.into_iter().fold(fitter, Fitter::start), Fitter::max_iterations)
    }
}

impl Settings {
    pub fn fitter(&self, activity: &Activity) -> Result<Fitter, Failure> {
        if self.method != Choice::Anneal && self.cooling != Cooling::default() {
            return Err(Failure::input("the options of annealing need `--method anneal`".into()));
        }
        let fitter = self.nudge.into_iter().fold(self.search.fitter(activity), Fitter::nudging);
        Ok(match self.method {
            Choice::GaussNewton => fitter.method(Method::GaussNewton),
            Choice::Incremental => fitter.method(Method::Incremental),
            Choice::Lbfgs => fitter.method(Method::Lbfgs),
            Choice::GradientDescent => fitter.method(Method::GradientDescent),
            Choice::Anneal => fitter.annealing(self.cooling.annealing()),
        })
    }

    /// The fit, if one is `wanted`.
    pub fn fit_if(
        &self,
        wanted: bool,
        problem: &costate::Problem,
        activity: &Activity,
    ) -> Result<Option<costate::Fit>, Failure> {
        wanted.then(|| Ok(self.fitter(activity)?.fit(problem)?)).transpose()
    }
}

impl Cooling {
    fn annealing(&self) -> Annealing {
        let mut annealing =
            if self.random_walk { Annealing::new().random_walk() } else { Annealing::new() };
        annealing = self.temperature.into_iter().fold(annealing, Annealing::temperature);
        annealing = self.bohachevsky.into_iter().fold(annealing, Annealing::bohachevsky);
        self.moves.into_iter().fold(annealing, Annealing::moves)
    }
}
