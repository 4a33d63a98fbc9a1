//! Assimilating a long record, window after window.

mod angles;
mod history;
mod log;
mod methods;
mod misfits;
mod settings;
mod steps;
mod twin;
mod verdict;
mod windows;

use nalgebra::DMatrix;

use crate::error::{Error, Result};
use crate::problem::{
    Angle, FieldProblem, FieldSystem, NamedUnknown, Parts, Problem, Readings, StateSystem, Stretch,
    System, skipped_event,
};
use crate::random::Normals;
pub use history::{Cycling, History};
use log::Log;
use methods::{ensemble, extended, variational};
pub use settings::{Background, Cycler, Method};
use twin::Truth;
use windows::Window;

/// What random numbers are drawn for. Each use has a stream of its own, apart from those of the observations.
#[derive(Clone, Copy)]
enum Use {
    Truth = 1 << 30,
    Members,
    Ranks,
}

/// The problem that is cycled. A method sees its parts and its [`System`], and only these see more: the extended
/// filter and the budgets need a model without a grid, and the local filter needs the mesh.
#[derive(Clone, Copy)]
enum Cycled<'a> {
    States(&'a Problem),
    Fields(&'a FieldProblem),
}

impl<'a> Cycled<'a> {
    fn parts(self) -> Parts<'a> {
        match self {
            Self::States(problem) => problem.parts(),
            Self::Fields(problem) => problem.parts(),
        }
    }

    fn system(self) -> Result<Box<dyn System + 'a>> {
        Ok(match self {
            Self::States(problem) => Box::new(StateSystem::new(problem)?),
            Self::Fields(problem) => Box::new(FieldSystem::new(problem)?),
        })
    }

    fn states(self) -> Option<&'a Problem> {
        if let Self::States(problem) = self { Some(problem) } else { None }
    }

    fn fields(self) -> Option<&'a FieldProblem> {
        if let Self::Fields(problem) = self { Some(problem) } else { None }
    }
}

/// What every method works from.
struct Cycle<'a> {
    settings: &'a Cycler,

    parts: Parts<'a>,
    system: &'a mut dyn System,
    windows: &'a [Window],
    log: Log<'a>,
}

impl Cycle<'_> {
    /// Runs the members on, and gathers those of each angle into one turn. Gives their predictions.
    fn forecast(
        &mut self,
        ensemble: &mut DMatrix<f64>,
        stretch: &Stretch,
        normals: Option<&DMatrix<f64>>,
    ) -> DMatrix<f64> {
        let predicted = self.system.forecast(ensemble, stretch, normals);
        let members = ensemble.nrows();
        let state = &mut ensemble.as_mut_slice()[members * self.parts.corrections.columns..];
        for Angle { values, period } in self.system.angles() {
            for column in state[members * values.start..members * values.end].chunks_mut(members) {
                angles::gather(column, period);
            }
        }
        predicted
    }

    /// Each state and parameter that has bounds, by its place in a member.
    fn bounded(&self) -> impl Iterator<Item = (usize, &NamedUnknown)> {
        let first = self.parts.corrections.columns;
        let states =
            self.system.bounds().lasting.iter().map(move |(state, named)| (first + state, named));
        let parameters =
            (first + self.system.states()..).zip(self.parts.unknowns.unknown_parameters());
        states.chain(parameters.filter(|(_, named)| named.is_limited()))
    }

    fn keep_within_bounds(&self, ensemble: &mut DMatrix<f64>) {
        for (column, named) in self.bounded() {
            ensemble.column_mut(column).apply(|value| *value = named.allowed(*value));
        }
    }
}

