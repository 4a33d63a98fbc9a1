//! Assimilating a long record, window after window.

mod background;
mod ensemble;
mod extended;
mod history;
mod local;
mod log;
mod misfits;
mod settings;
mod transform;
mod twin;
mod variational;
mod verdict;
mod windows;

use crate::error::{Error, Result};
use crate::problem::{FieldProblem, Problem, System};
use crate::random::Normals;
pub use history::{Cycling, History};
use log::Log;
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

/// What every method works from.
struct Cycle<'a> {
    settings: &'a Cycler,
    /// The times, readings and unknowns.
    outline: &'a Problem,
    system: &'a mut dyn System,
    windows: &'a [Window],
    log: Log<'a>,
}

impl Cycler {
    /// Assimilates the problem's observations. Its priors give the first ensemble or background.
    ///
    /// If they are only planned, or a [twin](Self::twin) was asked for, it first draws them.
    pub fn cycle(&self, problem: &Problem) -> Result<Cycling> {
        if !self.is_twin_of(problem) {
            let mut cycling = self.assimilate(problem, &mut problem.system()?, None)?;
            // A twin's truth has the same steps, so only real data can show them up.
            cycling.warnings.extend(
                problem
                    .trajectory(&problem.centres(), problem.last_node())
                    .ok()
                    .and_then(|run| problem.coarse_run(&run)),
            );
            return Ok(cycling);
        }
        let mut system = problem.system()?;
        let truth = Truth::draw(problem, &mut system, self)?;
        let twin = problem.observing(&truth.exact, &truth.parameters, self.seed)?;
        truth.score(self.assimilate(&twin, &mut twin.system()?, None)?, problem, &mut system)
    }

    /// The same for a problem of fields. The extended Kalman filter is [dense](FieldProblem::dense).
    pub fn cycle_fields(&self, problem: &FieldProblem) -> Result<Cycling> {
        if !self.is_twin_of(&problem.outline) {
            let mut cycling = self.assimilate_fields(problem)?;
            let state = |index: usize| cycling.analysis.mean.column(index).as_slice().to_vec();
            let error = problem.step_error(&cycling.times, state);
            cycling.warnings.extend(problem.coarse_step(error));
            return Ok(cycling);
        }
        let mut system = problem.system()?;
        let truth = Truth::draw(&problem.outline, &mut system, self)?;
        let twin = problem.twin(&truth.exact, &truth.parameters, self.seed)?;
        truth.score(self.assimilate_fields(&twin)?, &problem.outline, &mut system)
    }

    fn is_twin_of(&self, outline: &Problem) -> bool {
        self.is_twin || outline.series.iter().any(|series| series.is_planned)
    }

    fn normals(&self, purpose: Use) -> Normals {
        Normals::new(self.seed, purpose as u64)
    }

    fn assimilate_fields(&self, problem: &FieldProblem) -> Result<Cycling> {
        if self.method != Method::Ekf {
            return self.assimilate(&problem.outline, &mut problem.system()?, Some(problem));
        }
        // There each place is a series, named like `x[3]`.
        let (dense, names) = (
            problem.dense()?,
            Vec::from_iter(problem.outline.series.iter().map(|series| series.name.clone())),
        );
        let whole = |name: &str| {
            names.iter().position(|own| name.rsplit_once('[').is_some_and(|(name, _)| name == own))
        };
        let series =
            Vec::from_iter(dense.series.iter().map(|series| whole(&series.name).unwrap_or(0)));
        let mut cycling = self.assimilate(dense, &mut dense.system()?, None)?;
        cycling
            .innovations
            .iter_mut()
            .for_each(|innovation| innovation.series = series[innovation.series]);
        Ok(Cycling { series: names, ..cycling })
    }

    fn assimilate(
        &self,
        outline: &Problem,
        system: &mut dyn System,
        fields: Option<&FieldProblem>,
    ) -> Result<Cycling> {
        outline.require_values()?;
        self.check()?;
        if outline.readings.is_empty() {
            return Err(Error::input("there are no observations to assimilate"));
        }
        let windows = windows::lay_out(outline, self);
        let log = Log::new(self, outline, system.states(), &windows);
        let mut cycle = Cycle { settings: self, outline, system, windows: &windows, log };
        match self.method {
            Method::Var3d | Method::Var4d => variational::run(&mut cycle),
            Method::Ekf => extended::run(&mut cycle),
            _ => ensemble::run(&mut cycle, fields),
        }?;
        let mut cycling = cycle.log.finish(cycle.system);
        cycling.warnings.extend(self.approximations(outline, cycle.system, fields));
        Ok(cycling)
    }
}
