//! The options that say how to fit.

use clap::{Args, ValueEnum};
use costate::fitting::{Annealing, Method, Start};
use costate::output::settings::OptimiserSettings;

#[derive(Args)]
#[command(next_help_heading = "Fitting")]
pub struct Fitting {
    /// The optimiser
    #[arg(long, value_enum, default_value = "gauss-newton")]
    method: Optimiser,
    /// Minimise the cost over the path and the parameters together, which is biased under a model error or
    /// forcing corrections [default: maximise the marginal likelihood]
    #[arg(long)]
    joint: bool,
    /// Fit by nudging toward the data, with penalised gains that start at this rate
    #[arg(long, value_name = "GAIN")]
    nudge: Option<f64>,
    #[command(flatten)]
    search: Search,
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
    pub max_iterations: Option<usize>,
    /// The seed of whatever is drawn at random
    #[arg(long, value_name = "N", default_value = "0")]
    pub seed: u64,
}

#[derive(Args)]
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

#[derive(Clone, Copy, ValueEnum)]
enum Optimiser {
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
    pub fn start(&self) -> Option<Start> {
        self.start.map(|origin| match origin {
            Origin::Guess => Start::Guess,
            Origin::Data => Start::Data,
            Origin::Improved => Start::Improved,
            Origin::Growing => Start::Growing,
            Origin::Analysis => Start::Analysis,
            Origin::Ensemble => Start::Ensemble,
            Origin::Continuation => Start::Continuation,
        })
    }
}

impl Fitting {
    pub fn settings(&self) -> OptimiserSettings {
        let mut settings = OptimiserSettings::default();
        settings.method = match self.method {
            Optimiser::GaussNewton => Method::GaussNewton,
            Optimiser::Lbfgs => Method::Lbfgs,
            Optimiser::GradientDescent => Method::GradientDescent,
            Optimiser::Anneal => Method::Anneal,
            Optimiser::Incremental => Method::Incremental,
        };
        settings.start = self.search.start();
        settings.max_iterations = self.search.max_iterations;
        settings.joint = self.joint;
        settings.nudge = self.nudge;
        settings.annealing = self.cooling.annealing();
        settings.seed = self.search.seed;
        settings
    }
}

impl Cooling {
    fn annealing(&self) -> Annealing {
        let mut annealing = Annealing::new();
        if self.random_walk {
            annealing = annealing.random_walk();
        }
        if let Some(first) = self.temperature {
            annealing = annealing.temperature(first);
        }
        if let Some(least) = self.bohachevsky {
            annealing = annealing.bohachevsky(least);
        }
        if let Some(count) = self.moves {
            annealing = annealing.moves(count);
        }
        annealing
    }
}