impl Cycler {
    /// Assimilates the problem's observations. Its priors give the first ensemble or background.
    ///
    /// If they are only planned, or a [twin](Self::twin) was asked for, it first draws them.
    pub fn cycle(&self, problem: &Problem) -> Result<Cycling> {
        if !self.is_twin_of(&problem.readings) {
            // A twin's truth has the same steps, so only real data can show them up.
            return steps::on_fine_steps(problem, |problem| {
                self.assimilate(Cycled::States(problem))
            });
        }
        let mut system = StateSystem::new(problem)?;
        let truth = Truth::draw(problem.parts(), &mut system, self)?;
        let twin = problem.observing(&truth.exact, &truth.parameters, self.seed)?;
        truth.score(self.assimilate(Cycled::States(&twin))?, problem.parts(), &mut system)
    }

    /// The same for a problem of fields. The extended Kalman filter is [dense](FieldProblem::dense).
    pub fn cycle_fields(&self, problem: &FieldProblem) -> Result<Cycling> {
        if !self.is_twin_of(&problem.readings) {
            let mut cycling = self.assimilate_fields(problem)?;
            let state = |index: usize| cycling.analysis.mean.column(index).as_slice().to_vec();
            let error = problem.step_error(&cycling.times, state);
            cycling.warnings.extend(
                problem.coarse_step(error).or_else(|| problem.coarse_noise(&problem.guess())),
            );
            return Ok(cycling);
        }
        let mut system = FieldSystem::new(problem)?;
        let truth = Truth::draw(problem.parts(), &mut system, self)?;
        let twin = problem.twin(&truth.exact, &truth.parameters, self.seed)?;
        truth.score(self.assimilate_fields(&twin)?, problem.parts(), &mut system)
    }

    fn is_twin_of(&self, readings: &Readings) -> bool {
        self.is_twin || readings.series.iter().any(|series| series.is_planned)
    }

    fn normals(&self, purpose: Use) -> Normals {
        Normals::new(self.seed, purpose as u64)
    }

    fn assimilate_fields(&self, problem: &FieldProblem) -> Result<Cycling> {
        if self.method != Method::Ekf {
            return self.assimilate(Cycled::Fields(problem));
        }
        // There each place is a series, named like `x[3]`.
        let dense = problem.dense()?;
        let names =
            Vec::from_iter(problem.readings.series.iter().map(|series| series.name.clone()));
        let whole = |name: &str| {
            names.iter().position(|own| name.rsplit_once('[').is_some_and(|(name, _)| name == own))
        };
        let series = Vec::from_iter(
            dense.readings.series.iter().map(|series| whole(&series.name).unwrap_or(0)),
        );
        let mut cycling = self.assimilate(Cycled::States(dense))?;
        for innovation in cycling.innovations.iter_mut() {
            innovation.series = series[innovation.series];
        }
        Ok(Cycling { series: names, ..cycling })
    }

    fn assimilate(&self, target: Cycled<'_>) -> Result<Cycling> {
        let parts = target.parts();
        let mut system = target.system()?;
        let states = target.states();
        let fields = target.fields();
        parts.readings.require_values()?;
        self.check()?;
        if parts.readings.is_empty() {
            return Err(Error::input("there are no observations to assimilate"));
        }
        let windows = windows::lay_out(parts, self);
        let log = Log::new(self, parts, system.states(), &windows);
        let mut cycle =
            Cycle { settings: self, parts, system: &mut *system, windows: &windows, log };
        match (self.method, states) {
            (Method::Var3d | Method::Var4d, _) => variational::run(&mut cycle),
            (Method::Ekf, Some(problem)) => extended::run(&mut cycle, problem),
            _ => ensemble::run(&mut cycle, fields),
        }?;
        let steps = parts.timeline.steps(states.map_or_else(|| fields?.scheme(), Problem::scheme));
        let mut cycling = cycle.log.finish(cycle.system, states, steps);
        cycling.warnings.extend(self.approximations(parts, cycle.system, fields));
        cycling.warnings.extend(states.and_then(|problem| skipped_event(problem, true)));
        cycling.warnings.extend_from_slice(&cycle.system.bounds().warnings);
        Ok(cycling)
    }
}
